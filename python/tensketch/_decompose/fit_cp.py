"""`ts.cp`, and what CP adds to the driver, under squares and under any other loss."""

import itertools
import math
from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from .._base.checks import check_int
from .._base.memory import require_memory
from .._base.types import Array, Path
from .._models.cp.algebra import Kruskal, canonical
from .._models.cp.diagnostics import warn_if_terms_cancel
from .._models.cp.model import CP, at_true_scale, cp_of
from .._models.error import DIRECT_BELOW, error_on_slices
from .._models.report import warn_if_sketch_was_small
from .._numerics.linalg import cross, in_precision, peak_signs
from .._numerics.rows import is_divided
from .._problem.call import Call, Choice, Fit
from .._problem.cp import CpFit, Job
from .._problem.regularizers import ColumnNorms, Modes, Regularizers, Strengths, listed_constraints
from .._runtime.processes import Processes
from .._runtime.random import Seed
from .._runtime.steps import ProgressOption, step
from .._runtime.threads import thread_count
from .._sources.adapt import as_listed
from .._sources.distributed.division import local_extents, with_whole_factors
from .._sources.memory.observed import Observations, cp_values
from .._sources.protocol import Source
from .._strategies.cp.auto import METHODS
from .._strategies.cp.sweeps import fresh_beside_fixed
from .._strategies.registry import Method
from ..constraints import Nonnegative
from ..losses import Loss, Poisson, Squares
from ..losses._loss import as_loss
from .driver import Keywords, Outcome, Task, decompose
from .predicting import for_prediction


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


