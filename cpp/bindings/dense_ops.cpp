#include <cstdint>
#include <functional>
#include <numeric>

#include "bindings/convert.hpp"
#include "ops/dense/dense_chain.hpp"
#include "ops/dense/dense_norm.hpp"
#include "ops/dense/reorder_slices.hpp"
#include "ops/dense/sampled_gram.hpp"
#include "ops/dense/sketched_gram.hpp"
#include "ops/sparse/evaluate.hpp"

namespace tensketch::bindings {

namespace {

template <class T>
using Steps = std::vector<std::tuple<Size, Array<T>, Size>>;

template <class T>
DenseChain<T> as_dense_chain(const py::array& array, const Steps<T>& steps,
                             const std::vector<Size>& tile, double scale) {
  DenseChain<T> chain{as_dense_view(array), {}, tile, scale};
  for (const auto& [axis, matrix, tied] : steps) {
    chain.steps.push_back({axis, as_matrix(matrix), tied});
  }
  return chain;
}

template <class T>
void bind_dense_precision(py::module_& module) {
  module.def("multiply_dense", [](const py::array& array, const Steps<T>& steps,
                                  const std::vector<Size>& tile, double scale, bool checks,
                                  bool measures, Size threads) {
    const DenseChain<T> chain = as_dense_chain(array, steps, tile, scale);
    const std::vector<Size> shape = result_shape(chain);
    // A sweep asks for the same sizes again and again, and the core's buffers reuse their pages.
    const Buffer<T> out(std::accumulate(shape.begin(), shape.end(), Size{1}, std::multiplies()));
    const std::span<T> view(out.begin(), out.end());
    const auto [is_finite, found] = run_released(
        threads, [&](Team& team) { return multiply_dense(chain, checks, measures, view, team); });
    return py::make_tuple(hand_over(out).reshape(shape), is_finite, found.largest,
                          found.sum_of_squares);
  });
  module.def(
      "shorten_dense",
      [](Array<T> array, const Steps<T>& steps, const std::vector<Size>& tile, Size threads) {
        const DenseChain<T> chain = as_dense_chain(array, steps, tile, 1);
        T* data = array.mutable_data();
        run_released(threads, [&](Team& team) { shorten_dense(chain, data, team); });
      },
      py::arg().noconvert(), py::arg(), py::arg(), py::arg());
  module.def(
      "reorder_slices",
      [](Array<T> array, Size after, const Array<std::int64_t>& order, const Array<double>& signs,
         Size threads) {
        const std::span<T> cells(array.mutable_data(), array.size());
        const auto places = as_span(order);
        const auto factors = as_span(signs);
        run_released(threads,
                     [&](Team& team) { reorder_slices(cells, after, places, factors, team); });
      },
      py::arg().noconvert(), py::arg(), py::arg(), py::arg(), py::arg());
  // With no step, only the name can tell the working precision.
  module.def(std::is_same_v<T, float> ? "gram_dense_float32" : "gram_dense_float64",
             [](const py::array& array, const Steps<T>& steps, const std::vector<Size>& tile,
                double scale, Size axis, bool symmetric, bool measures, Size threads) {
               const DenseChain<T> chain = as_dense_chain(array, steps, tile, scale);
               const Size cols = result_shape(chain).at(axis);
               const Output<double> out(symmetric ? cols : chain.view.shape[axis], cols);
               const Magnitudes found = run_released(threads, [&](Team& team) {
                 return gram_dense(chain, axis, symmetric, measures, out.view, team);
               });
               return py::make_tuple(out.array, found.largest, found.sum_of_squares);
             });
}

}  // namespace

void bind_dense_ops(py::module_& module) {
  bind_dense_precision<float>(module);
  bind_dense_precision<double>(module);
  module.def("sketched_gram", [](const py::array& array, Size axis, const std::vector<Size>& tile,
                                 Size merged, std::uint64_t seed, std::uint64_t stream,
                                 double scale, bool measures, Size threads) {
    const MergedFibres fibres{as_dense_view(array), axis, tile, merged, {seed, stream}, scale};
    const Output<double> out(fibres.view.shape.at(axis), fibres.view.shape.at(axis));
    const Magnitudes found = run_released(
        threads, [&](Team& team) { return sketched_gram(fibres, measures, out.view, team); });
    return py::make_tuple(out.array, found.largest, found.sum_of_squares);
  });
  module.def("sampled_gram", [](const py::array& array, Size axis,
                                const Array<std::int64_t>& fibres, double scale, Size threads) {
    const DenseView view = as_dense_view(array);
    const auto numbers = as_span(fibres);
    const Output<double> out(view.shape.at(axis), view.shape.at(axis));
    run_released(threads,
                 [&](Team& team) { sampled_gram(view, axis, numbers, scale, out.view, team); });
    return out.array;
  });
  module.def("measure_dense", [](const py::array& array, double scale, Size threads) {
    const DenseView view = as_dense_view(array);
    const Magnitudes found =
        run_released(threads, [&](Team& team) { return measure_dense(view, scale, team); });
    return py::make_tuple(found.largest, found.sum_of_squares);
  });
  module.def("evaluate_tucker", [](const Array<double>& core, const std::vector<Size>& kept_sides,
                                   const std::vector<Array<double>>& factors,
                                   const Array<std::int64_t>& coords, Size threads) {
    const auto values = as_span(core);
    const auto matrices = as_matrices(factors);
    const auto places = as_matrix(coords);
    Array<double> out(places.cols);
    double* data = out.mutable_data();
    run_released(threads, [&](Team& team) {
      evaluate_tucker(values, kept_sides, matrices, places, data, team);
    });
    return out;
  });
}

}  // namespace tensketch::bindings
