"""A tree network's cores, and the changes of form and rank that need no data."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.types import Array, Shape
from .._numerics.entries import Entries, Vectors, multiply_by_slices
from .._numerics.linalg import (
    energy,
    fibres,
    from_fibres,
    largest_magnitude,
    mode_product,
    principal_axes,
    qr,
    unit_scale,
)
from .._numerics.tree import Tree
from .._sketching.chain_hash import convolved
from .._sources.error_sketch import ErrorSketch
from .._sources.protocol import Source


class Cores(NamedTuple):
    """The cores are laid out as `_numerics.tree` says."""

    tree: Tree
    arrays: list[Array]

    @property
    def shape(self) -> Shape:
        return tuple(len(self.arrays[v]) for _, v in sorted(self.tree.holders.items()))

    @property
    def ranks(self) -> Shape:
        return tuple(core.shape[-1] for core in self.arrays[:-1])

    def cast(self, dtype: Any) -> "Cores":
        return Cores(self.tree, [np.ascontiguousarray(core, dtype) for core in self.arrays])

    def with_core(self, v: int, core: Array) -> "Cores":
        return Cores(self.tree, [*self.arrays[:v], core, *self.arrays[v + 1 :]])

    def scaled(self, scale: float) -> "Cores":
        return self.with_core(self.tree.root, self.arrays[-1] * scale)

    def norm(self) -> float:
        root = orthogonalized(self).arrays[-1]
        scale = unit_scale(largest_magnitude(root))
        return math.sqrt(energy(root * scale)) / scale

    def energy(self) -> float:
        return self.norm() ** 2

    def on_rows(self, mode: int, rows: Array | slice) -> "Cores":
        v = self.tree.holders[mode]
        return self.with_core(v, self.arrays[v][rows])

    def inner(self, source: Source) -> float:
        return float(
            np.vdot(source.environment(self.tree, self.arrays, self.tree.root), self.arrays[-1])
        )

    def block(self, rows: Sequence[slice | Array]) -> Array:
        tree, parts = self.tree, dict[int, Array]()
        sides = [len(np.arange(n)[chosen]) for n, chosen in zip(self.shape, rows, strict=True)]
        for v, (mode, children) in enumerate(tree.nodes):
            part = np.moveaxis(
                self.arrays[v] if mode is None else self.arrays[v][rows[mode]], 0, -2
            )
            for axis, child in enumerate(children):
                part = mode_product(part, parts.pop(child), axis)
            parts[v] = part.reshape(-1, part.shape[-1])
        modes = tree.below[tree.root]
        return (
            parts[tree.root].reshape([sides[mode] for mode in modes]).transpose(np.argsort(modes))
        )

    def entries(self, coords: Array) -> Array:
        entries = Entries(list(coords.astype(np.uint32)), self.shape, coords[0])
        vectors: dict[int, Vectors] = {}
        for v, (mode, children) in enumerate(self.tree.nodes):
            below = [vectors.pop(child) for child in children]
            vectors[v] = multiply_by_slices(entries.groups(mode), below, self.arrays[v])
        return vectors[self.tree.root].table[:, 0]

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


def orthonormal_along(core: Array, axis: int) -> tuple[Array, Array]:
    """An orthonormal core, and the matrix that gives `core` back along the axis.

    The axis gets shorter if the others cannot fill it.
    """
    matrix = fibres(core, axis)
    basis, triangle = (qr if len(matrix) >= matrix.shape[1] else np.linalg.qr)(matrix)
    return from_fibres(basis, core.shape, axis), triangle


def orthogonalized(cores: Cores) -> Cores:
    """The same tensor in float64, with each core but the root's orthonormal towards its parent."""
    tree, arrays, exponent = cores.tree, cores.cast(np.float64).arrays, 0

    def at_unit_scale(array: Array) -> Array:
        """A product of many cores may leave the range of floats on its way."""
        nonlocal exponent
        scale = unit_scale(largest_magnitude(array))
        if 2.0**-100 < scale < 2.0**100:
            return array
        exponent -= round(math.log2(scale))
        return array * scale

    arrays = [at_unit_scale(core) for core in arrays]
    for v in range(tree.root):
        parent = tree.parents[v]
        arrays[v], triangle = orthonormal_along(arrays[v], arrays[v].ndim - 1)
        arrays[parent] = at_unit_scale(mode_product(arrays[parent], triangle, tree.axis(parent, v)))
    with np.errstate(over="ignore"):
        return Cores(tree, [*arrays[:-1], np.ldexp(arrays[-1], exponent)])


def centres(cores: Cores) -> Iterator[tuple[int, Array]]:
    """Each node with its core, when all the others are orthonormal towards it."""
    tree, arrays = orthogonalized(cores)
    yield tree.root, arrays[-1]
    for u, v in tree.tour():
        arrays[u], triangle = orthonormal_along(arrays[u], tree.axis(u, v))
        arrays[v] = mode_product(arrays[v], triangle, tree.axis(v, u))
        if v < u:
            yield v, arrays[v]


def truncated(cores: Cores, ranks: Shape | None = None, share: float = 0.0) -> tuple[Cores, float]:
    """Cut each bond of an orthogonalized network by an SVD, to a rank or to a share of the energy.

    Returns it orthogonalized, and the share that was lost. That is at most the sum of what each
    bond would lose by itself.
    """
    scale = unit_scale(largest_magnitude(cores.arrays[-1]))
    tree, arrays = cores.tree, cores.cast(np.float64).scaled(scale).arrays
    total, lost, bonds = energy(arrays[-1]) or 1.0, 0.0, tree.root
    for u, v in tree.tour():
        axis = tree.axis(u, v)
        if v < u:
            axes, energies = principal_axes(fibres(arrays[u], axis))
            tails = np.append(np.cumsum(energies[::-1])[::-1], 0) / total
            rank = (
                max(int(np.count_nonzero(tails > (share - lost) / bonds)), 1)
                if ranks is None
                else ranks[v]
            )
            kept = axes[:, :rank].T
            lost, bonds = lost + float(tails[len(kept)]), bonds - 1
            arrays[u], triangle = orthonormal_along(mode_product(arrays[u], kept, axis), axis)
            triangle = triangle @ kept
        else:
            arrays[u], triangle = orthonormal_along(arrays[u], axis)
        arrays[v] = mode_product(arrays[v], triangle, tree.axis(v, u))
    return Cores(tree, arrays).scaled(1 / scale), lost


def trimmed(
    cores: Cores, error_of: Callable[[Cores], float], target: float, error: float | None = None
) -> Cores:
    """The smallest of some truncations that meets a target, or else the best.

    Truncating a sketched model removes noise as well as signal, so its error may fall at first.
    """
    least, best, tried = error_of(cores) if error is None else error, cores, {cores.ranks}
    spare = target**2 - least**2 if least < target else target**2
    for share in (spare / max(1 - least**2, 0.1) * 0.7**step for step in range(12)):
        candidate = truncated(cores, None, share)[0]
        if candidate.ranks not in tried:
            tried.add(candidate.ranks)
            if (error := error_of(candidate)) <= target:
                return candidate
            if error < least:
                least, best = error, candidate
    return best
