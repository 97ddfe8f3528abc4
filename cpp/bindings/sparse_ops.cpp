#include <optional>

#include "bindings/convert.hpp"
#include "ops/sparse/chain.hpp"
#include "ops/sparse/leaf_gram.hpp"
#include "ops/sparse/weights.hpp"

namespace tensketch::bindings {

namespace {

template <class T>
using Factors = std::vector<std::optional<Array<T>>>;

template <class T>
Chain<T> make_chain(const Csf& tree, const Factors<T>& factors, Size kept, double scale) {
  Chain<T> chain{tree, {}, kept, scale};
  for (const auto& factor : factors) {
    chain.factors.push_back(factor ? as_matrix(*factor) : Matrix<const T>{});
  }
  return chain;
}

template <class T>
void bind_sparse_precision(py::module_& module) {
  module.def("project", [](const Csf& tree, const Factors<T>& factors, Size kept, double scale,
                           Size size, Size threads) {
    const Chain<T> chain = make_chain(tree, factors, kept, scale);
    return filled<T>(size, threads,
                     [&](std::span<T> out, Team& team) { project(chain, out, team); });
  });
  module.def("contract", [](const Csf& tree, const Factors<T>& factors, Size kept, double scale,
                            Size target, const Array<T>& core, Size threads) {
    require(target >= 0 && target < tree.order() && core.ndim() > 0, "no such level");
    const Chain<T> chain = make_chain(tree, factors, kept, scale);
    const Output<T> out(tree.levels[target].extent, core.shape(core.ndim() - 1));
    const auto view = as_span(core);
    run_released(threads, [&](Team& team) { contract(chain, target, view, out.view, team); });
    return out.array;
  });
}

}  // namespace

void bind_sparse_ops(py::module_& module) {
  bind_sparse_precision<float>(module);
  bind_sparse_precision<double>(module);
  module.def("leaf_gram_times", [](const Csf& tree, double scale, const Array<double>& matrix,
                                   Size threads) {
    const auto view = as_matrix(matrix);
    const Output<double> out(view.rows, view.cols);
    run_released(threads, [&](Team& team) { leaf_gram_times(tree, scale, view, out.view, team); });
    return out.array;
  });
  module.def("largest_magnitude", [](const Coo& coo, Size threads) {
    return run_released(threads, [&](Team& team) { return largest_magnitude(coo, team); });
  });
  module.def("sum_of_squares", [](const Coo& coo, double scale, Size threads) {
    return run_released(threads, [&](Team& team) { return sum_of_squares(coo, scale, team); });
  });
  module.def("slice_energies",
             [](const Coo& coo, const std::vector<Size>& modes, double scale, Size threads) {
               return filled<double>(total_extent(coo, modes), threads,
                                     [&](std::span<double> out, Team& team) {
                                       slice_energies(coo, modes, scale, out, team);
                                     });
             });
  module.def("bin_scores", [](const Coo& coo, const std::vector<Array<float>>& weights,
                              double scale, Size threads) {
    const auto views = as_spans(weights);
    Array<std::uint16_t> bins(coo.nnz());
    const std::span<std::uint16_t> each(bins.mutable_data(), static_cast<std::size_t>(coo.nnz()));
    const auto counts = filled<double>(kScoreBins, threads, [&](std::span<double> out, Team& team) {
      bin_scores(coo, views, scale, each, out, team);
    });
    return std::pair(bins, counts);
  });
  module.def("reweighted_entries", [](const Coo& coo, const std::vector<Array<float>>& weights,
                                      double scale, double most, Size threads) {
    const auto views = as_spans(weights);
    return run_released(
        threads, [&](Team& team) { return reweighted_entries(coo, views, scale, most, team); });
  });
  module.def("clip_spikes", [](const Coo& coo, const std::vector<Array<float>>& weights,
                               double scale, double limit, bool only_counts, Size threads) {
    const auto views = as_spans(weights);
    Coo clipped = coo;
    const Size count = run_released(threads, [&](Team& team) {
      return clip_spikes(coo, views, scale, limit, only_counts ? nullptr : &clipped, team);
    });
    return std::pair(clipped, count);
  });
  module.def("entries_from_bin",
             [](const Coo& coo, const Array<std::uint16_t>& bins, Size first, Size threads) {
               return run_released(threads, [&](Team& team) {
                 return entries_from_bin(coo, as_span(bins), first, team);
               });
             });
}

}  // namespace tensketch::bindings
