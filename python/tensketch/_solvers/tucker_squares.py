"""Least squares for Tucker on complete data, by exact passes, with or without a ridge."""

import functools
import math
from collections.abc import Callable

import numpy as np

from .. import _core
from .._base.ranks import core_shape
from .._base.types import Array, Factors
from .._models.tucker.algebra import TuckerFactors, orthonormalized, rotated
from .._numerics.balancing import balanced, balanced_model
from .._numerics.linalg import (
    compressed,
    energy,
    fibres,
    from_fibres,
    in_precision,
    multi_product,
    precision_of,
    principal_axes,
    qr,
    times,
    transposed,
)
from .._numerics.rows import RowsOf, undivided
from .._problem.call import Fit
from .._problem.tucker import Job, TuckerFit, TuckerState
from .._runtime.steps import count_work
from .._sources.protocol import Chains
from .convergence import Score
from .loop import Objective, Schedule, Sweep, Sweeps, judge_sweeps, run_sweeps, sweeps_step

# HOOI's subspace iteration has so many extra columns, since its rate is the gap across them.
_SPARE_COLUMNS = 5
# It makes at most so many rounds for one update.
_MAX_ROUNDS = 12


def projected(source: Chains, factors: Factors) -> TuckerFactors:
    return TuckerFactors(source.project(factors), list(factors))


def in_float64(factors: Factors, rows: RowsOf = undivided) -> list[Array | None]:
    return [
        f if f is None or f.dtype == np.float64 else rows(mode).qr(in_precision(f, np.float64))[0]
        for mode, f in enumerate(factors)
    ]


def power_step(
    source: Chains,
    parts: TuckerFactors,
    mode: int,
    weights: Array | float = 1,
    relaxation: float = 1.0,
) -> TuckerFactors:
    """The best factor for `mode`, given the others and the span of the core's unfolding.

    It takes one pass over the data, and never lowers the energy explained. With `weights` along a
    mode that is not compressed, the model is one of the weighted data.
    """
    shape, factors = parts.core.shape, list(parts.factors)
    dtype, rows = precision_of(factors), source.rows(mode)
    span, old = qr(fibres(parts.core, mode).astype(dtype, copy=False))
    # A⁽ⁿ⁾ R = Y₍ₙ₎ V and C₍ₙ₎ = R Vᵀ, where Y = X ×ₘ A⁽ᵐ⁾ᵀ over m ≠ n, and V spans C₍ₙ₎'s rows.
    best = source.contract(factors, from_fibres(span, shape, mode) * weights, mode)
    if relaxation == 1:
        factors[mode], triangle = rows.qr(best)
    else:  # A⁽ⁿ⁾ spans ω Y₍ₙ₎ V + (1 − ω) A⁽ⁿ⁾ C₍ₙ₎ V, which for ω < 2 is no worse than before
        present = times(dict(compressed(factors))[mode], (1 - relaxation) * old.T)
        factors[mode] = basis = rows.qr(relaxation * best + present)[0]
        triangle = rows.cross(basis, best)
    return TuckerFactors(from_fibres(times(span, triangle.T), shape, mode), factors)


class PowerSteps(Objective[TuckerState]):
    """The factors are orthonormal, so the model explains the energy of its core."""

    def __init__(self, job: Job) -> None:
        self.job, self._source, self.modes = job, job.source, job.modes

    def sweep(self, model: TuckerState, step: Sweep) -> TuckerState:
        if not model.is_projection:
            model.core = self._source.project(model.factors)
        model.is_projection = False
        return super().sweep(model, step)

    def update(self, model: TuckerState, mode: int, step: Sweep) -> TuckerState:
        # A factor that spans its whole mode has nothing to gain.
        if model.core.shape[mode] < self._source.extents[mode]:
            model.core, model.factors = power_step(
                self._source, model.parts, mode, relaxation=step.relaxation
            )
        return model

    def score(self, model: TuckerState) -> Score:
        return Score.of_energy(energy(model.core), self._source.energy)

    def is_float32(self, model: TuckerState) -> bool:
        return precision_of(model.factors) == np.float32

    def in_float64(self, model: TuckerState) -> TuckerState:
        parts = projected(self._source, in_float64(model.factors, self._source.rows))
        return TuckerState(*parts, is_projection=True, kept=model.kept)


