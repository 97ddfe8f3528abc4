#include "ops/models/network.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <numeric>

#include "base/errors.hpp"
#include "ops/common/padded.hpp"
#include "ops/matrix/tall.hpp"

namespace tensketch::models {

namespace {

// Before cells are looked up, modes are multiplied out into arrays of at most so many numbers.
constexpr Size kMostMultipliedOut = Size{1} << 23;
// A matrix product does so many multiplications in the time that one cell does one,
constexpr Size kProductSpeed = 12;
// and a cell's visit to an array takes as long as so many of its own.
constexpr Size kCellCost = 100;
// Cells go through the tree in batches of at most so many, and of about so many numbers.
constexpr Size kBatchCells = 64;
constexpr Size kBatchNumbers = Size{1} << 15;
// Gram matrices give a norm only if cancellation magnifies their rounding by less than this.
constexpr double kMostCancellation = 1e3;
// Their diagonals must lie between this and its inverse.
constexpr double kLeastDiagonal = 1e-60;

template <class T>
Size place_of(const Tensor<T>& tensor, Size label) {
  return std::ranges::find(tensor.axes, label, &Axis::label) - tensor.axes.begin();
}

// The other array that has this bond, or -1.
template <class T>
Size neighbour(const Network<T>& network, Size own, Size bond) {
  for (Size v = 0; v < length(network); ++v) {
    if (v != own && place_of(network[v], bond) < length(network[v].axes)) return v;
  }
  return -1;
}

// The bond of an array that has only one.
template <class T>
const Axis* only_bond(const Tensor<T>& tensor) {
  if (std::ranges::count_if(tensor.axes, &Axis::is_bond) != 1) return nullptr;
  return &*std::ranges::find_if(tensor.axes, &Axis::is_bond);
}

template <class T>
Size slices_in(const Tensor<T>& tensor) {
  Size slices = 1;
  for (const Axis& axis : tensor.axes) slices *= axis.is_mode() ? axis.length : 1;
  return slices;
}

template <class T>
void drop_single_slices(Network<T>& network) {
  for (auto& tensor : network) {
    std::erase_if(tensor.axes, [](const Axis& a) { return a.length == 1 && !a.is_bond(); });
  }
}

// The modes rise, and the bond comes just before the mode `next`.
template <class T>
void sort_modes(Tensor<T>& tensor, Size next) {
  std::ranges::sort(tensor.axes, {},
                    [&](const Axis& a) { return a.is_mode() ? 2 * a.label + 1 : 2 * next; });
}

// Multiplies a leaf into its neighbour, where its modes take the place of their bond.
template <class T>
void absorb(Network<T>& network, Size number, RangeWatch& watch, Team& team) {
  Tensor<T>& leaf = network[number];
  const Axis bond = *only_bond(leaf);
  Tensor<T>& target = network[neighbour(network, number, bond.label)];
  sort_modes(leaf, INT32_MAX);
  make_contiguous(leaf, team);
  if (length(network) == 2 && length(leaf.axes) > 1) sort_modes(target, leaf.axes[0].label);
  make_contiguous(target, team);

  const Size place = place_of(target, bond.label);
  Folded<T> folded{target.data, 1, bond.length, 1};
  for (Size a = 0; a < length(target.axes); ++a) {
    if (a != place) (a < place ? folded.before : folded.after) *= target.axes[a].length;
  }
  target.axes.insert(target.axes.erase(target.axes.begin() + place), leaf.axes.begin(),
                     leaf.axes.end() - 1);
  const Buffer<T> product(lay_out(target.axes));
  mode_product<T>(folded, {leaf.data, slices_in(leaf), bond.length}, product.data(), watch, team);
  target.storage = product;
  target.data = product.data();
  network.erase(network.begin() + number);
}

// Whether no mode of `other` lies among those of `leaf`.
template <class T>
bool has_run_of_modes(const Tensor<T>& leaf, const Tensor<T>& other) {
  return std::ranges::none_of(other.axes, [&](const Axis& a) {
    return std::ranges::any_of(leaf.axes,
                               [&](Axis b) { return b.is_mode() && b.label < a.label; }) &&
           std::ranges::any_of(leaf.axes, [&](Axis b) { return b.label > a.label; });
  });
}

// Of the leaves that `suit`, the one that makes its neighbour grow least; or -1.
template <class T, class Suits>
Size next_leaf(const Network<T>& network, const Suits& suits) {
  Size best = -1;
  double least = 0;
  for (Size v = 0; v < length(network); ++v) {
    const Axis* bond = only_bond(network[v]);
    if (bond == nullptr) continue;
    const double growth =
        static_cast<double>(slices_in(network[v])) / static_cast<double>(bond->length);
    if ((best < 0 || growth < least) && suits(v, *bond)) {
      best = v;
      least = growth;
    }
  }
  return best;
}

// An array with its axes in the order modes, children, parent.
struct Node {
  Tensor<double> tensor;
  Size modes = 0;
  std::vector<Size> children;
  Size slab = 1;   // the numbers in each slice
  Size width = 1;  // of the bond to the parent

