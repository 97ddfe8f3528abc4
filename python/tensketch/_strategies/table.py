"""A default method is a table of routes. The first route that suits the data fits it."""

from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

from .._problem.call import Fit
from .._runtime.steps import decline_step, step
from .._solvers.loop import Schedule

J = TypeVar("J")


class Route(NamedTuple, Generic[J]):
    """A start, a solver and a schedule.

    `suits` looks at the data and at what is to be fitted. It never looks at `tol` or `max_sweeps`,
    which change how long a step runs and not which steps run.
    """

    name: str  # of the start, in `report.steps`
    suits: Callable[[J], bool]
    start: Callable[[J], Any]  # None, if it finds the data unsuited after all, goes to the next row
    solver: Callable[[J, Any, Schedule], Fit[Any]]
    schedule: Schedule


def always(job: object) -> bool:
    return True


def follow(table: Sequence[Route[J]], job: J) -> Fit[Any]:
    for route in table:
        if route.suits(job):
            with step(route.name):
                start = [route.start(job)]
                if start[0] is None:
                    decline_step()
            if start[0] is not None:
                # Popped, so that the solver can free a start that is as large as the model.
                return route.solver(job, start.pop(), route.schedule)
    raise AssertionError("the last route of a table suits every job")
