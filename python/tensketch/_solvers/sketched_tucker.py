"""Tucker steps on sketches and samples, after Malik and Becker, and Ma and Solomonik."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from .._base.memory import require_memory
from .._base.ranks import core_shape
from .._base.types import Array
from .._numerics import fft
from .._numerics.hashing import MAX_BUCKETS, TensorHash
from .._numerics.linalg import energy, fibres, from_fibres, principal_axes, qr, times
from .._numerics.row_kronecker import (
    fourier_design,
    fourier_target,
    random_rows,
    row_kronecker,
    sketched_kronecker,
    top_rows,
)
from .._problem.tucker import Job, TuckerState
from .._runtime.random import Random
from .._sources.linear_sketches import StoredUnfolding, Unfolding, unfolding_sketch, whole_sketch
from ..methods import LeverageHOOI, TuckerTS
from .convergence import Score
from .loop import Objective, Sweep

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


# The accuracy of the solves for the core: during the sweeps, and at their end.
ROUGH_TOL, FINAL_TOL = 1e-6, 1e-13


@dataclass(kw_only=True)
class CoreEstimate(Estimate):
    """Also the core's sketched problem."""

    core_spectra: list[Array]
    target: Array


class _Steps(SketchedObjective[CoreEstimate]):
    def __init__(self, job: Job, options: TuckerTS) -> None:
        super().__init__(job)
        self._oversampling = options.oversampling
        self._hash = factor_hash(job, options.oversampling)
        self._core_hash = core_hash(job, options.oversampling)

    def solve_core(self, model: CoreEstimate, tol: float) -> CoreEstimate:
        # G = argmin ‖(T⁽ᴺ⁺¹⁾ ⊗ A⁽ⁿ⁾) vec(G) − T⁽ᴺ⁺¹⁾ vec(Y)‖
        design = fourier_design(model.core_spectra, self._core_hash.size)
        model.core = design.solve(model.target, model.core, tol).reshape(model.core.shape)
        lost = energy(np.abs(design.times(model.core) - model.target))
        model.squares = lost / (energy(np.abs(model.target)) or 1)
        return model

    def _solution_map(self, model: CoreEstimate, mode: int) -> tuple[Array, Array]:
        """A basis of the core's fibres, and the map from the sketched unfolding to its factor."""
        # A⁽ⁿ⁾ = argmin ‖T⁽ⁿ⁾ (⊗ A⁽ⁱ⁾ over i ≠ n) G₍ₙ₎ᵀ Aᵀ − T⁽ⁿ⁾ Y₍ₙ₎ᵀ‖
        design = sketched_kronecker(without(model.spectra, mode), self._hash.size)
        span = qr(fibres(model.core, mode))[0]
        return span, np.linalg.pinv(design @ span, 1e-10).T

    def _solve_factor(self, model: CoreEstimate, mode: int, unfolding: Unfolding) -> CoreEstimate:
        span, solution = self._solution_map(model, mode)
        model.factors[mode], triangle = qr(unfolding.times(solution))
        model.core = from_fibres(span @ triangle.T, model.core.shape, mode)
        return model


class FreshSketches(_Steps):
    """Algorithm S1."""

    def update(self, model: CoreEstimate, mode: int, step: Sweep) -> CoreEstimate:
        job = self._job
        hash = factor_hash(job, self._oversampling, step.number * len(model.factors) + mode)
        model.spectra = spectra(job, hash, model.factors)
        return self._solve_factor(model, mode, *job.source.answer([unfolding_sketch(hash, mode)]))

    def sweep(self, model: CoreEstimate, step: Sweep) -> CoreEstimate:
        job, model = self._job, super().sweep(model, step)
        hash = core_hash(job, self._oversampling, step.number + 1)
        model.target = fourier_target(*job.source.answer([whole_sketch(hash)]))
        model.core_spectra = spectra(job, hash, model.factors)
        return self.solve_core(model, ROUGH_TOL)


class FixedSketches(_Steps):
    """Algorithm S2, and for the modes that are `doubled` S3."""

    def __init__(self, job: Job, options: TuckerTS, sketches: list[Unfolding]) -> None:
        super().__init__(job, options)
        self._unfoldings = dict(zip(job.modes, sketches, strict=True))
        asked = options.double_sketch
        self.doubled = {
            mode: (self._double(mode, self._hash), self._double(mode, self._core_hash))
            for mode in job.modes
            if (self._pays_to_double(mode) if asked is None else asked)
        }

    def update(self, model: CoreEstimate, mode: int, step: Sweep) -> CoreEstimate:
        if mode in self.doubled:
            return self._solve_sketched_factor(model, mode)
        factor = self._solve_factor(model, mode, self._unfoldings[mode]).factors[mode]
        slices = self._job.source.slices(mode)
        model.spectra[mode] = self._hash.spectra(mode, slices, factor)
        model.core_spectra[mode] = self._core_hash.spectra(mode, slices, factor)
        return model

    def sweep(self, model: CoreEstimate, step: Sweep) -> CoreEstimate:
        return self.solve_core(super().sweep(model, step), ROUGH_TOL)

    def _pays_to_double(self, mode: int) -> bool:
        """The paper's rule, unless the double sketch would dwarf a sparse tensor."""
        source, rows = self._job.source, self._hash.size + self._core_hash.size
        cells = rows * self._hash.size
        return source.extents[mode] >= rows and cells <= source.cost.numbers

    def _double(self, mode: int, hash: TensorHash) -> Array:
        size = 24 * hash.size * self._hash.size
        require_memory(size, "a double sketch", "lower rank or oversampling")
        cells = hash.cells(mode, self._job.source.slices(mode))
        return self._unfoldings[mode].sketch_rows(cells, hash.size)

    def _solve_sketched_factor(self, model: CoreEstimate, mode: int) -> CoreEstimate:
        span, solution = self._solution_map(model, mode)
        small, large = (sketch @ solution for sketch in self.doubled[mode])
        # The larger sketch stands in for the factor in the QR (equation S22).
        basis, triangle = qr(large)
        model.core = from_fibres(span @ triangle.T, model.core.shape, mode)
        model.spectra[mode] = fft.rfft((small @ np.linalg.pinv(triangle, 1e-14)).T)
        model.core_spectra[mode] = fft.rfft(basis.T)
        return model