  [[nodiscard]] Size depth(Size child) const { return tensor.axes[modes + child].length; }
};

std::vector<Node> as_nodes(const Network<double>& network, Team& team) {
  std::vector<Node> nodes(network.size());
  for (Size v = 0; v < length(network); ++v) {
    Node& node = nodes[v];
    node.tensor = {network[v].data, {}, network[v].storage};
    std::vector<Axis>& axes = node.tensor.axes;
    std::ranges::copy_if(network[v].axes, std::back_inserter(axes), &Axis::is_mode);
    node.modes = length(axes);
    const Axis* parent = nullptr;
    for (const Axis& axis : network[v].axes) {
      if (!axis.is_bond()) continue;
      node.slab *= axis.length;
      if (const Size other = neighbour(network, v, axis.label); other < v) {
        node.children.push_back(other);
        axes.push_back(axis);
      } else {
        parent = &axis;
      }
    }
    if (parent != nullptr) node.width = axes.emplace_back(*parent).length;
    make_contiguous(node.tensor, team, node.modes);
  }
  return nodes;
}

// One thread's way up the tree, with a vector for each node and each cell of a batch.
class Ascent {
 public:
  Ascent(const std::vector<Node>& nodes, Matrix<const std::int64_t> coords, Size batch, Size stride)
      : nodes_(nodes),
        coords_(coords),
        batch_(batch),
        stride_(stride),
        starts_{2 * batch * stride} {
    for (const Node& node : nodes) {
      starts_.push_back(starts_.back() + batch * padded<double>(node.width));
    }
    room_ = Buffer<double>(starts_.back() + kernels<double>().lanes, 0);
    std::iota(own_.begin(), own_.end(), 0);
  }

  [[nodiscard]] double* vectors(Size v) const { return room_.data() + starts_[v]; }

  void visit(Size v, Range cells, bool has_overhang) {
    const Node& node = nodes_[v];
    std::array<const double*, kBatchCells> slabs{};
    std::fill_n(slabs.begin(), cells.size(), node.tensor.data);
    for (Size m = 0; m < node.modes; ++m) {
      const Axis& axis = node.tensor.axes[m];
      const std::int64_t* ids = coords_.row(axis.label) + cells.begin;
      for (Size e = 0; e < cells.size(); ++e) slabs[e] += ids[e] * axis.stride;
    }
    for (Size e = 0; node.modes > 0 && e < cells.size(); ++e) {
      for (Size i = 0; i < std::min<Size>(node.slab, 48); i += 8) __builtin_prefetch(slabs[e] + i);
    }
    const Size own_stride = padded<double>(node.width);
    for (Size e = 0; node.children.empty() && e < cells.size(); ++e) {
      std::copy_n(slabs[e], node.width, vectors(v) + e * own_stride);
    }
    const double* partial = node.tensor.data;
    for (Size step = 0, width = node.slab; step < length(node.children); ++step) {
      const bool is_last = step + 1 == length(node.children);
      const Size depth = node.depth(step);
      const double* rows = vectors(node.children[step]);
      double* out = is_last ? vectors(v) : room_.data() + step % 2 * batch_ * stride_;
      const Size out_stride = is_last ? own_stride : stride_;
      width /= depth;
      if (step == 0 && !has_overhang) {
        for (Size e = 0; e < cells.size(); ++e) {
          vector_product<double>({slabs[e], 1, depth, width}, rows + e * padded<double>(depth),
                                 out + e * out_stride);
        }
      } else {
        kernels<double>().row_products({.count = cells.size(),
                                        .rows = rows,
                                        .row_stride = padded<double>(depth),
                                        .row_ids = nullptr,
                                        .matrices = partial,
                                        .matrix_stride = step == 0 ? 0 : stride_,
                                        .parents = step == 0 ? shared_.data() : own_.data(),
                                        .depth = depth,
                                        .width = width,
                                        .out = out,
                                        .out_stride = out_stride,
                                        .out_ids = nullptr});
      }
      partial = out;
    }
  }

  // Brings each of a node's vectors near 1, and adds what that took to its cell's exponent.
  void rescale(Size v, std::span<Size> exponents) const {
    for (Size e = 0; e < length(exponents); ++e) {
      const std::span<double> vector(vectors(v) + e * padded<double>(nodes_[v].width),
                                     static_cast<std::size_t>(nodes_[v].width));
      int top = 0;
      std::frexp(std::ranges::max(vector, {}, [](double x) { return std::abs(x); }), &top);
      for (double& x : vector) x = std::ldexp(x, -top);
      exponents[e] += top;
    }
  }

