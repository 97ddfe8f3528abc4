#include "bindings/convert.hpp"
#include "ops/cholesky_qr.hpp"
#include "ops/evaluate.hpp"
#include "ops/tall.hpp"
#include "ops/ttm.hpp"

namespace tensketch::bindings {

namespace {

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
  module.def("times_factor", [](const Array<T>& tensor, const Array<T>& factor, Size threads) {
    require(tensor.ndim() == 3, "expected three axes");
    const Folded<const T> folded{tensor.data(), tensor.shape(0), tensor.shape(1), tensor.shape(2)};
    const auto matrix = as_matrix(factor);
    Array<T> out({folded.before, matrix.cols, folded.after});
    T* data = out.mutable_data();
    run_released(threads, [&](Team& team) { times_factor(folded, matrix, data, team); });
    return out;
  });
}

}  // namespace

void bind_dense_ops(py::module_& module) {
  bind_dense_precision<float>(module);
  bind_dense_precision<double>(module);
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
