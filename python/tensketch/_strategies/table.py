"""A default method is a table of routes. The first route that suits the data fits it."""

import importlib
from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

from .._problem.call import Fit
from .._runtime.steps import continue_step, decline_step, step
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


def later(package: str, path: str) -> Callable[..., Any]:
    """The function "module.name" of a package, which is imported only if a fit calls it."""
    module, name = path.rsplit(".", 1)
    return lambda *given: getattr(importlib.import_module(f".{module}", package), name)(*given)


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
                continue_step(route.name)  # for what a solver does before its first sweep
                # Popped, so that the solver can free a start that is as large as the model.
                return route.solver(job, start.pop(), route.schedule)
    raise AssertionError("the last route of a table suits every job")