class _SquaresTask(Task[Job, CP]):
    """`asked` has the keywords that regularize."""

    kind = CP

    def __init__(
        self, rank: Any, loss: Loss, asked: Mapping[str, Any], restarts: int, init: Any
    ) -> None:
        self._rank, self._loss, self._asked = rank, loss, asked
        self._restarts, self._init = restarts, init
        self.arguments = {"rank": rank, **asked, "restarts": restarts, "loss": loss}
        # Of the methods that read the data once, only "network-als" takes regularizers.
        is_plain = all(v is None or (np.isscalar(v) and not v) for v in asked.values())
        is_plain &= asked["fixed"] is None
        self.methods = METHODS if is_plain else METHODS._replace(read_once="network-als")

    def pose(self, call: Call, method: Method) -> Job:
        source, init = call.source, self._init
        rank = init.rank if init is not None and self._rank is None else self._rank
        rank = check_int(rank, "rank", least=1)
        remedy = "lower rank, or renumber the indices if most slices are empty"
        what = f"a CP model of shape {source.shape} at this rank"
        require_memory(self._working_bytes(call, rank), what, remedy)
        regularizers = self._regularizers(call).checked(rank, source.labelling.mode_names)
        given = None if init is None else oriented(init, rank, regularizers)
        start, outside = restricted(given, source, regularizers)
        fixed = {mode: given.factors[mode] for mode in regularizers.fixed_modes} if given else {}
        own: dict[str, Any] = {"init": start, "fixed": fixed, "outside": outside}
        return Job(**vars(call), rank=rank, loss=self._loss, regularizers=regularizers, **own)

    def solve(self, job: Job, method: Method) -> CpFit:
        """The restarts keep the ridge that the first run chose."""
        first = self._run(job, method)
        job = _with_choice(job, first.choice)

        def restart(number: int) -> CpFit:
            fresh = job.but(random=job.random.named("restart").child(number))
            fresh = fresh.but(init=fresh_beside_fixed(fresh))
            return self._run(fresh, method)._replace(choice=first.choice)

        if self._restarts == 0 or job.source.energy == 0:
            return first
        fits = itertools.chain([first], map(restart, range(1, 1 + self._restarts)))
        return min(fits, key=lambda fit: self._minimised(job, fit))

    def finish(self, job: Job, fit: CpFit) -> Outcome[CP]:
        source, job = job.source, _with_choice(job, fit.choice)
        held = {**job.fixed, **fit.whole_factors}
        error, facts = self._measured(job, fit)
        if fit.remedy is not None:
            warn_if_sketch_was_small(error, fit.model.energy() / source.energy, fit.remedy)
        # The terms of an exact model cannot be on their way to a better one.
        if error > 1e-6 and not (all(job.regularizers.nonnegative) or held):
            warn_if_terms_cancel(fit.model, source.rows)
        model = self._model(job, expanded(fit.model, source, held), fit)
        if isinstance(source, Observations):
            names = [{c.name for c in own} for own in job.regularizers.others]
            shaped = [m for m in fit.whole_factors if "smooth" not in names[m]]
            source.warn_of_empty_slices(shaped, "only what the constraints leave")
            model = for_prediction(model, source, fit.choice, held.keys())
        choice = fit.choice or Choice(job.regularizers.ridge or 0.0, None)
        facts = {"loss": self._loss.name, **choice.facts, **facts}
        facts["has_constraints"] = any(job.regularizers.others)
        return Outcome(model, error, fit.history, fit.converged, facts)

    def of_zeros(self, job: Job) -> Outcome[CP]:
        modes = range(len(job.source.shape))
        factors = [np.zeros((len(job.source.slices(mode)), job.rank)) for mode in modes]
        return self.finish(job, Fit(Kruskal(np.zeros(job.rank), factors), [], True))

    def _regularizers(self, call: Call) -> Regularizers:
        shape, names = call.source.shape, call.source.labelling.mode_names
        found = Regularizers.parse(shape, names, **self._asked, has_init=self._init is not None)
        if self._loss.lower < 0:
            # A fixed factor is as it is, and one with mixed signs can take each term's sign.
            signed = [m for m in found.fixed_modes if self._init.factors[m].min() < 0]
            signs = tuple(sign and m not in signed for m, sign in enumerate(found.nonnegative))
            return found.but(nonnegative=signs) if signed else found
        for mode in found.fixed_modes:
            if self._init.factors[mode].min() < 0:
                raise ValueError(
                    f"rates cannot be negative, but the fixed factor of mode {mode} has negative "
                    f"entries; fit init with loss={self._loss.name!r} or nonnegative=True"
                )
        return found.but(nonnegative=(True,) * len(shape))

    def _working_bytes(self, call: Call, rank: int) -> int:
        source, extents = call.source, local_extents(call.source)
        copies = 2 * sum(extents) + (2 + min(thread_count(), 8)) * max(extents)
        size = rank * (sum(source.shape) * source.dtype.itemsize + 8 * copies)
        return size + 8 * rank**2 * (len(source.shape) + 8 + 2 * thread_count())

    def _run(self, job: Job, method: Method) -> CpFit:
        fit = method.solve(job)
        with step("finish"):
            return self._rounded(job, fit)

    def _rounded(self, job: Job, fit: CpFit) -> CpFit:
        """In the model's form and precision, so that what is measured is what the user gets."""
        source, held = job.source, {**job.fixed, **fit.whole_factors}
        if source.energy == 0:
            return fit
        free = set(range(len(source.shape))) - held.keys()
        carrier = max(free, key=lambda m: (not job.regularizers.nonnegative[m], m), default=0)
        model = canonical(fit.model, carrier, held.keys(), source.rows)
        model = model.cast(source.dtype).cast(np.float64)
        for mode, factor in held.items():  # which the sweeps may have rounded further
            whole = in_precision(in_precision(factor, source.dtype), np.float64)
            model.factors[mode] = whole[source.slices(mode)]
        return fit._replace(model=model)

    def _measured(self, job: Job, fit: CpFit) -> tuple[float, dict[str, Any]]:
        """The error, and the report's fields for this loss."""
        source = job.source
        if source.energy == 0:
            return 0.0, {}
        gross = max(source.energy, float(fit.model.weights @ fit.model.weights))  # terms may cancel
        is_known = DIRECT_BELOW**2 < fit.residual / gross < math.inf
        if is_known and source.dtype == np.float64 and source.error_sketch is None:
            return math.sqrt(fit.residual / source.energy), {}
        outside = {**job.outside, **rows_outside(fit.whole_factors, source)}
        return error_of(fit.model, job.but(outside=outside)), {}

    def _minimised(self, job: Job, fit: CpFit) -> float:
        """What restarts are compared by."""
        if fit.loss is not None:
            return fit.loss
        sums = job.regularizers.column_sums(fit.model.factors, job.source.rows)
        columns = ColumnNorms(np.ones_like(sums), sums).weighted(0, fit.model.weights)
        penalty = job.regularizers.penalty(columns, math.sqrt(job.source.energy), 1.0)
        return self._measured(job, fit)[0] ** 2 / 2 + penalty

    def _model(self, job: Job, whole: Kruskal, fit: CpFit) -> CP:
        """With the penalties that `transform` needs, if one flag does not say it all."""
        regularizers, penalties = job.regularizers, None
        differ = regularizers.has_penalty or len(set(regularizers.nonnegative)) > 1
        if differ and job.processes.number == 0:  # which has assembled the factors
            penalties = self._penalties(job, whole, fit)
        return cp_of(whole, all(regularizers.nonnegative), penalties, self._loss)

    def _penalties(self, job: Job, whole: Kruskal, fit: CpFit) -> Any:
        norm = math.sqrt(job.source.energy)
        return job.regularizers.for_transform(fit.model.weights, whole.factors, norm)


