// The normal equations of one slice at a time, summed from blocks of its design.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "base/read_ahead.hpp"
#include "ops/observed/design.hpp"

namespace tensketch {

// H'H and H'x are packed as the rows of a lower triangle, with the right-hand side as the last.
constexpr Size packed_size(Size rank) {
  return rank * (rank + 3) / 2;
}

template <class T>
class SliceNormals {
 public:
  // Longer sums are kept in double, so that float32 loses no digits to their length.
  static constexpr Size kMostInOneSum = 32 * kDesignRows;

  SliceNormals(const SliceLists& lists, const Design<T>& design, Team& team)
      : lists_(lists),
        write_(design.writer()),
        team_(team),
        rank_(design.rank),
        stride_(padded<T>(rank_ + 1)),
        block_(kDesignRows * stride_),
        sums_((rank_ + 1) * stride_) {}

  // Writes the packed sums of these entries to every `step`th number of `out`.
  template <class Out>
  void write(Range entries, Out* out, Size step) {
    if (entries.size() <= kMostInOneSum) {
      sum(entries);
      return for_packed([&](Size at, T value) { out[at * step] = value; });
    }
    totals_.assign(packed_size(rank_), 0.0);
    for (Size begin = entries.begin; begin < entries.end; begin += kMostInOneSum) {
      team_.checkpoint();
      sum({begin, std::min(begin + kMostInOneSum, entries.end)});
      for_packed([&](Size at, T value) { totals_[at] += value; });
    }
    for (Size at = 0; at < length(totals_); ++at) out[at * step] = static_cast<Out>(totals_[at]);
  }

 private:
  // A block of the design runs on into the next slices, so short slices share the cost of a call.
  void sum(Range entries) {
    if (entries.size() == 0) std::ranges::fill(sums_, T{0});
    for (Size at = entries.begin; at < entries.end;) {
      if (at < held_.begin || at >= held_.end) load_block(at);
      const Size count = std::min(entries.end, held_.end) - at;
      kernels<T>().observed.normal_sums({rank_, count, block_.data() + (at - held_.begin) * stride_,
                                         stride_, at > entries.begin, sums_.data()});
      at += count;
    }
  }

  void load_block(Size first) {
    held_ = {first, std::min(first + kDesignRows, lists_.nnz())};
    fetch_beyond(lists_.values.data() + first, held_.size());
    for (const auto& ids : lists_.ids) {
      if (ids.size() > 0) fetch_beyond(ids.data() + first, held_.size());
    }
    write_(held_, block_.data(), stride_);
    for (Size e = 0; e < held_.size(); ++e) {
      block_[e * stride_ + rank_] = static_cast<T>(lists_.values[first + e]);
    }
    for (Size e = 0; lists_.weights.size() > 0 && e < held_.size(); ++e) {
      const T root = static_cast<T>(std::sqrt(lists_.weights[first + e]));
      for (T& number : std::span(&block_[e * stride_], rank_ + 1)) number *= root;
    }
  }

  template <class Visit>
  void for_packed(const Visit& visit) const {
    for (Size r = 0, at = 0; r <= rank_; ++r) {
      const T* row = sums_.data() + r * stride_;
      for (Size c = 0, end = std::min(r + 1, rank_); c < end; ++c) visit(at++, row[c]);
    }
  }

  const SliceLists& lists_;
  DesignWriter<T> write_;
  Team& team_;
  Size rank_, stride_;
  Buffer<T> block_, sums_;
  Range held_;
  std::vector<double> totals_;
};

}  // namespace tensketch
