"""Saving a long run's state, so that the same call can resume it.

A run is fixed by its seed, so a resumed one enters the same stages in the same order. A stage is a
loop of sweeps or a pass over blocks, and the file holds the last state of each, as JSON and named
arrays, which are read back without running any code. Factors are saved whole, so a run may resume
on another number of ranks. The stages of its starts depend on that number, and are then run afresh.
"""

import os
import time
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._base.files import Archive, naming_damage, read_archive, write_archive
from .._base.types import Array, Path
from .._base.version import __version__
from .processes import ALONE, Processes
from .random import scrambled

_PLAIN = (type(None), bool, int, float, str)
_SEQUENCES: dict[str, type] = {"list": list, "tuple": tuple, "set": set}
_KIND = "checkpoint"
_STAGES, _STARTS = "stages", "starts"
# Between two writes the run goes on for this many times as long as a write takes.
_WORK_PER_WRITE = 9
_ENTRIES_AT_ONCE = 1 << 16  # how many entries a fingerprint hashes at a time


def digest(arrays: Iterable[Array], start: int = 0) -> int:
    for array in arrays:
        start = zlib.crc32(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data, start)
    return start


def entry_hashes(slices: Sequence[Array], ids: Sequence[Array], values: Array) -> Iterator[Array]:
    """64 bits from each entry's coordinate and value, some entries at a time."""
    keys = [scrambled(scrambled(s.astype(np.uint64)) + np.uint64(m)) for m, s in enumerate(slices)]
    for start in range(0, len(values), _ENTRIES_AT_ONCE):
        part = slice(start, start + _ENTRIES_AT_ONCE)
        words = scrambled(values[part].astype(np.float64).view(np.uint64))
        for key, column in zip(keys, ids, strict=True):
            words += key.take(column[part])
        yield scrambled(words)


def entries_fingerprint(
    slices: Sequence[Array], ids: Sequence[Array], values: Array, processes: Processes = ALONE
) -> str:
    """A sum over the entries, so their order and their ranks make no difference."""
    mark = sum(int(words.sum()) for words in entry_hashes(slices, ids, values))
    count, mark = map(sum, zip(*processes.gather((len(values), mark)), strict=True))
    return f"{count} entries #{mark % 2**64:016x}"


class Flat(NamedTuple):
    description: Any  # JSON, in which an array is its name
    arrays: Mapping[str, Array]


class Division(Protocol):
    """Turns the arrays of a state into what one process would hold, and back."""

    def collected(self, arrays: Mapping[str, Array]) -> Mapping[str, Array]: ...

    def divided(self, arrays: Mapping[str, Array]) -> Mapping[str, Array]: ...


class Checkpoint:
    """With no path, it does nothing. Only rank 0 touches the file."""

    def __init__(self, path: Path | None = None, processes: Processes = ALONE) -> None:
        self.is_on, self.path, self._processes = path is not None, path or "", processes
        self.settings: dict[str, str] = {}
        self.states: list[Flat | None] = []
        self._position, self._next_write = 0, 0.0
        self._starts: set[int] = set()
        self._keeps_starts = True
        if self.is_on:
            saved: Any = self._read() if processes.number == 0 else None
            self.settings, self.states, (count, starts) = processes.broadcast(saved)
            self._keeps_starts = count == processes.count
            if self._keeps_starts:
                self._starts = set(starts)
            else:
                self.states = [s for n, s in enumerate(self.states) if n not in starts]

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
            f"the checkpoint {self.path} is of another run: {reason}; "
            "delete it, or give another path"
        )

    def stage(
        self,
        on_save: Callable[[], None] = lambda: None,
        division: Division | None = None,
        is_start: bool = False,
    ) -> "Stage":
        if is_start and not self._keeps_starts:
            return Checkpoint().stage()
        if is_start:
            self._starts.add(self._position)
        self._position += self.is_on
        self.states += [None] * (self._position - len(self.states))
        return Stage(self, self._position - 1, on_save, division)

    def store(self, number: int, state: Flat, started: float) -> None:
        """The stages that began after this one are now part of its state."""
        self.states[number:] = [state]
        self._starts = {start for start in self._starts if start <= number}
        self._position = number + 1
        if self.is_due:
            self.write()
            self._next_write = started + (1 + _WORK_PER_WRITE) * (time.perf_counter() - started)

    @property
    def is_due(self) -> bool:
        return self.is_on and time.perf_counter() >= self._next_write

    def write(self) -> None:
        if self.is_on and self._processes.number == 0:
            saved = [state for state in self.states if state is not None]
            arrays = {name: array for state in saved for name, array in state.arrays.items()}
            stages = [None if state is None else state.description for state in self.states]
            settings: dict[str, Any] = {**self.settings, _STAGES: stages}
            count = self._processes.count if self._keeps_starts else None
            settings[_STARTS] = [count, sorted(self._starts)]
            write_archive(self.path, Archive(_KIND, settings, arrays))

    def _read(self) -> tuple[dict[str, str], list[Flat | None], tuple[int | None, list[int]]]:
        if not os.path.exists(self.path):
            return {}, [], (self._processes.count, [])
        kind, settings, arrays = read_archive(self.path)
        if kind != _KIND:
            raise ValueError(f"{self.path} holds a {kind}, not a checkpoint; give another path")
        with naming_damage(self.path):
            # A file of another version may have no stages, and `claim` refuses it by name.
            states = [
                None if description is None else Flat(description, _of_stage(arrays, number))
                for number, description in enumerate(settings.pop(_STAGES, []))
            ]
            count, starts = settings.pop(_STARTS, (None, []))
            return settings, states, (count, starts)


