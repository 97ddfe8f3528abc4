"""Tucker steps on sketches and samples, after Malik and Becker, and Ma and Solomonik."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from ..._base.memory import require_memory
from ..._base.ranks import core_shape
from ..._base.types import Array
from ..._numerics import fft
from ..._numerics.hashing import MAX_BUCKETS, TensorHash
from ..._numerics.linalg import energy, from_fibres, principal_axes, qr, times
from ..._numerics.row_kronecker import (
    random_rows,
    row_kronecker,
    sketched_kronecker,
    top_rows,
)
from ..._problem.tucker import Job, TuckerState
from ..._runtime.random import Random
from ..._sources.linear_sketches import StoredUnfolding, Unfolding
from ...methods import LeverageHOOI
from ..convergence import Score
from ..loop import Objective, Sweep

# The subspace iteration of a step has so many extra columns.
_EXTRA_COLUMNS = 10
# It starts from the last step's factor, so this many rounds are enough.
_ROUNDS = 2


@dataclass
class Estimate(TuckerState):
    """A model that is fitted on sketches. Its core is empty until a step has found one."""

    factors: list[Any]  # never None: a mode that is left out has the identity
    spectra: list[Array] = field(default_factory=list)  # of the factors, under the TensorSketch


E = TypeVar("E", bound=Estimate)


class SketchedObjective(Objective[E]):
    """Without a sketched residual, its error is what the core's energy implies, which is rough."""

    def __init__(self, job: Job) -> None:
        self._job, self.modes = job, job.modes

    def score(self, model: E) -> Score:
        if not model.core.size:
            return Score()
        explained = energy(model.core)
        score = Score.of_energy(explained, self._job.source.energy, np.array([explained]))
        return (
            score if math.isnan(model.squares) else score._replace(error=math.sqrt(model.squares))
        )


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


def spectra(job: Job, hash: TensorHash, factors: list[Array]) -> list[Array]:
    return [hash.spectra(mode, job.source.slices(mode), f) for mode, f in enumerate(factors)]


def without(items: Iterable[Array], mode: int) -> list[Array]:
    return [item for other, item in enumerate(items) if other != mode]


def leading_vectors(
    unfolding: Unfolding, right: Array, previous: Array, random: Random, inner: Array | None = None
) -> tuple[Array, Array]:
    """The best U @ C.T for Z = unfolding @ right @ inner, with U shaped like `previous`.

    Z has a column for each combination of the other ranks, so it is applied and not formed.
    """
    (extent, rank), columns = previous.shape, right.shape[1]

    def forward(matrix: Array) -> Array:
        return unfolding.times(right @ (matrix if inner is None else inner @ matrix))

    def backward(matrix: Array) -> Array:
        product = right.T @ unfolding.transposed_times(matrix)
        return product if inner is None else inner.T @ product

    width = min(rank + _EXTRA_COLUMNS, extent, columns)
    rows = np.hstack([backward(previous), random.named("subspace").normal(columns, width - rank)])
    for _ in range(1 if width == columns else _ROUNDS):
        basis = qr(forward(qr(rows)[0]))[0]
        rows = backward(basis)
    axes = principal_axes(rows)[0][:, :rank]
    return times(basis, axes), rows @ axes


def constrained_least_squares(
    unfolding: Unfolding, design: Array, previous: Array, random: Random
) -> tuple[Array, Array]:
    """Solve design @ Z = unfolding.T with no constraint; take Z's best low-rank part C @ U.T."""
    gram = design.T @ design
    try:
        inverse = np.linalg.inv(gram)
        is_regular = np.abs(inverse).max() * gram.diagonal().max() < 1e8
    except np.linalg.LinAlgError:
        is_regular = False
    if not is_regular:  # the sketch missed some directions
        inverse = np.linalg.pinv(gram, 1e-10, hermitian=True)
    return leading_vectors(unfolding, design, previous, random, inverse)


