"""The default under a loss that visits every known cell.

It starts from least squares on working values, and settles the loss's parameters in a few sweeps.
"""

import dataclasses
import functools
import math
from typing import Any, cast

import numpy as np

from ..._base.checks import check_mode
from ..._base.types import Array
from ..._models.cp.algebra import Kruskal, canonical
from ..._numerics.rows import with_empty_slices
from ..._problem.call import Choice, Fit
from ..._problem.cp import CpFit
from ..._problem.entry_losses import EntryLoss, LossJob
from ..._problem.regularizers import Regularizers
from ..._runtime.steps import step
from ..._solvers.loop import Schedule, run_sweeps
from ..._solvers.scoring import ConstrainedScoring, FisherScoring, Unscored
from ..._sources.adapt import as_observations, as_source
from ..._sources.memory.cells import KnownCells
from ..._sources.memory.observed import cp_values
from ...losses import Huber, Loss, Squares
from ..spoilt_slices import SliceFit, slice_weights
from .auto import auto
from .smooth import newton_sweeps
from .sweeps import PLAIN


class LossTuning:
    """Set with `python bench/run.py losses`."""

    sample = 1 << 14  # so many cells give the loss's parameters
    settled = 0.03  # they have settled when a sweep changes none by more than this fraction
    most_rounds = 40  # of such sweeps
    # A loss may be infinite at zero, so a non-negative start is lifted by this much of its mean.
    lift = 0.02


Start = tuple[Kruskal, Regularizers]  # on all the slices and in the data's units, with its ridge


def working_start(job: LossJob) -> Start:
    """What depends on the data alone is found once, and kept for the restarts."""
    settled, loss, cells = job.settled, job.loss, job.cells
    if isinstance(loss, Huber) and loss.mode is not None:
        return _without_spoilt_slices(job, loss)
    is_given = job.init is not None and len(job.init.weights) == job.rank and job.init.weights.any()
    plain = functools.cache(lambda: _squares(job, _working_values(job, cells)))
    if settled.term is None:
        cells = cells.with_zeros(job.random.named("zeros"), lambda: plain()[0].factors)
    else:
        cells = settled.term.cells
    ridge = job.regularizers.ridge
    if is_given:
        model = cast(Kruskal, job.given)
    elif job.cells.omits_zeros and not cells.is_sample:
        model = _squares(job, _working_values(job, cells))[0]
    else:
        model = plain()[0]
        if cells.is_sample and loss.working_values(np.zeros(1)).any():
            model = _with_offset(job, model, cells)
    if ridge is None and loss.prior:
        # prior / 2 · Σ ‖Aₙ‖², in the terms of `ridge`.
        free = len(job.regularizers.free_modes)
        ridge = loss.prior * cells.energy ** (1 / free - 1) / EntryLoss(cells, loss, 1).curvature
    elif ridge is None and job.has_gaps:
        ridge = plain()[1]
    regularizers = dataclasses.replace(job.regularizers, ridge=ridge or 0.0)
    model = _feasible(job, model, lifts=loss.lower == 0 and not is_given)
    if settled.term is None:
        model = _settle(job, cells, model, regularizers)
    return model, regularizers


def _working_values(job: LossJob, cells: KnownCells) -> Any:
    """The zeros of sparse data stay zeros."""
    values = job.loss.working_values(cells.values)
    if cells.omits_zeros:
        values = values - job.loss.working_values(np.zeros(1))
    return cells.tensor(values)


def _squares(job: LossJob, tensor: Any, ridge: float | None = None) -> tuple[Kruskal, float]:
    """The fit of another tensor with no constraints but signs, and the ridge that suits the data.

    A ridge is relative to the norm, so it is not the one that was chosen for that tensor.
    """
    source: Any = as_observations(tensor, job.processes)
    source = source or as_source(tensor, processes=job.processes)
    if job.loss.prior and ridge is None and job.regularizers.ridge is None:
        ridge = 0.0
    signs = dataclasses.replace(
        job.regularizers,
        others=((),) * len(source.shape),
        l1=(0.0,) * len(source.shape),
        ridge=job.regularizers.ridge if ridge is None else ridge,
    )
    init = None
    if job.init is not None:
        whole = _on_all_slices(job, job.init, job.source)
        taken = [factor[source.slices(mode)] for mode, factor in enumerate(whole.factors)]
        init = Kruskal(whole.weights * source.scale, taken)
    own: dict[str, Any] = {"source": source, "regularizers": signs, "init": init, "outside": {}}
    fit = auto(dataclasses.replace(job.as_start(), loss=Squares(), **own))
    ratio = source.energy / source.scale**2 / job.cells.energy
    chosen = fit.choice.ridge if fit.choice else 0.0
    chosen *= ratio ** (1 - 1 / len(signs.free_modes))
    return _on_all_slices(job, fit.model, source), chosen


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