class NewtonTask(_SquaresTask):
    """For losses and constraints that have no special solver."""

    divides_rows = False

    def prepared(self, x: Any, processes: Processes) -> Any:
        return x if type(self._loss) is Squares else as_listed(x, processes)

    def pose(self, call: Call, method: Method) -> Job:
        if method.name != "auto":
            is_squares, name = type(self._loss) is Squares, type(self._loss).__name__
            lack = "takes no such constraints" if is_squares else f"has no {name} loss"
            raise ValueError(
                f"method {method.name!r} minimises squares, and {lack}; "
                "use method='auto', on data that can be read more than once"
            )
        job = super().pose(call, method)
        for mode, own in enumerate(job.regularizers.others if call.has_gaps else ()):
            # Rows that no data holds in place could make any columns orthogonal.
            is_empty = cast(Observations, call.source).empty_slices(mode)
            if is_empty and "orthogonal" in (constraint.name for constraint in own):
                raise ValueError(
                    f"mode {mode} has slices with no observation, so its columns cannot be "
                    "orthogonal in any useful sense; leave those slices out"
                )
        return job


def cp_task(
    rank: Any, loss: Any, asked: Mapping[str, Any], restarts: int, init: Any
) -> Task[Job, CP]:
    """Squares and the Poisson loss have special solvers, which can keep factors non-negative."""
    loss, given = as_loss(loss), listed_constraints(asked["constraints"])
    has_only_signs = all(type(constraint) is Nonnegative for _, constraint in given)
    kind: type[_SquaresTask] = _SquaresTask if has_only_signs else NewtonTask
    if type(loss) is not Squares:
        from .loss_tasks import LossTask, PoissonTask

        kind = PoissonTask if type(loss) is Poisson and has_only_signs else LossTask
    return kind(rank, loss, asked, restarts, init)


def _with_choice(job: Job, choice: Choice | None) -> Job:
    if choice is None:
        return job
    return job.but(regularizers=job.regularizers.but(ridge=choice.ridge))


