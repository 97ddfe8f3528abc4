"""Saving a long run's state, so that the same call can resume it.

A run is fixed by its seed, so a resumed one enters the same stages in the same order. A stage is a
loop of sweeps or a pass over blocks, and the file holds the last state of each.
"""

import io
import os
import pickle
import time
import zlib
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from .._base.files import Archive, naming_damage, read_archive, write_archive
from .._base.types import Array, Path
from .._base.version import __version__
from .processes import ALONE, Processes

_KIND = "checkpoint"
# Between two writes the run goes on for this many times as long as a write takes.
_WORK_PER_WRITE = 9

# A state is pickled, and these are the only names that reading one may look up.
_NUMPY_NAMES = {"dtype", "ndarray", "_reconstruct", "_frombuffer", "scalar"}
_STATE_CLASSES = {
    "Census",
    "Convergence",
    "Cores",
    "Iterate",
    "Node",
    "Parts",
    "Terms",
    "Totals",
    "Tree",
}


class _StateReader(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        package = module.partition(".")[0]
        if name not in {"numpy": _NUMPY_NAMES, "tensketch": _STATE_CLASSES}.get(package, ()):
            raise ValueError(f"it names {module}.{name}")
        return super().find_class(module, name)


def digest(arrays: Iterable[Array], start: int = 0) -> int:
    for array in arrays:
        start = zlib.crc32(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data, start)
    return start


class Checkpoint:
    """With no path, it does nothing. Only rank 0 touches the file."""

    def __init__(self, path: Path | None = None, ranks: Processes = ALONE) -> None:
        self.is_on, self._path, self._ranks = path is not None, path or "", ranks
        self.settings: dict[str, str] = {}
        self._states: list[bytes | None] = []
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

    def state(self, number: int) -> Any:
        saved = self._states[number] if self.is_on else None
        with naming_damage(self._path):
            return None if saved is None else _StateReader(io.BytesIO(saved)).load()

    def store(self, number: int, state: Any) -> None:
        """The stages that began after this one are now part of its state."""
        started = time.perf_counter()
        self._states[number:] = [pickle.dumps(state, protocol=5)]
        self._position = number + 1
        if self.is_due:
            self.write()
            self._next_write = started + (1 + _WORK_PER_WRITE) * (time.perf_counter() - started)

    @property
    def is_due(self) -> bool:
        return self.is_on and time.perf_counter() >= self._next_write

    def write(self) -> None:
        if self.is_on and self._ranks.number == 0:
            arrays = {
                f"stage_{n}": np.frombuffer(s or b"", np.uint8) for n, s in enumerate(self._states)
            }
            write_archive(self._path, Archive(_KIND, self.settings, arrays))

    def _read(self) -> tuple[dict[str, str], list[bytes | None]]:
        if not os.path.exists(self._path):
            return {}, []
        kind, settings, arrays = read_archive(self._path)
        if kind != _KIND:
            raise ValueError(f"{self._path} holds a {kind}, not a checkpoint; give another path")
        with naming_damage(self._path):
            return settings, [arrays[f"stage_{n}"].tobytes() or None for n in range(len(arrays))]


class Stage:
    """`on_save` drops what a resumed run would not have, so that the two go on alike."""

    def __init__(self, checkpoint: Checkpoint, number: int, on_save: Callable[[], None]) -> None:
        self._checkpoint, self._number, self._on_save = checkpoint, number, on_save

    def resumed(self, *start: Any) -> tuple[Any, ...]:
        """The saved state, or else the one given."""
        if (saved := self._checkpoint.state(self._number)) is None:
            return start
        self._on_save()
        return saved

    def save(self, *state: Any) -> None:
        if self._checkpoint.is_on:
            self._on_save()
            self._checkpoint.store(self._number, state)
