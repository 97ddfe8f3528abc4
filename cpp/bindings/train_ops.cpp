#include "bindings/train_ops.hpp"

#include <algorithm>
#include <cstdlib>
#include <optional>
#include <utility>

#include "bindings/convert.hpp"
#include "ops/sketch/weighted_sum.hpp"
#include "ops/trains/core_sketch.hpp"
#include "ops/trains/cores.hpp"

namespace tensketch::bindings {

namespace {

using Shape = std::vector<Size>;

Shape sides_of(const py::array& array) {
  return {array.shape(), array.shape() + array.ndim()};
}

// The buffer has room for the shape. Unlike NumPy's own arrays, it always comes from the pool.
template <class T>
py::array shaped(const Buffer<T>& buffer, const Shape& shape) {
  const py::capsule owner(new Buffer<T>(buffer),
                          [](void* held) { delete static_cast<Buffer<T>*>(held); });
  return py::array_t<T>(shape, buffer.data(), owner);
}

template <class T>
Core<const T> as_core(const Array<T>& array) {
  require(array.ndim() >= 2, "a core has two or more axes");
  Size left = 1;
  for (Size axis = 1; axis + 1 < array.ndim(); ++axis) left *= array.shape(axis);
  return {array.data(), array.shape(0), left, array.shape(array.ndim() - 1)};
}

template <class T, class Fill>
py::array new_core(const Shape& shape, Size threads, const Fill& fill) {
  const Buffer<T> result(shape[0] * shape[1] * shape[2]);
  const Core<T> out{result.data(), shape[0], shape[1], shape[2]};
  run_released(threads, [&](Team& team) { fill(out, team); });
  return shaped(result, shape);
}

template <class T>
py::tuple rescaled(const Array<T>& array, const std::vector<Array<std::int64_t>>& below,
                   std::int64_t limit, Size threads) {
  const auto core = as_core(array);
  Exponents carried(below.empty() ? core.left : 1, 0);
  for (const auto& bond : below) carried = joined_exponents(carried, as_span(bond));
  Buffer<double> result;
  Exponents tops;
  const bool stays = run_released(threads, [&](Team& team) {
    tops = column_exponents(core, carried, team);
    const std::int64_t common = carried.empty() ? 0 : carried[0];
    if (std::ranges::count(carried, common) == core.left && common > kExponentOfZero / 2 &&
        std::ranges::all_of(tops, [&](auto top) { return std::abs(top - common) < limit; })) {
      std::ranges::fill(tops, common);
      return true;
    }
    result = Buffer<double>(core.size());
    shift_core(core, carried, tops, result.data(), team);
    return false;
  });
  Array<std::int64_t> exponents(core.right);
  std::ranges::copy(tops, exponents.mutable_data());
  return py::make_tuple(stays ? py::array(array) : shaped(result, sides_of(array)), exponents);
}

template <class T>
bool is_balanced(const std::vector<std::pair<std::optional<Size>, Shape>>& nodes,
                 const std::vector<Array<T>>& arrays, std::int64_t limit, Size threads) {
  std::vector<Core<const T>> cores;
  cores.reserve(arrays.size());
  for (const auto& array : arrays) cores.push_back(as_core(array));
  return run_released(threads, [&](Team& team) {
    std::vector<Exponents> bonds;
    for (const auto& [mode, children] : nodes) {
      Exponents carried{0};
      for (const Size child : children) carried = joined_exponents(carried, bonds.at(child));
      bonds.push_back(column_exponents(cores.at(bonds.size()), carried, team));
      for (auto& top : bonds.back()) {
        // Whatever multiplies a column of zeros must not overflow on its way.
        if (top == kExponentOfZero) top = 0;
        if (std::abs(top) > limit) return false;
      }
    }
    return true;
  });
}

template <class T>
void bind_train_precision(py::module_& module) {
  module.def("rescaled", rescaled<T>);
  module.def("is_balanced", is_balanced<T>);
  module.def("sum_slices", [](const Array<T>& array, Size threads) {
    const auto core = as_core(array);
    int exponent = 0;
    const auto sum =
        new_core<double>({1, core.left, core.right}, threads, [&](Core<double> out, Team& team) {
          exponent = sum_slices(core, {out.data, out.data + out.size()}, team);
        });
    return py::make_tuple(sum, exponent);
  });
  module.def("join_cores", [](const std::vector<Array<T>>& arrays, bool is_first, bool is_last,
                              Size threads) {
    std::vector<Core<const T>> terms;
    Shape shape{arrays.at(0).shape(0), 0, 0};
    for (const auto& array : arrays) {
      const auto term = terms.emplace_back(as_core(array));
      require(term.side == shape[0] && term.size() > 0 && (!is_first || term.left == 1) &&
                  (!is_last || term.right == 1),
              "the cores do not match");
      shape = {term.side, is_first ? 1 : shape[1] + term.left, is_last ? 1 : shape[2] + term.right};
    }
    return new_core<T>(shape, threads,
                       [&](Core<T> out, Team& team) { join_cores(terms, out, team); });
  });
  module.def("multiply_cores", [](const Array<T>& first, const Array<T>& second, Size threads) {
    const auto a = as_core(first);
    const auto b = as_core(second);
    require(a.side == b.side, "the cores do not match");
    return new_core<T>({a.side, a.left * b.left, a.right * b.right}, threads,
                       [&](Core<T> out, Team& team) { multiply_cores(a, b, out, team); });
  });
}

}  // namespace

void bind_train_ops(py::module_& module) {
  bind_train_precision<float>(module);
  bind_train_precision<double>(module);
  module.def("sketch_core", [](const Array<double>& array, const Array<SignedBucket>& own,
                               const Array<double>& below, const Array<SignedBucket>& cells,
                               Size size, Size threads) {
    const auto core = as_core(array);
    const auto rows = as_matrix(below);
    const Output<double> out(size, core.right);
    run_released(threads, [&](Team& team) {
      sketch_core(core, as_span(own), rows, as_span(cells), out.view, team);
    });
    return out.array;
  });
  module.def(
      "weighted_sums", [](double a, const std::vector<Array<double>>& firsts, double b,
                          const std::vector<Array<double>>& seconds, bool in_place, Size threads) {
        const auto x = as_spans(firsts);
        auto y = as_spans(seconds);
        y.resize(x.size());
        std::vector<py::array> sums;
        std::vector<std::span<double>> outs;
        for (Size i = 0; i < length(x); ++i) {
          sums.push_back(in_place ? py::array(seconds.at(i))
                                  : shaped(Buffer<double>(length(x[i])), sides_of(firsts[i])));
          outs.emplace_back(static_cast<double*>(sums[i].mutable_data()), sums[i].size());
        }
        const bool is_finite = run_released(threads, [&](Team& team) {
          Size done = 0;
          while (done < length(x) && weighted_sum(a, x[done], b, y[done], outs[done], team)) ++done;
          return done == length(x);
        });
        return py::make_tuple(sums, is_finite);
      });
}

}  // namespace tensketch::bindings
