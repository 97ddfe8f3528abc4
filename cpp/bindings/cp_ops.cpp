#include "bindings/convert.hpp"
#include "ops/matrix/active_set.hpp"
#include "ops/matrix/factor_update.hpp"
#include "ops/sparse/mttkrp.hpp"

namespace tensketch::bindings {

namespace {

template <class T, class Data>
void bind_mttkrp(py::module_& module) {
  module.def("mttkrp", [](const Data& data, const std::vector<Strided<T>>& arrays, Size target,
                          double scale, Size threads) {
    std::vector<PaddedMatrix<T>> factors(arrays.size());
    for (Size level = 0; level < length(arrays); ++level) {
      if (level != target) factors[level] = as_padded(arrays[level], threads);
    }
    return from_padded(run_released(
        threads, [&](Team& team) { return mttkrp(data, factors, target, scale, team); }));
  });
}

template <class T>
void bind_cp_precision(py::module_& module) {
  bind_mttkrp<T, CsfPaths>(module);
  bind_mttkrp<T, Coo>(module);
  module.def("update_factor", [](const Strided<T>& product, const Strided<T>& old,
                                 const Array<T>& old_scales, const Array<T>& solution,
                                 const Array<T>& coupling, const Array<T>& thresholds,
                                 bool nonnegative, Size rounds, double relaxation, Size threads) {
    const FactorUpdate<T> update{as_padded(product, threads),
                                 as_padded(old, threads),
                                 as_span(old_scales),
                                 as_matrix(solution),
                                 as_matrix(coupling),
                                 as_span(thresholds),
                                 nonnegative,
                                 rounds,
                                 static_cast<T>(relaxation)};
    const Output<double> gram(update.product.cols, update.product.cols);
    const Output<double> inner(1, update.product.cols);
    const auto factor = run_released(
        threads, [&](Team& team) { return update_factor(update, gram.view, inner.view, team); });
    return py::make_tuple(from_padded(factor), gram.array, inner.array);
  });
}

}  // namespace

void bind_cp_ops(py::module_& module) {
  py::class_<CsfPaths>(module, "CsfPaths").def(py::init([](const Csf& tree, Size threads) {
    return run_released(threads, [&](Team& team) { return write_paths(tree, team); });
  }));
  module.def("solve_rows_exactly", [](const Array<double>& products, const Array<double>& normal,
                                      const Array<double>& l1, bool nonnegative, Size threads) {
    const RowProblems problems{as_matrix(products), as_matrix(normal), as_span(l1), nonnegative};
    const Output<double> out(problems.products.rows, problems.products.cols);
    run_released(threads, [&](Team& team) { solve_rows_exactly(problems, out.view, team); });
    return out.array;
  });
  bind_cp_precision<float>(module);
  bind_cp_precision<double>(module);
}

}  // namespace tensketch::bindings
