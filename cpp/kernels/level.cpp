// Compiled once per CPU level, each time into a namespace of its own.
#include "kernels/dense_fibres.hpp"
#include "kernels/dense_slabs.hpp"
#include "kernels/hadamard.hpp"
#include "kernels/hals.hpp"
#include "kernels/hashing.hpp"
#include "kernels/kernels.hpp"
#include "kernels/leaves.hpp"
#include "kernels/losses.hpp"
#include "kernels/normals.hpp"
#include "kernels/observed_core.hpp"
#include "kernels/observed_rows.hpp"
#include "kernels/outer_sums.hpp"
#include "kernels/responsibilities.hpp"
#include "kernels/row_products.hpp"
#include "kernels/scans.hpp"
#include "kernels/tied.hpp"

#define TENSKETCH_QUOTE(name) #name
#define TENSKETCH_NAME_OF(level) TENSKETCH_QUOTE(level)

namespace tensketch::TENSKETCH_LEVEL {

template <class T>
constexpr Kernels<T> kTable{
    .lanes = kLanes<T>,
    .observed = {hadamard_rows<T>, normal_sums<T>, solve_lanes<T>},
    .gather_leaves = gather_leaves<T>,
    .scatter_leaves = scatter_leaves<T>,
    .add_scaled_rows = add_scaled_rows<T>,
    .add_row_products = add_row_products<T>,
    .fibre_products = fibre_products<T>,
    .descend_columns = descend_columns<T>,
    .relax_rows = relax_rows<T>,
    .sum_responsibilities = sum_responsibilities<T>,
    .step_counts = step_counts<T>,
    .extend_kronecker = extend_kronecker<T>,
    .add_cells = add_cells,
    .shift_cells = shift_cells,
    .cells_to_phases = cells_to_phases,
    .add_to_buckets = add_to_buckets<T>,
    .scatter_signed_rows = scatter_signed_rows<T>,
    .gather_signed_rows = gather_signed_rows<T>,
    .apply_signs = apply_signs<T>,
    .outer_sums = outer_sums<T>,
    .row_products = row_products<T>,
    .add_rows = add_rows<T, T>,
    .add_rows_to_doubles = add_rows<T, double>,
    .slab_panel_width = slab_panel_width<T>,
    .products = {slab_product<T, T>, fibres_product<T, T>},
    .products_of_doubles = {slab_product<T, double>, fibres_product<T, double>},
    .tied_fibres = tied_fibres<T>,
    .tied_lines = tied_lines<T>,
    .convert_doubles = convert_doubles<T>,
    .scale_floats = scale_values<T, float>,
    .scale_doubles = scale_values<T, double>,
    .sum_squares = sum_squares<T>,
    .spread = spread<T>,
    .squeeze = squeeze<T>};

extern const KernelSet kKernels;
constinit const KernelSet kKernels{TENSKETCH_NAME_OF(TENSKETCH_LEVEL),
                                   kTable<float>,
                                   kTable<double>,
                                   {core_rows, add_to_core},
                                   normal_pairs,
                                   hash_small_indices,
                                   {row_dots, evaluate_loss, weigh_cells, weighted_sums}};

}  // namespace tensketch::TENSKETCH_LEVEL