class SketchedSteps(SketchedObjective[Estimate]):
    """HOOI with each step solved on a TensorSketch."""

    def __init__(self, job: Job, hash: TensorHash, sketches: list[Unfolding]) -> None:
        super().__init__(job)
        self._hash, self._unfoldings = hash, dict(zip(job.modes, sketches, strict=True))

    def problem(self, model: Estimate, mode: int) -> tuple[Unfolding, Array]:
        design = sketched_kronecker(without(model.spectra, mode), self._hash.size)
        return self._unfoldings[mode], design

    def solved(self, model: Estimate, mode: int) -> tuple[Array, Array]:
        """The new factor and core."""
        # min ‖S P⁽ⁿ⁾ C₍ₙ₎ᵀ A⁽ⁿ⁾ᵀ − S T₍ₙ₎ᵀ‖, where P⁽ⁿ⁾ = ⊗ A⁽ᵐ⁾ over m ≠ n, for a TensorSketch S.
        job, problem = self._job, self.problem(model, mode)
        factor, part = constrained_least_squares(*problem, model.factors[mode], job.random)
        return factor, from_fibres(part, full_ranks(job), mode)

    def update(self, model: Estimate, mode: int, step: Sweep) -> Estimate:
        model.factors[mode], model.core = self.solved(model, mode)
        slices = self._job.source.slices(mode)
        model.spectra[mode] = self._hash.spectra(mode, slices, model.factors[mode])
        return model


class SketchedProducts(SketchedSteps):
    """Tucker-TTMTS: HOOI with each product sketched."""

    def solved(self, model: Estimate, mode: int) -> tuple[Array, Array]:
        # A⁽ⁿ⁾ is the leading left singular vectors of (T⁽ⁿ⁾ Y₍ₙ₎ᵀ)ᵀ T⁽ⁿ⁾ (⊗ A⁽ⁱ⁾ over i ≠ n).
        return leading_vectors(*self.problem(model, mode), model.factors[mode], self._job.random)


class SampledSteps(SketchedObjective[Estimate]):
    """HOOI with each step solved on a sample of the fibres."""

    def __init__(self, job: Job, options: LeverageHOOI) -> None:
        super().__init__(job)
        self._options = options

    def problem(self, factors: list[Array], mode: int, sweep: int) -> tuple[Unfolding, Array]:
        job, others = self._job, without(factors, mode)
        size = sketch_size(math.prod(f.shape[1] for f in others), self._options.oversampling)
        if self._options.deterministic:
            sample = top_rows(others, size)
        else:
            sample = random_rows(others, size, job.random.named("samples").child(sweep, mode))
        return job.source.sample_fibres(mode, sample), row_kronecker(sample.design(others))

    def update(self, model: Estimate, mode: int, step: Sweep) -> Estimate:
        job, (fibres, design) = self._job, self.problem(model.factors, mode, step.number)
        # min ‖S P⁽ⁿ⁾ C₍ₙ₎ᵀ A⁽ⁿ⁾ᵀ − S T₍ₙ₎ᵀ‖, where P⁽ⁿ⁾ = ⊗ A⁽ᵐ⁾ over m ≠ n and S samples its rows.
        factor, part = constrained_least_squares(fibres, design, model.factors[mode], job.random)
        model.factors[mode], model.core = factor, from_fibres(part, full_ranks(job), mode)
        if isinstance(fibres, StoredUnfolding):
            model.squares = self._squares(fibres, design @ part, factor)
        return model

    def _squares(self, fibres: StoredUnfolding, fitted: Array, factor: Array) -> float:
        """From the model's distance to the sample, whose fibres stand for all the others."""
        source, inner = self._job.source, float((fibres.transposed_times(factor) * fitted).sum())
        lost = max(fibres.energy() - 2 * inner + energy(fitted), 0.0)
        if self._options.deterministic:  # that sample has no weights
            lost *= math.prod(source.extents) / (len(factor) * len(fitted))
        return min(lost / (source.energy or 1), 1)
