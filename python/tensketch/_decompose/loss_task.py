"""What a loss that visits every known cell adds to the task of CP."""

import math
from typing import Any, cast

import numpy as np

from .._data.lining_up import lined_up
from .._models.cp.algebra import Kruskal
from .._models.cp.model import CP, cp_of
from .._models.slice_losses import checked, linked_error
from .._problem.call import Call
from .._problem.cp import CpFit, Job
from .._problem.entry_losses import LossJob, Settlement
from .._runtime.processes import Processes
from .._sources.adapt import as_held
from .._sources.memory.cells import KnownCells
from .._strategies.registry import Method
from ..losses._loss import has_link, is_built_in
from .cp_tasks import NewtonTask
from .given import expanded, oriented


class LossTask(NewtonTask):
    def prepared(self, x: Any, processes: Processes) -> Any:
        return as_held(lined_up(x, self._init) if isinstance(self._init, CP) else x, processes)

    def pose(self, call: Call, method: Method) -> LossJob:
        job, loss = super().pose(call, method), self._loss
        cells = checked(KnownCells.of(call.source, call.processes), loss)
        if has_link(loss) and not cells.energy:
            raise ValueError(f"the data is all zeros, to which {loss.name!r} has no finite fit")
        given = self._init and oriented(self._init, job.rank, job.regularizers).cast(np.float64)
        self._settled = Settlement(loss.estimated(*np.zeros((3, 1))))
        return LossJob(**vars(job), cells=cells, given=given, settled=self._settled)

    def received(self, model: CP) -> CP:
        return model if is_built_in(self._loss) else model.with_loss(self._settled.loss)

    def _measured(self, job: Job, fit: CpFit) -> tuple[float, dict[str, Any]]:
        if not has_link(self._loss):
            return super()._measured(job, fit)
        whole = expanded(fit.model, job.source, {**job.fixed, **fit.whole_factors})
        return linked_error(
            cast(LossJob, job).cells, whole.cast(np.float64), self._settled.loss
        ), {}

    def _model(self, job: Job, whole: Kruskal, fit: CpFit) -> CP:
        regularizers, term, penalties = job.regularizers, self._settled.term, None
        differ = regularizers.has_penalty or len(set(regularizers.nonnegative)) > 1
        if differ and term is not None and job.processes.number == 0:
            norm, unit = math.sqrt(term.cells.energy), term.cells.energy * term.curvature
            terms = whole.cast(np.float64)
            penalties = regularizers.for_transform(*terms, norm, unit)
        return cp_of(whole, all(regularizers.nonnegative), penalties, self._settled.loss)
