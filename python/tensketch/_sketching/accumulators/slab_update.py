"""One step of incremental Tucker: a sequentially truncated HOSVD of a model and a new slab."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from ..._base.types import Array
from ..._models.tucker.algebra import TuckerFactors
from ..._numerics.dense_chain import dense_chain, dense_gram
from ..._numerics.linalg import GOOD_SUMS, column_lengths, deflated_eigh, energy, mode_product, qr
from ..._runtime.random import Random
from ..tuning import Slabs


class GrowingRows(NamedTuple):
    """The factor of a mode that grows, whose old rows are rotated whenever new ones arrive.

    Each run of rows is `run @ turn`. Runs merge as in a binary counter, so there are few.
    """

    runs: tuple[Array, ...] = ()
    turns: tuple[Array, ...] = ()

    def extended(self, turn: Array, rows: Array) -> "GrowingRows":
        """The old rows times `turn`, above the new ones."""
        runs, turns = list(self.runs), [earlier @ turn for earlier in self.turns]
        while runs and len(runs[-1]) < 2 * len(rows):
            rows = np.vstack([runs.pop() @ turns.pop(), rows])
        return GrowingRows((*runs, np.array(rows, order="C")), (*turns, np.eye(rows.shape[1])))

    def matrix(self) -> Array:
        return np.vstack([run @ turn for run, turn in zip(self.runs, self.turns, strict=True)])


class Summary(NamedTuple):
    """A Tucker model of the slabs so far, times `scale`, at wider ranks than were asked for."""

    core: Array
    bases: dict[int, Array]  # of the compressed modes that do not grow
    rows: GrowingRows
    length: int = 0
    scale: float = 1.0
    energy: float = 0.0  # of the data
    lost: float = 0.0  # the energy that the steps have dropped
    lost_later: float = 0.0  # the part of it that was dropped from the model, not from a new slab

    def parts(self, mode: int) -> TuckerFactors:
        factors = {**self.bases, mode: self.rows.matrix()} if self.rows.runs else self.bases
        return TuckerFactors(self.core, [factors.get(axis) for axis in range(self.core.ndim)])

    def at_scale(self, scale: float) -> "Summary":
        ratio = scale / self.scale if self.energy else 1.0
        return self._replace(
            core=self.core * ratio,
            scale=scale,
            energy=self.energy * ratio**2,
            lost=self.lost * ratio**2,
            lost_later=self.lost_later * ratio**2,
        )


class Slab(NamedTuple):
    """`array` times `scale`, which has this energy."""

    array: Array
    scale: float
    energy: float

    def times(self, basis: Array, mode: int) -> "Slab":
        product = dense_chain(self.array, {mode: basis}, self.scale)
        return Slab(product, 1.0, energy(product))

    def gram(self, mode: int, basis: Array | None, symmetric: bool = True) -> Array:
        return dense_gram(self.array, mode, basis, np.float64, self.scale, symmetric)


def absorbed(old: Summary, slab: Slab, mode: int, widths: Mapping[int, int]) -> Summary:
    """The summary with a slab of its scale appended along `mode`, cut to these widths."""
    total, length, sides = old.energy + slab.energy, slab.array.shape[mode], slab.array.shape
    core, bases, lost, lost_later = old.core, dict(old.bases), old.lost, old.lost_later
    # One round finds the new directions, unless there is no good basis to start from.
    rounds = 1 if old.lost > Slabs.tiny_loss * total else 2
    for axis in sorted(bases, key=lambda axis: widths[axis] / sides[axis]):
        basis, width, space = bases[axis], widths[axis], None
        if not _gram_is_cheaper(slab, axis, basis.shape[1], width):
            space = _search_space(slab, axis, basis, width, rounds, Random(old.length).child(axis))
            slab, outside = _projected(slab, axis, space)
            basis, lost = space.T @ basis, lost + outside
        kept, dropped = _leading_vectors(core, basis, slab, axis, width)
        before, core = energy(core), _turned(core, kept.T @ basis, axis)
        lost, lost_later = lost + dropped, lost_later + max(before - energy(core), 0.0)
        slab, bases[axis] = slab.times(kept, axis), kept if space is None else space @ kept

    new = slab.array if bases else np.multiply(slab.array, slab.scale, dtype=np.float64)
    count, core, rows = core.shape[mode], np.concatenate([core, new], mode), old.rows
    if mode in widths:
        # With W the leading left singular vectors of [C; Y]₍ₜ₎, the factor becomes diag(V, I) W.
        stacked = Slab(core, 1.0, 0.0)
        kept, dropped = _cut(lambda weak: stacked.gram(mode, weak), widths[mode])
        core, lost = dense_chain(core, {mode: kept}), lost + dropped
        rows = rows.extended(kept[:count], kept[count:])
    core = np.ascontiguousarray(core)
    return Summary(core, bases, rows, old.length + length, old.scale, total, lost, lost_later)


def _probes(have: int, width: int) -> int:
    return max(width - have, 0) + max(width // 4, Slabs.least_probes)


def _gram_is_cheaper(slab: Slab, axis: int, have: int, width: int) -> bool:
    side, cells, block = slab.array.shape[axis], slab.array.size, have + _probes(have, width)
    gram_cost = cells * (side / 2 + width) + Slabs.eigh_cost * side**3
    return side <= 1.5 * (have + block) or gram_cost <= cells * (3 * block + have)


def _search_space(
    slab: Slab, axis: int, basis: Array, width: int, rounds: int, random: Random
) -> Array:
    """An orthonormal basis of [U, S₍ₙ₎ S₍ₙ₎ᵀ [U, Ω]], for the slab S and a Gaussian Ω ⟂ U."""
    probes = random.normal(len(basis), _probes(basis.shape[1], width))
    block = np.hstack([basis, probes - basis @ (basis.T @ probes)])
    for done in range(rounds):
        block = slab.gram(axis, qr(block)[0] if done else block, symmetric=False)
        lengths = column_lengths(block)
        block = block / np.where(lengths > 0, lengths, 1)
    return qr(np.hstack([basis, block]))[0]


def _projected(slab: Slab, axis: int, space: Array) -> tuple[Slab, float]:
    """The slab in the coordinates of `space`, and its energy outside that."""
    inside = slab.times(space, axis)
    if (outside := slab.energy - inside.energy) < Slabs.tiny_loss * slab.energy:
        residual = mode_product(inside.array, space, axis)
        residual -= np.multiply(slab.array, slab.scale, dtype=np.float64)
        outside = energy(residual)
    return inside, outside


def _leading_vectors(
    core: Array, basis: Array, slab: Slab, axis: int, width: int
) -> tuple[Array, float]:
    """Those of [U C₍ₙ₎, S₍ₙ₎], and the energy beyond them."""
    model = Slab(core, 1.0, 0.0)

    def gram(weak: Array | None) -> Array:
        new = slab.gram(axis, weak)
        if core.size == 0:
            return new
        if weak is None:
            return new + basis @ model.gram(axis, None) @ basis.T
        directions, mixing = np.linalg.qr(basis.T @ weak)
        return new + mixing.T @ model.gram(axis, directions) @ mixing

    return _cut(gram, width)


def _cut(gram: Callable[[Array | None], Array], width: int) -> tuple[Array, float]:
    values, vectors = deflated_eigh(
        gram, lambda values: values[min(width, len(values)) - 1 :].sum() / GOOD_SUMS
    )
    return np.ascontiguousarray(vectors[:, :width]), math.fsum(values[width:])


def _turned(core: Array, turn: Array, axis: int) -> Array:
    if core.size == 0:
        return np.zeros((*core.shape[:axis], len(turn), *core.shape[axis + 1 :]))
    return dense_chain(core, {axis: np.ascontiguousarray(turn.T)})