def _of_stage(arrays: Mapping[str, Array], number: int) -> dict[str, Array]:
    return {name: a for name, a in arrays.items() if name.startswith(f"stage_{number}.")}


class Stage:
    """`on_save` drops what a resumed run would not have, so that the two go on alike."""

    def __init__(
        self,
        checkpoint: Checkpoint,
        number: int,
        on_save: Callable[[], None],
        division: Division | None,
    ) -> None:
        self._checkpoint, self._number, self._on_save = checkpoint, number, on_save
        self._classes, self._division = dict[str, type](), division

    def resumed(self, *start: Any) -> tuple[Any, ...]:
        """The saved state, or else the one given. Later states may use only its classes."""
        checkpoint = self._checkpoint
        if not checkpoint.is_on:
            return start
        self._classes = {kind.__name__: kind for kind in _classes_in(start)}
        if (saved := checkpoint.states[self._number]) is None:
            return start
        self._on_save()
        with naming_damage(checkpoint.path):
            arrays = self._division.divided(saved.arrays) if self._division else saved.arrays
            return self._build(saved.description, arrays)

    def save(self, *state: Any) -> None:
        """A copy. Each array is named by its path, as in `stage_0.model.factors.0`."""
        if self._checkpoint.is_on:
            self._on_save()
            started, mine = time.perf_counter(), dict[str, Array]()
            description = self._describe(state, f"stage_{self._number}", mine)
            arrays = self._division.collected(mine) if self._division else mine
            self._checkpoint.store(self._number, Flat(description, arrays), started)

    def flush(self) -> None:
        """Write the last saved state now."""
        self._checkpoint.write()

    def _describe(self, value: Any, path: str, arrays: dict[str, Array]) -> Any:
        if isinstance(value, np.bool | np.integer | np.float64):
            return value.item()
        if isinstance(value, _PLAIN):
            return value
        if isinstance(value, np.ndarray | np.generic):
            arrays[path] = np.array(value)
            return {"array" if isinstance(value, np.ndarray) else "scalar": path}
        if isinstance(value, np.dtype):
            return {"dtype": value.name}
        if isinstance(value, dict):
            pairs = []
            for n, (key, item) in enumerate(value.items()):
                name = f"{path}.{n}.{key if isinstance(key, int) else 'value'}"
                described_key = self._describe(key, f"{path}.{n}.key", arrays)
                pairs.append({"tuple": [described_key, self._describe(item, name, arrays)]})
            return {"dict": pairs}
        if (kind := type(value).__name__) in _SEQUENCES:
            items = enumerate(value)
            return {kind: [self._describe(item, f"{path}.{n}", arrays) for n, item in items]}
        if (fields := _fields(value)) is None or kind not in self._classes:
            raise TypeError(f"{path} is a {kind}, and the stage's start has no such object")
        described = {key: self._describe(v, f"{path}.{key}", arrays) for key, v in fields.items()}
        return {"object": [kind, described]}

    def _build(self, description: Any, arrays: Mapping[str, Array]) -> Any:
        if isinstance(description, _PLAIN):
            return description
        ((tag, content),) = description.items()
        if tag in ("array", "scalar"):
            return np.array(arrays[content]) if tag == "array" else arrays[content][()]
        if tag == "dtype":
            return np.dtype(content)
        if tag != "object":
            return (_SEQUENCES | {"dict": dict})[tag](self._build(item, arrays) for item in content)
        name, described = content
        if name not in self._classes:
            raise ValueError(f"it names a {name}, which is no part of this stage")
        kind: Any = self._classes[name]
        fields = {key: self._build(item, arrays) for key, item in described.items()}
        if issubclass(kind, tuple):
            return kind(**fields)
        rebuilt = object.__new__(kind)
        vars(rebuilt).update(fields)
        return rebuilt


def _fields(value: Any) -> dict[str, Any] | None:
    """The attributes of a named tuple or a plain object."""
    if isinstance(value, tuple):
        return value._asdict() if hasattr(value, "_asdict") else None
    is_object = type(value).__module__ != "builtins" and hasattr(value, "__dict__")
    return vars(value) if is_object else None


def _classes_in(value: Any) -> Iterator[type]:
    if isinstance(value, np.ndarray):
        return
    if (fields := _fields(value)) is not None:
        yield type(value)
        value = fields
    if isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _classes_in(item)
