#include "bindings/convert.hpp"
#include "ops/sketch/hashes.hpp"
#include "ops/sketch/normals.hpp"
#include "random/distributions.hpp"

namespace tensketch::bindings {

void bind_random(py::module_& module) {
  using std::int64_t;
  using std::uint64_t;

  module.def("philox", [](uint64_t seed, uint64_t stream, uint64_t index) {
    return RandomStream{seed, stream}(index);
  });
  module.def("uniform", [](uint64_t seed, uint64_t stream, Size count, Size threads) {
    return filled<double>(count, threads, [&](std::span<double> out, Team& team) {
      fill_uniform({seed, stream}, out, team);
    });
  });
  module.def("normal_rows", [](uint64_t seed, uint64_t stream, const Array<int64_t>& rows,
                               Size first_col, Size cols, Size threads) {
    const Output<double> out(rows.size(), cols);
    const auto indices = as_span(rows);
    run_released(threads, [&](Team& team) {
      fill_normal_rows({seed, stream}, indices, first_col, out.view, team);
    });
    return out.array;
  });
  module.def("signed_buckets", [](uint64_t seed, uint64_t stream, const Array<int64_t>& indices,
                                  Size buckets, Size threads) {
    require(buckets > 0 && buckets <= kMaxBuckets, "the number of buckets is out of range");
    const auto keys = as_span(indices);
    return filled<SignedBucket>(
        indices.size(), threads, [&](std::span<SignedBucket> out, Team& team) {
          fill_hashes(SignedHash({seed, stream}, buckets), keys, out.data(), team);
        });
  });
}

}  // namespace tensketch::bindings
