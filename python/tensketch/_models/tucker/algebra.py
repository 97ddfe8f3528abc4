"""The ranks that a Tucker model can have, and the changes of form and rank that need no data."""

import functools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ... import _core
from ..._base.checks import check_int, warn
from ..._base.ranks import core_shape, given_ranks, mapped_ranks
from ..._base.types import Array, Factors, Ranks, Shape
from ..._numerics.dense_chain import dense_chain, dense_gram
from ..._numerics.linalg import (
    compressed,
    cross,
    energy,
    falling_eigh,
    fibres,
    mode_product,
    multi_product,
    peak_signs,
    principal_axes,
    ranks_of,
    times,
    transposed,
    unfolded,
    weighed,
)
from ..._numerics.rows import RowsOf, undivided
from ..._runtime.steps import count_work, step
from ..._runtime.threads import thread_count
from ..indexing import on_listed_rows
from ..tuning import CoreCuts


def attainable(ranks: Ranks, shape: Shape) -> Ranks:
    """No rank can pass its mode's length, or the product of the other ranks."""
    sides = [min(a, b) for a, b in zip(core_shape(ranks, shape), shape, strict=True)]
    total = math.prod(sides)
    return tuple(
        None if rank is None else min(side, total // max(side, 1))
        for rank, side in zip(ranks, sides, strict=True)
    )


def first_ranks(ranks: Ranks) -> Ranks:
    """The first to try for a `rel_error`: 4, or less where the core would be large already."""
    order = len(given_ranks(ranks))
    return mapped_ranks(ranks, lambda _: 4 if order <= 6 else 2 if order <= 16 else 1)


def parse_ranks(rank: Any, shape: Shape, modes: Sequence[int]) -> Ranks:
    """`rank` is an int, one for each of `modes`, or the whole shape of the core."""
    given = list(rank) if np.iterable(rank) and not isinstance(rank, str) else [rank] * len(modes)
    if len(modes) < len(given) == len(shape):
        for mode, side in enumerate(shape):
            if mode not in modes and given[mode] not in (None, side):
                raise ValueError(
                    f"mode {mode} is not compressed, so its rank must be None or {side}, "
                    f"not {given[mode]}"
                )
        given = [given[mode] for mode in modes]
    if len(given) != len(modes):
        raise ValueError(f"rank has {len(given)} entries, but {len(modes)} modes are compressed")
    asked = {mode: check_int(r, "rank", least=1) for mode, r in zip(modes, given, strict=True)}
    return tuple(asked.get(mode) for mode in range(len(shape)))


def clip_ranks(ranks: Ranks, shape: Shape, bound: str = "its length") -> Ranks:
    """Make the ranks attainable, with a warning that names each mode that changes."""
    clipped = attainable(ranks, shape)
    changes = [
        f"{asked} to {given} in mode {mode} "
        f"({bound if given == shape[mode] else 'the product of the other ranks'})"
        for mode, (asked, given) in enumerate(zip(ranks, clipped, strict=True))
        if asked != given
    ]
    if changes:
        warn(f"rank clipped from {', '.join(changes)}")
    return clipped


# A core of up to so many entries is always rotated to its principal axes.
_SMALL_CORE = 1 << 12


class TuckerFactors(NamedTuple):
    core: Array
    factors: list[Array | None]

    @property
    def ranks(self) -> Ranks:
        return ranks_of(self.factors)

    def energy(self, rows: RowsOf = undivided) -> float:
        """The squared norm, whether or not the factors are orthonormal."""
        grams = [None if f is None else rows(m).cross(f, f) for m, f in enumerate(self.factors)]
        return max(float((multi_product(self.core, grams) * self.core).sum()), 0.0)

    def slice_energies(self, mode: int) -> Array:
        others = [None if other == mode else f for other, f in enumerate(self.factors)]
        rows = fibres(orthonormalized(self.core, others).core, mode).T
        if (factor := self.factors[mode]) is not None:
            rows = factor @ np.linalg.qr(rows.T).R.T
        return np.einsum("ir,ir->i", rows, rows)

    def on_rows(self, mode: int, rows: slice | Array) -> "TuckerFactors":
        if (factor := self.factors[mode]) is None:
            return TuckerFactors(self.core[(slice(None),) * mode + (rows,)], self.factors)
        return TuckerFactors(
            self.core, [*self.factors[:mode], factor[rows], *self.factors[mode + 1 :]]
        )

    @property
    def shape(self) -> Shape:
        sides = self.core.shape
        return tuple([sides[m] if f is None else len(f) for m, f in enumerate(self.factors)])

    def entries(self, coords: Array) -> Array:
        """In float64."""
        form, given = self, [f for f in self.factors if f is not None]
        if self.core.dtype != np.float64 or len(given) < self.core.ndim:  # these are copied whole
            form, coords = on_listed_rows(self, self.shape, coords)
            given = [f for f in form.factors if f is not None]
        labels = _axis_labels(*[f is not None for f in self.factors])
        return _core.network_cells([*given, form.core], labels, coords, None, thread_count())[0]

    def block(self, rows: Sequence[slice | Array]) -> Array:
        core, taken = self.core, []
        for mode, factor in enumerate(self.factors):
            if factor is None:
                core = core[(slice(None),) * mode + (rows[mode],)]
            else:
                taken.append(factor[rows[mode]])
        labels = _axis_labels(*[f is not None for f in self.factors])
        return _core.network_block([*taken, core], labels, thread_count())[0]


@functools.lru_cache(64)
def _axis_labels(*is_compressed: bool) -> tuple[int, ...]:
    """Of the factors and then the core: a mode's number, or for its bond a number from −2 down."""
    bonds = [-2 - mode if has_factor else mode for mode, has_factor in enumerate(is_compressed)]
    return *(label for m, bond in enumerate(bonds) if bond < 0 for label in (m, bond)), *bonds


def _product(core: Array, matrices: Factors) -> Array:
    if core.size < CoreCuts.least_threaded or not (steps := dict(compressed(transposed(matrices)))):
        return multi_product(core, matrices)
    dtype = np.result_type(core, *steps.values())
    return dense_chain(core, {mode: np.ascontiguousarray(m, dtype) for mode, m in steps.items()})


def orthonormalized(core: Array, factors: Factors, rows: RowsOf = undivided) -> TuckerFactors:
    """The same tensor with orthonormal factors. One with more columns than rows loses the rest."""
    result, triangles = list(factors), list(factors)
    for mode, factor in compressed(factors):
        is_wide = factor.shape[1] > len(factor) and not rows(mode).is_divided
        result[mode], triangles[mode] = (np.linalg.qr if is_wide else rows(mode).qr)(factor)
    return TuckerFactors(_product(core, triangles), result)


def rotated(parts: TuckerFactors, rotations: Factors) -> TuckerFactors:
    """Project the model on the columns of factor @ rotation in each mode."""
    return TuckerFactors(
        _product(parts.core, transposed(rotations)), _turned(parts.factors, rotations)
    )


def _turned(factors: Factors, rotations: Factors) -> list[Array | None]:
    return [
        factor if factor is None or rotation is None else times(factor, rotation)
        for factor, rotation in zip(factors, rotations, strict=True)
    ]


def _axes(parts: TuckerFactors) -> list[Array | None]:
    return [
        None if factor is None else _leading_axes(parts.core, mode, factor.shape[1])
        for mode, factor in enumerate(parts.factors)
    ]


def canonical(
    parts: TuckerFactors, rows: RowsOf = undivided, is_nearly: bool = False
) -> TuckerFactors:
    """Order the columns by energy, and make the entry of largest magnitude in each positive.

    If the columns are nearly the core's principal axes, a core that is not small is only permuted,
    in place: rotating one that is nearly as large as the data takes longer than finding it did.
    """
    if is_nearly and parts.core.size > _SMALL_CORE:
        return _permuted(parts)
    axes = _axes(parts)
    factors = _turned(parts.factors, axes)
    for (mode, factor), (_, turn) in zip(compressed(factors), compressed(axes), strict=True):
        signs = np.where(rows(mode).column_peaks(factor) < 0, -1.0, 1.0)
        factors[mode], axes[mode] = weighed(factor, signs), turn * signs
    return TuckerFactors(np.ascontiguousarray(_product(parts.core, transposed(axes))), factors)


def _permuted(parts: TuckerFactors) -> TuckerFactors:
    core, factors = np.ascontiguousarray(parts.core), list(parts.factors)
    rows = core.reshape(len(core), -1)
    first, inner = np.vecdot(rows, rows), np.einsum("ij,ij->j", rows, rows).reshape(core.shape[1:])
    for mode, factor in compressed(parts.factors):
        energies = unfolded(inner, mode - 1).sum(axis=1) if mode else first
        order = np.argsort(-energies, kind="stable")
        signs, after = peak_signs(factor)[order], math.prod(core.shape[mode + 1 :])
        factors[mode] = factor[:, order] * signs
        _core.reorder_slices(core, after, order, signs, thread_count())
    return TuckerFactors(core, factors)


def leading(ordered: TuckerFactors, ranks: Ranks) -> TuckerFactors:
    """At most so many of the first columns in each mode."""
    factors = [
        f if f is None else np.ascontiguousarray(f[:, :r])
        for f, r in zip(ordered.factors, ranks, strict=True)
    ]
    return TuckerFactors(ordered.core[tuple(map(slice, ranks))].copy(order="K"), factors)


def truncated(
    parts: TuckerFactors, ranks: Ranks, negligible: float = 0.0, start: Factors | None = None
) -> TuckerFactors:
    """The best model of lower ranks that HOSVD and then HOOI find.

    A sweep that gains only a `negligible` energy is the last. HOOI may begin at the rotations in
    `start`, and not at the HOSVD's.
    """
    rotations, cut = _best_rotations(np.asarray(parts.core, np.float64), ranks, negligible, start)
    return TuckerFactors(cut, _turned(parts.factors, rotations))


def truncated_with_loss(parts: TuckerFactors, ranks: Ranks) -> tuple[TuckerFactors, float]:
    """Likewise, with the energy that the new model lacks."""
    rotations, cut = _best_rotations(core := np.asarray(parts.core, np.float64), ranks)
    return TuckerFactors(cut, _turned(parts.factors, rotations)), _lost(core, rotations, cut)


def losses_of_cuts(parts: TuckerFactors, cuts: Iterable[Ranks]) -> Iterator[float]:
    """Of a float64 model. Each is what `truncated_with_loss` gives."""
    axes = _axes(parts)
    for ranks in cuts:
        start = [a if a is None else a[:, :rank] for a, rank in zip(axes, ranks, strict=True)]
        yield _lost(parts.core, *_best_rotations(parts.core, ranks, 0.0, start))


def _lost(core: Array, rotations: Factors, cut: Array) -> float:
    total = energy(core)
    lost = total - energy(cut)
    return lost if lost > 1e-4 * total else energy(core - _product(cut, rotations))


def _leading_axes(core: Array, mode: int, rank: int) -> Array:
    if core.dtype == np.float64 and 1e-100 < energy(core) < 1e100:
        values, axes = falling_eigh(_gram(core, mode))
        if values[min(rank, len(values) - 1)] > CoreCuts.least_gram_energy * values[0]:
            return axes[:, :rank]
    return principal_axes(fibres(core, mode))[0][:, :rank]


def _gram(core: Array, mode: int) -> Array:
    if core.size >= CoreCuts.least_threaded:
        return dense_gram(core, mode, None, np.float64, 1.0)
    return cross(flat := fibres(core, mode), flat)


def has_empty_slice(core: Array, modes: Iterable[int], total: float) -> bool:
    """An HOSVD has one where its modes chose unrelated parts of data of the energy `total`."""
    squares = np.square(core)
    return any(min(unfolded(squares, m).sum(axis=1).tolist()) <= 1e-24 * total for m in modes)


def _axes_in_turn(core: Array, ranks: Ranks) -> list[Array | None]:
    """As in ST-HOSVD, where each mode sees only what the earlier ones have kept."""
    found: list[Array | None] = [None] * len(ranks)
    for mode, rank in given_ranks(ranks).items():
        found[mode] = axes = _leading_axes(core, mode, rank)
        core = mode_product(core, axes.T, mode)
    return found


def _best_rotations(
    core: Array,
    ranks: Ranks,
    negligible: float = 0.0,
    start: Factors | None = None,
    may_restart: bool = True,
) -> tuple[list[Array | None], Array]:
    """With the core that they leave."""
    is_single = len(given_ranks(ranks)) == 1  # the leading axes are then the best
    if start is None or is_single:
        start = [r if r is None else _leading_axes(core, m, r) for m, r in enumerate(ranks)]
    rotations, total, kept = list(start), energy(core), None
    if is_single:
        return rotations, _product(core, transposed(rotations))
    with step("truncation"):
        for _ in range(CoreCuts.most_sweeps):
            done, turned = core, transposed(rotations)
            for mode, rotation in compressed(rotations):
                partial = _product(done, [*[None] * (mode + 1), *turned[mode + 1 :]])
                if kept is None:
                    kept = energy(cut := mode_product(partial, rotation.T, mode))
                    if total - kept <= 1e-12 * total:
                        return rotations, cut
                    if may_restart and has_empty_slice(cut, given_ranks(ranks), total):
                        start = _axes_in_turn(core, ranks)
                        return _best_rotations(core, ranks, negligible, start, may_restart=False)
                # The loss is far above rounding here, so the Gram matrix is accurate enough.
                rising = np.linalg.eigh(_gram(partial, mode))[1]
                rotations[mode] = best = rising[:, ::-1][:, : rotation.shape[1]]
                done = _product(done, [*[None] * mode, best.T])
            previous, kept = kept or 0.0, energy(done)
            count_work(sweeps=1)
            if kept - previous <= max(CoreCuts.tol * min(kept, total - kept), negligible):
                break
    return rotations, done


def ranks_within(parts: TuckerFactors, allowed_loss: float, extents: Shape | None = None) -> Ranks:
    """Low ranks at which truncation loses at most `allowed_loss` of energy."""
    lengths = {m: extents[m] if extents else len(f) for m, f in compressed(parts.factors)}
    ordered = _product(parts.core, transposed(_axes(parts)))
    return ordered_ranks_within(ordered, lengths, allowed_loss)


def ordered_ranks_within(core: Array, lengths: Mapping[int, int], allowed_loss: float) -> Ranks:
    """Likewise for a core whose slices are in order, and the lengths of the compressed modes.

    Drops one last slice at a time: the one that loses least for each number that it saves.
    """
    while True:
        options = []
        for mode, length in lengths.items():
            rank = core.shape[mode]
            loss = float(np.square(core[(slice(None),) * mode + (-1,)]).sum())
            if rank > 1 and loss <= allowed_loss:
                options.append((loss / (length + core.size // rank), loss, mode))
        if not options:
            break
        _, loss, mode = min(options)
        allowed_loss -= loss
        core = core[(slice(None),) * mode + (slice(-1),)]
    ranks = tuple(side if mode in lengths else None for mode, side in enumerate(core.shape))
    return attainable(ranks, core.shape)


def number_count(ranks: Ranks, shape: tuple[int, ...]) -> int:
    """How many numbers a model holds."""
    factors = sum(rank * shape[mode] for mode, rank in given_ranks(ranks).items())
    return math.prod(core_shape(ranks, shape)) + factors
