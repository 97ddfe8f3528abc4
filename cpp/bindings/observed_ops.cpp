#include <map>
#include <numeric>

#include <optional>
#include <tuple>

#include "bindings/convert.hpp"
#include "ops/losses/slice_losses.hpp"
#include "ops/observed/fill_gaps.hpp"
#include "ops/observed/predict.hpp"
#include "ops/observed/slice_normals.hpp"
#include "ops/observed/solve_slices.hpp"

namespace tensketch::bindings {

namespace {

using Penalty = std::tuple<bool, Array<double>, Array<double>>;  // a sign, the ridge and l1
using MaybePair = std::optional<std::pair<Array<double>, Array<double>>>;
using TuckerFactors = std::vector<std::optional<Array<double>>>;

template <class T>
std::vector<PaddedMatrix<T>> as_padded_factors(const std::vector<Strided<T>>& arrays,
                                               Size threads) {
  std::vector<PaddedMatrix<T>> factors;
  factors.reserve(arrays.size());
  for (const auto& array : arrays) factors.push_back(as_padded(array, threads));
  return factors;
}

OrderedTucker::Factors as_tucker_factors(const TuckerFactors& arrays) {
  OrderedTucker::Factors factors;
  for (const auto& array : arrays) {
    factors.push_back(array ? std::optional(as_matrix(*array)) : std::nullopt);
  }
  return factors;
}

// `function` must outlive the result.
SumOverProcesses as_sum(const py::object& function) {
  if (function.is_none()) return {};
  return [&function](std::span<double> numbers) {
    const WithGil held;
    const Array<double> terms(length(numbers), numbers.data());
    PyObject* result = nullptr;
    call_or_sleep([&] { result = PyObject_CallOneArg(function.ptr(), terms.ptr()); });
    if (result == nullptr) throw py::error_already_set();
    const Array<double> sums(py::reinterpret_steal<py::object>(result));
    require(sums.size() == length(numbers), "the sums differ in number from their terms");
    std::copy_n(sums.data(), sums.size(), numbers.data());
  };
}

template <class T>
RowRules<T> as_rules(PaddedMatrix<T> old, const Array<double>& scales, const Penalty& penalty) {
  RowRules<T> rules;
  rules.old = std::move(old);
  rules.old_scales = as_span(scales);
  rules.nonnegative = std::get<0>(penalty);
  rules.ridge = as_span(std::get<1>(penalty));
  rules.l1 = as_span(std::get<2>(penalty));
  return rules;
}

template <class T>
void bind_observed_precision(py::module_& module, py::class_<SliceLists>& lists_class) {
  lists_class.def(
      py::init([](const std::vector<Array<Id>>& columns, const std::vector<Size>& extents,
                  const Array<T>& values, const std::optional<Array<bool>>& keep, Size mode,
                  double scale, Size threads, const std::optional<Array<double>>& weights) {
        const auto ids = as_spans(columns);
        const auto numbers = as_span(values);
        const auto flags = keep ? as_span(*keep) : std::span<const bool>();
        const auto own = weights ? as_span(*weights) : std::span<const double>();
        return run_released(threads, [&](Team& team) {
          return list_by_slice(ids, extents, numbers, own, flags, mode, scale, team);
        });
      }),
      py::arg(), py::arg(), py::arg(), py::arg(), py::arg(), py::arg(), py::arg(),
      py::arg("weights") = py::none());
  module.def(
      "solve_cp_slices",
      [](const SliceLists& lists, const std::vector<Strided<T>>& arrays,
         const Array<double>& weights, const Penalty& penalty, Size rounds, double relaxation,
         const MaybePair& all, const py::object& sum, Size threads, const MaybePair& posterior) {
        const auto factors = as_padded_factors(arrays, threads);
        const Design<T> design = cp_design(lists, factors);
        RowRules<T> rules = as_rules(factors[lists.mode], weights, penalty);
        rules.rounds = rounds;
        rules.relaxation = relaxation;
        if (all) {
          rules.whole = as_matrix(all->first);
          rules.products = as_matrix(all->second);
        }
        if (posterior) {
          rules.prior = as_matrix(posterior->first);
          rules.noise = as_matrix(posterior->second);
          require(rules.prior.rows == design.rank + 1 && rules.prior.cols == design.rank &&
                      rules.noise.rows == lists.slices() && rules.noise.cols == design.rank,
                  "the prior and the noise do not match the design");
        }
        const SumOverProcesses sum_over = as_sum(sum);
        const auto [rows, totals] = run_released(threads, [&](Team& team) {
          SolvedRows<T> solved = solve_slices(lists, design, rules, sum_over, team);
          normalize_columns(solved, rules.old, team);
          return solved;
        });
        return py::make_tuple(from_padded(rows), Array<double>(design.rank, totals.squares.data()),
                              Array<double>(design.rank, totals.sums.data()), totals.explained,
                              totals.gross);
      });
  module.def(
      "predict_cp", [](const std::vector<Array<Id>>& columns, const std::vector<Strided<T>>& arrays,
                       const Array<double>& weights, Size threads) {
        const auto factors = as_padded_factors(arrays, threads);
        const auto ids = as_spans(columns);
        const auto scales = as_span(weights);
        return filled<double>(ids.empty() ? 0 : length(ids[0]), threads, [&](auto out, Team& team) {
          predict_cp(ids, factors, scales, out, team);
        });
      });
}

// `function` takes the data and the model, and gives the four results as the rows of a matrix.
CellLoss as_cell_loss(const py::object& function) {
  constexpr Size kCellsInOneCall = 1 << 13;
  const auto evaluate = [&function](const LossCells& cells) {
    const WithGil held;
    const auto pair =
        py::make_tuple(Array<double>(cells.count, cells.x), Array<double>(cells.count, cells.m));
    PyObject* result = nullptr;
    call_or_sleep([&] { result = PyObject_CallObject(function.ptr(), pair.ptr()); });
    if (result == nullptr) throw py::error_already_set();
    const Array<double> found(py::reinterpret_steal<py::object>(result));
    require(found.size() == 4 * cells.count, "a loss must give a number for each cell");
    const double* from = found.data();
    for (double* to : {cells.value, cells.gradient, cells.curvature, cells.mean}) {
      std::copy_n(from, cells.count, to);
      from += cells.count;
    }
  };
  return {evaluate, kCellsInOneCall};
}

void bind_losses(py::module_& module) {
  using Cells = std::tuple<Array<Size>, std::vector<Array<Id>>, Array<double>, Array<double>, bool>;
  py::enum_<LossKind>(module, "LossKind")
      .value("Squares", LossKind::kSquares)
      .value("Huber", LossKind::kHuber)
      .value("Bernoulli", LossKind::kBernoulli)
      .value("NegativeBinomial", LossKind::kNegativeBinomial)
      .value("Gamma", LossKind::kGamma);
  module.def("slice_losses", [](const Cells& given, const std::vector<Strided<double>>& arrays,
                                const Array<Size>& slices, const Strided<double>& own,
                                const py::object& kind, double parameter, bool with_equations,
                                Size threads) {
    const auto& [starts, ids, values, weights, shares_ids] = given;
    const SliceCells cells{as_span(starts), as_spans(ids), as_span(values), as_span(weights),
                           shares_ids};
    const auto others = as_padded_factors(arrays, threads);
    const auto rows = as_padded(own, threads);
    const auto chosen = as_span(slices);
    const bool is_built_in = py::isinstance<LossKind>(kind);
    const CellLoss loss =
        is_built_in ? built_in_loss(kind.cast<LossKind>(), parameter) : as_cell_loss(kind);
    const Output<double> out(rows.rows, 2 + (with_equations ? packed_size(rows.cols) : 0));
    run_released(is_built_in ? threads : 1, [&](Team& team) {
      slice_losses(cells, others, chosen, rows, loss, out.view, team);
    });
    return out.array;
  });
  module.def("solve_newton_rows", [](const Array<double>& sums, const Strided<double>& old,
                                     const Penalty& penalty, Size rounds, Size threads) {
    const auto equations = as_matrix(sums);
    const auto rows = as_padded(old, threads);
    const Array<double> ones(rows.cols, std::vector<double>(rows.cols, 1.0).data());
    RowRules<double> rules = as_rules(rows, ones, penalty);
    rules.rounds = rounds;
    return from_padded(run_released(
        threads, [&](Team& team) { return solve_newton_rows(equations, rules, team); }));
  });
}

}  // namespace

void bind_observed_ops(py::module_& module) {
  // It changes the array in place. Each matrix comes with its mode.
  module.def(
      "fill_gaps",
      [](Array<float> array, const Array<bool>& is_gap,
         const std::map<Size, Array<float>>& matrices, Size steps, Size threads) {
        std::vector<ModeWeight> weights;
        for (const auto& [mode, matrix] : matrices) {
          require(mode >= 0 && mode < array.ndim(), "a matrix does not match the array");
          const Size after = std::accumulate(array.shape() + mode + 1, array.shape() + array.ndim(),
                                             Size{1}, std::multiplies{});
          weights.push_back({as_matrix(matrix), after});
        }
        const std::span cells(array.mutable_data(), array.size());
        const auto flags = as_span(is_gap);
        run_released(threads, [&](Team& team) { fill_gaps(cells, flags, weights, steps, team); });
      },
      py::arg().noconvert(), py::arg(), py::arg(), py::arg(), py::arg());
  bind_losses(module);
  py::class_<SliceLists> lists_class(module, "SliceLists");
  lists_class.def_property_readonly("starts",
                                    [](const SliceLists& l) { return read_only_view(l.starts); });
  lists_class.def("arrays", [](const SliceLists& lists) {
    py::list ids;
    for (Size mode = 0; mode < lists.order(); ++mode) {
      if (mode != lists.mode) ids.append(read_only_view(lists.ids[mode]));
    }
    return py::make_tuple(read_only_view(lists.starts), ids, read_only_view(lists.values),
                          read_only_view(lists.weights));
  });
  bind_observed_precision<float>(module, lists_class);
  bind_observed_precision<double>(module, lists_class);

  module.def("solve_tucker_slices", [](const SliceLists& lists, const Array<double>& core,
                                       const std::vector<Size>& modes, const TuckerFactors& arrays,
                                       const Array<double>& ridge, Size nonnegative_rounds,
                                       double relaxation, const py::object& sum, Size threads) {
    const auto matrix = as_matrix(core);
    const auto factors = as_tucker_factors(arrays);
    const std::vector<double> ones(matrix.cols, 1.0), zeros(matrix.cols);
    const auto ridges = as_span(ridge);
    const SumOverProcesses sum_over = as_sum(sum);
    return from_padded(run_released(threads, [&](Team& team) {
      const OrderedTucker model(matrix, modes, factors, lists.extents, team);
      const Matrix<const double> factor = model.last_factor();
      const Buffer<double> old = pad_rows(factor, team);
      const RowRules<double> rules{{old, old.data(), factor.rows, factor.cols},
                                   ones,
                                   ridges,
                                   zeros,
                                   nonnegative_rounds > 0,
                                   nonnegative_rounds,
                                   relaxation,
                                   {},
                                   {}};
      return solve_slices(lists, tucker_design(lists, model), rules, sum_over, team).rows;
    }));
  });
  module.def("core_gradient",
             [](const SliceLists& lists, const Array<double>& core, const std::vector<Size>& modes,
                const TuckerFactors& arrays, double data_weight, Size threads) {
               const auto matrix = as_matrix(core);
               const auto factors = as_tucker_factors(arrays);
               const Output<double> gradient(matrix.rows, matrix.cols);
               const double squares = run_released(threads, [&](Team& team) {
                 const OrderedTucker model(matrix, modes, factors, lists.extents, team);
                 return core_gradient(lists, model, data_weight, gradient.view, team);
               });
               return py::make_tuple(squares, gradient.array);
             });
}

}  // namespace tensketch::bindings
