"""Progress of a long run: a bar on a terminal, or a callback."""

import math
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

from .._base.pickling import public

# Shorter runs show no bar.
_QUIET_SECONDS = 1.0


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
