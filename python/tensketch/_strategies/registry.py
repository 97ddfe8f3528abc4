"""The tables of each model's methods, and of its default's routes."""

import importlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

from .._base.checks import check_choice
from .._data.observed import NEEDS_EVERY_CELL
from .._problem.call import Fit
from .._runtime.steps import continue_step, decline_step, step
from .._solvers.loop import Schedule
from .._sources.memory.observed import Observations
from .._sources.protocol import Input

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
    """The first route that suits the data fits it."""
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


class Entry(NamedTuple):
    """A method's code and options are named, not imported, so that only those in use are loaded."""

    solver: str  # a module, named relative to the registry's package, and a function in it
    options: str | None  # a class in `methods`
    iterates: bool = True  # whether it can continue from `init`
    reads_once: bool = False  # unless its options ask for more
    takes_rel_error: bool = True
    divides_rows: bool = False  # whether its tall algebra all goes through `Rows`
    with_gaps: str | None = None  # the solver for an Observed, if the method has one

    @property
    def options_class(self) -> type:
        if self.options is None:
            return type(None)
        return getattr(importlib.import_module("..methods", __package__), self.options)


class Method(NamedTuple):
    name: str
    options: Any
    entry: Entry
    solver: Callable[[Any, Any], Any]

    def solve(self, job: Any) -> Any:
        return self.solver(job, self.options)


class Registry(NamedTuple):
    package: str
    entries: Mapping[str, Entry]
    read_once: str  # what "auto" means on a stream that can be read only once

    def resolve(self, method: object) -> Method:
        if method is not None and not isinstance(method, str):
            for name, entry in self.entries.items():
                if type(method) is entry.options_class:
                    return self._loaded(name, method)
        name = check_choice(method, "method", self.entries)
        return self._loaded(name, self.entries[name].options_class())

    def _loaded(self, name: str, options: object, path: str | None = None) -> Method:
        solver = later(self.package, path or self.entries[name].solver)
        return Method(name, options, self.entries[name], solver)

    def _for_gaps(self, method: Method, own: Mapping[str, Any]) -> Method:
        if not any(entry.with_gaps for entry in self.entries.values()):
            raise TypeError(NEEDS_EVERY_CELL)
        if method.entry.with_gaps is None:
            raise ValueError(
                f"method {method.name!r} needs every cell, but an Observed has gaps; "
                "use method='auto'"
            )
        if own.get("rel_error") is not None:
            raise ValueError(
                "rel_error cannot choose the rank of data with gaps, since a high one fits any "
                "observations; give a rank, or let ts.complete choose on held-out entries"
            )
        return self._loaded(method.name, method.options, method.entry.with_gaps)

    def suited(
        self, method: Method, source: Input, has_init: bool, is_mpi: bool, own: Mapping[str, Any]
    ) -> Method:
        """The method, or the one that "auto" means here. Nothing is read before a refusal."""
        if isinstance(source, Observations):
            return self._for_gaps(method, own)
        if method.name == "auto" and not source.can_reread:
            method = self.resolve(self.read_once)
        name, options, entry, _ = method
        extra = [n for n in ("exact_sweeps", "fresh_sketches") if getattr(options, n, 0)]
        extra += ["restarts"] * bool(own.get("restarts"))
        if not source.can_reread and (extra or not entry.reads_once):
            raise ValueError(
                f"method {name!r}{' with ' + extra[0] if extra else ''} needs several passes, but "
                "this stream can be read only once; give Stream a function that returns the "
                f"blocks, or use method={self.read_once!r}"
            )
        if is_mpi and getattr(options, "seconds", False):
            raise ValueError(
                f"method {name!r} cannot be distributed: its ranks' clocks differ; "
                "use method='auto'"
            )
        has_goal = own.get("rel_error") is not None
        if has_goal and not entry.takes_rel_error:
            raise ValueError(f"method {name!r} needs a rank, and takes no rel_error")
        if has_init and not entry.iterates:
            raise ValueError(f"method {name!r} does not iterate, so it takes no init")
        if (
            source.cost.recomputes_data
            and entry.reads_once
            and not (extra or has_goal or name == "via-tucker")
        ):
            source.can_reread = False  # chunks may be costly to compute, so the error is estimated
        return method
