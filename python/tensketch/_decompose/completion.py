"""`ts.complete`: a model that predicts the gaps, with nothing to tune."""

import math
from typing import Any, NamedTuple, cast

import numpy as np

from .._base.checks import check_int
from .._base.memory import require_memory
from .._base.types import Array, Path
from .._data.observed import Observed
from .._models.cp.algebra import Kruskal, canonical
from .._models.cp.model import CP, at_true_scale, cp_of
from .._numerics.rows import with_empty_slices
from .._problem.call import Call, Choice, Fit
from .._problem.cp import CpFit
from .._problem.regularizers import Regularizers
from .._runtime.random import Seed
from .._runtime.steps import ProgressOption, step
from .._sources.memory.observed import Block, Observations, Predict, cp_values
from .._strategies.cp.auto import METHODS
from .._strategies.gaps.cp_fits import ROUGH, CpFits
from .._strategies.gaps.offsets import Offsets, fit_offsets
from .._strategies.gaps.search import Average, Search, joined, mean_of
from .._strategies.gaps.validation import EXACT, held_out
from .._strategies.registry import Method
from .driver import Keywords, Outcome, Task, decompose

MOST_RANK = 64
# From this rank on, only the better of the two searches goes on.
_DECIDING_RANK = 16
# A fit must beat the offsets on the held-out entries by this many standard errors.
_SURE = 1.5


class _Plan(NamedTuple):
    average: Average | None  # None leaves the offsets alone
    on_offsets: bool  # whether it is a fit of their residuals
    choice: Choice


def complete(
    x: Any,
    *,
    rank: int | None = None,
    seed: Seed = None,
    threads: int | None = None,
    progress: ProgressOption = None,
    comm: Any = None,
    checkpoint: Path | None = None,
) -> CP:
    """Find a model that predicts the gaps of a tensor. `model.fill(array)` then fills them.

    Some entries are held out. The rest get a mean and a shrunken offset for each slice, and then CP
    fits, both of the offsets' residuals and of the data itself, at ranks that double for as long as
    the held-out error falls. Each rank has its best ridge. Fits from up to five starts are averaged
    where that scores better, and the winner is fitted again to all the observations. If no fit
    clearly beats the offsets, they are the model.

    Args:
        x: An Observed, or anything that `Observed.from_array` takes, such as an array with NaN.
        rank: The highest rank of one fit, 64 by default. The model has a term more for each mode's
            offsets, and the terms of all the fits that it averages.
        seed: An int, a NumPy Generator or None. `model.report.seed` repeats the run.
        threads: By default, what OMP_NUM_THREADS and the CPU affinity allow.
        progress: True or False to show or hide a progress bar, or a function that is given a
            `Progress` after each sweep. By default, long runs show the bar on a terminal.
        comm: An mpi4py communicator. Each rank passes its share of the observations, or None, and
            every rank gets the same model.
        checkpoint: A file in which the state is saved between sweeps. The same call resumes from
            it.

    Returns:
        A CP model, whose terms serve prediction and not interpretation. `report.held_out_error`
        is the relative error to expect in gaps that are like the observations. A slice with no
        observation gets the mean and the other modes' offsets, and a warning counts such slices.

    Cost: About ten calls of `ts.cp` at the rank that it finds. Time and memory follow the number of
    observations, and not of cells.

    Example:
        >>> array = np.outer(np.arange(1.0, 31), np.arange(1.0, 21))
        >>> array[4, 2] = np.nan
        >>> ts.complete(array, seed=0).fill(array)[4, :3].round(2)
        array([ 5., 10., 15.])
    """
    data = None if x is None and comm is not None else Observed.from_array(x)
    given = Keywords("auto", None, None, None, seed, threads, progress, comm, checkpoint)
    return decompose(data, _Completion(MOST_RANK if rank is None else rank), given)


class _Completion(Task[Call, CP]):
    kind, methods = CP, METHODS

    def __init__(self, most: int) -> None:
        self._most, self.arguments = most, {"rank": most, "task": "complete"}

    def pose(self, call: Call, method: Method) -> Call:
        self._source = source = cast(Observations, call.source)
        self._most = min(check_int(self._most, "rank", least=1), _highest_useful_rank(source))
        columns = 5 * self._most + 2 * len(source.shape)
        size = 8 * columns * (sum(source.shape) + 3 * sum(source.extents))
        require_memory(size, f"completing a tensor of shape {source.shape}", "lower rank")
        return call

    def solve(self, job: Call, method: Method) -> CpFit:
        with step("rank and ridge"):
            plan = _plan(job, self._source, self._most)
        return Fit(*_refitted(job, self._source, plan), choice=plan.choice)

    def of_zeros(self, job: Call) -> Outcome[CP]:
        return self.finish(job, self.solve(job, METHODS.resolve("auto")))

    def finish(self, job: Call, fit: CpFit) -> Outcome[CP]:
        source, (weights, factors) = self._source, canonical(fit.model)
        kept = max(np.count_nonzero(weights > 1e-14 * weights[0]), 1)
        terms = Kruskal(weights[:kept], [np.ascontiguousarray(f[:, :kept]) for f in factors])
        model = cp_of(at_true_scale(terms, source.scale, source.dtype))
        stored = [f[source.slices(m)].astype(np.float64) for m, f in enumerate(model.factors)]
        error = source.error(cp_values(model.weights.astype(np.float64) * source.scale, stored))
        source.warn_of_empty_slices(range(model.ndim), "the mean and the other modes' offsets")
        facts = {"method": "complete", **cast(Choice, fit.choice)._asdict()}
        return Outcome(model, error, fit.history, fit.converged, facts)


