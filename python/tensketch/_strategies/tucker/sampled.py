"""The default's shortcut for a large array that is a low-rank tensor plus even noise.

One mode's subspace comes from a sample of the fibres, and one exact pass projects the data on it.
All sweeps then run on that projection, which is small. A gap in the spectrum of a few fibres says
whether to try, and the exact pass whether the sample was true to the whole.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from ..._base.types import Array, Shape
from ..._models.tucker.algebra import TuckerFactors
from ..._numerics.linalg import energy, falling_eigh, ids_among, memory_order, qr, times
from ..._numerics.row_kronecker import Sample
from ..._problem.tucker import Job, TuckerFit
from ..._runtime.random import Random
from ..._runtime.threads import run_parallel
from ..._solvers.sthosvd import with_factor
from ..._sources.memory.dense import DenseSource
from ..._sources.protocol import Piece, Source
from ..tuning import SAMPLE

# The sample is worked on in parts that stay in cache. From an array, it is never held whole.
_PART_CELLS = 1 << 16
_FAR = 1e30  # from this magnitude on, the sample is scaled so that its squares stay in range


class SampledFit(NamedTuple):
    parts: TuckerFactors  # a projection of the data
    leaves_only_noise: bool  # whether no mode's rank has cut into the signal


class EvenFibres(NamedTuple):
    """`per_slice` fibres along `mode` from each slice of the first other mode, evenly spaced."""

    mode: int
    shape: Shape
    per_slice: int
    random: Random

    @property
    def others(self) -> list[int]:
        return [other for other in range(len(self.shape)) if other != self.mode]

    @property
    def placed(self) -> Mapping[int, int]:
        return {0: self.others[0], 2: self.mode}

    def rows_in(self, piece: Piece | Source) -> Array:
        """Each fibre's ids in the piece's other modes, with -1 where it passes by."""
        first, *rest = self.others
        slices, sides = piece.slices(first), [self.shape[other] for other in rest]
        edges = np.arange(self.per_slice + 1) * math.prod(sides) // self.per_slice
        keys = slices[:, None] * self.per_slice + np.arange(self.per_slice)
        draws = self.random.signed_buckets(keys.ravel(), 1 << 30).reshape(keys.shape)
        indices = np.unravel_index((edges[:-1] + draws % np.diff(edges)).ravel(), sides)
        pairs = zip(indices, rest, strict=True)
        ids = [ids_among(index, piece.slices(other)) for index, other in pairs]
        return np.array([np.repeat(np.arange(len(slices)), self.per_slice), *ids])

    def apply(self, piece: Piece) -> Array:
        rows = self.rows_in(piece)
        is_inside = (rows >= 0).all(axis=0)
        if piece.array is not None and piece.scale == 1 and is_inside.all():
            taken = np.moveaxis(piece.array, self.mode, -1)[tuple(rows)]
        else:
            taken = np.zeros((rows.shape[1], piece.extents[self.mode]))
            if is_inside.any():
                sample = Sample(rows[:, is_inside], np.ones(np.count_nonzero(is_inside)))
                taken[is_inside] = piece.sample_fibres(self.mode, sample).to_dense().T
        return taken.reshape(-1, self.per_slice, taken.shape[1])


def suits_sampling(job: Job) -> bool:
    return _planned_sample(job) is not None


def sampled_fit(job: Job, solve: Callable[[Job], TuckerFit], spare: int = 0) -> SampledFit | None:
    """None if the data does not suit. `solve` fits the projection.

    The signal must fill the ranks but for `spare` columns, or sweeps could put them to better use.
    """
    source, sketch = job.source, _planned_sample(job)
    if sketch is None or (found := _subspace(job, sketch, spare)) is None:
        return None
    (basis, root), mode = found, sketch.mode
    # Y = X ×ₙ Uᵀ. The sample's own best subspace leaves, in the mean, less than the whole's does.
    small = DenseSource(source.project(with_factor([None] * len(job.ranks), mode, basis)))
    outside = source.energy - small.energy / small.scale**2
    expected = (root * source.scale if isinstance(source, DenseSource) else root) ** 2
    if outside > (1 + SAMPLE.most_excess) * expected:
        return None
    core, factors = solve(dataclasses.replace(job.as_start(), source=small)).model
    turn = factors[mode]
    assert turn is not None
    parts = TuckerFactors(core / small.scale, with_factor(factors, mode, times(basis, turn)))
    side, width = basis.shape
    loss = source.energy - energy(parts.core)
    return SampledFit(parts, loss <= outside * (1 + 1.2 * width / (side - width)))


def _planned_sample(job: Job) -> EvenFibres | None:
    """Along the mode that lies closest in memory, of those that shrink enough."""
    source, shape, cost = job.source, job.source.shape, job.source.cost
    is_large = cost.visits_every_cell and math.prod(shape) >= SAMPLE.least_cells and len(shape) > 2
    is_whole = source.extents == shape and not cost.sends_answers
    if not (is_large and is_whole) or job.init is not None or job.rel_error is not None:
        return None
    order = memory_order(source.array) if isinstance(source, DenseSource) else range(len(shape))
    for mode in reversed(order):
        if mode not in job.rank_of:
            continue
        rank, side = job.rank_of[mode], shape[mode]
        fibres, slices = math.prod(shape) // side, shape[1 if mode == 0 else 0]
        most = min(fibres // SAMPLE.least_shrinking, cost.memory // (24 * side))
        count = min(
            math.ceil(max(SAMPLE.fibres * rank, SAMPLE.numbers / side) / slices), most // slices
        )
        is_small = SAMPLE.least_shrinking * rank <= side and 16 * rank * fibres <= cost.memory
        if is_small and count * slices >= SAMPLE.least_fibres * rank:
            return EvenFibres(mode, shape, count, job.random.named("even fibres"))
    return None


def _subspace(job: Job, sketch: EvenFibres, spare: int) -> tuple[Array, float] | None:
    """A basis of the mode's signal, and the least norm that any such basis should leave out.

    An array is read unscaled, since the pass that finds its scale is still to come.
    """
    source, rank = job.source, job.rank_of[sketch.mode]
    side, widest = source.shape[sketch.mode], rank + rank // 2 + 2
    if isinstance(source, DenseSource):
        held, draws = np.moveaxis(source.array, sketch.mode, -1), job.random.named("probe")
        ids = [draws.child(n).uniform(6 * widest) * s for n, s in enumerate(held.shape[:-1])]
        probe = held[tuple(np.array(ids, int))]
    else:  # even a few fibres take a pass
        held = source.answer([sketch])[0].reshape(-1, side)
        probe = held[:: max(len(held) // (6 * widest), 1)]
    if not 0 < (peak := float(np.abs(probe, dtype=np.float64).max())) < math.inf:
        return None
    probe = np.divide(probe, peak, dtype=np.float64)
    if (rough := _before_gap(probe, max(rank - spare, 1), rank, widest)) is None:
        return None
    unit = 1.0 if 1 / _FAR < peak < _FAR else peak
    rows = sketch.rows_in(source) if held.ndim > 2 else np.arange(len(held))[None]
    step = max(_PART_CELLS // side, 16 * widest)  # so that all their products are small too
    parts = np.split(rows, range(step, rows.shape[1], step), axis=1)

    def of_parts(measure: Callable[[Array], Array]) -> list[Array]:
        def task(number: int) -> Array:
            fibres = held[tuple(parts[number])].astype(np.float64, copy=False)
            with np.errstate(all="ignore"):
                return measure(fibres if unit == 1 else np.divide(fibres, unit, out=fibres))

        return run_parallel(task, len(parts))

    product = np.sum(of_parts(lambda fibres: fibres.T @ (fibres @ rough)), axis=0)
    if not np.isfinite(product).all():
        return None
    basis = qr(product)[0]
    energies, kept = np.hstack(of_parts(lambda f: np.array([_squares(f), _squares(f @ basis)])))
    losses = energies - kept
    mean, count = float(losses.mean()), len(losses)
    is_even = losses.std() <= SAMPLE.most_spread * mean * math.sqrt(count)
    if not (is_even and mean > SAMPLE.least_residual * energies.mean()):
        return None
    fibres = math.prod(source.shape) / side
    return basis, unit * math.sqrt(mean * (1 + basis.shape[1] / count) * fibres)


def _squares(fibres: Array) -> Array:
    return np.einsum("ij,ij->i", fibres, fibres)


def _before_gap(probe: Array, least: int, rank: int, widest: int) -> Array | None:
    """The leading right singular vectors, up to the last wide gap and at least `rank` of them."""
    values, vectors = falling_eigh(probe @ probe.T)
    gaps = [g for g in range(least, widest + 1) if values[g - 1] > SAMPLE.gap * values[g]]
    return qr(probe.T @ vectors[:, : max(gaps[-1], rank)])[0] if gaps else None
