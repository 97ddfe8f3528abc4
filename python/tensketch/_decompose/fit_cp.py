"""`ts.cp`."""

from collections.abc import Mapping
from typing import Any

from .._base.types import Path
from .._models.cp.model import CP
from .._problem.regularizers import Modes, Strengths
from .._runtime.random import Seed
from .._runtime.steps import ProgressOption
from ..losses import Loss
from .cp_tasks import cp_task
from .driver import Keywords, decompose


def cp(
    x: Any,
    rank: int | None = None,
    *,
    nonnegative: bool | Modes = False,
    ridge: float | None = None,
    l1: Strengths = 0.0,
    fixed: Modes | None = None,
    constraints: Mapping[Any, Any] | None = None,
    loss: str | Loss = "squares",
    restarts: int = 0,
    method: object = "auto",
    init: CP | None = None,
    max_sweeps: int | None = None,
    tol: float | None = None,
    seed: Seed = None,
    threads: int | None = None,
    progress: ProgressOption = None,
    comm: Any = None,
    checkpoint: Path | None = None,
) -> CP:
    """Fit a sum of rank-one terms. Entries that a sparse tensor does not store count as zeros.

    The default method is alternating least squares with over-relaxed steps, from a start that is
    found on a smaller problem. The result is close to a local optimum.
    Terms of little use are replaced by terms of the residual, and the fit is never worse than the
    `rank` largest entries alone. An AccuracyWarning tells of terms that diverge and cancel each
    other, and of a run that reaches `max_sweeps` far from settled.
    A stream that can be read only once gets `method="via-tucker"`, and an estimate of the error.

    An `Observed` is fitted on its observations alone, and the error is over those.

    With `loss="poisson"` the data are counts, and the model is their rates m. It maximises the
    log-likelihood Σ x log m − Σ m, by expectation and maximisation with momentum, from a start
    that has spare terms and merges them. The non-zeros of dense data or of a stream are first
    gathered in memory.

    Args:
        x: Anything that `ts.tucker` takes.
        rank: The number of terms.
        nonnegative: True keeps every factor non-negative, and a list of modes keeps theirs so.
            Here and below, a mode goes by its number or its name.
        ridge: Adds ridge/2 * Σ‖A_n‖² to half the squared error, over the free factors A_n of the
            data divided by its norm. It shrinks the terms, and keeps them from diverging. None
            is 0, except that for an `Observed` it is chosen on held-out entries, and the report has
            `ridge` and `held_out_error`.
        l1: Adds l1 * Σ w_r ‖u_nr‖₁ / √I_n, for the weights w_r of the data divided by its norm
            and the unit columns u_nr, of length I_n. It sets small entries to zero. One number
            serves every mode, and a list or a dict gives each mode its own.
        fixed: Modes whose factors stay as in `init`. The terms then keep their order in `init`.
        constraints: For some modes, a constraint or a list of them: names, or objects from
            `ts.constraints`.
        loss: "squares", "poisson", "huber", "bernoulli", "negative-binomial" or "gamma", or an
            object from `ts.losses`. All but the first two visit every known cell, and a sample of
            the zeros of sparse data, at O(rank²) each. "poisson" needs values that are not
            negative, keeps every factor non-negative, and takes no `l1` or `method`. Its `ridge`
            pulls the rates towards their mean, with that weight beside the data's. Its `tol` is a
            fraction of the log-likelihood gained over one rate everywhere, or still to gain if that
            is less.
        restarts: How many more times to run, each from a new start. The best model is kept.
        method: A name, or an object from `ts.methods`.
        init: A model to continue from. Its rank is the default.
        max_sweeps: The most sweeps to make after the start. Each method has its own default.
        tol: Stop when further sweeps would add less than this fraction of the explained energy, or
            of the remaining energy if that is less. Each method has its own default.
        seed: An int, a NumPy Generator or None. `model.report.seed` repeats the run.
        threads: By default, what OMP_NUM_THREADS and the CPU affinity allow.
        progress: True or False to show or hide a progress bar, or a function that is given a
            `Progress` after each sweep. By default, long runs show the bar on a terminal.
        comm: An mpi4py communicator. Each rank passes its shard of the entries, or None, and
            every rank gets the same model.
        checkpoint: A file in which the state is saved between sweeps. The same call resumes from
            it.

    Returns:
        A `CP` model, which unpacks as `weights, factors`. Its `report` has the true error, and
        under the Poisson loss the log-likelihood.

    Cost: A sweep of least squares is one pass over the non-zeros for each mode, at O(rank) for
    each. On an `Observed` it is O(rank²) for each observation and mode, and O(rank³) for each
    slice. A Poisson sweep is five passes over the non-zeros, at O(rank) for each entry and mode.

    Example:
        >>> weights, factors = ts.cp(ts.datasets.flights(), 3, nonnegative=True, seed=0)
        >>> weights.shape, bool(factors[0].min() >= 0)
        ((3,), True)
    """
    given = Keywords(method, init, max_sweeps, tol, seed, threads, progress, comm, checkpoint)
    asked = {"nonnegative": nonnegative, "ridge": ridge, "l1": l1, "fixed": fixed}
    asked["constraints"] = constraints
    return decompose(x, cp_task(rank, loss, asked, restarts, init), given)
