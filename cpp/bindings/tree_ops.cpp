#include <optional>
#include <tuple>

#include "bindings/convert.hpp"
#include "ops/sparse/entry_products.hpp"
#include "ops/sparse/node_sketch.hpp"
#include "ops/sparse/pairs.hpp"

namespace tensketch::bindings {

namespace {

using Cells = std::optional<Array<SignedBucket>>;

template <class T>
using VectorsArgument = std::tuple<Strided<T>, Cells, Cells>;

template <class T>
EntryVectors<T> as_vectors(const VectorsArgument<T>& given, Size count) {
  constexpr Size kBytes = sizeof(T);
  const auto& [table, rows, more_rows] = given;
  require(table.ndim() == 2 && (table.shape(1) < 2 || table.strides(1) == kBytes) &&
              (table.flags() & py::detail::npy_api::NPY_ARRAY_ALIGNED_) != 0,
          "a table needs contiguous rows");
  const auto data = [count](const Cells& cells) {
    require(!cells || cells->size() == count, "each entry needs a row");
    return cells ? cells->data() : nullptr;
  };
  return {{table.data(), table.shape(0), table.shape(1)},
          table.strides(0) / kBytes,
          data(rows),
          data(more_rows)};
}

template <class V, class T>
void bind_row_sums(py::module_& module) {
  using Axis = std::tuple<Array<SignedBucket>, Size, Size, Array<Id>, Array<double>>;
  module.def("add_to_rows", [](const Array<V>& values, double scale, const std::vector<Axis>& given,
                               const VectorsArgument<T>& band, const Array<Id>& starts,
                               py::array& out, Size threads) {
    const bool is_double = py::isinstance<Array<double>>(out);
    require((is_double || py::isinstance<Array<T>>(out)) && out.ndim() == 2, "expected a matrix");
    std::vector<SketchAxis> axes;
    axes.reserve(given.size());
    for (const auto& [cells, offset, side, targets, weights] : given) {
      axes.push_back({as_span(cells), offset, side, as_span(targets), as_span(weights)});
    }
    const auto vectors = as_vectors(band, values.size());
    const auto numbers = as_span(values);
    const auto columns = as_span(starts);
    const auto add = [&]<class Sum>(Sum* sums) {
      const Matrix<Sum> view{sums, out.shape(0), out.shape(1)};
      run_released(threads, [&](Team& team) {
        add_to_rows(numbers, scale, axes, vectors, columns, view, team);
      });
    };
    if (is_double) return add(static_cast<double*>(out.mutable_data()));
    add(static_cast<T*>(out.mutable_data()));
  });
}

template <class T>
std::vector<EntryVectors<T>> as_vectors(const std::vector<VectorsArgument<T>>& given,
                                        const Groups& groups) {
  std::vector<EntryVectors<T>> all;
  all.reserve(given.size());
  for (const auto& one : given) all.push_back(as_vectors(one, groups.entries.size()));
  return all;
}

template <class T, class V>
void bind_sums(py::module_& module) {
  module.def("sum_outer_products", [](const Groups& groups, const Array<V>& values, double scale,
                                      const std::vector<VectorsArgument<T>>& left,
                                      const VectorsArgument<T>& right, Size threads) {
    const auto numbers = as_span(values);
    const auto lefts = as_vectors(left, groups);
    const auto last = as_vectors(right, groups.entries.size());
    return from_padded(run_released(threads, [&](Team& team) {
      return sum_outer_products(groups, numbers, scale, lefts, last, team);
    }));
  });
}

template <class T>
void bind_tree_precision(py::module_& module) {
  bind_sums<T, float>(module);
  bind_sums<T, double>(module);
  bind_row_sums<float, T>(module);
  bind_row_sums<double, T>(module);
  module.def(
      "multiply_by_slices", [](const Groups& groups, const std::vector<VectorsArgument<T>>& left,
                               const Strided<T>& matrices, Size threads) {
        const auto lefts = as_vectors(left, groups);
        const auto view = as_padded(matrices, threads);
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
  module.def("hash_differences", [](std::uint64_t seed, std::uint64_t stream, Size buckets,
                                    const Array<Id>& totals, const Array<Id>& parts, Size threads) {
    require(buckets > 0 && buckets <= kMaxBuckets, "the number of buckets is out of range");
    const auto keys = as_span(totals);
    const auto less = as_span(parts);
    return filled<SignedBucket>(
        totals.size(), threads, [&](std::span<SignedBucket> out, Team& team) {
          hash_differences(SignedHash({seed, stream}, buckets), keys, less, out, team);
        });
  });
  module.def("number_pairs",
             [](const Groups& groups, const Array<Id>& seconds, Size bound, Size threads) {
               const auto ids = as_span(seconds);
               const Pairs pairs = run_released(
                   threads, [&](Team& team) { return number_pairs(groups, ids, bound, team); });
               return py::make_tuple(hand_over(pairs.of_entries), hand_over(pairs.firsts),
                                     hand_over(pairs.seconds));
             });
  bind_tree_precision<float>(module);
  bind_tree_precision<double>(module);
}

}  // namespace tensketch::bindings
