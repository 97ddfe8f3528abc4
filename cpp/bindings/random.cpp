#include "bindings/convert.hpp"
#include "random/distributions.hpp"

namespace tensketch::bindings {

void bind_random(py::module_& module) {
  using std::int64_t;
  using std::uint64_t;

  module.def("philox", [](uint64_t seed, uint64_t stream, uint64_t index) {
    return RandomStream{seed, stream}(index);
  });
  module.def("uniform", [](uint64_t seed, uint64_t stream, Size count, Size threads) {
    Array<double> out(count);
    const auto view = as_output_span(out);
    run_released(threads, [&](Team& team) { fill_uniform({seed, stream}, view, team); });
    return out;
  });
  module.def("normal_rows", [](uint64_t seed, uint64_t stream, const Array<int64_t>& rows,
                               Size cols, Size threads) {
    const Output<double> out(rows.size(), cols);
    const auto indices = as_span(rows);
    run_released(threads,
                 [&](Team& team) { fill_normal_rows({seed, stream}, indices, out.view, team); });
    return out.array;
  });
  module.def("signed_buckets", [](uint64_t seed, uint64_t stream, const Array<int64_t>& indices,
                                  Size buckets, Size threads) {
    require(buckets > 0 && buckets <= kMaxBuckets, "the number of buckets is out of range");
    Array<SignedBucket> out(indices.size());
    const auto view = as_output_span(out);
    const auto keys = as_span(indices);
    run_released(threads, [&](Team& team) {
      fill_hashes(SignedHash({seed, stream}, buckets), keys, view.data(), team);
    });
    return out;
  });
}

}  // namespace tensketch::bindings
