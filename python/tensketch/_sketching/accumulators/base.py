"""What the accumulators share: updates, merging and saving."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from ..._base.checks import check_finite, check_int, check_real, model_dtype
from ..._base.files import Archive, Archived, write_archive
from ..._base.pickling import State, archive_as_state, state_as_archive
from ..._base.types import Array, Path, Shape
from ..._data.foreign import is_a, is_dask_array, labelling_of
from ..._data.labels.alignment import Alignment
from ..._data.labels.labelling import Labelling, packed, saved_labelling, unpacked
from ..._data.sparse_tensor import SparseTensor, coo_of
from ..._data.stream import Stream, blocks_of, check_offset, moved, seen_labelling, stream_like
from ..._runtime.processes import connected
from ..._runtime.threads import using_threads
from ..._sources.adapt import as_tensor
from ..._sources.linear_sketches import few_rows, place_of
from ..._sources.protocol import LinearSketch, Piece
from ..._sources.streaming.dask import known_shape, sum_chunks
from ..._sources.streaming.passes import checked_block, piece_at
from .backlog import Backlog, may_wait
from .running_sums import RunningSums, Term
from .tucker_maps import OpenShape

# What a sketch knows of its data: the length that it has reached, the types, and the labels.
_Notes = tuple[int, set[str], Alignment]


class SavedSketch(Archived, ABC):
    """Its files and its pickles hold the same archive."""

    @abstractmethod
    def _archive(self) -> Archive: ...

    def save(self, path: Path, *, overwrite: bool = False) -> None:
        """Write an .npz file, from which `ts.load` gives a sketch that goes on as this one would.

        Args:
            path: The file, which is replaced only once the new one is whole.
            overwrite: Replace a file that holds anything but a saved sketch.
        """
        write_archive(path, self._archive(), overwrite=overwrite)

    def __getstate__(self) -> State:
        return archive_as_state(self._archive())

    def __setstate__(self, state: State) -> None:
        vars(self).update(vars(self._from_archive(state_as_archive(state))))


class Accumulator(SavedSketch):
    """The running sums of some linear sketches of the data."""

    _has_backlog = True  # not where the maps may refuse a block, which they must do at once

    def _start(self, shape: OpenShape) -> None:
        self._open_shape = shape
        self._length = 0  # of the mode that grows
        self._dtypes: set[str] = set()
        self._alignment, self._backlog = Alignment(shape), Backlog()
        self._sums = RunningSums([np.zeros(sides) for sides in self._layout().values()])

    @abstractmethod
    def _settings(self) -> dict[str, Any]:
        """The constructor's arguments."""

    @abstractmethod
    def _sketches(self) -> list[LinearSketch]: ...

    @abstractmethod
    def _layout(self) -> dict[str, Shape]:
        """The name and the shape of each sketch."""

    @property
    def shape(self) -> Shape:
        """The tensor's shape. A mode that grows has the length that it has reached."""
        return tuple(self._length if side is None else side for side in self._open_shape)

    @property
    def nbytes(self) -> int:
        """The bytes that the sketch's numbers take."""
        return 8 * sum(map(math.prod, self._layout().values()))

    def update(
        self,
        block: Any,
        offset: Sequence[int] | None = None,
        *,
        scale: float = 1.0,
        decay: float = 1.0,
        threads: int | None = None,
    ) -> None:
        """Make this the sketch of decay * tensor + scale * block. If that fails, nothing changes.

        Args:
            block: Anything that `ts.tucker` takes. A single slice of a growing mode may lack that
                axis; any other keeps its axis of length 1. Named modes and labelled slices are
                lined up with those of earlier blocks, or refused. The model gets the names, and the
                labels of each mode that a block spans.
            offset: The place of the block's first entry. By default that is the origin, but a dense
                block goes at the end of a growing mode.
            scale: Multiplies the block. With -1, a block that was added is taken out again.
            decay: Multiplies all that came before. A value below 1 lets old data fade.
            threads: By default, what OMP_NUM_THREADS and the CPU affinity allow.
        """
        scale, decay = check_real(scale, "scale"), check_real(decay, "decay")
        with using_threads(threads):
            data = as_tensor(block)
            start, is_sparse = self._start_of(data, offset), isinstance(data, SparseTensor)
            placement = self._alignment.placed(labelling_of(block), data.shape, start, is_sparse)
            data = moved(data, placement)
            kind = "stream" if isinstance(data, Stream) else is_dask_array(data) and "array"
            if kind and len(data.shape) != len(start):
                raise ValueError(
                    f"the {kind} has shape {data.shape}, but the sketch has {len(start)} modes"
                )
            if isinstance(data, Stream):
                self._add_stream(data, start, scale, decay)
                return
            add = self._add_chunks if is_dask_array(data) else self._add
            add(data, start, scale, decay)
        self._alignment.record(placement)

    def _add(self, data: Any, start: Shape, scale: float, decay: float) -> None:
        mode = self._growing_mode
        if mode is not None and isinstance(data, np.ndarray) and data.ndim == len(start) - 1:
            data = np.expand_dims(data, mode)
        if (block := checked_block(data, start, self._open_shape)) is None:
            self._settled().update(decay, scale, [])
            return
        length = self._length
        if mode is not None:
            side = block.shape[mode]
            if isinstance(block, SparseTensor):
                side = int(coo_of(block).slices[mode][-1]) + 1
            self._reserve(length := max(length, start[mode] + side))
        backlog = None
        if isinstance(block, np.ndarray) and self._has_backlog and may_wait(block, scale):
            backlog = self._backlog.joined(block, start, scale, decay)
            if backlog is None:
                self._settled()
                backlog = self._backlog.joined(block, start, scale, decay)

        def commit() -> None:
            self._length, self._backlog = length, backlog or Backlog()
            self._dtypes |= {model_dtype(block.dtype).type.__name__}

        if backlog is None:
            terms = self._terms(piece_at(block, start))
            self._settled().update(decay, scale, terms, commit)
        else:
            commit()

    def _terms(self, piece: Piece) -> list[Term]:
        terms = []
        for sketch in self._sketches():
            if (rows := few_rows(sketch, piece)) is not None:
                terms.append(Term(*rows))
                continue
            answer = np.asarray(sketch.apply(piece))
            if piece.scale != 1:
                answer = np.divide(answer, piece.scale, dtype=np.float64)
            terms.append(Term(place_of(piece, sketch.placed, answer.shape), answer))
        return terms

    def _settled(self) -> RunningSums:
        """The sums, with the backlog in them."""
        if (backlog := self._backlog).last is not None:
            with using_threads():
                terms = self._terms(piece_at(backlog.summed(), backlog.start))
                emptied = functools.partial(setattr, self, "_backlog", Backlog())
                self._sums.update(backlog.decay, backlog.decay, terms, emptied)
        return self._sums

    def __add__(self, other: Self) -> Self:
        """The sketch of the sum of the two tensors."""
        if not isinstance(other, Accumulator):
            return NotImplemented
        if self._identity != (theirs := other._identity):
            name, mine = next(item for item in self._identity.items() if item[1] != theirs[item[0]])
            raise ValueError(
                f"the sketches cannot be merged: "
                f"{name} is {mine!r} in one and {theirs[name]!r} in the other; "
                "a sketch's repr is the call that makes one which merges with it"
            )
        merged = self._merged([self._notes, other._notes])
        merged._sums = self._sums_like(merged) + other._sums_like(merged)
        return merged

    def __radd__(self, other: object) -> Self:
        """Lets `sum` start from 0."""
        return self + self._emptied() if isinstance(other, int) and other == 0 else NotImplemented

    def allreduce(self, comm: Any) -> Self:
        """Add up the sketches of all MPI ranks, which need the same settings and seed.

        Args:
            comm: An mpi4py communicator. Every rank must make this call.

        Returns:
            A new sketch of the sum, on every rank.
        """
        if comm is None or (is_a(comm, "mpi4py.MPI", "Intracomm") and comm.size == 1):
            total = self._merged([self._notes])
            total._sums = RunningSums(self._arrays())
            return total
        # Sharing out the cores and the memory would take longer than most sums.
        with connected(comm) as processes:
            processes.require_same({"the kind of sketch": self._KIND, **self._settings()})
            total = self._merged(processes.gather(self._notes))
            total._sums = RunningSums(list(map(processes.sum, self._sums_like(total).values())))
            return total

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value!r}" for name, value in self._settings().items())
        return f"{type(self).__name__}({settings})"

    @functools.cached_property
    def _identity(self) -> dict[str, Any]:
        """What two sketches must share to be merged."""
        return {"the kind": self._KIND, **self._settings()}

    @property
    def _notes(self) -> _Notes:
        return self._length, self._dtypes, self._alignment

    @property
    def _growing_mode(self) -> int | None:
        return self._open_shape.index(None) if None in self._open_shape else None

    @property
    def _known_labelling(self) -> Labelling:
        return self._alignment.labelling

    @property
    def _dtype(self) -> np.dtype[Any]:
        return np.dtype(np.float32 if self._dtypes == {"float32"} else np.float64)

    def _reserve(self, length: int) -> None:
        for number, sketch in enumerate(self._sketches()):
            if self._growing_mode is not None and sketch.placed.get(0) == self._growing_mode:
                self._sums.reserve_rows(number, length)

    def _arrays(self) -> list[Array]:
        """New arrays."""
        return self._sums_like(self).values()

    def _sums_like(self, other: Self) -> RunningSums:
        """With as many rows as a sketch that has grown as far or farther."""
        if None not in self._open_shape:
            return self._settled()
        self._reserve(other._length)
        return self._settled().cut(other._layout().values())

    def _start_of(self, data: Any, offset: Sequence[int] | None) -> Shape:
        start, mode = check_offset(offset, len(self.shape)), self._growing_mode
        if mode is None or offset is not None or isinstance(data, SparseTensor):
            return start
        return (*start[:mode], self._length, *start[mode + 1 :])

    def _add_stream(self, stream: Stream, start: Shape, scale: float, decay: float) -> None:
        """The blocks go to a sketch of their own first, in case a late one is rejected."""
        part, stream = self._emptied(), stream_like(stream, self._known_labelling, self.shape)
        for block, inside in blocks_of(stream, is_part=True):
            part._add(block, tuple(a + b for a, b in zip(start, inside, strict=True)), 1.0, 1.0)
        alignment = Alignment(self._open_shape, self._known_labelling, self._alignment.partial)
        shape = tuple(
            side or part._length - at for side, at in zip(stream.shape, start, strict=True)
        )
        alignment.add_fixed(seen_labelling(stream, shape), shape, start)
        self._absorb(part, scale, decay)
        self._alignment = alignment

    def _add_chunks(self, array: Any, start: Shape, scale: float, decay: float) -> None:
        ends = [at + side for at, side in zip(start, known_shape(array), strict=True)]
        shape = tuple(side or end for side, end in zip(self._open_shape, ends, strict=True))
        totals, part = sum_chunks(array, self._sketches(), shape, start), self._emptied()
        part._length = 0 if self._growing_mode is None else shape[self._growing_mode]
        part._sums, part._dtypes = RunningSums(totals.arrays), {totals.statistics.dtype.name}
        self._absorb(part, scale, decay)

    def _twin(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))  # the same maps, which may have been drawn already
        return twin

    def _emptied(self) -> Self:
        part = self._twin()
        part._start(self._open_shape)
        return part

    def _merged(self, notes: Sequence[_Notes]) -> Self:
        """The sketch of a sum, but for its numbers."""
        merged = self._twin()
        merged._dtypes, merged._alignment = set(), Alignment(self._open_shape)
        merged._backlog = Backlog()
        for length, dtypes, alignment in notes:
            merged._length = max(merged._length, length)
            merged._dtypes |= dtypes
            if any(alignment.labelling) or alignment.partial:
                merged._alignment = merged._alignment.merged(alignment)
        return merged

    def _absorb(self, other: Self, scale: float, decay: float) -> None:
        self._reserve(other._length)
        self._settled().update(decay, scale, [Term((slice(len(a)),), a) for a in other._arrays()])
        self._length = max(self._length, other._length)
        self._dtypes |= other._dtypes

    def _archive(self) -> Archive:
        settings = {**self._settings(), "length": self._length, "dtypes": sorted(self._dtypes)}
        arrays = dict(zip(self._layout(), self._arrays(), strict=True))
        names, labels = self._known_labelling.saved()
        settings["labelling"] = names | {"partial": list(self._alignment.partial)}
        for mode, texts in self._alignment.partial.items():
            arrays[f"places_{mode}"] = np.array(list(texts), np.int64)
            arrays[f"partial_labels_{mode}"] = packed(np.array(list(texts.values()), object))
        return Archive(self._KIND, settings, arrays | labels)

    @classmethod
    def _from_archive(cls, archive: Archive) -> Self:
        """Pickles of version 0.1 call this by name."""
        settings = dict(archive.settings)
        length, dtypes = settings.pop("length"), settings.pop("dtypes")
        names = settings.pop("labelling", None)
        sketch = cls(**settings)
        sketch._length, sketch._dtypes = check_int(length, "length", least=0), set(dtypes)
        arrays = [np.array(archive.arrays[name], np.float64) for name in sketch._layout()]
        for (name, shape), array in zip(sketch._layout().items(), arrays, strict=True):
            if array.shape != shape:
                raise ValueError(f"{name} has shape {array.shape}, not {shape}")
            check_finite(array, name)
        sketch._sums = RunningSums(arrays)
        if names is not None:  # format 1 has none
            labelling = saved_labelling(archive._replace(settings=names), sketch.shape)
            sketch._alignment = Alignment(sketch._open_shape, labelling)
            for mode in names.get("partial", ()):
                texts = unpacked(archive.arrays[f"partial_labels_{mode}"])
                pairs = zip(archive.arrays[f"places_{mode}"].tolist(), texts, strict=True)
                sketch._alignment.partial[mode] = dict(pairs)
        return sketch


def settings_of(sketch: Accumulator) -> dict[str, Any]:
    return sketch._settings()
