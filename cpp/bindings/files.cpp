// What reading, writing and laying out tensors ask of the core, beside the parser.
#include <fcntl.h>

#include <array>
#include <cmath>
#include <limits>
#include <numeric>
#include <optional>
#include <tuple>

#include "base/read_ahead.hpp"
#include "bindings/convert.hpp"
#include "formats/coo.hpp"
#include "formats/text_codes.hpp"

namespace tensketch::bindings {

namespace {

using GivenChunk =
    std::tuple<Array<std::int64_t>, Array<std::uint8_t>, std::optional<Array<std::int32_t>>>;

py::tuple coded(const std::vector<GivenChunk>& given, Size threads) {
  std::vector<TextChunk> chunks;
  for (const auto& [starts, bytes, rows] : given) {
    chunks.push_back({.starts = as_span(starts), .bytes = as_span(bytes), .rows = {}});
    if (rows) chunks.back().rows = as_span(*rows);
  }
  const auto found = run_released(threads, [&](Team& team) { return code_texts(chunks, team); });
  return py::make_tuple(hand_over(found.codes), hand_over(found.starts), py::bytes(found.bytes));
}

// Fills `dense`, and puts each value in the cell that index(mode, entry) names. It returns whether
// the cells were all different, which only a `fill` of NaN can show.
template <class T, class Index>
bool lay_out(Array<T>& dense, T fill, std::span<const T> values, Index index, Size threads) {
  const std::vector<Size> sides(dense.shape(), dense.shape() + dense.ndim());
  const std::span<T> cells(dense.mutable_data(), static_cast<std::size_t>(dense.size()));
  const auto put = [&](Range some) {
    bool are_distinct = true;
    for (Size e = some.begin; e < some.end; ++e) {
      Size cell = 0;
      for (Size mode = 0; mode < length(sides); ++mode) {
        const Size at = index(mode, e);
        if (at < 0 || at >= sides[mode]) refuse("an index is out of range");
        cell = cell * sides[mode] + at;
      }
      if (std::isnan(fill)) are_distinct &= std::isnan(cells[cell]);
      cells[cell] = values[e];
    }
    return are_distinct;
  };
  return run_released(threads, [&](Team& team) {
    if (!std::isnan(fill)) {
      team.share_blocks(length(values), kEntryGrain, put);
      return true;
    }
    team.share_blocks(length(cells), 16 * kEntryGrain, [&](Range block) {
      std::fill_n(cells.data() + block.begin, block.size(), fill);
    });
    return put({0, length(values)});
  });
}

template <class T>
double weighted_energy(const Array<T>& given, const Array<double>& weighed, double scale,
                       Size threads) {
  require(weighed.size() == given.size(), "each value needs a weight");
  const T* values = given.data();
  const double* weights = weighed.data();
  const auto energy_of = [&](Range block) {
    std::array<double, 16> sums{};
    const auto add = [&](Size e, Size lane) {
      const double value = values[e] * scale;
      sums[lane] += value * value * weights[e];
    };
    Size e = block.begin;
    for (; e + length(sums) <= block.end; e += length(sums)) {
      fetch_beyond(values + e, length(sums));
      for (Size lane = 0; lane < length(sums); ++lane) add(e + lane, lane);
    }
    for (; e < block.end; ++e) add(e, 0);
    return std::reduce(sums.begin(), sums.end());
  };
  const Range all{0, given.size()};
  std::vector<double> sums(all.size() / (4 * kEntryGrain) + 1);
  run_released(threads, [&](Team& team) {
    team.run(length(sums),
             [&](Size part) { sums[part] = energy_of(all.portion(part, length(sums))); });
  });
  return std::reduce(sums.begin(), sums.end());
}

template <class T>
void bind_entries(py::module_& module) {
  module.def("weighted_energy", weighted_energy<T>);
  module.def(
      "put_entries",
      [](Array<T> zeros, const Coo& coo, Size threads) {
        require(zeros.ndim() == coo.order(), "the array has other modes");
        const auto index = [&](Size mode, Size e) { return coo.slices[mode][coo.ids[mode][e]]; };
        const auto& values = std::get<Buffer<T>>(coo.values);
        lay_out<T>(zeros, 0, {values.begin(), values.end()}, index, threads);
      },
      py::arg().noconvert(), py::arg(), py::arg());
  module.def(
      "put_observations",
      [](Array<T> dense, const std::vector<Array<std::int32_t>>& given, const Array<T>& values,
         Size threads) {
        const auto columns = as_spans(given);
        require(dense.ndim() == length(columns), "the array has other modes");
        for (const auto column : columns)
          require(length(column) == values.size(), "unequal columns");
        const auto index = [&](Size mode, Size e) -> Size { return columns[mode][e]; };
        return lay_out(dense, std::numeric_limits<T>::quiet_NaN(), as_span(values), index, threads);
      },
      py::arg().noconvert(), py::arg(), py::arg(), py::arg());
}

// Only a hint: it waits for nothing, and the sync that follows reports any error.
void start_flush([[maybe_unused]] int handle) {
#ifdef __linux__
  const WithoutGil released;
  sync_file_range(handle, 0, 0, SYNC_FILE_RANGE_WRITE);
#endif
}

}  // namespace

void bind_files(py::module_& module) {
  module.def("code_texts", coded);
  module.def("start_flush", start_flush);
  bind_entries<float>(module);
  bind_entries<double>(module);
}

}  // namespace tensketch::bindings
