#include <algorithm>
#include <cmath>
#include <optional>

#include "bindings/convert.hpp"
#include "ops/small/small_algebra.hpp"
#include "ops/small/small_search.hpp"
#include "ops/small/small_tucker.hpp"

namespace tensketch::bindings {

namespace {

constexpr Size kWorthReleasing = 1 << 15;  // fewer multiply-adds are made with the GIL held

std::vector<Size> shape_of(const Array<double>& array) {
  return {array.shape(), array.shape() + array.ndim()};
}

Array<double> to_array(const SmallMatrix& matrix) {
  return Array<double>({matrix.rows(), matrix.cols()}, matrix.data());
}

SmallTerms to_terms(const SmallAls& als, const Array<double>& weights,
                    const std::vector<Array<double>>& factors) {
  SmallTerms terms{.weights = {weights.data(), weights.data() + weights.size()}, .factors = {}};
  require(terms.rank() > 0 && factors.size() == als.shape().size(), "the terms do not match");
  for (Size mode = 0; mode < length(factors); ++mode) {
    const SmallMatrix& factor = terms.factors.emplace_back(as_matrix(factors[mode]));
    require(factor.rows() == als.shape()[mode] && factor.cols() == terms.rank(),
            "the terms do not match");
  }
  return terms;
}

py::list to_arrays(const std::vector<SmallMatrix>& matrices) {
  py::list arrays;
  for (const SmallMatrix& matrix : matrices) arrays.append(to_array(matrix));
  return arrays;
}

py::tuple from_terms(const SmallTerms& terms) {
  return py::make_tuple(Array<double>(terms.rank(), terms.weights.data()), to_arrays(terms.factors),
                        terms.residual);
}

using GivenMatrices = std::vector<std::optional<Strided<double>>>;

// The modes beyond the list have none.
ModeMatrices to_mode_matrices(const GivenMatrices& given, Size order) {
  ModeMatrices matrices(std::max(order, length(given)));
  for (Size mode = 0; mode < length(given); ++mode) {
    const auto& array = given[mode];
    if (!array) continue;
    const auto entries = array->unchecked<2>();
    SmallMatrix& matrix = matrices[mode].emplace(entries.shape(0), entries.shape(1));
    for (Size i = 0; i < matrix.rows(); ++i) {
      for (Size j = 0; j < matrix.cols(); ++j) matrix[i][j] = entries(i, j);
    }
  }
  return matrices;
}

void bind_small_algebra(py::module_& module) {
  module.def("small_chain", [](const Array<double>& array, const GivenMatrices& matrices) {
    thread_local SmallMatrix cells;
    cells.resize(1, array.size());
    std::copy_n(array.data(), array.size(), cells.data());
    const auto shape =
        multiply_modes(cells, shape_of(array), to_mode_matrices(matrices, array.ndim()));
    return Array<double>(shape, cells.data());
  });
  module.def("nonnegative_core",
             [](const Array<double>& core, const Array<double>& descent, const GivenMatrices& axes,
                const Array<double>& divisors, double strength, Size rounds) {
               const CoreQuadratic quadratic{shape_of(core), as_span(descent), as_span(divisors),
                                             to_mode_matrices(axes, core.ndim()), strength};
               const auto start = as_span(core);
               auto found = filled<double>(core.size(), 1, [&](auto out, Team& team) {
                 nonnegative_core(quadratic, start, rounds, out, team);
               });
               return found.reshape(quadratic.shape);
             });
  // One matrix or a stack of them, and the largest of their condition numbers.
  module.def("invert_definite", [](const Array<double>& stack) {
    require(stack.ndim() >= 2, "expected a matrix");
    const Size side = stack.shape(stack.ndim() - 1), size = stack.size();
    require(side == stack.shape(stack.ndim() - 2), "expected a square matrix");
    Array<double> inverses(shape_of(stack));
    const double* from = stack.data();
    double* to = inverses.mutable_data();
    double worst = 1;
    const auto invert = [&] {
      SmallMatrix inverse;
      for (Size at = 0; at < size; at += side * side) {
        const double condition = invert_definite({from + at, side, side}, inverse);
        if (!(condition <= worst) && !std::isnan(worst)) worst = condition;
        std::copy_n(inverse.data(), inverse.size(), to + at);
      }
    };
    if (size * side < kWorthReleasing) {
      invert();
    } else {
      run_released(1, [&](Team&) { invert(); });
    }
    return py::make_tuple(inverses, worst);
  });
  module.def(
      "polar_slices", [](const Array<double>& tall, const Array<std::int64_t>& ends, Size threads) {
        const auto given = as_matrix(tall);
        const auto places = as_span(ends);
        const Output<double> out(given.rows, given.cols);
        const auto singular = run_released(
            threads, [&](Team& team) { return polar_slices(given, places, out.view, team); });
        return py::make_tuple(out.array, singular);
      });
  module.def("multiply_slices", [](const Array<double>& tall, const Array<std::int64_t>& ends,
                                   const Array<double>& squares, Size threads) {
    const auto given = as_matrix(tall), each = as_matrix(squares);
    const auto places = as_span(ends);
    const Output<double> out(given.rows, given.cols);
    run_released(threads,
                 [&](Team& team) { multiply_slices(given, places, each, out.view, team); });
    return out.array;
  });
}

}  // namespace

void bind_small_ops(py::module_& module) {
  bind_small_algebra(module);
  module.def("settle_small_tucker", [](const std::vector<Array<double>>& copies,
                                       const std::vector<Array<double>>& start, Size max_sweeps,
                                       double tol) {
    SmallTucker model;
    for (const auto& copy : copies)
      model.copies.emplace_back(Matrix<const double>{copy.data(), 1, copy.size()});
    for (const auto& factor : start) model.factors.emplace_back(as_matrix(factor));
    const SmallCore found = run_released(
        1, [&](Team& team) { return settle_small_tucker(model, {max_sweeps, tol}, team); });
    return py::make_tuple(to_array(found.core), to_arrays(model.factors), found.energies);
  });
  // It has buffers of its own, so it serves one thread at a time.
  py::class_<SmallAls>(module, "SmallAls")
      .def(py::init([](const Array<double>& cells, const std::vector<bool>& nonnegative) {
        return SmallAls(cells.data(), shape_of(cells), nonnegative);
      }))
      .def("sweep",
           [](SmallAls& als, const Array<double>& weights,
              const std::vector<Array<double>>& factors, double relaxation) {
             SmallTerms terms = to_terms(als, weights, factors);
             run_released(1, [&](Team&) { als.sweep(terms, relaxation); });
             return from_terms(terms);
           })
      .def("settle",
           [](SmallAls& als, const Array<double>& weights,
              const std::vector<Array<double>>& factors, Size max_sweeps, double tol) {
             SmallTerms terms = to_terms(als, weights, factors);
             const Size before = als.sweeps_made();
             run_released(1, [&](Team& team) { als.settle(terms, {max_sweeps, tol}, team); });
             return from_terms(terms) + py::make_tuple(als.sweeps_made() - before);
           })
      .def("search", [](SmallAls& als, const Array<double>& weights,
                        const std::vector<Array<double>>& factors, Size max_sweeps, double tol,
                        double promising, double clear_gain, double spike, Size least_spikes) {
        const SmallTerms start = to_terms(als, weights, factors);
        const SmallTerms found = run_released(1, [&](Team& team) {
          return search_small_cp(als, start, {max_sweeps, tol},
                                 {promising, clear_gain, spike, least_spikes}, team);
        });
        return from_terms(found) + py::make_tuple(als.sweeps_made());
      });
}

}  // namespace tensketch::bindings
