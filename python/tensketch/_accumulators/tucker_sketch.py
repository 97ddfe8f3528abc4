"""The Tucker sketch: an accumulator from which a model is recovered in one pass."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from .._checks import MAX_SIDE, check_finite, check_int, check_real
from .._files import Archive, write_archive
from .._memory import require_memory
from .._models.tucker import Tucker
from .._random import Seed, resolve_seed
from .._sources.adapt import as_source, as_tensor
from .._sources.error_sketch import ERROR_SKETCH_SIZE, error_hash
from .._sources.placing import as_piece, check_offset
from .._sources.protocol import Question
from .._sources.questions import WholeSketch, place_of
from .._stream import Stream
from .._threads import using_threads
from .._types import Array, Path, Shape
from .recovery import recover
from .running_sums import RunningSums, Term
from .sizes import OpenShape, checked_sizes, sizes_for_memory, sizes_for_rank
from .tucker_maps import TuckerMaps


class TuckerSketch:
    """A small linear summary of a tensor, from which a Tucker model can be recovered.

    An update costs O(k + s) for each entry of a dense block. The sketch holds k * sum(shape) +
    s^order numbers, and 4096 more that estimate a model's error. With Gaussian maps, k = 2 rank + 1
    and s = 2k + 1, the mean squared error is at most 4 times the sum of the unfoldings' energies
    beyond that rank. The other maps do about as well in practice.

    Sun, Guo, Luo, Tropp and Udell, "Low-Rank Tucker Approximation of a Tensor from Streaming Data".

    Args:
        shape: The tensor's shape. One mode may have length None, and then grows with the updates.
        k: The columns of the factor sketches, which bound the rank. An int, or one for each mode.
        s: The sides of the core sketch. By default 2k + 1.
        maps: "khatri-rao", "sparse-khatri-rao", "gaussian" or "ssrft".
        seed: Sketches can be merged only if they have the same.

    Example:
        >>> sketch = ts.TuckerSketch((None, 20, 30), k=5, seed=0)
        >>> for t in range(40):
        ...     sketch.update(np.full((20, 30), np.sin(t)))
        >>> model = sketch.recover(1)
        >>> model.shape, model.report.error < 1e-12
        ((40, 20, 30), True)
    """

    _KIND = "tucker-sketch"

    def __init__(
        self,
        shape: Sequence[int | None],
        k: int | Sequence[int],
        *,
        s: int | Sequence[int] | None = None,
        maps: str = "khatri-rao",
        seed: Seed = None,
    ) -> None:
        sides = _open_shape(shape)
        sizes = checked_sizes(sides, k, s)
        require_memory(24 * sizes.numbers(sides), "the sketch", "lower k or s")
        self._maps = TuckerMaps(sides, sizes, maps, resolve_seed(seed))
        self._length = 0  # of the mode that grows
        self._dtypes: set[str] = set()
        self._sums = RunningSums([np.zeros(sides) for sides in self._array_shapes()])

    @classmethod
    def for_rank(
        cls,
        shape: Sequence[int | None],
        rank: int | Sequence[int],
        *,
        maps: str = "khatri-rao",
        seed: Seed = None,
    ) -> Self:
        """A sketch with k = 2 rank + 1 and s = 2k + 1."""
        return cls(shape, sizes_for_rank(_open_shape(shape), rank).k, maps=maps, seed=seed)

    @classmethod
    def for_memory(
        cls,
        shape: Sequence[int | None],
        memory: int,
        *,
        maps: str = "khatri-rao",
        seed: Seed = None,
    ) -> Self:
        """The largest sketch of at most `memory` bytes. A growing mode adds 8k for each slice."""
        return cls(shape, sizes_for_memory(_open_shape(shape), memory).k, maps=maps, seed=seed)

    @property
    def shape(self) -> Shape:
        """The tensor's shape. A mode that grows has the length that it has reached."""
        return tuple(self._length if side is None else side for side in self._maps.shape)

    @property
    def k(self) -> Shape:
        return self._maps.sizes.k

    @property
    def s(self) -> Shape:
        return self._maps.sizes.s

    @property
    def maps(self) -> str:
        return self._maps.kind

    @property
    def seed(self) -> int:
        return self._maps.seed

    @property
    def nbytes(self) -> int:
        return 8 * sum(map(math.prod, self._array_shapes()))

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
                axis; any other keeps its axis of length 1.
            offset: The place of the block's first entry. By default that is the origin, but a dense
                block goes at the end of a growing mode.
        """
        scale, decay = check_real(scale, "scale"), check_real(decay, "decay")
        with using_threads(threads):
            data, start = self._placed(as_tensor(block), offset)
            if isinstance(data, Stream):
                self._add_stream(data, start, scale, decay)
                return
            piece = as_piece(data, start, self._maps.shape)
            terms = []
            for question in [] if piece is None else self._questions():
                assert piece is not None
                answer = np.asarray(question.ask(piece))
                terms.append(
                    Term(place_of(piece, question.placed, answer.shape), answer / piece.scale)
                )
        length = self._length
        if piece is not None and (mode := self._growing_mode) is not None:
            length = max(length, int(piece.slices(mode)[-1]) + 1)
            self._sums.reserve_rows(self._maps.modes.index(mode), length)
        previous, self._length = self._length, length
        try:
            self._sums.update(decay, scale, terms)
        except OverflowError:
            self._length = previous
            raise
        self._dtypes |= set() if piece is None else {piece.dtype.name}

    def __add__(self, other: "TuckerSketch") -> "TuckerSketch":
        """The sketch of the sum of the two tensors."""
        if not isinstance(other, TuckerSketch):
            return NotImplemented
        theirs = other._settings()
        for name, mine in self._settings().items():
            if mine != theirs[name]:
                raise ValueError(
                    f"the sketches cannot be merged: "
                    f"{name} is {mine!r} in one and {theirs[name]!r} in the other"
                )
        merged = self._copy()
        merged._absorb(other, 1.0, 1.0)
        return merged

    def __radd__(self, other: object) -> "TuckerSketch":
        """Lets `sum` start from 0."""
        return self._copy() if isinstance(other, int) and other == 0 else NotImplemented

    def recover(
        self,
        rank: int | Sequence[int] | None = None,
        *,
        rel_error: float | None = None,
        second_pass: Any = None,
        threads: int | None = None,
    ) -> Tucker:
        """A Tucker model of the tensor so far. The sketch can still be updated afterwards.

        Args:
            rank: At most k. With neither this nor `rel_error`, the model has rank k.
            rel_error: In place of a rank, the error to reach. An AccuracyWarning says if the sketch
                is too small for it.
            second_pass: The tensor itself. The core is then exact, and so is the report's error,
                which is otherwise an estimate.
            threads: By default, what OMP_NUM_THREADS and the CPU affinity allow.
        """
        if 0 in self.shape:
            raise ValueError("the sketch has no slices yet; update it first")
        with using_threads(threads):
            source = None if second_pass is None else as_source(second_pass, self.seed)
            if source is not None and source.shape != self.shape:
                raise ValueError(
                    f"second_pass has shape {source.shape}, but the sketch {self.shape}"
                )
            dtype = np.dtype(np.float32 if self._dtypes == {"float32"} else np.float64)
            return recover(self._maps, self._arrays(), self.shape, dtype, rank, rel_error, source)

    def save(self, path: Path) -> None:
        """Write the sketch to an .npz file that `ts.load` opens."""
        write_archive(path, self._archive())

    def __reduce__(self) -> tuple[Any, ...]:
        return self._from_archive, (self._archive(),)

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value!r}" for name, value in self._settings().items())
        return f"TuckerSketch({settings})"

    @property
    def _growing_mode(self) -> int | None:
        return self._maps.shape.index(None) if None in self._maps.shape else None

    def _settings(self) -> dict[str, Any]:
        return {
            "shape": self._maps.shape,
            "k": self.k,
            "s": self.s,
            "maps": self.maps,
            "seed": self.seed,
        }

    def _questions(self) -> list[Question]:
        return [*self._maps.questions(), WholeSketch(error_hash(self.seed))]

    def _array_names(self) -> list[str]:
        return [
            *(f"factor_sketch_{mode}" for mode in self._maps.modes),
            "core_sketch",
            "error_sketch",
        ]

    def _array_shapes(self) -> list[Shape]:
        return [
            *((self.shape[m], self.k[m]) for m in self._maps.modes),
            self.s,
            (ERROR_SKETCH_SIZE,),
        ]

    def _arrays(self) -> list[Array]:
        return [
            a[: shape[0]]
            for a, shape in zip(self._sums.values(), self._array_shapes(), strict=True)
        ]

    def _placed(self, data: Any, offset: Sequence[int] | None) -> tuple[Any, Shape]:
        order, mode = len(self.shape), self._growing_mode
        start = check_offset(offset, order)
        if mode is not None and isinstance(data, np.ndarray | Stream):
            if isinstance(data, np.ndarray) and data.ndim == order - 1:
                data = np.expand_dims(data, mode)
            if offset is None:
                start = (*start[:mode], self._length, *start[mode + 1 :])
        return data, start

    def _add_stream(self, stream: Stream, start: Shape, scale: float, decay: float) -> None:
        """The blocks go to a sketch of their own first, in case a late one is rejected."""
        if len(stream.shape) != len(start):
            raise ValueError(
                f"the stream has shape {stream.shape}, but the sketch has {len(start)} modes"
            )
        part = TuckerSketch(**self._settings())
        part._maps = self._maps
        for block, offset in stream._read():
            inside = check_offset(offset, len(start))
            part.update(block, [a + b for a, b in zip(start, inside, strict=True)])
        self._absorb(part, scale, decay)

    def _absorb(self, other: "TuckerSketch", scale: float, decay: float) -> None:
        if (mode := self._growing_mode) is not None:
            self._sums.reserve_rows(self._maps.modes.index(mode), other._length)
        self._sums.update(decay, scale, [Term((slice(len(a)),), a) for a in other._arrays()])
        self._length = max(self._length, other._length)
        self._dtypes |= other._dtypes

    def _copy(self) -> "TuckerSketch":
        return self._from_archive(self._archive())

    def _archive(self) -> Archive:
        settings = {**self._settings(), "length": self._length, "dtypes": sorted(self._dtypes)}
        return Archive(
            self._KIND, settings, dict(zip(self._array_names(), self._arrays(), strict=True))
        )

    @classmethod
    def _from_archive(cls, archive: Archive) -> Self:
        settings = dict(archive.settings)
        length, dtypes = settings.pop("length"), settings.pop("dtypes")
        sketch = cls(**settings)
        sketch._length, sketch._dtypes = check_int(length, "length", least=0), set(dtypes)
        arrays = [np.array(archive.arrays[name], np.float64) for name in sketch._array_names()]
        for name, array, shape in zip(
            sketch._array_names(), arrays, sketch._array_shapes(), strict=True
        ):
            if array.shape != shape:
                raise ValueError(f"{name} has shape {array.shape}, not {shape}")
            check_finite(array, name)
        sketch._sums = RunningSums(arrays)
        return sketch


def _open_shape(shape: Any) -> OpenShape:
    if isinstance(shape, str) or not np.iterable(shape):
        raise TypeError(f"shape must be a sequence of integers, not {shape!r}")
    sides = tuple(
        None
        if side is None
        else check_int(side, f"the length of mode {mode}", least=1, most=MAX_SIDE)
        for mode, side in enumerate(shape)
    )
    if len(sides) < 2 or sides.count(None) > 1:
        raise ValueError(f"shape needs two or more modes, at most one of length None, not {sides}")
    return sides