def _highest_useful_rank(source: Observations) -> int:
    """No tensor of this shape has a higher one."""
    return math.prod(source.extents) // max(source.extents)


def _plan(call: Call, source: Observations, most: int) -> _Plan:
    if (parts := held_out(source, call.random)) is None:
        return _Plan(None, True, Choice(0.0, None))
    train, held = parts
    offsets = fit_offsets(train)
    plain = _Plan(None, True, Choice(0.0, held.error(offsets.predict)))
    if plain.choice.held_out_error == 0:
        return plain
    on_offsets, search = _better_search(call, train, held, offsets, most)
    if (average := search.averaged()) is None:
        return plain
    fitted = cp_values(*mean_of(average.fits))

    def predict(ids: list[Array]) -> Array:
        return fitted(ids) + offsets.predict(ids) if on_offsets else fitted(ids)

    if not _is_surely_better(held, predict, offsets.predict):
        return plain
    return _Plan(average, on_offsets, Choice(average.ridge, held.error(predict)))


def _better_search(
    call: Call, train: Observations, held: Observations, offsets: Offsets, most: int
) -> tuple[bool, Search]:
    """A ridge pulls towards zero, so noisy data needs the offsets. But they raise the rank of data
    that is a product of its factors."""
    run, residuals = call.as_start(), train.less(offsets.predict)
    sources = {False: train, True: residuals} if residuals.energy else {False: train}
    searches = {
        key: Search(data, held.less(offsets.predict) if key else held, run, call.random.child(key))
        for key, data in sources.items()
    }
    goes_on = {}
    for key, search in searches.items():
        while (more := search.widen(most)) and search.rank < _DECIDING_RANK:
            pass
        goes_on[key] = more
        if search.best is not None and search.best.error < EXACT:
            return key, search
        sources[key].release()
    winner = min(searches, key=lambda key: searches[key].distance)
    while goes_on[winner]:
        goes_on[winner] = searches[winner].widen(most)
    return winner, searches[winner]


def _is_surely_better(held: Observations, predict: Predict, rival: Predict) -> bool:
    def gains(block: Block) -> Array:
        found: Array = np.square(block.values - rival(block.ids))
        return found - np.square(block.values - predict(block.ids))

    total = held.total(lambda block: gains(block).sum())
    spread = held.total(lambda block: np.square(gains(block) - total / held.count).sum())
    # A few large entries can make even a great gain look uncertain.
    return total > min(_SURE * math.sqrt(spread), 0.1 * held.energy * held.error(rival) ** 2)


def _refitted(call: Call, source: Observations, plan: _Plan) -> tuple[Kruskal, list[float], bool]:
    """On all the observations and all the slices."""
    offsets = fit_offsets(source)
    base = offsets.terms(source)
    if plan.average is None:
        return base, [], True
    data = source.less(offsets.predict) if plan.on_offsets else source
    fits = CpFits(data, Regularizers.parse(source.shape), call.as_start())
    swept = [
        fits.swept(start, plan.average.ridge, ROUGH, call, revives=False)
        for start in plan.average.fits
    ]
    weights, factors = mean_of([sweeps.model.model for sweeps in swept])
    whole = [
        with_empty_slices(factor.astype(np.float64), source.slices(mode), source.shape[mode], 0)
        for mode, factor in enumerate(factors)
    ]
    parts = [Kruskal(weights, whole)]
    if plan.on_offsets:
        parts.append(base)
    elif any(map(source.empty_slices, range(len(whole)))):
        parts += [base, _where_observed(base, source).scaled(-1.0)]
    share = math.sqrt(data.energy / source.energy)
    history = [share * error for error in swept[-1].history]
    return joined(parts), history, all(sweeps.converged for sweeps in swept)


def _where_observed(terms: Kruskal, source: Observations) -> Kruskal:
    """With zeros in every slice that has no observation."""
    factors = [np.zeros_like(factor) for factor in terms.factors]
    for mode, factor in enumerate(terms.factors):
        seen = source.slices(mode)[source.counts(mode) > 0]
        factors[mode][seen] = factor[seen]
    return Kruskal(terms.weights, factors)
