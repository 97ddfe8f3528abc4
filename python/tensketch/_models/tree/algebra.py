"""A tree network's cores, and the changes of form and rank that need no data."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ... import _core
from ..._base.types import Array, Shape
from ..._numerics.chain_hash import convolved
from ..._numerics.exponents import (
    Scaled,
    balanced,
    is_balanced,
    rescaled,
    with_exponent,
)
from ..._numerics.linalg import (
    energy,
    falling_eigh,
    fibres,
    from_fibres,
    largest_magnitude,
    matmul,
    mode_product,
    qr,
    unfolded,
    unit_scale,
)
from ..._numerics.tree import Tree
from ..._runtime.threads import thread_count
from ..._sources.linear_sketches import ErrorSketch
from ..._sources.protocol import Environments
from ..indexing import on_listed_rows
from ..tuning import Trees


class Cores(NamedTuple):
    """The cores are laid out as `_numerics.tree` says."""

    tree: Tree
    arrays: list[Array]

    @property
    def shape(self) -> Shape:
        holders, arrays = self.tree.holders, self.arrays
        return tuple([len(arrays[holders[mode]]) for mode in range(len(holders))])

    @property
    def ranks(self) -> Shape:
        return tuple(core.shape[-1] for core in self.arrays[:-1])

    def cast(self, dtype: Any) -> "Cores":
        return Cores(self.tree, [np.ascontiguousarray(core, dtype) for core in self.arrays])

    def with_core(self, v: int, core: Array) -> "Cores":
        return Cores(self.tree, [*self.arrays[:v], core, *self.arrays[v + 1 :]])

    def scaled(self, scale: float) -> "Cores":
        return self.with_core(self.tree.root, self.arrays[-1] * scale)

    def norm(self) -> Scaled:
        plain = _core.network_norm(self.arrays, _axis_labels(self.tree), thread_count())
        return normalised(self).norm() if plain is None else Scaled(plain, 0)

    def energy(self) -> float:
        return self.norm().value("the model's norm") ** 2

    def is_balanced(self) -> bool:
        """Whether its entries can be multiplied out plainly, in its own precision."""
        return is_balanced(*self, np.finfo(self.arrays[0].dtype).maxexp // 2 - 8)

    def on_rows(self, mode: int, rows: Array | slice) -> "Cores":
        v = self.tree.holders[mode]
        return self.with_core(v, self.arrays[v][rows])

    def inner(self, source: Environments) -> float:
        return float(
            np.vdot(source.environment(self.tree, self.arrays, self.tree.root), self.arrays[-1])
        )

    def block(self, rows: Sequence[slice | Array]) -> Array:
        taken, labels = self.arrays.copy(), _axis_labels(self.tree)
        for mode, v in self.tree.holders.items():
            taken[v] = taken[v][rows[mode]]
        block, has_left_range = _core.network_block(taken, labels, thread_count())
        if not has_left_range:
            return block
        arrays, exponent = balanced(self.tree, taken)
        with np.errstate(over="ignore"):
            even = _core.network_block(arrays, labels, thread_count())[0]
            return np.ldexp(even, np.int64(exponent)).astype(block.dtype, copy=False)

    def entries(self, coords: Array) -> Array:
        """In float64. If a product leaves the range of floats, each entry carries an exponent."""
        form, labels = self, _axis_labels(self.tree)
        if self.arrays[0].dtype != np.float64:  # it would be converted whole
            form, coords = on_listed_rows(self, self.shape, coords)
        found, has_left_range = _core.network_cells(
            form.arrays, labels, coords, None, thread_count()
        )
        if not has_left_range:
            return found
        form, coords = on_listed_rows(form, form.shape, coords)
        arrays, exponent = balanced(*form)
        return _core.network_cells(arrays, labels, coords, exponent, thread_count())[0]

    def spectrum(self, sketch: ErrorSketch) -> Array:
        spectra: dict[int, Array] = {}
        for v, (mode, children) in enumerate(self.tree.nodes):
            core = self.arrays[v]
            cells = np.zeros(1, np.uint32)
            if mode is not None:
                cells = sketch.hash.cells(mode, sketch.rows(mode, len(core)))
            below = [spectra.pop(child) for child in children]
            spectra[v] = convolved(core, cells, below, sketch.hash.size)
        return spectra[self.tree.root][:, 0]


@functools.lru_cache(64)
def _axis_labels(tree: Tree) -> tuple[int, ...]:
    """Of each core in turn: a mode's number, or for a bond a number from −2 down, or else −1."""
    labels: list[int] = []
    for v, (mode, children) in enumerate(tree.nodes):
        labels += [-1 if mode is None else mode, *(-2 - u for u in (*children, v))]
    return *labels[:-1], -1


