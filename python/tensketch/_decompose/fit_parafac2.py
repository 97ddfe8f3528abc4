"""`ts.parafac2`."""

from typing import Any, cast

import numpy as np

from .._base.checks import check_int
from .._base.memory import require_memory
from .._base.types import Path
from .._data.labels.labelling import labelling_in
from .._models.parafac2 import Parafac2, check_lengths, error_on, parafac2_of
from .._numerics.exponents import rounded
from .._numerics.linalg import peak_signs
from .._problem.call import Call, Fit
from .._problem.regularizers import Modes, Regularizers
from .._runtime.random import Seed
from .._runtime.steps import ProgressOption
from .._sources.memory.ragged import Ragged, as_ragged
from .._strategies.parafac2 import METHODS, Job, Profiles
from .._strategies.registry import Method
from .driver import Keywords, Outcome, Task, decompose


def parafac2(
    slices: Any,
    rank: int | None = None,
    *,
    nonnegative: bool | Modes = False,
    restarts: int = 0,
    init: Parafac2 | None = None,
    max_sweeps: int | None = None,
    tol: float | None = None,
    seed: Seed = None,
    threads: int | None = None,
    progress: ProgressOption = None,
    checkpoint: Path | None = None,
) -> Parafac2:
    """Fit PARAFAC2, for slices of unequal length or profiles that shift from slice to slice.

    It is CP in which each slice has its own factor for the rows, and those factors all have the
    same cross product. The slices are projected on one basis of their columns and cut to small
    squares, where most sweeps run. The last sweeps, and the error, are on the data itself.

    Args:
        slices: A list of dense or sparse matrices with the same columns, or a dict from labels to
            them. Labelled columns are lined up by label. A tensor with three modes gives its slices
            along the first.
        rank: The number of terms. No slice may have fewer rows.
        nonnegative: True keeps every factor non-negative, and a list of modes keeps theirs so: 0
            for the amounts, 1 for the profiles and 2 for the columns. Non-negative profiles share
            their cross product only nearly.
        restarts: How many more times to run, each from a new start. The best model is kept.
        init: A model of these slices and of this rank to continue from.
        max_sweeps: The most sweeps to make after the start.
        tol: Stop when further sweeps would add less than this fraction of the explained energy, or
            of the remaining energy if that is less.
        seed: An int, a NumPy Generator or None. `model.report.seed` repeats the run.
        threads: By default, what OMP_NUM_THREADS and the CPU affinity allow.
        progress: As for `ts.cp`.
        checkpoint: A file in which the state is saved between sweeps. The same call resumes from
            it.

    Returns:
        A `Parafac2` model, whose `report` has the true error.

    Cost: About ten passes, each at O(rank) for a non-zero, and O(rank³) for each slice and sweep.
    Non-negative profiles take O(rank²) for each row and sweep.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> runs = [np.outer(rng.random(length), [1.0, 2.0, 3.0]) for length in (5, 8, 6)]
        >>> amounts, profiles, spectra = ts.parafac2(runs, 1, seed=0).factors
        >>> [len(profile) for profile in profiles]
        [5, 8, 6]
    """
    given = Keywords("auto", init, max_sweeps, tol, seed, threads, progress, None, checkpoint)
    return decompose(slices, _Task(rank, nonnegative, restarts, init), given)


def fit_once(
    slices: Any, rank: int, run: int, seed: int, nonnegative: Any, **more: Any
) -> Parafac2:
    """One of the runs that `restarts` chooses among."""
    task = _Task(rank, nonnegative, 0, None)
    task.first_run = run
    return decompose(slices, task, Keywords(seed=seed, **more))


class _Task(Task[Job, Parafac2]):
    kind, methods = Parafac2, METHODS
    first_run = 0

    def __init__(self, rank: Any, nonnegative: Any, restarts: int, init: Any) -> None:
        self.arguments = {"rank": rank, "nonnegative": nonnegative, "restarts": restarts}
        self._init = init

    def own_source(self, x: Any) -> Ragged:
        return as_ragged(x, None if self._init is None else labelling_in(self._init))

    def pose(self, call: Call, method: Method) -> Job:
        source, init, start = cast(Ragged, call.source), self._init, None
        rank, nonnegative, _ = self.arguments.values()
        rank = check_int(init.rank if init is not None and rank is None else rank, "rank", least=1)
        check_lengths(source.layout, rank)
        size = 8 * (16 * rank + 20) * int(source.layout.ends[-1] + source.shape[2])
        require_memory(size, "a PARAFAC2 model of these slices", "lower rank")
        signs = Regularizers.parse(
            source.shape, source.labelling.mode_names, nonnegative=nonnegative
        )
        if init is not None:
            amounts, profiles, columns = init.factors
            if init.rank != rank or list(map(len, profiles)) != source.layout.lengths.tolist():
                raise ValueError(f"init must have rank {rank}, and the slices' numbers of rows")
            amounts = amounts * (init.weights.astype(np.float64) * source.scale)
            arrays = amounts, np.vstack(profiles), columns, init.blueprint
            start = Profiles(*(array.astype(np.float64) for array in arrays))
        return Job(**vars(call), rank=rank, nonnegative=signs.nonnegative, init=start)

    def solve(self, job: Job, method: Method) -> Fit[Profiles]:
        def run(number: int) -> Fit[Profiles]:
            fresh = job.but(init=None, is_restart=True, random=job.random.child(number))
            return method.solve(fresh if number else job)

        runs = range(self.first_run, self.first_run + 1 + self.arguments["restarts"])
        return min(map(run, runs), key=lambda fit: fit.loss or 0)

    def finish(self, job: Job, fit: Fit[Profiles]) -> Outcome[Parafac2]:
        source, (amounts, tall, columns, _) = cast(Ragged, job.source), fit.model
        factors, weights = [amounts, tall, columns], np.ones(job.rank)
        # The amounts and the columns point upwards, and the profiles take the sign if they may.
        carrier = next((mode for mode in (1, 2, 0) if not job.nonnegative[mode]), 1)
        for mode in {0, 1, 2} - {carrier}:
            signs = peak_signs(factors[mode])
            factors[mode], factors[carrier] = factors[mode] * signs, factors[carrier] * signs
        if carrier == 1:  # then a slice's sign is free as well
            signs = np.where(factors[0].sum(axis=1) < 0, -1.0, 1.0)[:, None]
            factors[:2] = factors[0] * signs, factors[1] * signs[source.layout.owners]
        for mode, count in enumerate((1, len(amounts), 1)):
            lengths = np.linalg.norm(factors[mode], axis=0) / np.sqrt(count)
            factors[mode], weights = factors[mode] / (lengths + 1e-300), weights * lengths
        order = np.argsort(-weights, kind="stable")
        amounts, tall, columns = (factor[:, order].astype(source.dtype) for factor in factors)
        weights = rounded(weights[order], source.scale, source.dtype)
        model = parafac2_of(source, weights, [amounts, source.layout.split(tall), columns])
        return Outcome(model, error_on(model, source), fit.history, fit.converged)

    def of_zeros(self, job: Job) -> Outcome[Parafac2]:
        source = cast(Ragged, job.source)
        sides = source.shape[0], *source.layout.lengths, source.shape[2]
        amounts, *profiles, columns = (np.eye(n, job.rank, dtype=source.dtype) for n in sides)
        return Outcome(parafac2_of(source, np.zeros(job.rank), [amounts, profiles, columns]), 0.0)
