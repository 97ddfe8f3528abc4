#include <cstdint>
#include <functional>
#include <numeric>

#include "bindings/convert.hpp"
#include "formats/integer_code.hpp"
#include "ops/dense/dense_chain.hpp"
#include "ops/dense/dense_norm.hpp"
#include "ops/dense/reorder_slices.hpp"
#include "ops/dense/rounding.hpp"
#include "ops/dense/sampled_gram.hpp"
#include "ops/dense/sketched_gram.hpp"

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

template <class T>
Array<T> copy_of(std::span<const T> values) {
  return Array<T>(length(values), values.data());
}

// A writer's functions return nothing, and a reader's the symbols. It borrows the functions.
SymbolCoder as_symbol_coder(const py::function& uniform, const py::function& weighted) {
  const auto take = [](const py::object& result, std::span<std::int32_t> symbols) {
    if (result.is_none()) return;
    const auto found = result.cast<Array<std::int32_t>>();
    require(found.size() == length(symbols), "the coder gave too few or too many symbols");
    std::ranges::copy(as_span(found), symbols.begin());
  };
  return {[take, &uniform](std::span<std::int32_t> symbols, std::span<const std::int32_t> sizes) {
            take(uniform(copy_of<std::int32_t>(symbols), copy_of(sizes)), symbols);
          },
          [take, &weighted](std::span<std::int32_t> symbols, std::span<const double> weights,
                            bool are_small) {
            take(weighted(copy_of<std::int32_t>(symbols), copy_of(weights), are_small), symbols);
          }};
}

template <class T>
void bind_rounding(py::module_& module) {
  module.def("round_to_steps", [](const Array<T>& array, double step, double up_from,
                                  bool gives_integers, Size threads) {
    const auto cells = as_span(array);
    RoundingSums sums;
    const auto integers = filled<std::int64_t>(
        gives_integers ? length(cells) : 0, threads,
        [&](auto out, Team& team) { sums = round_to_steps(cells, step, up_from, out, team); });
    return py::make_tuple(integers, sums.live, sums.excess, sums.squares);
  });
  module.def(
      "to_units",
      [](const Array<double>& array, double offset, double low, double high, double scale,
         bool are_whole, Array<T> result, Size threads) {
        const auto cells = as_span(array);
        const std::span<T> out(result.mutable_data(), result.size());
        run_released(threads, [&](Team& team) {
          to_units(cells, {offset, low, high, scale, are_whole}, out, team);
        });
      },
      py::arg(), py::arg(), py::arg(), py::arg(), py::arg(), py::arg(), py::arg().noconvert(),
      py::arg());
}

void bind_compression(py::module_& module) {
  bind_rounding<float>(module);
  bind_rounding<double>(module);
  module.def("measure_differences",
             [](const py::array& left, const py::array& right, double scale, Size threads) {
               const DenseView ours = as_dense_view(left);
               const DenseView theirs = as_dense_view(right);
               const Magnitudes found = run_released(threads, [&](Team& team) {
                 return measure_differences(ours, theirs, scale, team);
               });
               return py::make_tuple(found.largest, found.sum_of_squares);
             });
  module.def("write_integers", [](const Array<std::int64_t>& integers, const py::function& uniform,
                                  const py::function& weighted) {
    write_integers(as_span(integers), {integers.shape(), integers.shape() + integers.ndim()},
                   as_symbol_coder(uniform, weighted));
  });
  module.def("read_integers", [](const std::vector<Size>& shape, const py::function& uniform,
                                 const py::function& weighted) {
    Array<std::int64_t> integers(shape);
    read_integers(std::span(integers.mutable_data(), integers.size()), shape,
                  as_symbol_coder(uniform, weighted));
    return integers;
  });
}

}  // namespace

void bind_dense_ops(py::module_& module) {
  bind_compression(module);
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
}

}  // namespace tensketch::bindings
