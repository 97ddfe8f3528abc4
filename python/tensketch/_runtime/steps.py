"""What a fit tells of its work: the record of its steps, and a bar or a callback as it runs."""

import functools
import math
import sys
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, ParamSpec, TypeAlias, TypeVar

from .._base.checks import holding
from .._base.pickling import public

P = ParamSpec("P")
T = TypeVar("T")

# The steps of every fit. "start" is left out where a start with a name of its own did the work.
_FRAME = "set-up", "start", "sweeps", "finish"
_QUIET_SECONDS = 1.0  # shorter runs show no bar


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


class _Totals:
    sweeps = passes = 0
    seconds = 0.0


class StepRecord:
    """Work is charged to the innermost open step, or to `outside` if none is open."""

    def __init__(self, outside: str) -> None:
        self.outside, self.is_in_pass = outside, False
        self.declined: set[str] = set()
        self.open: list[str] = []
        self._totals: dict[str, _Totals] = {}
        self._since = time.perf_counter()

    @property
    def name(self) -> str:
        return " / ".join(self.open) or self.outside

    @property
    def current(self) -> _Totals:
        return self._totals.get(name := self.name) or self._totals.setdefault(name, _Totals())

    def begin(self, outside: str) -> None:
        self.charge_time()
        self.outside = outside

    def steps(self) -> tuple[Step, ...]:
        """A step that only opened others, or was declined at once, gives its time to the next."""
        self.charge_time()
        parents = {name.rpartition(" / ")[0] for name in self._totals} | self.declined
        parents |= {"start"} if self._totals.keys() - {*_FRAME} else set()
        steps, carried = [], 0.0
        for name, totals in self._totals.items():
            carried += totals.seconds
            if name not in parents or totals.sweeps or totals.passes:
                steps.append(Step(name, totals.sweeps, totals.passes, carried))
                carried = 0.0
        return tuple(steps)

    def charge_time(self) -> None:
        before, self._since = self._since, time.perf_counter()
        self.current.seconds += self._since - before


_record: ContextVar[StepRecord | None] = ContextVar("steps", default=None)


def recording_steps(outside: str) -> AbstractContextManager[StepRecord]:
    return holding(_record, StepRecord(outside))


class step:  # a class, since a generator would cost a small fit a few per cent
    """Charges the work inside the `with` block to a step of this name."""

    def __init__(self, name: str) -> None:
        self._name, self._record = name, _record.get()

    def __enter__(self) -> None:
        if self._record is not None:
            self._record.charge_time()
            self._record.open.append(self._name)

    def __exit__(self, *_: object) -> None:
        if self._record is not None:
            self._record.charge_time()
            self._record.open.pop()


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


@public
@dataclass(frozen=True)
class Progress:
    """What a `progress` callback receives after each step.

    Args:
        stage: "start" while the method looks for a starting point, and "sweep" after that. A method
            with no sweeps reports each "mode" that it finishes, each "block" that it reads, or each
            thousand "trials", and a study each "fit".
        sweep: The number of the step within its stage, from 1.
        error: The relative error so far, or NaN if that is not known. In the start it may be that
            of a wider model, or of a part.
        seconds: The time since the call began.

    Example:
        >>> steps, x = [], np.random.default_rng(0).random((5, 6, 7))
        >>> model = ts.tucker(x, 2, method="hooi", max_sweeps=3, tol=0, progress=steps.append)
        >>> [step.sweep for step in steps if step.stage == "sweep"]
        [1, 2, 3]
    """

    stage: str
    sweep: int
    error: float
    seconds: float


ProgressOption: TypeAlias = bool | Callable[[Progress], object] | None


class Monitor:
    """Times a run, and passes its progress on."""

    def __init__(self, progress: ProgressOption = False) -> None:
        if not (progress is None or isinstance(progress, bool) or callable(progress)):
            raise TypeError(f"progress must be True, False, None or a function, not {progress!r}")
        self._progress = progress
        self._started = time.perf_counter()
        self._counts: dict[str, int] = {}
        self._bar: Any = None
        # The last errors of the runs that reached their limit of sweeps far from settled. Of
        # several runs, only the one that is kept deserves a warning.
        self.unsettled: set[float] = set()

    def __enter__(self) -> "Monitor":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    def sweep_done(self, stage: str, error: float, left: int | None) -> None:
        """`left` is how many more steps of this stage there may be."""
        self._counts[stage] = self._counts.get(stage, 0) + 1
        if callable(self._progress):
            self._progress(Progress(stage, self._counts[stage], error, self.seconds))
        elif self._progress or (self._progress is None and self._is_watched()):
            self._draw(stage, error, left)

    def block_done(self) -> None:
        self.sweep_done("block", math.nan, None)

    def as_start(self) -> "Monitor":
        """A monitor for a run that only finds this one's start."""
        return _StartMonitor(self)

    def _is_watched(self) -> bool:
        return self.seconds > _QUIET_SECONDS and sys.stderr is not None and sys.stderr.isatty()

    def _draw(self, stage: str, error: float, left: int | None) -> None:
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(total=1, bar_format="{desc}", leave=False, file=sys.stderr)
        count, known = self._counts[stage], "" if math.isnan(error) else f", error {error:.6g}"
        self._bar.n, self._bar.total = count, count + (left or 0)
        self._bar.bar_format = "{desc}" if left is None else "{desc} |{bar}| {n} of at most {total}"
        self._bar.set_description_str(f"{stage} {count}{known}, {self.seconds:.1f} s")


class _StartMonitor(Monitor):
    def __init__(self, whole: Monitor) -> None:
        super().__init__()
        self._whole = whole

    def sweep_done(self, stage: str, error: float, left: int | None) -> None:
        self._whole.sweep_done("block" if stage == "block" else "start", error, left)