def oriented(init: CP, rank: int, regularizers: Regularizers) -> Kruskal:
    """Its heaviest terms, with each one's sign moved out of the non-negative modes."""
    if regularizers.fixed_modes and rank != init.rank:
        raise ValueError(
            f"fixed keeps whole factors of init, so rank must be its {init.rank}, not {rank}"
        )
    kept = np.sort(np.argsort(-init.weights, kind="stable")[:rank])
    factors = [f if rank >= init.rank else f[:, kept] for f in init.factors]
    signed = [mode for mode, has_sign in enumerate(regularizers.nonnegative) if not has_sign]
    carrier = max(signed, key=lambda mode: (not regularizers.fixed[mode], mode), default=None)
    for mode in regularizers.free_modes:
        if carrier is not None and regularizers.nonnegative[mode]:
            signs = peak_signs(factors[mode]).astype(init.dtype)
            factors[mode], factors[carrier] = factors[mode] * signs, factors[carrier] * signs
    return Kruskal(init.weights[kept].astype(np.float64), factors)


def restricted(
    terms: Kruskal | None, source: Source, regularizers: Regularizers
) -> tuple[Kruskal | None, dict[int, Array]]:
    """The terms on the source's slices and at its scale, and the fixed rows on its empty slices."""
    if terms is None or source.is_known_zero:
        return None, {}
    factors = [factor[source.slices(mode)] for mode, factor in enumerate(terms.factors)]
    outside = rows_outside({m: terms.factors[m] for m in regularizers.fixed_modes}, source)
    # Reading the scale would spend a stream's only pass.
    scale = source.scale if source.can_reread else 0.0
    start = Kruskal(terms.weights * scale, factors)
    return canonical(start, regularizers.sign_mode, regularizers.fixed_modes, source.rows), outside


def rows_outside(factors: Mapping[int, Array], source: Source) -> dict[int, Array]:
    """The rows of whole factors on the data's empty slices, for the modes that have any."""
    return {
        mode: np.delete(f, source.rows(mode).whole(source.slices(mode)), axis=0).astype(np.float64)
        for mode, f in factors.items()
        if source.extents[mode] < source.shape[mode]
    }


def error_of(terms: Kruskal, job: Job, inner: float | None = None) -> float:
    """`inner` is the terms' inner product with the data, if that is known."""
    source, weights, outside = job.source, terms.weights, 0.0
    if isinstance(source, Observations):
        return source.error(cp_values(weights, source.local(terms.factors)))
    if job.outside or is_divided(source):
        grams = [source.rows(mode).cross(f, f) for mode, f in enumerate(terms.factors)]
        own = float(weights @ math.prod(grams) @ weights)
        # The model's energy on the data's empty slices, as a sum with no cancellation.
        for mode, rows in job.outside.items():
            gram = cross(rows, rows)
            others = math.prod(grams[:mode] + grams[mode + 1 :])
            outside += max(float(weights @ (gram * others) @ weights), 0.0)
            grams[mode] += gram
    if is_divided(source):
        inner = terms.inner(source) if inner is None else inner
        share = 1 + (own + outside - 2 * inner) / source.energy
        if share >= DIRECT_BELOW**2:
            return math.sqrt(share)
    source, factors = with_whole_factors(source, terms.factors)
    return error_on_slices(
        source, Kruskal(weights, factors), outside, inner, float(weights @ weights)
    )


def expanded(terms: Kruskal, source: Source, held: Mapping[int, Array]) -> Kruskal:
    """At the data's scale, with the empty slices put back, and with the `held` factors whole."""
    if source.energy == 0:
        weights = terms.weights.astype(source.dtype)
        factors = [np.zeros((side, len(weights)), source.dtype) for side in source.shape]
        for factor in factors:
            factor[0] = 1
    else:
        weights, inside = at_true_scale(terms, source.scale, source.dtype)
        factors = [
            source.rows(m).assembled(f, source.slices(m), source.shape[m])
            for m, f in enumerate(inside)
        ]
    for mode, factor in held.items():
        factors[mode] = factor.astype(source.dtype)
    return Kruskal(weights, factors)
