"""What non-negativity changes in the task of Tucker."""

import dataclasses
import math
from typing import Any

import numpy as np

from .._base.ranks import core_shape
from .._models.tucker.algebra import TuckerFactors
from .._models.tucker.error import relative_error, restricted
from .._models.tucker.model import Origin, Tucker, at_true_scale, tucker_of
from .._numerics.linalg import compressed, fibres
from .._numerics.rows import with_empty_slices
from .._problem.call import Call
from .._problem.tucker import Job, TuckerFit
from .._sources.memory.observed import Observations
from .._sources.memory.observed_rows import tucker_error
from .._strategies.registry import Method
from .._strategies.tucker.nonnegative import nonnegative
from .driver import Outcome
from .fit_tucker import TuckerTask, as_rounded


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
        return dataclasses.replace(job, init_parts=given)

    def solve(self, job: Job, method: Method) -> TuckerFit:
        return nonnegative(job, method)

    def finish(self, job: Job, fit: TuckerFit) -> Outcome[Tucker]:
        source = job.source
        core, factors = at_true_scale(_in_order(fit.model), source.scale, source.dtype)
        rounded = as_rounded(TuckerFactors(core, factors), source)
        if isinstance(source, Observations):
            error = tucker_error(source, *rounded)
        else:
            error = relative_error(source, rounded)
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