 private:
  const std::vector<Node>& nodes_;
  Matrix<const std::int64_t> coords_;
  Size batch_;
  Size stride_;
  std::vector<Size> starts_;
  Buffer<double> room_;
  std::array<Id, kBatchCells> shared_{};
  std::array<Id, kBatchCells> own_{};
};

// Adds to `sums` the Gram matrix of some of a node's slices under its children's, and then the
// diagonal that it would have if no terms cancelled.
void add_gram(const Node& node, Range slices, const std::vector<Buffer<double>>& grams,
              std::span<const double> diagonals, double* sums) {
  Team alone(1, [] { return false; });
  RangeWatch unread;
  const Size size = slices.size() * node.slab;
  const Size width = node.width;
  const double* own = node.tensor.data + slices.begin * node.slab;
  const Buffer<double> room(width * width + std::min<Size>(length(node.children), 2) * size);
  Folded<double> partial{own, slices.size(), 1, node.slab};
  for (Size step = 0; step < length(node.children); ++step) {
    const Size depth = node.depth(step);
    partial = {partial.data, partial.before * partial.depth, depth, partial.after / depth};
    double* out = room.data() + width * width + step % 2 * size;
    mode_product<double>(partial, {grams[node.children[step]].data(), depth, depth}, out, unread,
                         alone);
    partial.data = out;
  }
  const Matrix<double> gram{room.data(), width, width};
  cross_product<double>({own, size / width, width}, {partial.data, size / width, width}, gram,
                        alone);
  for (Size i = 0; i < gram.size(); ++i) sums[i] += gram.data[i];
  double* __restrict gross = sums + gram.size();
  for (Size slice = 0; !node.children.empty() && slice < slices.size(); ++slice) {
    for (const double weight : diagonals) {
      for (Size j = 0; j < width; ++j) gross[j] += weight * own[j] * own[j];
      own += width;
    }
  }
}

}  // namespace

template <class T>
std::vector<Size> sides_of(const Network<T>& network) {
  std::vector<Size> sides;
  std::vector<Axis> open;  // the bonds of which one end has been seen
  for (const auto& tensor : network) {
    Size parents = 0;
    for (const Axis& axis : tensor.axes) {
      if (axis.is_mode()) {
        sides.resize(std::max(length(sides), axis.label + 1), -1);
        require(sides[axis.label] < 0, "two axes have one mode");
        sides[axis.label] = axis.length;
      } else if (!axis.is_bond()) {
        require(axis.length == 1, "an axis has no label");
      } else if (const auto end = std::ranges::find(open, axis.label, &Axis::label);
                 end < open.end() - parents) {
        require(end->length == axis.length, "a bond has two sizes");
        open.erase(end);
      } else {
        require(axis.length > 0, "a bond is empty");
        open.push_back(axis);
        ++parents;
      }
    }
    require(parents == (&tensor == &network.back() ? 0 : 1), "the arrays do not form a tree");
  }
  require(!network.empty() && open.empty() && std::ranges::count(sides, -1) == 0,
          "the arrays do not form a tree");
  return sides;
}

template <class T>
Tensor<T> network_block(Network<T> network, RangeWatch& watch, Team& team) {
  const std::vector<Size> sides = sides_of(network);
  Tensor<T> block;
  for (Size mode = 0; mode < length(sides); ++mode) block.axes.push_back({mode, sides[mode], 0});
  if (lay_out(block.axes) == 0) return copied(block, team);
  drop_single_slices(network);
  if (length(network) == 1) network[0] = copied(network[0], team);
  while (length(network) > 1) {
    const Size leaf = next_leaf(network, [&](Size v, const Axis&) {
      return length(network) > 2 || has_run_of_modes(network[v], network[1 - v]);
    });
    absorb(network, std::max<Size>(leaf, 0), watch, team);
  }
  for (const Axis& axis : network[0].axes) block.axes[axis.label] = axis;
  return {network[0].data, std::move(block.axes), network[0].storage};
}

void check_cells(Matrix<const std::int64_t> coords, std::span<const Size> sides) {
  require(coords.rows == length(sides), "the modes do not match");
  for (Size mode = 0; mode < coords.rows; ++mode) {
    std::int64_t signs = 0;
    const std::int64_t last = sides[mode] - 1;
    for (Size e = 0; e < coords.cols; ++e) {
      signs |= coords.row(mode)[e] | (last - (coords.row(mode)[e] & INT64_MAX));
    }
    require(signs >= 0, "an index is out of range");
  }
}

void network_cells(Network<double> network, Matrix<const std::int64_t> coords, bool rescales,
                   Size exponent, std::span<double> out, RangeWatch& watch, Team& team) {
  check_cells(coords, sides_of(network));
  const Size count = coords.cols;
  if (count == 0) return;
  drop_single_slices(network);
  // Cells that share some slices share their product, so modes with few slices are multiplied out.
  const auto is_shared = [&](Size v, const Axis& bond) {
    const Tensor<double>& target = network[neighbour(network, v, bond.label)];
    const Size slices = slices_in(network[v]);
    const Size rest = target.size() / bond.length;
    if (slices > kMostMultipliedOut / rest) return false;
    const Size own = slices_in(target);
    const Size slab = target.size() / own;
    const Size each = (own == 1 ? slab / kProductSpeed : slab) + kCellCost;
    return slices * (target.size() / kProductSpeed + rest) / each < count;
  };
  for (Size leaf = 0; !rescales && (leaf = next_leaf(network, is_shared)) >= 0;) {
    absorb(network, leaf, watch, team);
  }

  std::vector<Node> nodes = as_nodes(network, team);
  // A core that all the cells share is multiplied by whole batches, in whole vectors.
  const auto is_batched = [&](const Node& node) { return node.modes == 0 && count >= 8; };
  Size stride = 0;
  Size flops = 0;
  for (Node& node : nodes) {
    if (length(node.children) > 1)
      stride = std::max(stride, padded<double>(node.slab / node.depth(0)));
    flops += node.slab + kCellCost;
    if (is_batched(node)) {
      node.tensor.storage = with_overhang(node.tensor.data, node.slab);
      node.tensor.data = node.tensor.storage.data();
    }
  }
  const Size batch =
      std::min(count, std::clamp<Size>(kBatchNumbers / (stride + 1) / 4 * 4, 4, kBatchCells));
  const Size grain =
      round_up(std::max(ceil_div(tuning::kMinFlopsPerThread, flops), count / 256), batch);
  const Size root = length(nodes) - 1;
  team.share_blocks(count, grain, [&](Range block) {
    Ascent ascent(nodes, coords, batch, stride);
    watch.during([&] {
      for (Size first = block.begin; first < block.end; first += batch) {
        const Range cells{first, std::min(first + batch, block.end)};
        std::array<Size, kBatchCells> exponents{};
        for (Size v = 0; v <= root; ++v) {
          ascent.visit(v, cells, is_batched(nodes[v]));
          if (rescales) ascent.rescale(v, std::span(exponents).first(cells.size()));
        }
        for (Size e = 0; e < cells.size(); ++e) {
          const double value = ascent.vectors(root)[e * kernels<double>().lanes];
          const auto shift =
              static_cast<int>(std::clamp<Size>(exponents[e] + exponent, -4096, 4096));
          out[first + e] = rescales ? std::ldexp(value, shift) : value;
        }
      }
    });
  });
}

std::optional<double> network_norm(Network<double> network, Team& team) {
  require(std::ranges::count(sides_of(network), 0) == 0, "a mode is empty");
  drop_single_slices(network);
  std::vector<Node> nodes = as_nodes(network, team);
  std::vector<Buffer<double>> grams;
  double cancellation = 1;
  for (Node& node : nodes) {
    make_contiguous(node.tensor, team);
    std::vector<double> diagonals{1};  // the Kronecker product of the children's
    for (Size step = 0; step < length(node.children); ++step) {
      const Size depth = node.depth(step);
      diagonals.resize(diagonals.size() * depth);
      for (Size i = length(diagonals) - 1; i >= 0; --i) {
        diagonals[i] = diagonals[i / depth] * grams[node.children[step]][i % depth * (depth + 1)];
      }
    }
    const Size width = node.width;
    const Size slices = slices_in(node.tensor);
    const Size grain = rows_per_block(node.slab);
    std::vector<Buffer<double>> sums(team.parts(slices, grain));
    for (auto& sum : sums) sum = Buffer<double>(width * (width + 1), 0);
    team.run_blocks(slices, grain, [&](Size part, Range block) {
      add_gram(node, block, grams, diagonals, sums[part].data());
    });
    add_to_first(sums, {0, sums[0].size()});
    double worst = 1;
    for (Size j = 0; j < width; ++j) {
      const double energy = sums[0][j * (width + 1)];
      if (!std::isfinite(energy) || energy < kLeastDiagonal || energy > 1 / kLeastDiagonal)
        return {};
      worst = std::max(worst, sums[0][width * width + j] / energy);
    }
    cancellation *= worst;
    if (cancellation > kMostCancellation || std::ranges::min(diagonals) < 1e-240) return {};
    grams.push_back(sums[0]);
  }
  return std::sqrt(grams.back()[0]);
}

template std::vector<Size> sides_of(const Network<float>&);
template std::vector<Size> sides_of(const Network<double>&);
template Tensor<float> network_block(Network<float>, RangeWatch&, Team&);
template Tensor<double> network_block(Network<double>, RangeWatch&, Team&);

}  // namespace tensketch::models
