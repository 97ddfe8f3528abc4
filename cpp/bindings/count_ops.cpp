#include <optional>

#include "bindings/convert.hpp"
#include "ops/counts/count_rows.hpp"
#include "ops/counts/count_steps.hpp"

namespace tensketch::bindings {

namespace {

template <class T>
void bind_count_precision(py::module_& module) {
  module.def("sum_responsibilities",
             [](const std::vector<Array<Id>>& ids, const std::optional<Array<T>>& values,
                double scale, const Array<T>& weights, const std::vector<Strided<T>>& arrays,
                const std::vector<Size>& wanted, Size threads) {
               require(!ids.empty() && (!values || values->size() == ids[0].size()),
                       "each entry needs a value");
               std::vector<PaddedMatrix<T>> factors;
               factors.reserve(arrays.size());
               for (const auto& array : arrays) factors.push_back(as_padded(array, threads));
               const CountEntries<T> entries{as_spans(ids), values ? values->data() : nullptr,
                                             static_cast<T>(scale)};
               const auto terms = as_span(weights);
               const auto [counts, totals] = run_released(threads, [&](Team& team) {
                 return sum_responsibilities(entries, terms, factors, wanted, team);
               });
               py::list matrices;
               for (const auto& matrix : counts) matrices.append(from_padded(matrix));
               return py::make_tuple(matrices, py::make_tuple(totals.logs, totals.inner,
                                                              totals.rates, totals.squares));
             });
  module.def("step_counts",
             [](const Strided<T>& counts, const Array<T>& scales, const Array<T>& least,
                const Strided<T>& last, double momentum, Size threads) {
               const auto now = as_padded(counts, threads);
               const auto before = as_padded(last, threads);
               const auto factors = as_span(scales);
               const auto floors = as_span(least);
               const auto step = run_released(threads, [&](Team& team) {
                 return step_counts(now, factors, floors, before, static_cast<T>(momentum), team);
               });
               return py::make_tuple(from_padded(step.fitted), from_padded(step.ahead),
                                     Array<double>(now.cols, step.ahead_sums.data()));
             });
}

}  // namespace

void bind_count_ops(py::module_& module) {
  bind_count_precision<float>(module);
  bind_count_precision<double>(module);
  module.def("solve_count_rows", [](const Groups& slices, const std::vector<Array<Id>>& ids,
                                    const std::vector<Array<double>>& factors,
                                    const Array<double>& values, const Array<double>& exposure,
                                    Size threads) {
    require(!factors.empty(), "there must be another mode");
    const CountRows problem{as_spans(ids), as_matrices(factors), as_span(values),
                            as_span(exposure)};
    const Output<double> out(slices.slices, problem.factors[0].cols);
    run_released(threads, [&](Team& team) { solve_count_rows(slices, problem, out.view, team); });
    return out.array;
  });
}

}  // namespace tensketch::bindings
