"""Arrays that lie in a file, and are read a part at a time; and arrays for xarray."""

import dataclasses
import math
import threading
import weakref
from collections.abc import Callable, Sequence
from copy import deepcopy
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .._base.checks import from_extra
from .._base.memory import require_memory
from .._base.pickling import public
from .._base.types import Array, Shape
from .labels.labelling import Labelled, Labelling
from .labels.selecting import mode_titles


@public
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LazyArray(Labelled):
    """What `ts.read` gives for a variable that is large, or whose modes have names.

    It is read-only. Indexing with integers and slices reads only that part, and keeps nothing;
    `np.asarray(x)` and `x.to_xarray()` read it all. The decompositions read it in blocks, and pass
    its `mode_names` and `labels` on to the model. Only `ts.read` makes one.

    Cost: reading a part takes time in proportion to the file's chunks that the part touches.

    Attributes:
        shape: The length of each mode.
        dtype: The type of the numbers, once they are unpacked.
        chunks: The shape of the pieces in which the file stores them, or None.
        layout: The axes from the slowest to the fastest, or None if that is NumPy's usual order.

    Example:
        >>> cells = ts.SparseTensor([[0, 1], [2, 0]], [1.5, 4.0], mode_names=["time", "place"])
        >>> ts.write("cells.nc", cells)
        >>> x = ts.read("cells.nc")
        >>> x.mode_names, x[1].tolist()
        (('time', 'place'), [4.0, 0.0, 0.0])
    """

    shape: Shape
    dtype: np.dtype[Any]
    chunks: Shape | None
    _read: Callable[[tuple[slice, ...]], Any]  # takes a slice with a positive step for each axis
    _labelling: Labelling = Labelling()  # noqa: RUF009 (it is immutable)
    # An array that fills only one block is otherwise read once, and then treated as any other.
    _always_streams: bool = False
    layout: Shape | None = None
    _path: str | None = None

    @property
    def ndim(self) -> int:
        """The number of modes."""
        return len(self.shape)

    @property
    def size(self) -> int:
        """The number of cells."""
        return math.prod(self.shape)

    @property
    def nbytes(self) -> int:
        """The bytes that all of it would take in memory."""
        return self.size * self.dtype.itemsize

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> Any:
        """Index with integers, slices and `...`, as in NumPy."""
        items = list(key) if isinstance(key, tuple) else [key]
        if not all(isinstance(i, int | np.integer | slice) or i is Ellipsis for i in items):
            raise TypeError("an array in a file takes integers and slices; use np.asarray(x) first")
        gap = items.index(...) if ... in items else len(items)
        before, after = items[:gap], items[gap + 1 :]
        if len(before) + len(after) > self.ndim:
            raise IndexError(f"too many indices for an array with {self.ndim} modes")
        items = [*before, *[slice(None)] * (self.ndim - len(before) - len(after)), *after]
        picks = [range(side)[item] for side, item in zip(self.shape, items, strict=True)]
        runs = [pick if isinstance(pick, range) else range(pick, pick + 1) for pick in picks]
        sides = tuple(map(len, runs))
        require_memory(
            math.prod(sides) * self.dtype.itemsize, "reading the array", "take a smaller slice"
        )
        if 0 in sides:
            part = np.zeros(sides, self.dtype)
        else:
            rising = [run if run.step > 0 else run[::-1] for run in runs]
            part = self._read(tuple(slice(run[0], run[-1] + 1, run.step) for run in rising))
        if part.shape != sides:
            raise ValueError(f"a part of shape {sides} was asked for, but {part.shape} was read")
        return np.asanyarray(part)[
            tuple(
                slice(None, None, 1 if pick.step > 0 else -1) if isinstance(pick, range) else 0
                for pick in picks
            )
        ]

    def to_dense(self) -> Array:
        """Read all of it.

        Returns:
            A NumPy array, which is masked where cells are missing.
        """
        return self[...]

    def to_xarray(self) -> Any:
        """Read all of it, with its labels.

        Returns:
            An xarray DataArray, with NaN in the missing cells.
        """
        return as_data_array(np.asarray(self), self._labelling)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        if copy is False:
            raise ValueError("an array in a file is copied as it is read")
        return np.asanyarray(self.to_dense(), dtype)

    def transpose(self, axes: Sequence[int]) -> "LazyArray":
        """Put the modes in another order. Parts are read as they lie, and turned in memory.

        Args:
            axes: For each mode of the result, its number in this array.

        Returns:
            A LazyArray on the same file.
        """
        axes = list(axes)

        def read(box: tuple[slice, ...]) -> Any:
            return self._read(tuple(box[axes.index(a)] for a in range(self.ndim))).transpose(axes)

        return LazyArray(
            tuple(self.shape[axis] for axis in axes),
            self.dtype,
            self.chunks and tuple(self.chunks[axis] for axis in axes),
            read,
            self._labelling.transposed(axes),
            self._always_streams,
            tuple(axes.index(axis) for axis in self.layout or range(self.ndim)),
            self._path,
        )

    def __repr__(self) -> str:
        names = "" if self.mode_names is None else f", mode_names={self.mode_names}"
        return f"LazyArray(shape={self.shape}, dtype={self.dtype}{names})"


