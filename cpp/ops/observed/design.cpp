#include "ops/observed/design.hpp"

#include <algorithm>
#include <numeric>
#include <utility>

#include "base/errors.hpp"

namespace tensketch {

template <class T>
Design<T> cp_design(const SliceLists& lists, const std::vector<PaddedMatrix<T>>& factors) {
  require(lists.order() > 1 && length(factors) == lists.order(), "each mode needs a factor");
  const Size rank = factors[lists.mode].cols;
  std::vector<const Id*> ids;
  std::vector<const T*> tables;
  bool fetches = false;
  for (Size mode = 0; mode < lists.order(); ++mode) {
    require(factors[mode].rows == lists.extents[mode] && factors[mode].cols == rank,
            "a factor does not match its mode");
    if (mode == lists.mode) continue;
    ids.push_back(lists.ids[mode].data());
    tables.push_back(factors[mode].data);
    fetches |= outgrows_cache<T>(factors[mode].rows, rank);
  }
  const Size readable = fetches ? lists.nnz() : 0;
  const Size width = padded<T>(rank);
  const DesignWriter<T> write = [=](Range entries, T* out, Size stride) {
    kernels<T>().observed.hadamard_rows({length(ids), ids.data(), tables.data(), width, readable,
                                         entries.begin, entries.size(), out, stride});
  };
  return {rank, 4 * width * lists.order(), [write] { return DesignWriter<T>(write); }};
}

template Design<float> cp_design(const SliceLists&, const std::vector<PaddedMatrix<float>>&);
template Design<double> cp_design(const SliceLists&, const std::vector<PaddedMatrix<double>>&);

OrderedTucker::OrderedTucker(Matrix<const double> core, std::vector<Size> modes, Factors factors,
                             const std::vector<Size>& extents, Team& team)
    : modes_(std::move(modes)), core_(pad_rows(core, team)) {
  std::vector<Size> all(extents.size());
  std::iota(all.begin(), all.end(), 0);
  require(
      length(all) > 1 && factors.size() == all.size() && std::ranges::is_permutation(modes_, all),
      "each mode needs a factor and a place in the core");
  Size rows = core.rows;
  for (const Size mode : modes_) {
    const auto factor =
        factors[mode].value_or(Matrix<const double>{{}, extents[mode], extents[mode]});
    require(factor.rows == extents[mode] && factor.cols > 0, "a factor does not match its mode");
    if (mode == modes_.back()) {
      require(factor.data != nullptr && factor.cols == core.cols && rows == 1,
              "the core does not match the factors");
      last_factor_ = factor;
      break;
    }
    require(rows % factor.cols == 0, "the core does not match the factors");
    rows /= factor.cols;
    ranks_.push_back(factor.cols);
    sizes_.push_back(rows * padded<double>(core.cols));
    tables_.push_back(factor.data);
  }
}

Size OrderedTucker::cost() const {
  const auto first = std::ranges::find_if(tables_, [](const double* t) { return t != nullptr; });
  const Size level = first - tables_.begin();
  return first == tables_.end() ? sizes_.back() : ranks_[level] * sizes_[level];
}

OrderedTucker::Walk::Walk(const OrderedTucker& model)
    : model_(&model),
      storage_(std::accumulate(model.sizes_.begin(), model.sizes_.end(), Size{0}), 0.0),
      partials_(model.modes_.size(), model.core_.data()),
      last_(model.sizes_.size(), kNoId) {
  double* next = storage_.data();
  for (const Size size : model.sizes_) buffers_.push_back(std::exchange(next, next + size));
}

CoreChain OrderedTucker::Walk::chain() {
  return {length(last_),          model_->ranks_.data(), model_->sizes_.data(),
          model_->tables_.data(), buffers_.data(),       last_.data()};
}

void OrderedTucker::Walk::write_rows(Size count, const Id* const* ids, double* out, Size stride) {
  active_kernels().cores.core_rows(chain(), partials_.data(), count, ids, out, stride);
}

void OrderedTucker::Walk::add_rows(Size count, const Id* const* ids, const double* rows,
                                   Size stride, double* core) {
  active_kernels().cores.add_to_core(chain(), count, ids, rows, stride, core);
}

Design<double> tucker_design(const SliceLists& lists, const OrderedTucker& model) {
  require(model.modes().back() == lists.mode, "the core must end on the mode of the lists");
  const auto writer = [&lists, &model]() -> DesignWriter<double> {
    return [&lists, &model, walk = OrderedTucker::Walk(model),
            ids = std::vector<const Id*>(lists.order() - 1)](Range entries, double* out,
                                                             Size stride) mutable {
      for (Size level = 0; level < length(ids); ++level) {
        ids[level] = lists.ids[model.modes()[level]].data() + entries.begin;
      }
      walk.write_rows(entries.size(), ids.data(), out, stride);
    };
  };
  return {model.last_factor().cols, model.cost(), writer};
}

}  // namespace tensketch