def _settle(job: LossJob, cells: KnownCells, model: Kruskal, regularizers: Regularizers) -> Kruskal:
    """Sweeps take turns with estimates of the loss's parameters."""
    sample = cells.sample(LossTuning.sample, job.random.named("parameters"))
    assert sample.ids is not None
    assert sample.weights is not None
    last: Loss | None = None
    for _ in range(LossTuning.most_rounds):
        loss = job.loss.estimated(sample.values, cp_values(*model)(sample.ids), sample.weights)
        term = EntryLoss(cells, loss, job.source.scale)
        if loss is job.loss or (last is not None and are_close(loss, last)):
            break
        with step("parameters of the loss"):
            solver, once = Unscored(term, regularizers), PLAIN.but(max_sweeps=1, tol=0.0)
            model = run_sweeps(solver, solver.start(model), once, job.as_start()).model.model
        last = loss
    job.settled.loss, job.settled.term = loss, term
    return model


def are_close(loss: Loss, other: Loss) -> bool:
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
        model = _squares(job, cells.tensor(values), 0.0)[0]
        at = model.block([slice(None)] * len(cells.shape)) if cells.ids is None else None
        at = cp_values(*model)(cells.ids) if cells.ids is not None else cast(Array, at)
        return SliceFit(at, functools.partial(model.slice_energies, mode), model.factors[mode])

    if settled.slice_weights is None:
        with step("weights of the slices"):
            settled.slice_weights, threshold = slice_weights(cells, mode, loss.threshold, fit)
        settled.loss = Huber(threshold, mode=mode)
    roots = np.sqrt(settled.slice_weights)
    model = _squares(job, cells.tensor(cells.values * cells.spread(mode, roots)), 0.0)[0]
    guide = list(model.factors)
    model.factors[mode] = model.factors[mode] / roots[:, None]
    if settled.term is None:
        known = cells.with_zeros(job.random.named("zeros"), lambda: guide)
        known = known.weighted(mode, settled.slice_weights)
        settled.term = EntryLoss(known, Squares(), job.source.scale)
    regularizers = dataclasses.replace(job.regularizers, ridge=job.regularizers.ridge or 0.0)
    return _feasible(job, model, lifts=False), regularizers


def loss_sweeps(job: LossJob, start: Start, schedule: Schedule) -> CpFit:
    (model, regularizers), source = start, job.source
    term, choice = cast(EntryLoss, job.settled.term), Choice(regularizers.ridge or 0.0, None)

    def on_source(whole: Kruskal) -> Kruskal:
        factors = [factor[source.slices(mode)] for mode, factor in enumerate(whole.factors)]
        return Kruskal(whole.weights * source.scale, factors)

    solver = FisherScoring(term, regularizers)
    if any(regularizers.others):
        model = run_sweeps(solver, solver.start(model), schedule, job.as_start()).model.model
        begun = Fit(on_source(model), [], True, choice=choice)
        return newton_sweeps(job, begun, PLAIN, ConstrainedScoring(term, regularizers))
    swept = run_sweeps(solver, solver.start(model), schedule, job)
    model = canonical(swept.model.model, regularizers.sign_mode, regularizers.fixed_modes)
    # Under a link, the best rows for the empty slices of complete data are not zero.
    has_empty = [m for m in solver.modes if source.extents[m] < source.shape[m]]
    whole = {} if job.has_gaps else {mode: model.factors[mode] for mode in has_empty}
    facts: dict[str, Any] = {"choice": choice, "loss": -swept.progress.score.value}
    return Fit(on_source(model), swept.history, swept.converged, whole_factors=whole, **facts)
