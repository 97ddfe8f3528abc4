"""The default under a loss that visits every known cell, or constraints with no special solver.

It starts from least squares on working values, and settles the loss's parameters in a few sweeps.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np

from ..._base.checks import check_mode
from ..._base.types import Array
from ..._models.cp.algebra import Kruskal, canonical
from ..._models.slice_losses import SliceLosses
from ..._numerics.row_solves import RowPenalty
from ..._numerics.rows import with_empty_slices
from ..._problem.call import Choice, Fit
from ..._problem.cp import CpFit, Job
from ..._problem.entry_losses import EntryLoss, LossJob, usual_curvature
from ..._problem.regularizers import Regularizers
from ..._problem.terms import CpState, WholeSquares
from ..._runtime.steps import step
from ..._solvers.loop import Schedule, Sweeps, run_sweeps
from ..._solvers.newton import ConstrainedScoring, FisherScoring, Newton
from ..._sources.memory.cells import KnownCells
from ..._sources.memory.observed import cp_values
from ..._sources.targets import as_target
from ...losses import Huber, Loss, Squares
from ...losses._loss import has_link
from ..outliers import Fitted, SliceFit, slice_weights, without_spikes
from .auto import auto
from .sweeps import PLAIN, refine


class LossTuning:
    """Set with `python bench/run.py losses`."""

    settled = 0.03  # a loss has settled when a sweep changes no parameter by this fraction
    warm_sweeps = 2  # of least squares, each time that spikes are taken out anew
    most_in_one_cell = 0.5  # a term with more of its energy in one cell has fitted a spike
    most_rounds = 40  # of such sweeps
    # A loss may be infinite at zero, so a non-negative start is lifted by this much of its mean.
    lift = 0.02
    # Where noise grows with the mean, squares need a stronger ridge: the loss takes this share.
    ridge_share = 0.15
    spare_terms = 2  # of a second start, for data with gaps under a link
    trial = PLAIN.but(max_sweeps=3, tol=0.0)  # after which the two starts are compared


class Plain(NamedTuple):
    """A least-squares fit of some values, on all the slices and in their units."""

    model: Kruskal
    ridge: float
    energy: float  # of those values


Start = tuple[Kruskal, Regularizers]  # on all the slices and in the data's units, with its ridge


def working_start(job: LossJob) -> Start:
    """What depends on the data alone is found once, and kept for the restarts."""
    settled, loss = job.settled, job.loss
    if isinstance(loss, Huber) and loss.mode is not None:
        return _without_spoilt_slices(job, loss)
    plain = functools.cache(lambda: _squares(job, _working_values(job, job.cells)))
    if settled.term is None:
        cells = job.cells.with_zeros(job.random.named("zeros"), lambda: plain().model.factors)
    else:
        cells = settled.term.cells
    regularizers = job.regularizers.but(ridge=_ridge(job, cells, plain))
    if job.init is not None and len(job.init.weights) == job.rank and job.init.weights.any():
        model = _feasible(job, cast(Kruskal, job.given), lifts=False)
    else:
        model = _fresh(job, cells, plain, regularizers)
    return (model, regularizers) if settled.term else _settled(job, cells, model, regularizers)


def _ridge(job: LossJob, cells: KnownCells, plain: Callable[[], Plain]) -> float:
    loss, power = job.loss, 1 - 1 / len(job.regularizers.free_modes)
    if job.regularizers.ridge is not None:
        return job.regularizers.ridge
    if loss.prior:  # prior / 2 · Σ ‖Aₙ‖², in the terms of `ridge`
        # Fixed columns count as having entries near 1, or the free ones would be shrunk for them.
        held = math.prod(float(cells.shape[mode]) for mode in job.regularizers.fixed_modes)
        prior = loss.prior / held ** (1 - power)
        return float(prior / cells.energy**power / usual_curvature(loss, cells))
    if not job.has_gaps:
        return 0.0
    # A ridge is relative to the norm of what it was chosen for.
    ridge: float = plain().ridge * (plain().energy / cells.energy) ** power
    return ridge * LossTuning.ridge_share if loss.lower == 0 else ridge


def _fresh(
    job: LossJob, cells: KnownCells, plain: Callable[[], Plain], regularizers: Regularizers
) -> Kruskal:
    loss = job.loss
    if job.cells.omits_zeros and loss.working_values(np.zeros(1)).any():
        if cells.is_sample:
            model = _with_offset(job, plain().model, cells)
        else:
            model = _squares(job, _working_values(job, cells)).model
    elif job.has_gaps and loss.lower == 0:  # the ridge of squares may have removed terms
        model = _squares(job, _working_values(job, cells), regularizers.ridge).model
    else:
        model = plain().model
    model = _feasible(job, model, lifts=loss.lower == 0)
    if not (job.has_gaps and has_link(loss) and job.init is None):
        return model

    # Few noisy values often hide a term from least squares, which spare terms then find.
    loss = loss.estimated(*cells.sample_beside(cp_values(*model)))
    solver = FisherScoring(EntryLoss(cells, loss, job.source.scale), regularizers)

    def tried(terms: Kruskal) -> Sweeps[CpState]:
        return run_sweeps(solver, solver.start(terms), LossTuning.trial, job.as_start())

    wider = job.but(rank=job.rank + LossTuning.spare_terms)
    wide = _feasible(job, _squares(wider, _working_values(job, cells)).model, loss.lower == 0)
    weights, factors = canonical(tried(wide).model.model, regularizers.sign_mode)
    cut = Kruskal(weights[: job.rank], [factor[:, : job.rank] for factor in factors])
    return max(map(tried, (model, cut)), key=lambda run: run.progress.score.value).model.model


def _working_values(job: LossJob, cells: KnownCells) -> Any:
    """The zeros of sparse data stay zeros."""
    if type(job.loss) is Huber and not job.fixed:
        if job.settled.cleaned is None:
            with step("spikes"):
                job.settled.cleaned = _without_spikes(job, job.loss)
        return job.cells.tensor(job.settled.cleaned)
    values = job.loss.working_values(cells.values)
    if cells.omits_zeros:
        values = values - job.loss.working_values(np.zeros(1))
    return cells.tensor(values)


def _without_spikes(job: LossJob, loss: Huber) -> Array:
    cells, ridge = job.cells, 0.0
    if job.has_gaps:  # one is chosen for them all
        ridge = _squares(job, cells.tensor(loss.working_values(cells.values))).ridge

    def fit(values: Array, rank: int, start: Kruskal | None) -> Fitted[Kruskal]:
        own = job.but(rank=rank, init=None)
        model = _squares(own, cells.tensor(values), ridge, start).model
        peaks = math.prod(np.square(f).max(axis=0) for f in model.factors)
        whole = math.prod(np.square(f).sum(axis=0) for f in model.factors)
        is_kept = peaks <= LossTuning.most_in_one_cell * whole
        return Fitted(model, _at(Kruskal(model.weights * is_kept, model.factors), cells))

    def weighted_sweep(model: Kruskal, weights: Array) -> Fitted[Kruskal]:
        losses = SliceLosses(cells.listed_alone(weights), Squares())
        factors = [model.factors[0] * model.weights, *model.factors[1:]]
        for mode, has_sign in enumerate(job.regularizers.nonnegative):
            factors[mode] = losses.stepped(factors, mode, RowPenalty.none(job.rank, has_sign)).rows
        model = Kruskal(np.ones(job.rank), factors)
        return Fitted(model, _at(model, cells))

    return without_spikes(cells, loss, job.rank, fit, weighted_sweep)


def _at(model: Kruskal, cells: KnownCells) -> Array:
    if cells.ids is None:
        return model.block([slice(None)] * len(cells.shape))
    return cp_values(*model)(cells.ids)


def _squares(
    job: LossJob, tensor: Any, ridge: float | None = None, start: Kruskal | None = None
) -> Plain:
    """The fit of another tensor with no constraints but signs.

    From `start`, it makes only a few sweeps.
    """
    source = as_target(tensor, job.processes).source
    if ridge is None and not isinstance(job.loss, Huber):  # whose ridge is on another scale
        ridge = job.regularizers.ridge
    if ridge is None and job.loss.prior:
        ridge = 0.0
    signs = job.regularizers.without_penalty().but(others=((),) * len(source.shape), ridge=ridge)
    init, run = None, job.as_start()
    if start is not None:
        run = run.with_sweeps(LossTuning.warm_sweeps)
    if whole := start or (job.init and _on_all_slices(job, job.init, job.source)):
        init = _on_source(whole, source)
    plain = run.but(source=source, regularizers=signs, init=init, outside={}, loss=Squares())
    # Only dense data gets a Tucker core.
    plain = plain.but(is_rough=has_link(job.loss) and job.cells.ids is None)
    # The default's search for missed terms would find spikes.
    is_only_swept = start is not None and not plain.has_gaps
    fit = refine(plain, cast(Kruskal, init), PLAIN) if is_only_swept else auto(plain)
    return Plain(
        _on_all_slices(job, fit.model, source),
        fit.choice.ridge if fit.choice else 0.0,
        source.energy / source.scale**2,
    )


def _on_source(whole: Kruskal, source: Any) -> Kruskal:
    factors = [factor[source.slices(mode)] for mode, factor in enumerate(whole.factors)]
    return Kruskal(whole.weights * source.scale, factors)


def _on_all_slices(job: LossJob, model: Kruskal, source: Any) -> Kruskal:
    factors = [
        job.fixed[m] if m in job.fixed else with_empty_slices(f, source.slices(m), side, 0)
        for m, (f, side) in enumerate(zip(model.factors, source.shape, strict=True))
    ]
    return Kruskal(model.weights / source.scale, factors).cast(np.float64)


def _with_offset(job: LossJob, model: Kruskal, cells: KnownCells) -> Kruskal:
    """The lightest term gives way to a constant, for the link of the mean of sparse data."""
    weights, factors = model.weights.copy(), [factor.copy() for factor in model.factors]
    term = np.argmin(weights * math.prod(np.linalg.norm(f, axis=0) for f in factors))
    level = job.loss.link(np.array([cells.total(cells.values) / cells.mass]))[0]
    for mode in job.regularizers.free_modes:
        factors[mode][:, term] = 1
    factors[job.regularizers.sign_mode][:, term], weights[term] = level, 1
    return Kruskal(weights, factors)


def _feasible(job: LossJob, model: Kruskal, lifts: bool) -> Kruskal:
    """With the signs that are asked for, and with unit columns."""
    regularizers = job.regularizers
    weights, factors = canonical(model, regularizers.sign_mode, regularizers.fixed_modes)
    for mode in regularizers.free_modes:
        if regularizers.nonnegative[mode]:
            factors[mode] = np.abs(factors[mode])
            factors[mode] += lifts * LossTuning.lift * factors[mode].mean(axis=0)
    weights = np.maximum(weights, lifts * LossTuning.lift * weights.mean())
    return canonical(Kruskal(weights, factors), regularizers.sign_mode, regularizers.fixed_modes)


def _settled(job: LossJob, cells: KnownCells, model: Kruskal, regularizers: Regularizers) -> Start:
    """Sweeps take turns with estimates of the loss's parameters."""
    last: Loss | None = None
    schedule = PLAIN.but(max_sweeps=1, tol=0.0)
    for _ in range(LossTuning.most_rounds):
        loss = job.loss.estimated(*cells.sample_beside(cp_values(*model)))
        term = EntryLoss(cells, loss, job.source.scale)
        if last is None and isinstance(loss, Huber) and job.regularizers.ridge is None:
            ridge = (regularizers.ridge or 0.0) / term.curvature  # as strong as it was chosen
            regularizers = regularizers.but(ridge=ridge)
        if loss is job.loss or (last is not None and _are_close(loss, last)):
            break
        with step("parameters of the loss"):
            solver = FisherScoring(term, regularizers)
            model = run_sweeps(solver, solver.start(model), schedule, job.as_start()).model.model
        last = loss
    job.settled.loss, job.settled.term = loss, term
    return model, regularizers


