#include <optional>

#include "bindings/convert.hpp"
#include "ops/chain.hpp"
#include "ops/sketch.hpp"
#include "ops/weights.hpp"

namespace tensketch::bindings {

namespace {

template <class T>
using Factors = std::vector<std::optional<Array<T>>>;

template <class T>
Chain<T> make_chain(const FibreTree& tree, const Factors<T>& factors, Size kept, double scale) {
  Chain<T> chain{tree, {}, kept, scale};
  for (const auto& factor : factors) {
    chain.factors.push_back(factor ? as_matrix(*factor) : Matrix<const T>{});
  }
  return chain;
}

template <class T>
void bind_sparse_precision(py::module_& module) {
  module.def("project", [](const FibreTree& tree, const Factors<T>& factors, Size kept,
                           double scale, Size size, Size threads) {
    const Chain<T> chain = make_chain(tree, factors, kept, scale);
    Array<T> out(size);
    const auto view = as_output_span(out);
    run_released(threads, [&](Team& team) { project(chain, view, team); });
    return out;
  });
  module.def("contract", [](const FibreTree& tree, const Factors<T>& factors, Size kept,
                            double scale, Size target, const Array<T>& core, Size threads) {
    require(target >= 0 && target < tree.order() && core.ndim() > 0, "no such level");
    const Chain<T> chain = make_chain(tree, factors, kept, scale);
    const Output<T> out(tree.levels[target].extent, core.shape(core.ndim() - 1));
    const auto view = as_span(core);
    run_released(threads, [&](Team& team) { contract(chain, target, view, out.view, team); });
    return out.array;
  });
  module.def("sketch_times", [](const Coo& coo, const std::vector<Size>& modes,
                                const std::vector<Array<SignedBucket>>& tables, Size mode,
                                double scale, const Array<T>& matrix, Size threads) {
    require(mode >= 0 && mode < coo.order(), "no such mode");
    const auto view = as_matrix(matrix);
    const TensorHash hash{modes, as_spans(tables), view.rows};
    const Output<T> out(coo.extent(mode), view.cols);
    run_released(threads,
                 [&](Team& team) { sketch_times(coo, hash, mode, scale, view, out.view, team); });
    return out.array;
  });
}

}  // namespace

void bind_sparse_ops(py::module_& module) {
  bind_sparse_precision<float>(module);
  bind_sparse_precision<double>(module);
  module.def("largest_magnitude", [](const Coo& coo, Size threads) {
    return run_released(threads, [&](Team& team) { return largest_magnitude(coo, team); });
  });
  module.def("sum_of_squares", [](const Coo& coo, double scale, Size threads) {
    return run_released(threads, [&](Team& team) { return sum_of_squares(coo, scale, team); });
  });
  module.def("slice_energies", [](const Coo& coo, Size mode, double scale, Size threads) {
    require(mode >= 0 && mode < coo.order(), "no such mode");
    Array<double> out(coo.extent(mode));
    const auto view = as_output_span(out);
    run_released(threads, [&](Team& team) { slice_energies(coo, mode, scale, view, team); });
    return out;
  });
  module.def("heavy_entries", [](const Coo& coo, const std::vector<Array<double>>& weights,
                                 double scale, double threshold, Size threads) {
    const auto views = as_spans(weights);
    return run_released(
        threads, [&](Team& team) { return heavy_entries(coo, views, scale, threshold, team); });
  });
}

}  // namespace tensketch::bindings
