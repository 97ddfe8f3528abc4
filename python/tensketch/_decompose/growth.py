"""Meeting `rel_error`: double the ranks until it is met, then cut back to the lowest that do."""

import dataclasses
import math
from abc import abstractmethod
from typing import Any, TypeVar

from .._base.memory import fits, format_bytes
from .._base.types import Shape
from .._models.error import ERROR_FLOOR
from .._models.report import warn_if_missed
from .._problem import tree, tucker
from .._problem.call import Fit
from .._sources.protocol import Input
from .._strategies.registry import Method
from .driver import M, Task

J = TypeVar("J", bound=tucker.Job | tree.Job)

# A model may grow to this many numbers, however few the data has.
_SMALL_MODEL = 1 << 24


class GrowingTask(Task[J, M]):
    """A model whose ranks can be chosen to meet an error."""

    _obstacle: str | None = None  # why the ranks stopped growing too soon

    @abstractmethod
    def trimmed(self, job: J, fit: Fit[Any], rel_error: float) -> tuple[Fit[Any], float]:
        """The least of the fit that meets `rel_error`, and an error that says if it does."""

    @abstractmethod
    def widened(self, job: J, fit: Fit[Any], error: float) -> J:
        """The job at about twice the ranks, as far as the data allows."""

    @abstractmethod
    def sizes(self, job: J) -> tuple[int, int]:
        """The numbers in the job's model, and the bytes that fitting it takes."""

    def solve(self, job: J, method: Method) -> Fit[Any]:
        if (target := job.rel_error) is None:
            return method.solve(job)
        history = list[float]()
        while True:
            fit = method.solve(job)
            history += fit.history
            if job.source.energy == 0 or fit.is_trimmed:
                return fit
            cut, error = self.trimmed(job, fit, target)
            if error <= target:
                return cut._replace(history=history, converged=True)
            wider = self.widened(job, fit, error)
            grows = wider.ranks != job.ranks
            self._obstacle = _obstacle(job.source, grows, *self.sizes(wider), error, fit.remedy)
            if self._obstacle:
                return cut._replace(history=history, converged=False)
            job = dataclasses.replace(wider, random=job.random.named("wider"))

    def meets_goal(self, job: J, error: float, rank: Shape) -> bool:
        """Whether the finished model meets `rel_error`. If not, a warning says why."""
        if job.rel_error is None:
            return True
        rounding = f"what remains is the rounding error of {job.source.dtype}"
        warn_if_missed(job.rel_error, error, rank, self._obstacle or rounding)
        return error <= job.rel_error


def _obstacle(
    source: Input, can_double: bool, numbers: int, size: int, error: float, remedy: str | None
) -> str | None:
    """`numbers` and `size` are those of a model of twice the rank, and of the work on it."""
    if not source.can_reread:
        return f"the stream can be read only once, so the rank cannot grow; {remedy}"
    if error == ERROR_FLOOR:
        return f"on large sparse data an error under {ERROR_FLOOR:g} cannot be measured"
    if not can_double or error < 1e-14:
        if remedy is not None and error > 1e-12:
            return f"the sketch is too small; {remedy}"
        return "what remains is rounding error"
    if min(numbers, math.prod(source.extents)) > max(source.cost.numbers, _SMALL_MODEL):
        return (
            "the data is far from low rank, and a model of twice the rank would be larger than the "
            "data itself; to go on anyway, give a higher rank="
        )
    if not fits(size):
        return f"a model of twice the rank needs {format_bytes(size)}, more than is available"
    return None
