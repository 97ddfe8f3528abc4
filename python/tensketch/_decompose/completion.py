"""`ts.complete`: a model that predicts the gaps, with nothing to tune."""

import math
from typing import Any, cast

import numpy as np

from .._base.checks import check_int
from .._base.memory import require_memory
from .._base.types import Path
from .._data.observed import Observed
from .._models.cp.algebra import Kruskal, canonical
from .._models.cp.model import CP, cp_of
from .._problem.call import Call, Choice, Fit
from .._problem.cp import CpFit
from .._runtime.random import Seed
from .._runtime.steps import ProgressOption
from .._sources.memory.observed import Observations, cp_values
from .._strategies.cp.auto import METHODS
from .._strategies.gaps.blend import completed
from .._strategies.registry import Method
from .driver import Keywords, Outcome, Task, decompose
from .fit_cp import expanded
from .predicting import for_prediction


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

    Cells that lie as the gaps do are held out, and several predictions are blended on them: a mean
    with an offset for each slice; CP under a learned prior, at ranks that double while that pays;
    and, for an array that is small enough to hold, fills of the data and of its square root that
    need no rank. The blend is then fitted again to all the observations. Variables in very
    different units are scaled first. An `AccuracyWarning` says if nothing was learnt.

    Args:
        x: An Observed, or anything that `Observed.from_array` takes, such as an array with NaN.
        rank: The highest rank of one fit, 64 by default. The model blends several fits, so it
            has up to five times as many terms, and two for each mode's offsets.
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
        is the relative error to expect in the gaps. A slice with no observation gets the mean of
        its mode's slices, and a warning counts such slices.

    Cost: A few calls of `ts.cp` at the rank that it finds. Time and memory follow the number of
    observations. An array is held only if it has at most 2²⁴ cells, and 25 for each observation.

    Example:
        >>> array = np.outer(np.arange(1.0, 31), np.arange(1.0, 21))
        >>> array[4, 2] = np.nan
        >>> ts.complete(array, seed=0).fill(array)[4, :3].round(2)
        array([ 5., 10., 15.])
    """
    data = None if x is None and comm is not None else Observed.from_array(x)
    given = Keywords("auto", None, None, None, seed, threads, progress, comm, checkpoint)
    return decompose(data, _Completion(64 if rank is None else rank), given)


class _Completion(Task[Call, CP]):
    kind, methods, divides_rows = CP, METHODS, False

    def __init__(self, most: int) -> None:
        self._most, self.arguments = most, {"rank": most, "task": "complete"}

    def pose(self, call: Call, method: Method) -> Call:
        self._source = source = cast(Observations, call.source)
        highest = math.prod(source.extents) // max(source.extents)  # that such a tensor can have
        self._most = min(check_int(self._most, "rank", least=1), highest)
        columns = 5 * self._most + 2 * len(source.shape)
        size = 8 * columns * (sum(source.shape) + 3 * sum(source.extents))
        require_memory(size, f"completing a tensor of shape {source.shape}", "lower rank")
        return call

    def solve(self, job: Call, method: Method) -> CpFit:
        terms, choice = completed(job, self._source, self._most)
        return Fit(terms, [], True, choice=choice)

    def of_zeros(self, job: Call) -> Outcome[CP]:
        return self.finish(job, self.solve(job, METHODS.resolve("auto")))

    def finish(self, job: Call, fit: CpFit) -> Outcome[CP]:
        source, (weights, factors) = self._source, canonical(fit.model)
        kept = max(np.count_nonzero(weights > 1e-14 * weights[0]), 1)
        terms = Kruskal(weights[:kept], [np.ascontiguousarray(f[:, :kept]) for f in factors])
        model = cp_of(expanded(terms, job.source, {}))
        stored = [f[source.slices(m)].astype(np.float64) for m, f in enumerate(model.factors)]
        error = source.error(cp_values(model.weights.astype(np.float64) * source.scale, stored))
        facts = {"method": "complete", **cast(Choice, fit.choice).facts}
        return Outcome(for_prediction(model, source, fit.choice), error, facts=facts)