def _are_close(loss: Loss, other: Loss) -> bool:
    pairs = zip(vars(loss).values(), vars(other).values(), strict=True)
    numbers = [(a, b) for a, b in pairs if isinstance(a, float)]
    return all(math.isclose(a, b, rel_tol=LossTuning.settled) for a, b in numbers)


def _without_spoilt_slices(job: LossJob, loss: Huber) -> Start:
    """A ridge would shrink the rows of scaled slices, so these fits have none."""
    cells, settled = job.cells, job.settled
    mode = check_mode(cast(int, loss.mode), len(cells.shape), job.source.labelling.mode_names)
    if job.regularizers.fixed[mode]:
        raise ValueError(f"Huber(mode={loss.mode!r}) fits each slice's row, so it cannot be fixed")

    def fit(values: Array) -> SliceFit:
        model = _squares(job, cells.tensor(values), 0.0).model
        energies = functools.partial(model.slice_energies, mode)
        return SliceFit(_at(model, cells), energies, model.factors[mode])

    if settled.slice_weights is None:
        with step("weights of the slices"):
            settled.slice_weights, threshold = slice_weights(cells, mode, loss.threshold, fit)
        settled.loss = Huber(threshold, mode=mode)
    roots = np.sqrt(settled.slice_weights)
    model = _squares(job, cells.tensor(cells.values * cells.spread(mode, roots)), 0.0).model
    guide = list(model.factors)
    model.factors[mode] = model.factors[mode] / roots[:, None]
    if settled.term is None:
        known = cells.with_zeros(job.random.named("zeros"), lambda: guide)
        known = known.weighted(mode, settled.slice_weights)
        settled.term = EntryLoss(known, Squares(), job.source.scale)
    regularizers = job.regularizers.but(ridge=job.regularizers.ridge or 0.0)
    return _feasible(job, model, lifts=False), regularizers


