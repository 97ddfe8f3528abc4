"""The record of what a fit did: its steps, with the sweeps, the passes and the time of each."""

import functools
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import ParamSpec, TypeVar

from .._base.pickling import public

P = ParamSpec("P")
T = TypeVar("T")

# The steps of every fit. "start" is left out where a start with a name of its own did the work.
_FRAME = "set-up", "start", "sweeps", "finish"


@public
@dataclass(frozen=True)
class Step:
    """One part of a fit, as `model.report.steps` lists them.

    A step that ran several times, as it does with restarts, is listed once with its totals.

    Attributes:
        name: What ran. "a / b" is the step b within the step a, whose own figures leave b out.
        sweeps: Updates of every mode, those of trials that were given up included.
        passes: Readings of the data, or of the sample, core or heavy part that the step works on.
        seconds: The time that it took.

    Example:
        >>> model = ts.cp(ts.datasets.flights(), 2, method="als", max_sweeps=3, tol=0)
        >>> [(step.name, step.sweeps) for step in model.report.steps]
        [('set-up', 0), ('start', 0), ('sweeps', 3), ('finish', 0)]
    """

    name: str
    sweeps: int
    passes: int
    seconds: float


@dataclass
class _Totals:
    sweeps: int = 0
    passes: int = 0
    seconds: float = 0.0


class StepRecord:
    """Work is charged to the innermost open step, or to `outside` if none is open."""

    def __init__(self, outside: str) -> None:
        self.outside, self.is_in_pass = outside, False
        self.declined: set[str] = set()
        self._open: list[str] = []
        self._totals: dict[str, _Totals] = {}
        self._since = time.perf_counter()

    @property
    def name(self) -> str:
        return " / ".join(self._open) or self.outside

    @property
    def current(self) -> _Totals:
        return self._totals.get(name := self.name) or self._totals.setdefault(name, _Totals())

    def begin(self, outside: str) -> None:
        self._charge_time()
        self.outside = outside

    def enter(self, name: str) -> None:
        self._charge_time()
        self._open.append(name)

    def leave(self) -> None:
        self._charge_time()
        self._open.pop()

    def steps(self) -> tuple[Step, ...]:
        """A step that only opened others, or was declined at once, gives its time to the next."""
        self._charge_time()
        parents = {name.rpartition(" / ")[0] for name in self._totals} | self.declined
        parents |= {"start"} if self._totals.keys() - {*_FRAME} else set()
        steps, carried = [], 0.0
        for name, totals in self._totals.items():
            carried += totals.seconds
            if name not in parents or totals.sweeps or totals.passes:
                steps.append(Step(name, totals.sweeps, totals.passes, carried))
                carried = 0.0
        return tuple(steps)

    def _charge_time(self) -> None:
        before, self._since = self._since, time.perf_counter()
        self.current.seconds += self._since - before


_record: ContextVar[StepRecord | None] = ContextVar("steps", default=None)


@contextmanager
def recording_steps(outside: str) -> Iterator[StepRecord]:
    record = StepRecord(outside)
    token = _record.set(record)
    try:
        yield record
    finally:
        _record.reset(token)


class step:  # a class, since a generator would cost a small fit a few per cent
    """Charges the work inside the `with` block to a step of this name."""

    def __init__(self, name: str) -> None:
        self._name, self._record = name, _record.get()

    def __enter__(self) -> None:
        if self._record is not None:
            self._record.enter(self._name)

    def __exit__(self, *_: object) -> None:
        if self._record is not None:
            self._record.leave()


def continue_step(name: str) -> None:
    """What is done outside any step from now on belongs to this one, if none is open."""
    if (record := _record.get()) is not None and record.name == record.outside:
        record.begin(name)


def decline_step() -> None:
    """The open step has found that it does not suit the data."""
    if (record := _record.get()) is not None:
        record.declined.add(record.name)


def count_work(sweeps: int = 0, passes: int = 0) -> None:
    """For sweeps and passes that run in the core, out of sight of the loop and of `one_pass`."""
    if (record := _record.get()) is not None:
        totals = record.current
        totals.sweeps += sweeps
        totals.passes += 0 if record.is_in_pass else passes


def one_pass(read: Callable[P, T]) -> Callable[P, T]:
    """Marks a function that reads all of a source's data once. Calls within it count no more."""
    return _counted(read, 1)


def no_pass(work: Callable[P, T]) -> Callable[P, T]:
    """Marks a function whose sources hold blocks or intermediate arrays, and not the data."""
    return _counted(work, 0)


def _counted(read: Callable[P, T], passes: int) -> Callable[P, T]:
    @functools.wraps(read)
    def counted(*arguments: P.args, **keywords: P.kwargs) -> T:
        if (record := _record.get()) is None or record.is_in_pass:
            return read(*arguments, **keywords)
        record.current.passes += passes
        record.is_in_pass = True
        try:
            return read(*arguments, **keywords)
        finally:
            record.is_in_pass = False

    return counted
