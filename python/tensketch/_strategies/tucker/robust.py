"""Tucker under the sum of the faces' residual norms. See `methods.Robust`.

The start is Algorithm 10 of Mahankali, Woodruff and Zhang: each factor from a sketch of each face.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._base.checks import check_mode
from ..._base.memory import require_memory
from ..._base.ranks import given_ranks, mapped_ranks
from ..._base.types import Array, Factors, Ranks
from ..._models.tucker.algebra import TuckerFactors, attainable
from ..._numerics.hashing import MAX_BUCKETS
from ..._numerics.linalg import complete_basis, cross, energy, qr, times
from ..._problem.tucker import Job, TuckerFit
from ..._runtime.random import Random
from ..._runtime.steps import step
from ..._solvers.convergence import Score, Settled, implied_error
from ..._solvers.loop import Objective, Schedule, Sweep, Sweeps, run_sweeps
from ..._solvers.tucker_squares import in_float64, power_step, projected
from ..._sources.linear_sketches import Unfolding
from ..._sources.protocol import Faces, entry_count
from ...methods import Robust
from .auto import auto
from .face_sketch import FaceSketch
from .start import continues_init


class _Tuning:
    # A difference of energies resolves no smaller residual, as a fraction of the face's norm.
    least_residual = 3e-8
    # Lewis weights for the 1-norm gain a bit with each round (Cohen and Peng).
    lewis_rounds = 6
    # Rounds of reweighted least squares that cut the start down to the rank.
    reweighting_rounds = 8
    # By default a mode's sketch has no more numbers than the data, within these limits.
    small_sketch, large_sketch = 1 << 23, 1 << 26
    # Gaussian columns that estimate the length of each column's residual, to about a quarter.
    probes = 8


class RobustFaces(Objective[TuckerFactors]):
    """Between sweeps the model is a float64 projection. The faces' mode is not compressed."""

    def __init__(self, source: Faces, modes: list[int], faces: int) -> None:
        self._source, self.modes = source, modes
        self._others = tuple(mode for mode in range(len(source.shape)) if mode != faces)
        self._energies = source.slice_energies(faces)
        self._root_weights = np.ones(1)

    def residuals(self, model: TuckerFactors) -> Array:
        explained = np.square(model.core).sum(axis=self._others)
        return np.sqrt(np.maximum(self._energies - explained, 0))

    def _costs(self, model: TuckerFactors) -> Array:
        return np.maximum(self.residuals(model), _Tuning.least_residual * np.sqrt(self._energies))

    def sweep(self, model: TuckerFactors, step: Sweep) -> TuckerFactors:
        # Σ rᵢ ≤ Σ (rᵢ² / cᵢ + cᵢ) / 2, with equality at the present residuals r = c.
        costs = self._costs(model)
        self._root_weights = np.expand_dims(
            np.where(costs > 0, costs, np.inf) ** -0.5, self._others
        )
        weighted = super().sweep(
            TuckerFactors(model.core * self._root_weights, model.factors), step
        )
        return projected(self._source, weighted.factors)

    def update(self, model: TuckerFactors, mode: int, step: Sweep) -> TuckerFactors:
        return power_step(self._source, model, mode, self._root_weights)

    def score(self, model: TuckerFactors) -> Score:
        loss = float(self._costs(model).sum())
        return Score(-loss, loss, implied_error(energy(model.core), self._source.energy))


# At a ratio of one half, the gain still to come is taken to be the last one.
_SWEEPS = Schedule(50, 1e-4, Settled(patience=1), first_ratio=0.5, ratios=(0.5, 0.5))


def robust(job: Job, options: Robust) -> TuckerFit:
    faces = check_mode(options.mode, len(job.ranks))  # which the driver has filled in
    objective = RobustFaces(job.source, job.modes, faces)

    def swept_from(factors: Factors) -> Sweeps[TuckerFactors]:
        return run_sweeps(objective, projected(job.source, in_float64(factors)), _SWEEPS, job)

    if job.init is not None and continues_init(job) and not options.bicriteria:
        swept = swept_from(job.init)
    else:
        swept = swept_from(_sketched_start(job, faces, options))
        # Sweeps never raise the loss, so this ends no higher than least squares does.
        with step("least squares"):
            plain = auto(job.as_start()).model
        if objective.residuals(plain).sum() < objective.residuals(swept.model).sum():
            swept = swept_from(_widened(plain.factors, swept.model.factors))
    residuals = objective.residuals(swept.model)
    return swept.fit(swept.model, face_residuals=(faces, residuals))


def _widened(factors: Factors, wider: Factors) -> list[Array | None]:
    """With further columns from factors of the bicriteria ranks."""
    return [
        None if own is None or more is None else qr(np.hstack([own, more])[:, : more.shape[1]])[0]
        for own, more in zip(factors, wider, strict=True)
    ]


class _Sizes(NamedTuple):
    buckets: int
    columns: int
    samples: int
    trials: int