def loss_sweeps(job: LossJob, start: Start, schedule: Schedule) -> CpFit:
    (model, regularizers), source = start, job.source
    term, choice = cast(EntryLoss, job.settled.term), Choice(regularizers.ridge or 0.0, None)

    solver = FisherScoring(term, regularizers)
    if any(regularizers.others):
        model = run_sweeps(solver, solver.start(model), schedule, job.as_start()).model.model
        begun = Fit(_on_source(model, source), [], True, choice=choice)
        return newton_sweeps(job, begun, PLAIN, ConstrainedScoring(term, regularizers))
    swept = run_sweeps(solver, solver.start(model), schedule, job)
    model = canonical(swept.model.model, regularizers.sign_mode, regularizers.fixed_modes)
    # Under a link, the best rows for the empty slices of complete data are not zero.
    has_empty = [m for m in solver.modes if source.extents[m] < source.shape[m]]
    whole = {} if job.has_gaps else {mode: model.factors[mode] for mode in has_empty}
    least = -swept.progress.score.value
    return swept.fit(_on_source(model, source), whole_factors=whole, choice=choice, loss=least)


def least_squares(job: Job) -> CpFit:
    """The fit with no other constraint than signs. A warm start is taken as it is."""
    if job.init is not None and len(job.init.weights) == job.rank and job.init.weights.any():
        return Fit(job.init, [], True)
    plain = job.regularizers.but(others=((),) * len(job.source.shape))
    start = job.as_start().but(loss=Squares(), regularizers=plain)
    is_shaped = any(job.regularizers.others) and not (all(plain.nonnegative) or job.fixed)
    return (is_shaped and _without_signs(start)) or auto(start)


