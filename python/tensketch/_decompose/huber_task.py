"""What Huber's loss changes in the task of Tucker."""

from typing import Any

from .._data.lining_up import lined_up
from .._models.components import under
from .._models.slice_losses import checked
from .._models.tucker.algebra import TuckerFactors, orthonormalized
from .._models.tucker.error import restricted
from .._models.tucker.model import Tucker
from .._problem.call import Call
from .._problem.tucker import Job, TuckerFit
from .._runtime.processes import Processes
from .._sources.adapt import as_held
from .._sources.memory.cells import KnownCells
from .._strategies.registry import Method
from .._strategies.tucker.huber import huber
from ..losses import Huber, Loss
from .driver import Outcome
from .fit_tucker import TuckerTask


class HuberTask(TuckerTask):
    divides_rows = False

    def __init__(self, loss: Loss, *arguments: Any) -> None:
        if type(loss) is not Huber:
            raise ValueError(
                f"a Tucker model takes the loss 'squares' or 'huber', not {loss.name!r}; use ts.cp"
            )
        super().__init__(*arguments)
        self._loss, self.arguments = loss, {**self.arguments, "loss": loss}

    def prepared(self, x: Any, processes: Processes) -> Any:
        return as_held(lined_up(x, self._init) if isinstance(self._init, Tucker) else x, processes)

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