class Normalised(NamedTuple):
    """The tensor form * 2^exponent, where `form` is orthogonalized and has a moderate norm."""

    form: Cores
    exponent: int

    def norm(self) -> Scaled:
        return Scaled.norm_of(self.form.arrays[-1], self.exponent)

    def plain(self) -> Cores:
        """Still orthogonalized, so the root overflows if the norm does."""
        with np.errstate(over="ignore"):
            root = np.ldexp(self.form.arrays[-1], np.int64(self.exponent))
        return self.form.with_core(self.form.tree.root, root)

    def stored(self, dtype: np.dtype[Any]) -> Cores:
        """A norm that the root cannot hold is shared among all the cores."""
        return Cores(self.form.tree, with_exponent(self.form.arrays, self.exponent, dtype))


def orthonormal_along(core: Array, axis: int) -> tuple[Array, Array]:
    """An orthonormal core, and the matrix that gives `core` back along the axis.

    The axis gets shorter if the others cannot fill it.
    """
    matrix = fibres(core, axis)
    basis, triangle = (qr if len(matrix) >= matrix.shape[1] else np.linalg.qr)(matrix)
    return from_fibres(basis, core.shape, axis), triangle


def normalised(cores: Cores) -> Normalised:
    """The same tensor in float64, with each core but the root's orthonormal towards its parent."""
    tree, arrays = cores.cast(np.float64)
    limit = min(100, 600 // max(len(node.children) + 1 for node in tree.nodes))
    triangles, exponents = dict[int, Array](), dict[int, Array]()
    for v, (_, children) in enumerate(tree.nodes):
        core, exponents[v] = rescaled(arrays[v], [exponents.pop(c) for c in children], limit)
        for axis, child in enumerate(children, start=1):
            core = mode_product(core, triangles.pop(child), axis)
        if v != tree.root:
            # A_v = Q R, and R moves into the parent.
            core, triangle = orthonormal_along(core, core.ndim - 1)
            triangles[v], more = rescaled(triangle, (), limit)
            exponents[v] += more
        arrays[v] = core
    return Normalised(Cores(tree, arrays), int(exponents[tree.root][0]))


def orthogonalized(cores: Cores) -> Cores:
    """Likewise, for a tensor whose norm is known to be in range."""
    return normalised(cores).plain()


def placed_sum(terms: Sequence[tuple[Cores, Sequence[Array | slice]]], shape: Shape) -> Cores:
    """The sum of networks on one tree, each of which has only the given rows of each mode."""
    tree = terms[0][0].tree
    ranks = tuple(map(sum, zip(*(form.ranks for form, _ in terms), strict=True)))
    arrays, starts = list(map(np.zeros, tree.core_shapes(ranks, shape))), [0] * tree.root
    for form, rows in terms:
        bonds = [slice(at, at + rank) for at, rank in zip(starts, form.ranks, strict=True)]
        for v, (mode, children) in enumerate(tree.nodes):
            box = *(bonds[child] for child in children), (*bonds, slice(1))[v]
            arrays[v][(slice(1) if mode is None else rows[mode], *box)] += form.arrays[v]
        starts = [bond.stop for bond in bonds]
    return Cores(tree, arrays)


def centres(cores: Cores) -> Iterator[tuple[int, Array]]:
    """Each node of an orthogonalized network, with its core when the others face it."""
    tree, arrays = cores.tree, list(cores.arrays)
    yield tree.root, arrays[-1]
    for u, v in tree.tour():
        arrays[u], triangle = orthonormal_along(arrays[u], tree.axis(u, v))
        arrays[v] = mode_product(arrays[v], triangle, tree.axis(v, u))
        if v < u:
            yield v, arrays[v]


class _Cut(NamedTuple):
    form: Cores
    lost: float
    spectra: dict[int, Array]  # each bond's fractions of the energy, when its turn came


def truncated(
    cores: Cores, ranks: Shape | None = None, fraction: float = 0.0, *, returns: bool = True
) -> tuple[Cores, float]:
    """Cut each bond of an orthogonalized network by an SVD, to a rank or by a fraction of energy.

    With both, the ranks are caps. Returns it orthogonalized, and the fraction that was lost. That
    is at most the sum of what each bond would lose by itself. Unless it `returns` to the root, it
    is orthogonalized towards the last leaf, which saves a train a QR of every core.
    """
    cut = _cut(cores, ranks, fraction, returns)
    if ranks is not None and 0 < fraction < cut.lost:
        # The first bonds may have spent what a capped one needed.
        cut = _cut(cores, ranks, 0.0, returns)
    # The last bonds may have no use for their part of the fraction. The others then get it.
    for _ in range(Trees.most_recuts if cut.lost < fraction else 0):
        lower = _lowered(cut, fraction - cut.lost)
        if _numbers(cores, lower) > (1 - Trees.least_saving) * _numbers(cores, cut.form.ranks):
            break
        if (again := _cut(cores, lower, 0.0, returns)).lost > fraction:
            break
        cut = again
    return cut.form, cut.lost


def _cut(cores: Cores, ranks: Shape | None, fraction: float, returns: bool) -> _Cut:
    scale = unit_scale(largest_magnitude(cores.arrays[-1]))
    tree, arrays = cores.tree, cores.cast(np.float64).scaled(scale).arrays
    total, lost, spectra = energy(arrays[-1]) or 1.0, 0.0, dict[int, Array]()
    centre = tree.root
    for u, v in tree.tour():
        axis, back, carried = tree.axis(u, v), tree.axis(v, u), None
        if v < u:
            # G_u = U Σ Vᵀ + E, with ‖E‖² ≤ δ² = (ε² − what is lost so far) / the bonds left
            allowed, flat = (
                (fraction - lost) / (tree.root - len(spectra)),
                unfolded(arrays[u], axis),
            )
            most = min(*flat.shape, len(flat) if ranks is None else ranks[v])
            axes, spectra[v] = _left_axes(flat, total, most, allowed)
            tails = [*itertools.accumulate(spectra[v][::-1].tolist(), initial=0.0)][::-1]
            if ranks is None or fraction > 0:
                most = min(max(sum(tail > allowed for tail in tails), 1), most)
            lost += tails[most]
            if most < len(flat):
                arrays[u] = mode_product(arrays[u], carried := axes[:, :most].T, axis)
        is_last = not returns and len(spectra) == tree.root
        if is_last or tree.nodes[min(u, v)].children:  # a leaf has no bond below it to cut
            arrays[u], triangle = orthonormal_along(arrays[u], axis)
            carried, centre = triangle if carried is None else triangle @ carried, v
        if carried is not None:
            arrays[v] = mode_product(arrays[v], carried, back)
        if is_last:
            break
    arrays[centre] = arrays[centre] * (1 / scale)
    return _Cut(Cores(tree, arrays), lost, spectra)


def losses_along_path(cores: Cores, ranks: range) -> Iterator[float]:
    """What `truncated` loses of an orthogonalized train at each rank, with no core made anew."""
    root, *others = cores.arrays[:0:-1]
    others = [np.ascontiguousarray(core.transpose(2, 0, 1)) for core in others]
    flat = unfolded(root, 1) * unit_scale(largest_magnitude(root))
    total = energy(flat) or 1.0
    first = _left_axes(flat, total, len(flat), 0.0)
    for rank in ranks:
        axes, values = first
        lost = values[rank:].sum()
        for core in others:
            # The cores above are U Σ Vᵀ with orthonormal V, so only U Σ bears on the next bond.
            kept = axes[:, :rank] * np.sqrt(values[:rank])
            flat = (kept.T @ unfolded(core, 0)).reshape(-1, core.shape[2])
            axes, values = _left_axes(flat.T, 1.0, rank, 0.0)
            lost += values[rank:].sum()
        yield float(lost)


def _left_axes(matrix: Array, total: float, most: int, allowed: float) -> tuple[Array, Array]:
    """The left singular vectors of a matrix, and the fraction of the `total` energy along each.

    The Gram matrix's eigenvectors are quicker, and will do unless the cut falls among tiny values.
    """
    values, axes = falling_eigh(matmul(matrix, matrix.T) / total)
    margin = max(allowed, values[min(most, min(matrix.shape) - 1)])
    if margin > Trees.least_gram_sums:
        return axes, values
    if margin > Trees.least_gram_energy:
        return axes, np.square(matmul(axes.T, matrix)).sum(axis=1) / total
    narrow = matrix if matrix.shape[1] <= len(matrix) else qr(matrix.T)[1].T
    axes, values, _ = np.linalg.svd(narrow, full_matrices=False)
    return axes, values**2 / total


def _numbers(cores: Cores, ranks: Sequence[int]) -> int:
    return sum(map(math.prod, cores.tree.core_shapes(tuple(ranks), cores.shape)))


def _lowered(cut: _Cut, spare: float) -> Shape:
    """Spend `spare` on the directions that lose the least energy for each number that they take."""
    (tree, arrays), ranks = cut.form, list(cut.form.ranks)
    offers = []
    for v, rank in enumerate(ranks):
        numbers = (arrays[v].size + arrays[tree.parents[v]].size) / rank
        losses = cut.spectra[v][1:rank]
        offers += [(loss / numbers, loss, v) for loss in losses[losses <= spare].tolist()]
    for _, loss, v in sorted(offers):
        if loss <= spare:
            spare, ranks[v] = spare - loss, ranks[v] - 1
    return tuple(ranks)


def trimmed(
    cores: Cores, error_of: Callable[[Cores], float], target: float, error: float | None = None
) -> Cores:
    """The smallest of some truncations that meets a target, or else the best.

    Truncating a sketched model removes noise as well as signal, so its error may fall at first.
    """
    least = error_of(cores) if error is None else error
    best, errors, explained = cores, {cores.ranks: least}, max(1 - least**2, 0.1)
    fraction = (target**2 - least**2 if least < target else target**2) / explained
    met, missed = 0.0, math.inf  # the fractions that are known to meet the target, and to miss it
    for _ in range(Trees.most_trials):
        candidate = truncated(cores, None, fraction)[0]
        is_new = candidate.ranks not in errors
        if is_new:
            errors[candidate.ranks] = error_of(candidate)
        error = errors[candidate.ranks]
        if error <= target or (not met and error < least):
            best, least = candidate, error
        if error > target:
            missed, fraction = fraction, (met + fraction) / 2 if met else 0.7 * fraction
        else:
            met, unused = fraction, (target**2 - error**2) / explained
            fraction = min(met + unused, (met + missed) / 2)
        if met and (fraction < 1.1 * met or (not is_new and error <= target)):
            break
    return best
