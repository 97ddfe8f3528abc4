"""What Huber's loss and non-negativity change in the task of Tucker."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._base.ranks import core_shape
from .._models.components import under
from .._models.slice_losses import checked
from .._models.tucker.algebra import TuckerFactors, orthonormalized
from .._models.tucker.error import restricted
from .._models.tucker.model import Origin, Tucker, at_true_scale, tucker_of
from .._numerics.linalg import compressed, fibres
from .._numerics.rows import with_empty_slices
from .._problem.call import Call
from .._problem.tucker import Job, TuckerFit
from .._runtime.processes import Processes
from .._sources.adapt import as_held
from .._sources.memory.cells import KnownCells
from .._strategies.registry import Method
from .._strategies.tucker.huber import huber
from .._strategies.tucker.nonnegative import nonnegative
from ..losses import Huber, Loss
from .driver import Outcome
from .fit_tucker import TuckerTask, rounded_error


class HuberTask(TuckerTask):
    divides_rows = False

    def __init__(self, arguments: Mapping[str, Any], init: Any, loss: Loss) -> None:
        if type(loss) is not Huber:
            raise ValueError(
                f"a Tucker model takes the loss 'squares' or 'huber', not {loss.name!r}; use ts.cp"
            )
        super().__init__({**arguments, "loss": loss}, init)
        self._loss = loss

    def prepared(self, x: Any, processes: Processes) -> Any:
        return as_held(x, processes)

    def pose(self, call: Call, method: Method) -> Job:
        if method.name != "auto":
            raise ValueError(f"method {method.name!r} has no Huber loss; use method='auto'")
        if self.arguments["rel_error"] is not None:
            raise ValueError("outliers count in the error, so under Huber's loss give a rank")
        if self.arguments["ridge"] and (self._loss.mode is not None or not call.has_gaps):
            raise ValueError("under Huber's loss, only spikes in an Observed take a ridge")
        return super().pose(call, method)

    def solve(self, job: Job, method: Method) -> TuckerFit:
        cells = checked(KnownCells.of(job.source, job.processes), self._loss)
        init, start = self._init, None
        if init is not None and TuckerFactors(*init).ranks == job.ranks:
            start = orthonormalized(*restricted(init.core.astype(float), init.factors, job.source))
        fit, self._loss = huber(job, method, cells, self._loss, start)
        return fit

    def finish(self, job: Job, fit: TuckerFit) -> Outcome[Tucker]:
        return self._under_loss(super().finish(job, fit))

    def of_zeros(self, job: Job) -> Outcome[Tucker]:
        self._loss = Huber(self._loss.threshold or 1.0, mode=self._loss.mode)
        return self._under_loss(super().of_zeros(job))

    def _under_loss(self, found: Outcome[Tucker]) -> Outcome[Tucker]:
        facts = {**found.facts, "loss": self._loss.name}
        return found._replace(model=under(found.model, self._loss), facts=facts)


class NonnegativeTask(TuckerTask):
    divides_rows = False

    def pose(self, call: Call, method: Method) -> Job:
        if method.name != "auto":
            raise ValueError(
                f"method {method.name!r} cannot honour nonnegative; use method='auto', on data "
                "that can be read more than once"
            )
        if self.arguments["rel_error"] is not None:
            raise ValueError("a non-negative model needs a rank, and takes no rel_error")
        job, init = super().pose(call, method), self._init
        given = None
        if init is not None and not call.source.is_known_zero:
            # A model with signs, or of other ranks, only starts the fit without signs.
            arrays = init.core, *(factor for _, factor in compressed(init.factors))
            is_same = TuckerFactors(*init).ranks == job.ranks
            if is_same and min(array.min() for array in arrays) >= 0:
                given = restricted(init.core * call.source.scale, init.factors, call.source)
        return job.but(init_parts=given)

    def solve(self, job: Job, method: Method) -> TuckerFit:
        return nonnegative(job, method)

    def finish(self, job: Job, fit: TuckerFit) -> Outcome[Tucker]:
        source = job.source
        core, factors = at_true_scale(_in_order(fit.model), source.scale, source.dtype)
        error = rounded_error(TuckerFactors(core, factors), source)
        # Ranks that the non-empty slices could not fill get columns that the core does not use.
        for mode, side in enumerate(core_shape(self._ranks, source.shape)):
            slices, factor = source.slices(mode), factors[mode]
            used = slices if factor is None else np.arange(factor.shape[1])
            core = with_empty_slices(core, used, side, mode)
            if factor is not None:
                whole = np.eye(source.shape[mode], side, dtype=factor.dtype)
                whole[:, used] = with_empty_slices(factor, slices, len(whole), 0)
                factors[mode] = whole
        norm = math.sqrt(source.energy) / source.scale
        origin = Origin(math.sqrt(max(1 - error**2, 0.0)), False, norm, is_nonnegative=True)
        model = tucker_of(TuckerFactors(core, factors), origin)
        return Outcome(model, error, fit.history, fit.converged, self._facts(job, fit.choice))


def _in_order(model: TuckerFactors) -> TuckerFactors:
    """With columns of unit length, from the one whose slice of the core is largest."""
    core, factors = model.core, list[Any](model.factors)
    for mode, factor in compressed(model.factors):
        lengths = np.linalg.norm(factor, axis=0)
        core = core * lengths.reshape(-1, *[1] * (core.ndim - mode - 1))
        factors[mode] = factor / np.where(lengths > 0, lengths, 1)
    for mode, factor in compressed(factors):
        order = np.argsort(-np.square(fibres(core, mode)).sum(axis=0), kind="stable")
        core, factors[mode] = core.take(order, mode), np.ascontiguousarray(factor[:, order])
    return TuckerFactors(core, factors)
