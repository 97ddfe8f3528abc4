#include "bindings/convert.hpp"
#include "ops/small/small_search.hpp"
#include "ops/small/small_tucker.hpp"

namespace tensketch::bindings {

namespace {

std::vector<Size> shape_of(const Array<double>& array) {
  return {array.shape(), array.shape() + array.ndim()};
}

Array<double> to_array(const SmallMatrix& matrix) {
  return Array<double>({matrix.rows(), matrix.cols()}, matrix.data());
}

SmallTerms to_terms(const SmallAls& als, const Array<double>& weights,
                    const std::vector<Array<double>>& factors) {
  SmallTerms terms{.weights = {weights.data(), weights.data() + weights.size()}, .factors = {}};
  require(terms.rank() > 0 && factors.size() == als.shape().size(), "the terms do not match");
  for (Size mode = 0; mode < length(factors); ++mode) {
    const SmallMatrix& factor = terms.factors.emplace_back(as_matrix(factors[mode]));
    require(factor.rows() == als.shape()[mode] && factor.cols() == terms.rank(),
            "the terms do not match");
  }
  return terms;
}

py::list to_arrays(const std::vector<SmallMatrix>& matrices) {
  py::list arrays;
  for (const SmallMatrix& matrix : matrices) arrays.append(to_array(matrix));
  return arrays;
}

py::tuple from_terms(const SmallTerms& terms) {
  return py::make_tuple(Array<double>(terms.rank(), terms.weights.data()), to_arrays(terms.factors),
                        terms.residual);
}

}  // namespace

void bind_small_ops(py::module_& module) {
  module.def("settle_small_tucker", [](const std::vector<Array<double>>& copies,
                                       const std::vector<Array<double>>& start, Size max_sweeps,
                                       double tol) {
    SmallTucker model;
    for (const auto& copy : copies)
      model.copies.emplace_back(Matrix<const double>{copy.data(), 1, copy.size()});
    for (const auto& factor : start) model.factors.emplace_back(as_matrix(factor));
    const SmallCore found = run_released(
        1, [&](Team& team) { return settle_small_tucker(model, {max_sweeps, tol}, team); });
    return py::make_tuple(to_array(found.core), to_arrays(model.factors), found.energies);
  });
  // It has buffers of its own, so it serves one thread at a time.
  py::class_<SmallAls>(module, "SmallAls")
      .def(py::init([](const Array<double>& cells, const std::vector<bool>& nonnegative) {
        return SmallAls(cells.data(), shape_of(cells), nonnegative);
      }))
      .def("sweep",
           [](SmallAls& als, const Array<double>& weights,
              const std::vector<Array<double>>& factors, double relaxation) {
             SmallTerms terms = to_terms(als, weights, factors);
             run_released(1, [&](Team&) { als.sweep(terms, relaxation); });
             return from_terms(terms);
           })
      .def("settle",
           [](SmallAls& als, const Array<double>& weights,
              const std::vector<Array<double>>& factors, Size max_sweeps, double tol) {
             SmallTerms terms = to_terms(als, weights, factors);
             const Size before = als.sweeps_made();
             run_released(1, [&](Team& team) { als.settle(terms, {max_sweeps, tol}, team); });
             return from_terms(terms) + py::make_tuple(als.sweeps_made() - before);
           })
      .def("search", [](SmallAls& als, const Array<double>& weights,
                        const std::vector<Array<double>>& factors, Size max_sweeps, double tol) {
        const SmallTerms start = to_terms(als, weights, factors);
        const SmallTerms found = run_released(
            1, [&](Team& team) { return search_small_cp(als, start, {max_sweeps, tol}, team); });
        return from_terms(found) + py::make_tuple(als.sweeps_made());
      });
}

}  // namespace tensketch::bindings