def lewis_weights(rows: Array) -> Array:
    """The 1-norm Lewis weights. They sum to the rank."""
    weights = np.ones(len(rows))
    for _ in range(_Tuning.lewis_rounds):
        scaled = rows / np.sqrt(np.maximum(weights, 1e-300))[:, None]
        values, vectors = np.linalg.eigh(cross(scaled, scaled))
        kept = values > 1e-13 * values[-1]
        whitened = times(rows, vectors[:, kept] / np.sqrt(values[kept]))
        weights = np.sqrt(np.einsum("ij,ij->i", whitened, whitened))
    return weights


def _sketched_start(job: Job, face_mode: int, options: Robust) -> list[Array | None]:
    """Factors of the job's ranks, or of the bicriteria ranks, from one pass."""
    source, sizes = job.source, _sizes(job, face_mode, options)
    faces, random = source.slices(face_mode), job.random.named("faces")
    sketches = [
        FaceSketch(m, face_mode, faces, source.shape, sizes.buckets, sizes.columns, random.child(m))
        for m in job.modes
    ]
    ranks: Ranks = job.ranks
    if options.bicriteria:
        ranks = attainable(mapped_ranks(ranks, lambda _: sizes.samples), source.extents)
    factors: list[Array | None] = [None] * len(ranks)
    # B_m = [M_m(A^1) S_1ᵀ T_1ᵀ, ..., M_m(A^n) S_nᵀ T_nᵀ], and Û^m = 12NormApprox(B_m, k).
    for asked, sketch in zip(sketches, source.answer(sketches), strict=True):
        mode, draws = asked.mode, job.random.named("columns").child(asked.mode)
        wide = _best_columns(sketch, source.slices(mode), job.rank_of[mode], sizes, draws)
        axes = _narrowed(sketch.transposed_times(wide), asked.span, given_ranks(ranks)[mode])
        factors[mode] = times(wide, axes)
    return factors


def _sizes(job: Job, face_mode: int, options: Robust) -> _Sizes:
    """The paper's sizes with their constants set to 1, as far as the data's size allows."""
    source, count = job.source, len(job.modes)
    rank, faces = max(job.rank_of.values()), source.extents[face_mode]
    wide = math.ceil(rank * max(math.log(rank), 2) ** 2)
    samples = wide + 10 if options.samples is None else options.samples
    if samples < rank:
        raise ValueError(f"samples={samples} is too few for rank {rank}; it must be at least that")
    longest = max(source.extents[mode] for mode in job.modes)
    rows = min(longest * faces, max(entry_count(source), 1))
    allowed = min(max(source.cost.numbers, _Tuning.small_sketch), _Tuning.large_sketch)
    columns = options.columns or min(
        wide + math.ceil(math.log(faces * count)),
        max(allowed // rows, rank + 2),
        max(_Tuning.large_sketch // (faces * samples), 1),
    )
    numbers = columns * (count * rows + 3 * faces * max(min(samples, longest), 2 * rank + 10))
    require_memory(8 * numbers, "the sketch of the faces", "lower rank, columns or samples")
    buckets = options.buckets or min(count * faces * wide**2, MAX_BUCKETS)
    return _Sizes(buckets, columns, samples, options.trials or 1 + math.ceil(math.log2(count)))


def _best_columns(
    sketch: Unfolding, slices: Array, rank: int, sizes: _Sizes, random: Random
) -> Array:
    """12NormApprox: a basis of columns drawn by their Lewis weights, the best of a few trials."""
    if len(slices) <= sizes.samples:
        return np.eye(len(slices))
    weights = lewis_weights(sketch.transposed_times(random.normal(slices, 2 * rank + 10)))
    probes = random.named("probes").normal(slices, _Tuning.probes)

    def drawn(trial: int) -> Array:
        # Exponential clocks draw without replacement.
        clocks = weights / -np.log(random.child(trial).uniform(len(weights)))
        chosen = np.argsort(-clocks)[: sizes.samples]
        selection = np.zeros((len(weights), len(chosen)))
        selection[chosen, np.arange(len(chosen))] = 1
        columns = sketch.times(selection)
        lengths = np.linalg.norm(columns, axis=0)
        return complete_basis(qr(columns / np.where(lengths > 0, lengths, 1))[0], sizes.samples)

    def loss(basis: Array) -> float:
        # ‖(I − U Uᵀ) B‖_{1,2}, up to a constant factor.
        outside = probes - times(basis, cross(basis, probes))
        return float(np.linalg.norm(sketch.transposed_times(outside), axis=1).sum())

    return min(map(drawn, range(sizes.trials)), key=loss)


def _narrowed(columns: Array, span: int, rank: int) -> Array:
    """Axes with a low sum of the faces' residual norms. At first each face counts the same."""
    energies = np.square(columns).reshape(-1, span * columns.shape[1]).sum(axis=1)
    costs, floor = energies, 1e-6 * np.sqrt(energies)
    for _ in range(_Tuning.reweighting_rounds):
        weighted = columns * np.repeat(np.where(costs > 0, costs, np.inf) ** -0.5, span)[:, None]
        axes = np.linalg.eigh(cross(weighted, weighted))[1][:, ::-1][:, :rank]
        kept = np.square(times(columns, axes)).reshape(len(energies), -1).sum(axis=1)
        costs = np.maximum(np.sqrt(np.maximum(energies - kept, 0)), floor)
    return axes
