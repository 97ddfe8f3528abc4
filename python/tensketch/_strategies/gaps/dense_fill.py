"""A fill that needs no rank, for an array that is small enough to hold, and a CP model of it.

The gaps minimise Σₘ ⟨Y, Y ×ₘ Qₘ⟩ with Qₘ = (Y₍ₘ₎Y₍ₘ₎ᵀ / cells + ε I)⁻², which is reweighted least
squares for a low rank in every unfolding. As ε falls, ever weaker directions count as signal.
"""

import collections
import math
from collections.abc import Callable, Iterator

import numpy as np

from ... import _core
from ..._base.checks import MAX_AXES
from ..._base.types import Array
from ..._models.cp.algebra import Kruskal
from ..._numerics.dense_chain import dense_gram
from ..._problem.call import Call
from ..._problem.regularizers import Regularizers
from ..._problem.terms import CompleteSquares
from ..._runtime.random import Random
from ..._runtime.steps import count_work
from ..._runtime.threads import load_blas, thread_count
from ..._solvers.als import Als
from ..._solvers.convergence import Steady
from ..._solvers.loop import Schedule, run_sweeps
from ..._sources.memory.dense import DenseSource
from ..._sources.memory.observed import Observations, Predict, cp_values


class FillTuning:
    """Set with `python bench/run.py gaps`."""

    most_cells: int = 1 << 24  # a larger array is not held
    least_seen: float = 0.04  # nor one with a smaller fraction observed
    most_work: float = 2.5e9  # the cells times the sides of the modes that are used
    quick_work: float = 4e8  # up to this work, the square root is filled too
    epsilons: tuple[float, float] = 0.02, 1e-7  # the first and the last, for a mean square of 1
    fall: float = 0.7  # the ratio of one ε to the one before
    steps: int = 6  # of conjugate gradients, at each ε
    momentum: float = 0.7  # from one ε to the next
    patience: int = 3  # so many values of ε past the best end the search
    final_rounds: int = 2  # past `quick_work`, the fill of all the data takes only so many more
    first_rank: int = 64  # of the CP model that holds a blend. It doubles, and takes these sweeps
    sweeps: Schedule = Schedule(16, 0.0, Steady(), True)
    ridge: float = 1e-7  # keeps its terms from cancelling
    far: float = 1.1  # with this many times the blend's error, the rank doubles twice
    most_loss: float = 0.002  # it may predict worse than the blend by this fraction


def fill_work(source: Observations) -> float:
    """Infinite, if the array is not to be held."""
    cells = math.prod(source.extents)
    if (
        cells > min(FillTuning.most_cells, source.count / FillTuning.least_seen)
        or len(source.shape) > MAX_AXES
    ):
        return math.inf
    return cells * sum(source.extents[mode] for mode in _modes(source.extents)) or math.inf


def _modes(shape: tuple[int, ...]) -> list[int]:
    """Those whose Gram matrices are affordable and have full rank."""
    cells, modes = math.prod(shape), np.argsort(shape, kind="stable")
    is_cheap = np.cumsum(np.take(shape, modes)) * float(cells) <= FillTuning.most_work
    return [int(m) for m in modes[is_cheap] if 1 < shape[m] <= cells / shape[m]]


def array_values(array: Array) -> Predict:
    return lambda ids: array[tuple(ids)].astype(np.float64)


def _rounds(array: Array, is_gap: Array, epsilons: Array) -> Iterator[Array]:
    """The array after each ε."""
    order = np.argsort(array.shape, kind="stable")  # in which the core's products are large ones
    array, is_gap = (np.ascontiguousarray(a.transpose(order)) for a in (array, is_gap))
    before = array
    load_blas()
    for epsilon in epsilons:
        array, before, weights = (array - before) * FillTuning.momentum + array, array, {}
        for mode in _modes(array.shape):
            values, axes = np.linalg.eigh(
                dense_gram(array, mode, None, np.float64, 1.0) / array.size
            )
            shrunk = (epsilon / (values.clip(0) + epsilon)) ** 2
            weights[mode] = ((axes * shrunk) @ axes.T).astype(np.float32)
        _core.fill_gaps(array, is_gap, weights, FillTuning.steps, thread_count())
        count_work(sweeps=1)
        yield array.transpose(np.argsort(order))


class Fill:
    """Of the data less `base`, or of its square root. `array` is the best on the held-out cells."""

    def __init__(
        self, train: Observations, held: Observations, base: Array | float, is_root: bool
    ) -> None:
        self._base, self._is_root = base, is_root
        start, is_gap = self._known(train)
        self._unit = float(np.sqrt(np.mean(np.square(start[~is_gap], dtype=float)))) or 1.0
        first, last = np.log(FillTuning.epsilons)
        epsilons = np.exp(np.arange(first, last, math.log(FillTuning.fall)))
        least, best = math.inf, 0
        for number, array in enumerate(_rounds(start / self._unit, is_gap, epsilons)):
            restored = self._restored(array)
            if (error := held.error(array_values(restored))) < least:
                least, best, self._best, self.array = error, number, array, restored
            elif number >= best + FillTuning.patience:
                break
        self._epsilons = epsilons[: best + 1]

    def refitted(self, source: Observations) -> Array:
        """Afresh if that is quick: a gap that was filled badly for want of a cell stays so."""
        (start, is_gap), epsilons = self._known(source), self._epsilons
        start /= self._unit
        if fill_work(source) > FillTuning.quick_work:
            start, epsilons = (
                np.where(is_gap, self._best, start),
                epsilons[[-1] * FillTuning.final_rounds],
            )
        return self._restored(collections.deque(_rounds(start, is_gap, epsilons), 1)[0])

    def _known(self, source: Observations) -> tuple[Array, Array]:
        """With the mean in the gaps."""
        array, is_gap = source.to_array()
        array = np.sqrt(array) if self._is_root else array - self._base
        return np.where(is_gap, array[~is_gap].mean(), array).astype(np.float32), is_gap

    def _restored(self, array: Array) -> Array:
        array = array * self._unit
        return np.square(array.clip(0)) if self._is_root else array + self._base


def cp_of_array(array: Array, start: Kruskal, run: Call) -> Kruskal:
    source = DenseSource(np.ascontiguousarray(array, np.float32))
    term = CompleteSquares(source)
    solver = Als(term, Regularizers.parse(array.shape, ridge=FillTuning.ridge))
    state = term.start(start.scaled(source.scale), np.float32)
    return run_sweeps(solver, state, FillTuning.sweeps, run).model.model.scaled(1 / source.scale)


def held_by_cp(
    array: Array, distance: Callable[[Predict], float], most: int, run: Call, random: Random
) -> Kruskal:
    """The rank doubles until the model predicts about as well as the array."""
    goal, rank = (1 + FillTuning.most_loss) * distance(array_values(array)), 0
    terms = best = Kruskal(np.zeros(0), [np.zeros((side, 0)) for side in array.shape])
    least = math.inf
    while rank < most and least > goal:
        growth = 4 if least > FillTuning.far * goal else 2
        new = range(rank, rank := min(max(growth * rank, FillTuning.first_rank), most))
        factors = [
            np.hstack([factor, random.child(mode).normal(len(factor), new) / len(factor) ** 0.5])
            for mode, factor in enumerate(terms.factors)
        ]
        terms = cp_of_array(array, Kruskal(np.pad(terms.weights, (0, len(new))), factors), run)
        if (found := distance(cp_values(*terms))) >= least:
            break
        best, least = terms, found
    return best