def _without_signs(job: Job) -> CpFit | None:
    """A non-negative fit, if signs would add little. It tells alike components apart far better."""
    rules = job.regularizers.but(nonnegative=(True,) * len(job.source.shape))
    fit = auto(job.but(regularizers=rules))
    rules = job.regularizers.but(ridge=fit.choice.ridge if fit.choice else rules.ridge)
    signed = auto(job.but(regularizers=rules, init=fit.model).with_sweeps(2))
    # Noise alone lets each of the factors' entries take about its part of the residual.
    freedom = job.rank * sum(job.source.extents) / job.source.cost.numbers
    gain = 1 - (signed.history[-1] / (fit.history[-1] + 1e-6)) ** 2 if fit.history else 1.0
    return fit if gain < min(freedom / 2, 0.1) and fit.history[-1] < 0.99 else None


def newton_sweeps(
    job: Job, start: CpFit, schedule: Schedule, solver: Newton | None = None
) -> CpFit:
    source, choice = job.source, start.choice or Choice(job.regularizers.ridge or 0.0, None)
    regularizers = job.regularizers.but(ridge=choice.ridge)
    if solver is None:
        cells = KnownCells.of(source, job.processes) if job.has_gaps else None
        term = EntryLoss(cells, job.loss, source.scale) if cells else WholeSquares(source)
        solver = Newton(term, regularizers)
    factors = [
        job.fixed.get(m, with_empty_slices(f, source.slices(m), source.shape[m], 0))
        for m, f in enumerate(start.model.factors)
    ]
    swept = run_sweeps(solver, solver.start(Kruskal(start.model.weights, factors)), schedule, job)
    weights, factors = swept.model.model
    sizes = weights * np.prod([np.linalg.norm(factor, axis=0) for factor in factors], axis=0)
    order = np.arange(job.rank) if job.fixed else np.argsort(-sizes, kind="stable")
    factors = [np.ascontiguousarray(factor[:, order]) for factor in factors]
    # Under a loss other than squares, the best rows for empty slices need not be zero either.
    fills = type(job.loss) is not Squares and not job.has_gaps
    return swept.fit(
        Kruskal(weights[order], [f[source.slices(m)] for m, f in enumerate(factors)]),
        choice=Choice(choice.ridge, None),  # the held-out error was that of the start
        loss=-swept.progress.score.value,
        whole_factors={
            mode: factors[mode]
            for mode in solver.modes
            if regularizers.others[mode] or (fills and source.extents[mode] < source.shape[mode])
        },
    )
