#include <cstdint>
#include <functional>
#include <numeric>

#include "bindings/convert.hpp"
#include "ops/dense/dense_chain.hpp"
#include "ops/dense/dense_norm.hpp"
#include "ops/matrix/cholesky_qr.hpp"
#include "ops/matrix/columns.hpp"
#include "ops/matrix/tall.hpp"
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

// Any other layout is replaced by a contiguous copy.
template <class T>
SpacedRows<T> as_spaced_rows(Strided<T>& array) {
  require(array.ndim() == 2, "expected a matrix");
  constexpr Size kBytes = sizeof(T);
  const auto address = reinterpret_cast<std::uintptr_t>(array.data());
  if (array.strides(1) != kBytes || array.strides(0) % kBytes != 0 || address % kBytes != 0) {
    array = Strided<T>(Array<T>(array));
  }
  return {array.data(), array.shape(0), array.shape(1), array.strides(0) / kBytes};
}

template <class T>
void bind_columns(py::module_& module) {
  module.def("column_peaks", [](Strided<T> matrix, Size threads) {
    const auto given = as_spaced_rows(matrix);
    return filled<double>(given.cols, threads,
                          [&](auto out, Team& team) { column_peaks(given, out, team); });
  });
  module.def("column_energies", [](Strided<T> matrix, double scale, Size threads) {
    const auto given = as_spaced_rows(matrix);
    return filled<double>(given.cols, threads,
                          [&](auto out, Team& team) { column_energies(given, scale, out, team); });
  });
  module.def("weigh_columns",
             [](Strided<T> matrix, const Array<std::int64_t>& columns, double scale,
                const Array<double>& weights, bool to_single, Size threads) {
               const auto given = as_spaced_rows(matrix);
               const auto chosen = as_span(columns);
               const auto factors = as_span(weights);
               const auto into = [&](const auto& out) -> py::array {
                 run_released(threads, [&](Team& team) {
                   weigh_columns(given, chosen, scale, factors, out.view, team);
                 });
                 return out.array;
               };
               return to_single ? into(Output<float>(given.rows, length(chosen)))
                                : into(Output<double>(given.rows, length(chosen)));
             });
}

template <class T>
void bind_dense_precision(py::module_& module) {
  module.def("cross_product", [](const Array<T>& left, const Array<T>& right, Size threads) {
    const auto a = as_matrix(left);
    const auto b = as_matrix(right);
    const Output<double> out(a.cols, b.cols);
    run_released(threads, [&](Team& team) { cross_product(a, b, out.view, team); });
    return out.array;
  });
  module.def("tall_product", [](const Array<T>& tall, const Array<T>& small, Size threads) {
    const auto a = as_matrix(tall);
    const auto b = as_matrix(small);
    const Output<T> out(a.rows, b.cols);
    run_released(threads, [&](Team& team) { tall_product(a, b, out.view, team); });
    return out.array;
  });
  module.def("place_rows", [](const Array<T>& matrix, const Array<std::int64_t>& rows, Size side,
                              Size threads) {
    const auto given = as_matrix(matrix);
    const auto places = as_span(rows);
    const Output<T> out(side, given.cols);
    run_released(threads, [&](Team& team) { place_rows(given, places, out.view, team); });
    return out.array;
  });
  module.def("cholesky_qr", [](const Array<T>& tall, bool shifted, Size threads) -> py::object {
    const auto matrix = as_matrix(tall);
    const Output<T> basis(matrix.rows, matrix.cols);
    const Output<double> triangle(matrix.cols, matrix.cols);
    const bool found = run_released(threads, [&](Team& team) {
      return cholesky_qr(matrix, shifted, basis.view, triangle.view, team);
    });
    if (!found) return py::none();
    return py::make_tuple(basis.array, triangle.array);
  });
  module.def("multiply_dense", [](const py::array& array, const Steps<T>& steps,
                                  const std::vector<Size>& tile, double scale, bool checks,
                                  Size threads) {
    const DenseChain<T> chain = as_dense_chain(array, steps, tile, scale);
    const std::vector<Size> shape = result_shape(chain);
    // A sweep asks for the same sizes again and again, and the core's buffers reuse their pages.
    const Buffer<T> out(std::accumulate(shape.begin(), shape.end(), Size{1}, std::multiplies()));
    const std::span<T> view(out.begin(), out.end());
    const bool is_finite = run_released(
        threads, [&](Team& team) { return multiply_dense(chain, checks, view, team); });
    return py::make_tuple(hand_over(out).reshape(shape), is_finite);
  });
  // With no step, only the name can tell the working precision.
  module.def(std::is_same_v<T, float> ? "gram_dense_single" : "gram_dense_double",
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
  bind_columns<float>(module);
  bind_columns<double>(module);
  bind_dense_precision<float>(module);
  bind_dense_precision<double>(module);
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
