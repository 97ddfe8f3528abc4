// The rows h with which a model predicts observations from the factor of one mode.
#pragma once

#include <functional>
#include <optional>
#include <vector>

#include "formats/slice_lists.hpp"
#include "kernels/observed_tasks.hpp"
#include "ops/common/padded.hpp"

namespace tensketch {

// A block of the design this long stays in the first-level cache.
constexpr Size kDesignRows = 64;

// Writes the rows of at most kDesignRows entries, each padded and `stride` after the last.
template <class T>
using DesignWriter = std::function<void(Range entries, T* out, Size stride)>;

template <class T>
struct Design {
  Size rank;
  Size cost;                                // of a row, in multiplications
  std::function<DesignWriter<T>()> writer;  // each thread needs its own
};

// h is the product of the other factors' rows. The arguments must outlive the design.
template <class T>
Design<T> cp_design(const SliceLists& lists, const std::vector<PaddedMatrix<T>>& factors);

// A Tucker model whose core has its axes in the order of `modes`, the last being compressed.
class OrderedTucker {
 public:
  using Factors = std::vector<std::optional<Matrix<const double>>>;

  OrderedTucker(Matrix<const double> core, std::vector<Size> modes, Factors factors,
                const std::vector<Size>& extents, Team& team);

  [[nodiscard]] const std::vector<Size>& modes() const { return modes_; }
  [[nodiscard]] Matrix<const double> last_factor() const { return last_factor_; }
  [[nodiscard]] Size padded_size() const { return core_.size(); }
  [[nodiscard]] Size cost() const;

  // One thread's place in the chain.
  class Walk {
   public:
    explicit Walk(const OrderedTucker& model);
    void write_rows(Size count, const Id* const* ids, double* out, Size stride);
    void add_rows(Size count, const Id* const* ids, const double* rows, Size stride, double* core);

   private:
    [[nodiscard]] CoreChain chain();

    const OrderedTucker* model_;
    Buffer<double> storage_;
    std::vector<double*> buffers_;
    std::vector<const double*> partials_;
    std::vector<Id> last_;
  };

 private:
  std::vector<Size> modes_, ranks_, sizes_;
  std::vector<const double*> tables_;
  Matrix<const double> last_factor_;
  Buffer<double> core_;
};

// h is the core times the other factors' rows. The model's last mode must be that of the lists.
Design<double> tucker_design(const SliceLists& lists, const OrderedTucker& model);

}  // namespace tensketch
