"""Progress of a long run: a bar on a terminal, or a callback."""

import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

# Shorter runs show no bar.
_QUIET_SECONDS = 1.0


@dataclass(frozen=True)
class Progress:
    """What a `progress` callback receives after each sweep.

    `stage` is "start" while the method looks for a starting point, and "sweep" after that. `sweep`
    counts from 1 within the stage. `error` is the relative error so far; in the start it may be
    that of a wider model, or of part of the data.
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

    def __enter__(self) -> "Monitor":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    def sweep_done(self, stage: str, error: float, left: int) -> None:
        """`left` is how many more sweeps of this stage there may be."""
        self._counts[stage] = self._counts.get(stage, 0) + 1
        if callable(self._progress):
            self._progress(Progress(stage, self._counts[stage], error, self.seconds))
        elif self._progress or (self._progress is None and self._is_watched()):
            self._draw(stage, error, left)

    def _is_watched(self) -> bool:
        return self.seconds > _QUIET_SECONDS and sys.stderr is not None and sys.stderr.isatty()

    def _draw(self, stage: str, error: float, left: int) -> None:
        if self._bar is None:
            from tqdm import tqdm

            layout = "{desc} |{bar}| {n} of at most {total} sweeps"
            self._bar = tqdm(total=1, bar_format=layout, leave=False, file=sys.stderr)
        self._bar.n = self._counts[stage]
        self._bar.total = self._bar.n + left
        self._bar.set_description_str(f"{stage}: error {error:.6g} after {self.seconds:.1f} s")