def is_read_in_blocks(x: LazyArray, memory: int) -> bool:
    """A block takes a quarter of `memory` as float64."""
    return x._always_streams or 32 * x.size > memory


def run_of(x: LazyArray, axis: int, start: int, end: int) -> LazyArray:
    """Some slices of one mode, without their labels, and not yet read."""

    def read(box: tuple[slice, ...]) -> Any:
        run = slice(start + box[axis].start, start + box[axis].stop, box[axis].step)
        return x._read((*box[:axis], run, *box[axis + 1 :]))

    shape = (*x.shape[:axis], end - start, *x.shape[axis + 1 :])
    return dataclasses.replace(x, shape=shape, _read=read, _labelling=Labelling())


def in_memory(values: Array, like: LazyArray | Labelling) -> LazyArray:
    """Values that have been read, with their labels."""
    values.flags.writeable = False
    if isinstance(like, LazyArray):
        return dataclasses.replace(like, chunks=None, _read=values.__getitem__)
    return LazyArray(values.shape, values.dtype, None, values.__getitem__, like)


def path_of(x: LazyArray) -> str | None:
    return x._path


def after_last_use(array: LazyArray, action: Callable[[], object]) -> None:
    """Once neither it nor any array that was made from it can read any more."""

    def act() -> None:
        # The collector may interrupt a thread that holds the very lock which closing a file needs.
        thread = threading.Thread(target=action)
        thread.start()
        thread.join(1)

    weakref.finalize(array._read, act).atexit = False


# Labels get NumPy's usual fixed width unless the longest is this many times the mean.
_MOST_PADDING = 8


def _for_xarray(texts: Array) -> Array:
    lengths = np.strings.str_len(texts)
    width = int(lengths.max(initial=1))
    is_even = width * len(texts) <= _MOST_PADDING * (lengths + 1).sum()
    return texts.astype(f"U{width}" if is_even else object)


def as_data_array(values: Any, labelling: Labelling) -> Any:
    xarray = from_extra("xarray", "xarray", "to_xarray")
    titles = mode_titles(labelling, values.ndim)
    coords, levels = {}, []
    for mode, texts in enumerate(labelling.labels or ()):
        if (typed := labelling.coordinate(mode)) is not None and typed.form == "levels":
            levels.append(xarray.Coordinates.from_pandas_multiindex(typed.restored(), titles[mode]))
        elif texts is not None:
            labels = _for_xarray(texts) if typed is None else typed.restored()
            coords[titles[mode]] = titles[mode], labels, deepcopy(labelling.attrs_of(mode))
    array = xarray.DataArray(values, coords, titles, labelling.name, deepcopy(labelling.attrs))
    for own in levels:
        array = array.assign_coords(own)
    return array
