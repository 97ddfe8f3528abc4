"""Tucker under Huber's loss.

A sweep of least squares on the model plus its clipped residuals lowers that loss, so the fit needs
only the products that every source has. The zeros of sparse data are never clipped.
"""

import copy
import math
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from ..._base.checks import check_mode
from ..._base.ranks import mapped_ranks
from ..._base.types import Array
from ..._models.tucker.algebra import TuckerFactors, attainable, orthonormalized
from ..._numerics.balancing import balanced_model
from ..._numerics.linalg import cast as in_dtype
from ..._numerics.linalg import compressed, energy, qr
from ..._numerics.rows import with_empty_slices
from ..._problem.call import Choice
from ..._problem.entry_losses import kept_by_clipping
from ..._problem.tucker import Job, TuckerFit, TuckerState
from ..._runtime.steps import count_work, step
from ..._solvers.convergence import Score
from ..._solvers.loop import Objective, Schedule, Sweep, run_sweeps
from ..._solvers.tucker_observed import ObservedTucker
from ..._sources.memory.cells import KnownCells
from ..._sources.targets import as_target
from ...losses import Huber
from ..outliers import Fitted, SliceFit, slice_weights, without_spikes
from ..registry import Method


class HuberTuning:
    """Set with `python bench/run.py losses`."""

    sweeps = Schedule(200, 2e-3, first_ratio=0.5, ratios=(0.5, 0.9))
    settled = 0.03  # the threshold has settled when a sweep changes it by less than this fraction
    first_sweeps = 3  # of each fit at a lower rank, while spikes are taken out
    most_rounds = 40  # of such sweeps


class _Data:
    """The job's cells, and least-squares problems on the same cells. Models are in data's units."""

    def __init__(self, job: Job, cells: KnownCells) -> None:
        self.job, self.cells = job, cells
        places = [job.source.slices(m).searchsorted(ids) for m, ids in enumerate(cells.ids or ())]
        self.coords = np.array(places) if places else None

    def modelled(self, model: TuckerFactors) -> Array:
        if self.coords is None:
            return model.block([slice(None)] * model.core.ndim)
        return model.entries(self.coords)

    def weighted(self, weights: Array) -> "_Data":
        """The listed cells as weighted observations, on the source's slices."""
        extents, own = self.job.source.extents, self.cells.listed_alone(weights)
        coords = np.indices(extents) if self.coords is None else self.coords
        ids, other = list(coords.reshape(len(extents), -1)), copy.copy(self)
        values, weights = own.values.ravel(), np.asarray(own.weights).ravel()
        other.cells = replace(own, shape=extents, ids=ids, values=values, weights=weights)
        return other

    def source(self, values: Array) -> Any:
        if self.cells.omits_zeros:  # a zero would be dropped, and might empty a slice
            values = np.where(values == 0, 1e-30 * self.cells.values, values)
        return as_target(self.cells.tensor(values), self.job.processes).source

    def squares(self, job: Job, method: Method, values: Array) -> TuckerFit:
        source = self.source(values)
        fit = method.solve(job.but(source=source, init_parts=None))
        core, factors = fit.model
        model = TuckerFactors(core / np.float64(source.scale), in_dtype(factors, np.float64))
        return fit._replace(model=model)

    def swept(
        self, model: TuckerFactors, values: Array, ridge: float, unit: float = 0.0
    ) -> TuckerFactors:
        """After a sweep of least squares. The ridge is relative to `unit`, or else the norm."""
        source, factors, modes = self.source(values), list(model.factors), self.job.modes
        if self.cells.has_gaps:
            norm = math.sqrt(source.energy) / source.scale
            ridge *= ((unit or norm) / norm) ** (2 - 2 / (len(modes) + 1))
            start = TuckerState(*balanced_model(model.core / norm, factors))
            found = ObservedTucker(source, modes, ridge).sweep(start, Sweep())
            return orthonormalized(found.core * norm, found.factors)
        for mode in modes:
            factors[mode] = qr(source.gram_times(factors, mode))[0]
        return TuckerFactors(source.project(factors) / source.scale, factors)


class ClippedSweeps(Objective[TuckerState]):
    modes = (0,)  # the factors share the clipped data, so one step updates them all

    def __init__(self, data: _Data, loss: Huber, ridge: float, unit: float) -> None:
        self._data, self._loss, self._ridge, self._unit = data, loss, ridge, unit
        self._cells, self._last = data.cells, (np.zeros(0),) * 3
        self._of_zeros = data.cells.total(loss.value(np.zeros(()), data.cells.values))

    def residuals(self, state: TuckerState) -> tuple[Array, ...]:
        """As they are, and clipped."""
        if self._last[0] is not state.core:
            found = self._cells.values - self._data.modelled(state.parts)
            self._last = state.core, found, self._loss.gradient(np.zeros(()), found)
        return self._last[1:]

    def update(self, state: TuckerState, mode: int, sweep: Sweep) -> TuckerState:
        residuals, clipped = self.residuals(state)
        values = self._cells.values - residuals + clipped
        return TuckerState(*self._data.swept(state.parts, values, self._ridge, self._unit))

    def score(self, state: TuckerState) -> Score:
        cells, (residuals, clipped) = self._cells, self.residuals(state)
        # Spikes add much to the loss that no sweep can remove, so `tol` leaves that out.
        scale = cells.total(np.square(clipped)) / 2
        loss = cells.total(clipped * residuals) - scale
        if cells.omits_zeros:
            loss += (
                max(energy(state.core) - cells.total(np.square(cells.values - residuals)), 0) / 2
            )
        if self._ridge:
            core, factors = balanced_model(state.core / self._unit, state.factors)
            size = energy(core) + sum(energy(factor) for _, factor in compressed(factors))
            loss += self._ridge * self._unit**2 * size / 2
        return Score(-loss, scale, loss / self._of_zeros)


