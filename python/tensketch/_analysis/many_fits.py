"""Running a study's fits: side by side on the cores and the processes, and resumably."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

from .._runtime.checkpoint import Checkpoint
from .._runtime.processes import Processes
from .._runtime.progress import Monitor
from .._runtime.threads import run_parallel, thread_count, using_threads

# What a task found, as numbers, texts and arrays in plain containers, with its "error".
Outcome = dict[str, Any]

# The workers wait for each other after this many tasks each, to share and save what they found.
_TASKS_PER_ROUND = 8


class Ledger:
    """The outcomes so far, by the names of their tasks. Every process has them all."""

    def __init__(
        self, checkpoint: Checkpoint, processes: Processes, monitor: Monitor, is_small: bool
    ) -> None:
        self._checkpoint, self._processes, self._monitor = checkpoint, processes, monitor
        self._is_small, self._stage, self._lock = is_small, checkpoint.stage(), threading.Lock()
        self.outcomes: dict[str, Outcome]
        (self.outcomes,) = self._stage.resumed({})
        self.left = 0  # how many fits there are still to make, for the progress bar

    @property
    def round_size(self) -> int:
        workers = self._processes.count * (thread_count() if self._is_small else 1)
        return 1 if workers == 1 else _TASKS_PER_ROUND * workers

    def run(self, names: Sequence[str], task: Callable[[str], Outcome]) -> None:
        """Do those that are not done yet."""
        waiting = [name for name in names if name not in self.outcomes]
        for start in range(0, len(waiting), self.round_size):
            self._round(waiting[start : start + self.round_size], task)
            if self._checkpoint.is_due:
                self._stage.save(self.outcomes)

    def close(self) -> None:
        """Save all that is done. It needs no other process, so it may follow an error."""
        self._stage.save(self.outcomes)
        self._stage.flush()

    def _round(self, names: Sequence[str], task: Callable[[str], Outcome]) -> None:
        processes = self._processes
        mine = names[processes.number :: processes.count]

        def run(number: int) -> None:
            # A small fit always has one thread, so that its result is the same with any number.
            with using_threads(1 if self._is_small else None):
                outcome = task(mine[number])
            with self._lock:
                self._record(mine[number], outcome)

        run_parallel(run, len(mine), 1 if self._is_small else len(mine) + 1)
        for theirs in processes.gather({name: self.outcomes[name] for name in mine}):
            for name in theirs.keys() - self.outcomes.keys():
                self._record(name, theirs[name])

    def _record(self, name: str, outcome: Outcome) -> None:
        self.outcomes[name] = outcome
        if "error" in outcome:
            self.left -= 1
            self._monitor.sweep_done("fit", outcome["error"], self.left)