class LeadingVectors(PowerSteps):
    """HOOI. Each update is a subspace iteration, whose spare columns are kept for the next."""

    def update(self, model: TuckerState, mode: int, step: Sweep) -> TuckerState:
        # A⁽ⁿ⁾ is the Rₙ leading left singular vectors of Y₍ₙ₎, where Y = T ×ₘ A⁽ᵐ⁾ᵀ over m ≠ n.
        source, factors, spares = self._source, list(model.factors), model.kept
        factor = dict(compressed(factors))[mode]
        rows, rank = source.rows(mode), factor.shape[1]
        width = min(rank + _SPARE_COLUMNS, source.extents[mode], model.core.size // rank)
        if mode not in spares:
            random = self.job.random.named("spares").child(mode)
            spares[mode] = random.normal(rows.numbers(len(factor)), width - rank)
        factors[mode] = rows.qr(np.hstack([factor, spares[mode].astype(factor.dtype)]))[0]

        explained, threshold = energy(model.core), step.threshold
        for _ in range(_MAX_ROUNDS):
            wide = power_step(source, projected(source, factors), mode)
            factors = wide.factors
            axes, energies = principal_axes(fibres(wide.core, mode))
            gain = energies[:rank].sum() - explained
            explained += gain
            if gain <= max(threshold, 16 * float(np.finfo(factor.dtype).eps) * explained):
                break
            threshold = max(threshold, gain / 100)

        def along(columns: Array) -> TuckerFactors:
            return rotated(
                wide, [columns if other == mode else None for other in range(len(factors))]
            )

        if width > rank:
            spares[mode] = dict(compressed(along(axes[:, rank:]).factors))[mode]
        model.core, model.factors = along(axes[:, :rank])
        return model


Solver = Callable[[Job], PowerSteps]


def swept(
    job: Job, start: TuckerFactors, schedule: Schedule, kind: Solver = PowerSteps
) -> Sweeps[TuckerState]:
    """Sweeps from a projection of the data. They may end in float32, and not on a projection."""
    return run_sweeps(kind(job), TuckerState(*start, is_projection=True), schedule, job)


def refine(
    job: Job, start: TuckerFactors, schedule: Schedule, kind: Solver = PowerSteps
) -> TuckerFit:
    """Sweeps that end on an exact core."""
    found = swept(job, start, schedule, kind)
    with sweeps_step(job):
        exact = projected(job.source, in_float64(found.model.factors, job.source.rows))
    return found.fit(exact)


def refine_small(job: Job, start: tuple[Array, list[Array]], schedule: Schedule) -> TuckerFit:
    """The same for an array that fits in the cache, from its float64 cells and some factors.

    All the sweeps run in one call of the core, as a turn of the loop would cost as much as one.
    """
    (cells, factors), rank_of, schedule = start, job.rank_of, schedule.asked(job)
    kept = [mode for mode in range(cells.ndim) if mode not in rank_of]
    orders = [[*(other for other in rank_of if other != mode), mode, *kept] for mode in rank_of]
    copies = [np.ascontiguousarray(cells.transpose(order)) for order in orders]
    with sweeps_step(job):
        flat, factors, explained = _core.settle_small_tucker(
            copies, factors, schedule.max_sweeps, schedule.least_gain
        )
        count_work(passes=len(rank_of) * (len(explained) - 1) + 2)
        history, converged = judge_sweeps(explained, job.source.energy, schedule, job)
    *others, last = rank_of
    axes, found = [last, *kept, *others], dict(zip(rank_of, factors, strict=True))
    sides = core_shape(job.ranks, cells.shape)
    core = flat.reshape([sides[axis] for axis in axes])
    core = core.transpose(sorted(range(cells.ndim), key=axes.__getitem__))
    return Fit(
        TuckerFactors(core, [found.get(mode) for mode in range(cells.ndim)]), history, converged
    )


def kronecker_eigh(grams: Factors) -> tuple[Array, Factors]:
    """The eigenvalues of ⊗ grams, shaped like a core, and each mode's eigenvectors."""
    pairs = [(np.ones(1), None) if gram is None else np.linalg.eigh(gram) for gram in grams]
    spectrum = functools.reduce(np.multiply.outer, (np.abs(values) for values, _ in pairs))
    return spectrum, [axes for _, axes in pairs]


class RidgedSquares(Objective[TuckerState]):
    """½‖X − G ×ₙ A⁽ⁿ⁾‖² + λ/2 (‖G‖² + Σ‖A⁽ⁿ⁾‖²).

    The model is of the data divided by its norm. It keeps each factor's Gram matrix.
    """

    def __init__(self, source: Chains, modes: list[int], ridge: float) -> None:
        self._source, self.modes, self._ridge = source, modes, ridge
        self._norm = math.sqrt(source.energy)

    def start(self, parts: TuckerFactors) -> TuckerState:
        """From a model with orthonormal factors, at the source's scale."""
        units = [None if f is None else np.eye(f.shape[1]) for f in parts.factors]
        core, small = balanced_model(parts.core / self._norm, units)
        model = TuckerState(core, list(parts.factors), math.inf)
        for (mode, basis), (_, mine) in zip(*map(compressed, (parts.factors, small)), strict=True):
            model.factors[mode], model.kept[mode] = times(basis, mine), mine.T @ mine
        return model

    def finish(self, model: TuckerState) -> TuckerFactors:
        return orthonormalized(model.core * self._norm, model.factors, self._source.rows)

    def update(self, model: TuckerState, mode: int, step: Sweep) -> TuckerState:
        # A⁽ⁿ⁾ (G₍ₙ₎ (⊗ A⁽ᵐ⁾ᵀA⁽ᵐ⁾) G₍ₙ₎ᵀ + λI) = X₍ₙ₎ (⊗ A⁽ᵐ⁾) G₍ₙ₎ᵀ, both over m ≠ n.
        others = [
            None if other == mode else model.kept.get(other) for other in range(model.core.ndim)
        ]
        normal = fibres(model.core, mode).T @ fibres(multi_product(model.core, others), mode)
        inverse = np.linalg.pinv(normal + self._ridge * np.eye(len(normal)), hermitian=True)
        product = self._source.contract(model.factors, model.core, mode)
        basis, triangle = self._source.rows(mode).qr(times(product, inverse / self._norm))
        model.core, small = balanced(model.core, triangle, mode)
        model.factors[mode], model.kept[mode] = times(basis, small), small.T @ small
        return model

    def sweep(self, model: TuckerState, step: Sweep) -> TuckerState:
        model = super().sweep(model, step)
        # (⊗ A⁽ⁿ⁾ᵀA⁽ⁿ⁾ + λI) vec G = vec(X ×ₙ A⁽ⁿ⁾ᵀ), which the Grams' eigenvectors make diagonal.
        target = self._source.project(model.factors) / self._norm
        diagonal, axes = kronecker_eigh([model.kept.get(mode) for mode in range(target.ndim)])
        target = multi_product(target, transposed(axes))
        core = target / (diagonal + self._ridge)
        model.squares = 1 - float(np.vdot(core, 2 * target - diagonal * core))
        model.core = multi_product(core, axes)
        return model

    def score(self, model: TuckerState) -> Score:
        size = energy(model.core) + sum(np.trace(gram) for gram in model.kept.values())
        score = Score.of_energy(1 - model.squares - self._ridge * size, 1.0)
        return score._replace(error=math.sqrt(max(model.squares, 0.0)))