def huber(
    job: Job, method: Method, cells: KnownCells, loss: Huber, start: TuckerFactors | None
) -> tuple[TuckerFit, Huber]:
    """The fit, and the loss with its threshold. `start` is on the source's slices."""
    data = _Data(job, cells)
    if loss.mode is None:
        fit, loss = _without_spikes(data, method, loss, start)
    else:
        fit, loss = _without_spoilt_slices(data, method, loss)
    model = TuckerFactors(fit.model.core * job.source.scale, fit.model.factors)
    return fit._replace(model=model, is_projection=False), loss


def _without_spikes(
    data: _Data, method: Method, given: Huber, start: TuckerFactors | None
) -> tuple[TuckerFit, Huber]:
    job, cells, run = data.job, data.cells, data.job.as_start().but(ridge=None)
    ridge = 0.0  # that of least squares. The user's is on the scale of Huber's loss

    def chosen(found: TuckerFit) -> float:
        return found.choice.ridge if found.choice else ridge

    def clipped(modelled: Array) -> tuple[Huber, Array]:
        loss = given.estimated(*cells.sample_beside(modelled))
        return loss, modelled - loss.gradient(cells.values, modelled)

    def fit(values: Array, most: int, start: TuckerFactors | None) -> Fitted[TuckerFactors]:
        if start is None:
            ranks = attainable(mapped_ranks(job.ranks, partial(min, most)), job.source.extents)
            capped = run.but(ranks=ranks, ridge=ridge, init=None)
            model = data.squares(capped.with_sweeps(HuberTuning.first_sweeps), method, values).model
        else:
            model = data.swept(start, values, ridge)
        return Fitted(model, data.modelled(model))

    def weighted_sweep(model: TuckerFactors, weights: Array) -> Fitted[TuckerFactors]:
        model = data.weighted(weights).swept(model, cells.values.ravel(), 0.0)
        return Fitted(model, data.modelled(model))

    if job.has_gaps and (start is None or job.ridge is None):
        with step("working values"):
            values = given.working_values(cells.values)
            if start is not None:
                values = clipped(data.modelled(start))[1]
            ridge = chosen(data.squares(run, method, values))
    if start is None:
        with step("spikes"):
            values = without_spikes(cells, given, max(job.rank_of.values()), fit, weighted_sweep)
            found = data.squares(run, method, values)
        start, ridge = found.model, chosen(found)
    last, asked = math.inf, job.ridge
    with step("parameters of the loss"):
        for _ in range(HuberTuning.most_rounds):
            modelled = data.modelled(start)
            loss, values = clipped(modelled)
            limit, kept = cast(float, loss.threshold), kept_by_clipping(loss, cells, modelled)
            asked = ridge / kept if asked is None else asked  # at first as strong as it was chosen
            ridge = asked * kept
            if loss is given or math.isclose(limit, last, rel_tol=HuberTuning.settled):
                break
            start, last = data.swept(start, values, ridge), limit
            count_work(sweeps=1)
    state = TuckerState(*start)
    unit = math.sqrt(cells.total(np.square(modelled))) or 1.0  # which spikes do not inflate
    swept = run_sweeps(ClippedSweeps(data, loss, ridge, unit), state, HuberTuning.sweeps, job)
    return swept.fit(swept.model.parts, choice=Choice(asked or 0.0, None)), loss


def _without_spoilt_slices(data: _Data, method: Method, loss: Huber) -> tuple[TuckerFit, Huber]:
    """A ridge would shrink the rows of scaled slices, so these fits have none."""
    job, cells = data.job.but(ridge=0.0), data.cells
    mode = check_mode(cast(int, loss.mode), len(cells.shape), job.source.labelling.mode_names)
    slices, side = job.source.slices(mode), cells.shape[mode]

    def fit(values: Array) -> SliceFit:
        model = data.squares(job.as_start(), method, values).model
        rows = model.factors[mode]
        return SliceFit(
            data.modelled(model),
            lambda: with_empty_slices(model.slice_energies(mode), slices, side, 0),
            None if rows is None else with_empty_slices(rows, slices, side, 0),
        )

    with step("weights of the slices"):
        weights, threshold = slice_weights(cells, mode, loss.threshold, fit)
    found = data.squares(job, method, cells.values * cells.spread(mode, np.sqrt(weights)))
    (core, factors), roots = found.model, np.sqrt(weights[slices])
    if (factor := factors[mode]) is None:
        core = core / roots.reshape(-1, *[1] * (core.ndim - mode - 1))
    else:
        factors = [*factors[:mode], factor / roots[:, None], *factors[mode + 1 :]]
    history = [error**2 for error in found.history]
    found = found._replace(model=orthonormalized(core, factors), history=history)
    return found, Huber(threshold, mode=mode)
