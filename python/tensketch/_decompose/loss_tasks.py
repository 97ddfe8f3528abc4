"""What other losses than squares add to the task of CP."""

import math
from typing import Any, cast

import numpy as np

from .._models.cp.algebra import Kruskal
from .._models.cp.model import CP, cp_of
from .._models.likelihood import RowPrior
from .._models.report import warn_of_impossible_counts
from .._models.slice_losses import checked, linked_error
from .._problem.call import Call
from .._problem.counts import CountJob, count_term
from .._problem.cp import CpFit, Job
from .._problem.entry_losses import LossJob, Settlement
from .._runtime.processes import Processes
from .._runtime.threads import thread_count
from .._solvers.em import spare_terms
from .._sources.adapt import as_held
from .._sources.distributed.division import local_extents
from .._sources.memory.cells import KnownCells
from .._sources.memory.counts import SupportsEntries, counts_of
from .._strategies.registry import Method
from ..losses._loss import has_link, is_built_in
from .driver import Outcome
from .fit_cp import NewtonTask, error_of, expanded, oriented


class PoissonTask(NewtonTask):
    """The Poisson loss with no other constraints, which EM fits."""

    divides_rows = True

    def pose(self, call: Call, method: Method) -> CountJob:
        job = super().pose(call, method)
        if any(job.regularizers.l1):
            raise ValueError(
                "l1 is a penalty for loss='squares'; the Poisson loss takes only ridge"
            )
        # Rates go down to about the inverse of the number of cells.
        if sum(math.log10(max(extent, 1)) for extent in call.source.extents) > 250:
            raise ValueError(
                "the non-empty slices span more than 1e+250 cells, whose rates are too small for "
                "float64; use fewer modes"
            )
        counts = counts_of(cast(SupportsEntries, call.source), call.processes)
        return CountJob(**vars(job), counts=counts)

    def _working_bytes(self, call: Call, rank: int) -> int:
        shape, width = call.source.shape, rank + spare_terms(rank)  # only small factors get more
        size = 8 * rank * sum(shape) + 8 * width**2 * (3 * len(shape) + 4)
        copies = 6 + min(thread_count(), 4)
        return size + 8 * (width + 8) * sum(local_extents(call.source)) * copies

    def _measured(self, job: Job, fit: CpFit) -> tuple[float, dict[str, Any]]:
        counts, (weights, factors) = cast(CountJob, job).counts, fit.model
        if counts.total == 0:
            return 0.0, {"log_likelihood": 0.0}
        shortest = int(np.argmin(counts.extents))
        (shares,), sums = counts.responsibilities(weights, factors, [shortest])
        error, rates = math.sqrt(sums.squares / counts.energy), sums.rates
        if not job.has_gaps:
            error = error_of(fit.model, job, sums.inner)
            columns = [counts.rows(mode).column_sums(f) for mode, f in enumerate(factors)]
            for mode, rows in job.outside.items():
                columns[mode] += rows.sum(axis=0)
            rates = float(weights @ math.prod(columns))
        if counts.rows(shortest).column_sums(shares).sum() > (1 - 1e-11) * counts.total:
            return error, {"log_likelihood": counts.unscaled(sums.logs - rates)}
        warn_of_impossible_counts()
        return error, {"log_likelihood": -math.inf}

    def _model(self, job: Job, whole: Kruskal, fit: CpFit) -> CP:
        counts, prior = cast(CountJob, job).counts, None
        if job.regularizers.ridge and counts.total:
            term = count_term(counts, job.regularizers.ridge)
            events = [term.events(job.rank, mode) / counts.scale for mode in term.modes]
            prior = RowPrior(term.exposure, events)
        return cp_of(whole, True, loss=self._loss, prior=prior)


class LossTask(NewtonTask):
    """A loss that visits every known cell."""

    def prepared(self, x: Any, processes: Processes) -> Any:
        return as_held(x, processes)

    def pose(self, call: Call, method: Method) -> LossJob:
        job, loss = super().pose(call, method), self._loss
        cells = checked(KnownCells.of(call.source, call.processes), loss)
        if has_link(loss) and not cells.energy:
            raise ValueError(f"the data is all zeros, to which {loss.name!r} has no finite fit")
        given = self._init and oriented(self._init, job.rank, job.regularizers).cast(np.float64)
        self._settled = Settlement(loss.estimated(*np.zeros((3, 1))))
        return LossJob(**vars(job), cells=cells, given=given, settled=self._settled)

    def finish(self, job: Job, fit: CpFit) -> Outcome[CP]:
        self._loss = self._settled.loss
        return super().finish(job, fit)

    def received(self, model: CP) -> CP:
        return model if is_built_in(self._loss) else model.with_loss(self._loss)

    def _measured(self, job: Job, fit: CpFit) -> tuple[float, dict[str, Any]]:
        if not has_link(self._loss):
            return super()._measured(job, fit)
        whole = expanded(fit.model, job.source, {**job.fixed, **fit.whole_factors})
        cells = cast(LossJob, job).cells
        return linked_error(cells, whole.cast(np.float64), self._settled.loss), {}

    def _penalties(self, job: Job, whole: Kruskal, fit: CpFit) -> Any:
        if (term := self._settled.term) is None:
            return None
        norm, unit = math.sqrt(term.cells.energy), term.cells.energy * term.curvature
        return job.regularizers.for_transform(*whole.cast(np.float64), norm, unit)
