#include <cstdint>
#include <tuple>
#include <utility>

#include "bindings/convert.hpp"
#include "ops/sketch/compressed_sketch.hpp"
#include "ops/sketch/dense_sketch.hpp"
#include "ops/sketch/khatri_rao.hpp"
#include "ops/sketch/sketch.hpp"
#include "ops/sketch/sparse_sign.hpp"
#include "ops/sparse/fibres.hpp"

namespace tensketch::bindings {

namespace {

using HashArgument = std::tuple<std::vector<Size>, std::vector<Array<SignedBucket>>, Size>;
// The values, whether dense ones are transposed, the starts and indices of CSR ones, and the map.
using PointsArgument =
    std::tuple<Array<double>, bool, Array<std::int64_t>, Array<std::int64_t>, Array<double>>;
using KeptArgument = std::vector<std::pair<Size, Array<std::int64_t>>>;

TensorHash as_hash(const HashArgument& hash) {
  return {std::get<0>(hash), as_spans(std::get<1>(hash)), std::get<2>(hash)};
}

std::vector<Placement> as_placements(const KeptArgument& kept) {
  std::vector<Placement> placements;
  placements.reserve(kept.size());
  for (const auto& [mode, offsets] : kept) placements.push_back({mode, as_span(offsets)});
  return placements;
}

template <class T>
MatrixStack<const T> as_stack(const Array<T>& array) {
  require(array.ndim() == 3, "expected a stack of matrices");
  return {array.data(), array.shape(0), array.shape(1), array.shape(2)};
}

template <class T>
void bind_sparse_sign(py::module_& module) {
  module.def("sparse_sign_times", [](const Array<SignedBucket>& cells, Size size, double weight,
                                     const Array<T>& stack, Size threads) {
    const SparseSign map{as_matrix(cells), size, weight};
    const auto in = as_stack(stack);
    const Buffer<double> result(in.count * size * in.cols);  // aligned, unlike NumPy's arrays
    const MatrixStack<double> out{result.data(), in.count, size, in.cols};
    run_released(threads, [&](Team& team) { sparse_sign_times(map, in, out, team); });
    return hand_over(result);
  });
  module.def("sparse_sign_adjoint", [](const Array<SignedBucket>& cells, double weight,
                                       const Array<T>& stack, py::array& result, Size threads) {
    const auto in = as_stack(stack);
    const SparseSign map{as_matrix(cells), in.rows, weight};
    require(
        py::isinstance<Array<T>>(result) && result.size() == in.count * map.cells.rows * in.cols,
        "the result does not match");
    const MatrixStack<T> out{static_cast<T*>(result.mutable_data()), in.count, map.cells.rows,
                             in.cols};
    run_released(threads, [&](Team& team) { sparse_sign_adjoint(map, in, out, team); });
  });
}

template <class Index, class T>
void bind_compressed(py::module_& module) {
  module.def("sparse_sign_times_compressed", [](const Array<SignedBucket>& cells, Size size,
                                                double weight, const Array<Index>& starts,
                                                const Array<Index>& indices, const Array<T>& values,
                                                Size columns, bool is_csr, Size threads) {
    const SparseSign map{as_matrix(cells), size, weight};
    const Compressed<Index, T> matrix{as_span(starts), as_span(indices), as_span(values),
                                      is_csr ? columns : map.cells.rows};
    const Output<double> out(is_csr ? size : columns, is_csr ? columns : size);
    run_released(threads,
                 [&](Team& team) { sparse_sign_times(map, matrix, is_csr, out.view, team); });
    return out.array;
  });
  module.def("sketch_compressed", [](const Array<Index>& starts, const Array<Index>& indices,
                                     const Array<T>& values, Size line_length,
                                     const HashArgument& given, Size threads) {
    const Compressed<Index, T> matrix{as_span(starts), as_span(indices), as_span(values),
                                      line_length};
    const TensorHash hash = as_hash(given);
    const auto result =
        run_released(threads, [&](Team& team) { return sketch_compressed(matrix, hash, team); });
    return py::make_tuple(hand_over(result.values), hand_over(result.indices),
                          hand_over(result.starts));
  });
}

template <class T>
void bind_sketch_precision(py::module_& module) {
  bind_sparse_sign<T>(module);
  bind_compressed<std::int32_t, T>(module);
  bind_compressed<std::int64_t, T>(module);
  module.def("sketch_times",
             [](const Coo& coo, const HashArgument& given, Size mode, bool transposed, double scale,
                const Array<T>& matrix, Size threads) {
               require(mode >= 0 && mode < coo.order(), "no such mode");
               const auto view = as_matrix(matrix);
               const TensorHash hash = as_hash(given);
               const Output<T> out(transposed ? hash.size : coo.extent(mode), view.cols);
               run_released(threads, [&](Team& team) {
                 sketch_times(coo, hash, mode, transposed, scale, view, out.view, team);
               });
               return out.array;
             });
}

}  // namespace

void bind_sketch_ops(py::module_& module) {
  bind_sketch_precision<float>(module);
  bind_sketch_precision<double>(module);
  module.def("sketch_to_dense",
             [](const Coo& coo, const HashArgument& given, const KeptArgument& kept, double scale,
                Size cells, Size threads) {
               const TensorHash hash = as_hash(given);
               const auto placements = as_placements(kept);
               return filled<double>(cells, threads, [&](std::span<double> out, Team& team) {
                 sketch_to_dense(coo, hash, placements, scale, out, team);
               });
             });
  module.def("hash_entries", [](const Coo& coo, const HashArgument& given, Size threads) {
    const TensorHash hash = as_hash(given);
    const Buffer<Id> buckets(coo.nnz());
    const Buffer<double> values(coo.nnz());
    run_released(threads, [&](Team& team) {
      hash_all_entries(coo, hash, buckets.data(), values.data(), team);
    });
    return py::make_tuple(hand_over(buckets), hand_over(values));
  });
  module.def("sketch_dense", [](const py::array& array, const HashArgument& given, double scale,
                                Size cells, Size threads) {
    const DenseView view = as_dense_view(array);
    const TensorHash hash = as_hash(given);
    return filled<double>(cells, threads, [&](std::span<double> out, Team& team) {
      sketch_dense(view, hash, scale, out, team);
    });
  });
  module.def(
      "khatri_rao_times",
      [](const Coo& coo, const std::vector<Size>& modes, const std::vector<Array<double>>& arrays,
         const KeptArgument& kept, double scale, Size rows, Size threads) {
        const auto matrices = as_matrices(arrays);
        const auto placements = as_placements(kept);
        const Output<double> out(rows, matrices.at(0).cols);
        run_released(threads, [&](Team& team) {
          khatri_rao_times(coo, modes, matrices, placements, scale, out.view, team);
        });
        return out.array;
      });
  module.def("multiply_mapped", [](const std::vector<PointsArgument>& given, double scale,
                                   Size count, Size threads) {
    const Output<double> out(count, as_matrix(std::get<4>(given.at(0))).cols);
    std::vector<MappedPoints> factors;
    for (const auto& [values, is_transposed, starts, indices, array] : given) {
      const auto map = as_matrix(array);
      const bool fits = starts.size() == 0
                            ? values.size() == count * map.rows
                            : starts.size() == count + 1 && indices.size() == values.size();
      require(fits && map.cols == out.view.cols && out.view.size() > 0,
              "the points do not match the map");
      factors.push_back({{values.data(), is_transposed ? count : map.rows, is_transposed},
                         as_span(starts),
                         as_span(indices),
                         map});
    }
    run_released(threads, [&](Team& team) { multiply_mapped(factors, scale, out.view, team); });
    return out.array;
  });
  module.def("find_fibres", [](const Csf& tree, const Array<std::int64_t>& paths, double scale,
                               Size threads) {
    const auto view = as_matrix(paths);
    const SparseRows rows =
        run_released(threads, [&](Team& team) { return find_fibres(tree, view, scale, team); });
    return py::make_tuple(hand_over(rows.values), hand_over(rows.columns), hand_over(rows.starts));
  });
}

}  // namespace tensketch::bindings
