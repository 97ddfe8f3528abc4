"""What the sketched and sampled methods share: their sizes, their start, and their finish."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from ..._base.memory import require_memory
from ..._base.ranks import core_shape
from ..._base.types import Array
from ..._models.tucker.algebra import TuckerFactors
from ..._numerics import fft
from ..._numerics.hashing import MAX_BUCKETS, TensorHash
from ..._numerics.linalg import cast, energy, from_fibres
from ..._problem.call import Fit
from ..._problem.tucker import Job, TuckerFit
from ..._solvers.convergence import Score, Steady
from ..._solvers.loop import Objective, Schedule, Sweeps
from ..._solvers.tucker_squares import projected
from ..._sources.linear_sketches import UnfoldingSketch
from ..._sources.protocol import LinearSketch
from ..._sources.unfolding import Unfolding
from ...methods._shared import Sketched
from .start import starting_factors
from .sweeps import SWEEPS, refine

# Malik and Becker's limit and threshold.
SKETCHED = Schedule(max_sweeps=50, tol=1e-3, stopping=Steady())


@dataclass
class Estimate:
    """A model that is fitted on sketches. A mode that is left out has the identity for a factor."""

    factors: list[Array]
    spectra: list[Array] = field(default_factory=list)  # of the factors, under the TensorSketch
    core: Array | None = None
    error: float | None = None  # the relative residual of the last sketched problem, if it is known


E = TypeVar("E", bound=Estimate)


class SketchedObjective(Objective[E]):
    """Without a sketched residual, its error is what the core's energy implies, which is rough."""

    def __init__(self, job: Job) -> None:
        self._job, self.modes = job, job.modes

    def score(self, model: E) -> Score:
        if model.core is None:
            return Score()
        explained = energy(model.core)
        score = Score.of_energy(explained, self._job.source.energy, np.array([explained]))
        return score if model.error is None else score._replace(error=model.error)


def full_ranks(job: Job) -> tuple[int, ...]:
    """A mode that is not compressed is treated as having the identity for its factor."""
    return core_shape(job.ranks, job.source.extents)


def sketch_size(unknowns: int, oversampling: float) -> int:
    size = math.ceil(oversampling * unknowns)
    if size < unknowns:
        raise ValueError(
            f"oversampling={oversampling:g} gives a sketch of {size} rows, too few for this rank; "
            f"the smallest size that works is {unknowns}, at oversampling=1"
        )
    if size > MAX_BUCKETS // 2:
        raise MemoryError(f"a sketch of {size} rows is too large; lower rank or oversampling")
    return size


def factor_sketch_size(job: Job, oversampling: float) -> int:
    """Enough rows for the mode whose fellow ranks have the largest product."""
    ranks = full_ranks(job)
    unknowns = max(math.prod(ranks) // ranks[mode] for mode in job.modes)
    size = sketch_size(unknowns, oversampling)
    require_memory(
        24 * unknowns * (size + unknowns), "the sketched problem", "lower rank or oversampling"
    )
    return size


def factor_hash(job: Job, oversampling: float, draw: int = 0) -> TensorHash:
    return TensorHash(
        job.random.named("factors").child(draw),
        fft.fast_size(factor_sketch_size(job, oversampling)),
    )


def core_hash(job: Job, oversampling: float, draw: int = 0) -> TensorHash:
    unknowns = math.prod(full_ranks(job))
    size = fft.fast_size(sketch_size(unknowns, oversampling))
    halves = math.isqrt(unknowns * max(full_ranks(job)))
    require_memory(24 * size * halves, "the sketch for the core", "lower rank or oversampling")
    return TensorHash(job.random.named("core").child(draw), size)


def start_matrices(
    job: Job, options: Sketched, questions: Sequence[LinearSketch] = ()
) -> tuple[list[Array], list[Any]]:
    """The starting factors and the answers to the questions, all from one pass."""
    factors, answers = starting_factors(job, options.start, options.oversampling, questions)
    pairs = zip(cast(factors, np.float64), job.source.extents, strict=True)
    return [np.eye(extent) if factor is None else factor for factor, extent in pairs], answers


def unfolding_sketches(job: Job, hash: TensorHash) -> list[LinearSketch]:
    return [UnfoldingSketch(hash, mode) for mode in job.modes]


def spectra(job: Job, hash: TensorHash, factors: list[Array]) -> list[Array]:
    return [hash.spectra(mode, job.source.slices(mode), f) for mode, f in enumerate(factors)]


def without(items: Iterable[Array], mode: int) -> list[Array]:
    return [item for other, item in enumerate(items) if other != mode]


def core_of_start(job: Job, unfolding: Unfolding, design: Array, factors: list[Array]) -> Array:
    """The core for these factors, from the sketched problem of the first compressed mode."""
    mode = job.modes[0]
    part = np.linalg.lstsq(design, unfolding.transposed_times(factors[mode]))[0]
    return from_fibres(part, full_ranks(job), mode)


def finish(job: Job, options: Sketched, core: Array, swept: Sweeps[E]) -> TuckerFit:
    matrices, history, converged = swept.model.factors, swept.history, swept.converged
    factors = [None if rank is None else f for rank, f in zip(job.ranks, matrices, strict=True)]
    if options.exact_sweeps == 0:
        remedy = f"raise oversampling (now {options.oversampling:g}), or set exact_sweeps"
        return Fit(TuckerFactors(core, factors), history, converged, False, remedy)
    start = projected(job.source, factors)
    exact = refine(job.with_sweeps(options.exact_sweeps), start, SWEEPS.but(tol=0.0))
    return Fit(exact.model, history + exact.history, converged or exact.converged)
