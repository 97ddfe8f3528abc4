#include <optional>
#include <utility>

#include "bindings/convert.hpp"
#include "ops/sparse/entry_products.hpp"

namespace tensketch::bindings {

namespace {

template <class T>
using VectorsArgument = std::pair<Array<T>, std::optional<Array<SignedBucket>>>;

template <class T>
EntryVectors<T> as_vectors(const VectorsArgument<T>& given, const Groups& groups) {
  const auto& [table, rows] = given;
  require(!rows || rows->size() == groups.entries.size(), "each entry needs a row");
  return {as_matrix(table), rows ? rows->data() : nullptr};
}

template <class T>
std::vector<EntryVectors<T>> as_vectors(const std::vector<VectorsArgument<T>>& given,
                                        const Groups& groups) {
  std::vector<EntryVectors<T>> all;
  all.reserve(given.size());
  for (const auto& one : given) all.push_back(as_vectors(one, groups));
  return all;
}

template <class T, class V>
void bind_sums(py::module_& module) {
  module.def("sum_outer_products", [](const Groups& groups, const Array<V>& values, double scale,
                                      const std::vector<VectorsArgument<T>>& left,
                                      const VectorsArgument<T>& right, Size threads) {
    const auto numbers = as_span(values);
    const auto lefts = as_vectors(left, groups);
    const auto last = as_vectors(right, groups);
    return from_padded(run_released(threads, [&](Team& team) {
      return sum_outer_products(groups, numbers, scale, lefts, last, team);
    }));
  });
}

template <class T>
void bind_tree_precision(py::module_& module) {
  bind_sums<T, float>(module);
  bind_sums<T, double>(module);
  module.def(
      "multiply_by_slices", [](const Groups& groups, const std::vector<VectorsArgument<T>>& left,
                               const Array<T>& matrices, Size threads) {
        const auto lefts = as_vectors(left, groups);
        const auto view = as_matrix(matrices);
        const Output<T> out(groups.entries.size(), view.cols);
        run_released(threads,
                     [&](Team& team) { multiply_by_slices(groups, lefts, view, out.view, team); });
        return out.array;
      });
}

}  // namespace

void bind_tree_ops(py::module_& module) {
  py::class_<Groups>(module, "Groups")
      .def(py::init([](const Array<Id>& ids, Size count, Size slices, Size threads) {
        require(slices > 0 && count >= 0, "there must be a slice");
        const auto view = as_span(ids);
        return run_released(threads,
                            [&](Team& team) { return group_entries(view, count, slices, team); });
      }));
  module.def("chain_cells",
             [](const std::vector<Array<SignedBucket>>& cells,
                const std::vector<Array<SignedBucket>>& tables, Size size, Size threads) {
               const auto columns = as_spans(cells);
               const auto lookups = as_spans(tables);
               return filled<SignedBucket>(cells.at(0).size(), threads,
                                           [&](std::span<SignedBucket> out, Team& team) {
                                             chain_cells(columns, lookups, size, out, team);
                                           });
             });
  bind_tree_precision<float>(module);
  bind_tree_precision<double>(module);
}

}  // namespace tensketch::bindings
