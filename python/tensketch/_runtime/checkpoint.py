"""Saving a long run's state, so that the same call can resume it.

A run is fixed by its seed, so a resumed one enters the same stages in the same order. A stage is a
loop of sweeps or a pass over blocks, and the file holds the last state of each, as JSON and named
arrays.
"""

import os
import time
import zlib
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from .._base.files import Archive, naming_damage, read_archive, write_archive
from .._base.types import Array, Path
from .._base.version import __version__
from .processes import ALONE, Processes
from .states import Flat, States

_KIND = "checkpoint"
_STAGES = "stages"
# Between two writes the run goes on for this many times as long as a write takes.
_WORK_PER_WRITE = 9


def digest(arrays: Iterable[Array], start: int = 0) -> int:
    for array in arrays:
        start = zlib.crc32(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data, start)
    return start


class Checkpoint:
    """With no path, it does nothing. Only rank 0 touches the file."""

    def __init__(self, path: Path | None = None, ranks: Processes = ALONE) -> None:
        self.is_on, self._path, self._ranks = path is not None, path or "", ranks
        self.settings: dict[str, str] = {}
        self._states: list[Flat | None] = []
        self._position, self._next_write = 0, 0.0
        if self.is_on:
            self.settings, self._states = ranks.broadcast(
                self._read() if ranks.number == 0 else ({}, [])
            )

    def claim(self, settings: Mapping[str, str]) -> None:
        """Refuse a file from another run. A new one is written at once, to show that it can be."""
        mine = {"the version of tensketch": __version__, **settings}
        for name, theirs in self.settings.items():
            if mine.get(name) != theirs:
                self.refuse(f"{name} is {theirs} there, but {mine.get(name)} here")
        self.settings = mine
        self.write()
        self._next_write = 0.0

    def refuse(self, reason: str) -> None:
        raise ValueError(
            f"the checkpoint {self._path} is of another run: {reason}; "
            "delete it, or give another path"
        )

    def stage(self, on_save: Callable[[], None] = lambda: None) -> "Stage":
        self._position += self.is_on
        self._states += [None] * (self._position - len(self._states))
        return Stage(self, self._position - 1, on_save)

    def state(self, number: int, states: States) -> Any:
        saved = self._states[number]
        with naming_damage(self._path):
            return None if saved is None else states.rebuilt(saved)

    def store(self, number: int, state: Any, states: States) -> None:
        """The stages that began after this one are now part of its state."""
        started = time.perf_counter()
        self._states[number:] = [states.flattened(state, f"stage_{number}")]
        self._position = number + 1
        if self.is_due:
            self.write()
            self._next_write = started + (1 + _WORK_PER_WRITE) * (time.perf_counter() - started)

    @property
    def is_due(self) -> bool:
        return self.is_on and time.perf_counter() >= self._next_write

    def write(self) -> None:
        if self.is_on and self._ranks.number == 0:
            saved = [state for state in self._states if state is not None]
            arrays = {name: array for state in saved for name, array in state.arrays.items()}
            stages = [None if state is None else state.description for state in self._states]
            settings = {**self.settings, _STAGES: stages}
            write_archive(self._path, Archive(_KIND, settings, arrays))

    def _read(self) -> tuple[dict[str, str], list[Flat | None]]:
        if not os.path.exists(self._path):
            return {}, []
        kind, settings, arrays = read_archive(self._path)
        if kind != _KIND:
            raise ValueError(f"{self._path} holds a {kind}, not a checkpoint; give another path")
        with naming_damage(self._path):
            # A file of another version may have no stages, and `claim` refuses it by name.
            return settings, [
                None if description is None else Flat(description, _of_stage(arrays, number))
                for number, description in enumerate(settings.pop(_STAGES, []))
            ]


def _of_stage(arrays: Mapping[str, Array], number: int) -> dict[str, Array]:
    return {name: a for name, a in arrays.items() if name.startswith(f"stage_{number}.")}


class Stage:
    """`on_save` drops what a resumed run would not have, so that the two go on alike."""

    def __init__(self, checkpoint: Checkpoint, number: int, on_save: Callable[[], None]) -> None:
        self._checkpoint, self._number, self._on_save = checkpoint, number, on_save
        self._states = States(())

    def resumed(self, *start: Any) -> tuple[Any, ...]:
        """The saved state, or else the one given. Later states may use only its classes."""
        if not self._checkpoint.is_on:
            return start
        self._states = States(start)
        if (saved := self._checkpoint.state(self._number, self._states)) is None:
            return start
        self._on_save()
        return saved

    def save(self, *state: Any) -> None:
        if self._checkpoint.is_on:
            self._on_save()
            self._checkpoint.store(self._number, state, self._states)

    def flush(self) -> None:
        """Write the last saved state now."""
        self._checkpoint.write()
