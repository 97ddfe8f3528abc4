"""Sparse tensors in coordinate form, and the checks of the coordinates that users give."""

import math
import operator
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _core
from .._base.checks import MAX_SIDE, as_plain, check_shape
from .._base.memory import require_memory
from .._base.pickling import State, public
from .._base.types import Array, Shape
from .._numerics.linalg import unit_scale
from .._runtime.threads import thread_count
from .foreign import as_real_array, sparse_parts
from .frames import TableRules, frame_entries
from .labels.labelling import Labelled, check_labelling, labelling_as_state, state_as_labelling


@public
class SparseTensor(Labelled):
    """An immutable sparse tensor. Entries that are not stored are zeros, not missing values.

    Repeated coordinates are summed, zeros are dropped, and the entries are kept in row-major order.

    Cost: one sort of the entries. Memory follows their number, and not the number of cells.

    Args:
        coords: Zero-based indices, shaped (order, nnz), or a sequence with an array for each mode.
        values: One real number for each entry. float32 stays float32; integers become float64.
        shape: The length of each mode. By default, one more than its largest index.
        mode_names: A name for each mode.
        labels: For each mode, a text for each slice, or None. Models of the tensor carry them.

    Example:
        >>> x = ts.SparseTensor([[0, 2, 2], [1, 0, 0]], [1.0, 2.0, 3.0])
        >>> x.shape, x.nnz, x.values
        ((3, 2), 2, array([1., 5.]))
    """

    _coo: _core.Coo
    _shape: Shape
    # In a rank's shard, the positions before which other ranks' entries are likely to belong.
    _cuts: Sequence[int] = ()

    def __init__(
        self,
        coords: ArrayLike,
        values: ArrayLike,
        shape: Sequence[int] | None = None,
        *,
        mode_names: Sequence[str] | None = None,
        labels: Sequence[ArrayLike | None] | None = None,
    ) -> None:
        sides = None if shape is None else check_shape(shape)
        numbers = as_plain(value_column(values))
        columns = given_columns(coords, len(numbers), sides)
        if sides is None and not len(numbers):
            raise ValueError("a tensor with no entries needs shape=")
        require_memory(
            len(numbers) * (4 * len(columns) + 40), "sorting the entries", "pass fewer at a time"
        )
        self._coo = _core.Coo(columns, numbers, sides or [MAX_SIDE] * len(columns), thread_count())
        if sides is None:
            # Entries that were dropped as zeros still count towards the shape.
            tops = columns if self.nnz < len(numbers) else self._coo.slices
            sides = tuple(int(indices.max()) + 1 for indices in tops)
        self._shape = sides
        self._labelling = check_labelling(sides, mode_names, labels)

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        modes: Sequence[Any] | None = None,
        value: Any = None,
        *,
        shared: Sequence[Any] | None = None,
        like: Any = None,
        new: str | int | None = None,
        unknown: str = "error",
        day_first: bool | None = None,
        years_from: int | None = None,
        bins: Mapping[Any, str | Sequence[str]] | None = None,
        drop_empty: bool = False,
    ) -> "SparseTensor":
        """A tensor from a table, with a slice for each label in each mode's column.

        Numbers, dates and times are in their own order, and other labels in that of their text.
        It takes one pass over the rows, and a sort of the entries.

        Args:
            frame: A table of pandas, polars, Arrow or Dask. Rows with the same labels are summed.
            modes: The columns, by name. With `like`, the default is the model's modes.
            value: The column of values. By default, rows are counted.
            shared: Mode columns that share one set of labels, as a knowledge graph's heads and
                tails do; or several lists of them.
            like: A model, or a tensor, whose labels number the slices.
            new: With `like`, the one mode whose labels are the table's own, such as later dates.
            unknown: "error" or "drop", for rows with any other label that `like` does not know.
            day_first: Whether 01/02/2024 is in February, if the dates do not show it.
            years_from: The earliest year that a year of two digits can mean.
            bins: For columns of times, the span of a slice, as in {"time": "15 minutes"}; or
                several, which give a mode each, as in {"time": ["date", "hour"]}.
            drop_empty: Leave out the rows with an empty cell, with a warning that counts them.

        Returns:
            The tensor, with the columns' names and the labels.

        Example:
            >>> import pandas
            >>> visits = pandas.DataFrame({"who": ["b", "a", "b"], "hour": [9, 10, 9]})
            >>> ts.SparseTensor.from_frame(visits, ["who", "hour"]).to_dense().tolist()
            [[0.0, 1.0], [2.0, 0.0]]
        """
        rules = TableRules(modes, value, shared, day_first, bins, drop_empty, like, new, unknown)
        return frame_entries(frame, rules._replace(years_from=years_from)).as_tensor(cls)

    @property
    def shape(self) -> Shape:
        """The length of each mode."""
        return self._shape

    @property
    def ndim(self) -> int:
        """The number of modes."""
        return len(self._shape)

    @property
    def nnz(self) -> int:
        """The number of non-zeros."""
        return len(self._coo.values)

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the values: float32 or float64."""
        return self._coo.values.dtype

    @property
    def values(self) -> Array:
        """The non-zeros, read-only."""
        return self._coo.values

    @property
    def coords(self) -> Array:
        """The int64 indices, shaped (order, nnz). The array is built anew at each use."""
        coords = np.empty((self.ndim, self.nnz), np.int64)
        for row, slices, ids in zip(coords, self._coo.slices, self._coo.ids, strict=True):
            row[:] = slices[ids]
        coords.flags.writeable = False
        return coords

    def norm(self) -> float:
        """The Frobenius norm.

        Returns:
            The square root of the sum of the squared values.
        """
        return weighted_norm(self.values)

    def to_dense(self) -> Array:
        """Write out every cell. An array that would not fit in memory is refused.

        Returns:
            A NumPy array of the tensor's shape and type.
        """
        size = math.prod(self.shape) * self.dtype.itemsize
        require_memory(size, "the dense tensor", "use .coords and .values")
        dense = np.zeros(self.shape, self.dtype)
        _core.put_entries(dense, self._coo, thread_count())
        return dense

    def __repr__(self) -> str:
        return f"SparseTensor(shape={self.shape}, nnz={self.nnz}, dtype={self.dtype})"

    def __reduce__(self) -> tuple[Any, ...]:
        state = labelling_as_state(self._labelling)
        return type(self), (self.coords, self.values, self.shape), state

    def __setstate__(self, state: State) -> None:
        self._labelling = state_as_labelling(state, self.shape)


def tensor_of(coo: _core.Coo, shape: Shape, cuts: Sequence[int] = ()) -> SparseTensor:
    """A tensor of entries that the core has sorted already."""
    tensor = SparseTensor.__new__(SparseTensor)
    tensor._coo, tensor._shape, tensor._cuts = coo, shape, cuts
    return tensor


def weighted_norm(values: Array, weights: Array | None = None) -> float:
    def energy(scale: float) -> float:
        if weights is None:
            return _core.measure_dense(values, scale, thread_count())[1]
        return _core.weighted_energy(values, weights, scale, thread_count())

    if not len(values):
        return 0.0
    if 1e-200 < (squares := energy(1.0)) < 1e200:  # or else some may have left the floats
        return math.sqrt(squares)
    scale = unit_scale(float(np.abs(values).max()))
    return math.sqrt(energy(scale)) / scale


def coo_of(x: SparseTensor) -> _core.Coo:
    return x._coo


def cuts_of(x: SparseTensor) -> Sequence[int]:
    return x._cuts


def as_sparse(x: Any) -> SparseTensor | None:
    """`x` as a SparseTensor if it is sparse in a form that we know, and otherwise None."""
    if isinstance(x, SparseTensor):
        return x
    parts = sparse_parts(x)
    return None if parts is None else SparseTensor(*parts)


def value_column(values: Any) -> Array:
    column = as_real_array(values, "values")
    if column.ndim != 1:
        raise ValueError(f"values must be one-dimensional, but its shape is {column.shape}")
    return column


def given_columns(coords: Any, count: int, shape: Shape | None) -> list[Array]:
    if not isinstance(coords, list | tuple):
        coords = as_real_array(coords, "coords")
        if coords.ndim != 2:
            raise ValueError(f"coords must be shaped (order, nnz), not {coords.shape}")
    if len(coords) == 0 and count == 0 and shape is not None:
        coords = [[]] * len(shape)
    hint = "; coords must be shaped (order, nnz), so pass its transpose" * (len(coords) == count)
    columns = []
    for mode, indices in enumerate(coords):
        if (getattr(indices, "shape", None) or np.shape(indices)) != (count,):
            raise ValueError(
                f"mode {mode} has {np.size(indices)} indices, but there are {count} values{hint}"
            )
        columns.append(_index_column(indices, mode))
    if shape is not None and len(columns) != len(shape):
        raise ValueError(f"coords has {len(columns)} modes, but shape {shape} has {len(shape)}")
    return columns


def _index_column(column: Any, mode: int) -> Array:
    """A mode's indices as integers. Whole numbers stored as floats are accepted."""
    array = as_real_array(column, f"the index list of mode {mode}")
    if array.dtype.kind == "b":
        raise TypeError(f"the indices of mode {mode} are booleans, not integers")
    if array.dtype.kind == "f":
        _refuse_indices(array, array != np.floor(array), mode, "is not a whole number")
        _refuse_indices(array, array < 0, mode, "is negative")
        _refuse_indices(array, array > np.float64(2**53), mode, "is too large for a float")
        return array.astype(np.int64)
    if array.dtype.kind == "u" and array.dtype.itemsize == 8:
        _refuse_indices(array, array >= MAX_SIDE, mode, "is out of range")
    return array if array.dtype.isnative else array.astype(np.int64)


def check_coords(coords: Any, shape: Shape) -> Array:
    """Zero-based coordinates, shaped (order, ...), as int64."""
    if type(coords) is np.ndarray and coords.dtype == np.int64 and coords.ndim == 2:
        tops = np.maximum.reduce(coords.view(np.uint64), 1, initial=0).tolist()  # −1 is the largest
        if len(tops) == len(shape) and all(map(operator.lt, tops, shape)):
            return coords
    if not hasattr(coords, "__len__") or len(coords) != len(shape):
        raise ValueError(
            f"coords must have a row for each of the {len(shape)} modes, "
            f"but its shape is {np.shape(coords)}"
        )
    columns = [_index_column(column, mode) for mode, column in enumerate(coords)]
    for mode, (column, side) in enumerate(zip(columns, shape, strict=True)):
        if column.shape != columns[0].shape:
            raise ValueError(
                f"mode {mode} has {column.size} indices, but mode 0 has {columns[0].size}"
            )
        check_range(column, mode, side)
    return np.array(columns, dtype=np.int64)


def check_range(column: Array, mode: int, side: int) -> None:
    unsigned = column.view(f"u{column.itemsize}")  # in which a negative index is a large one
    if column.size and int(unsigned.max()) >= min(side, 1 << 8 * column.itemsize - 1):
        _refuse_indices(column, column < 0, mode, "is negative")
        fault = f"is out of range for a mode of length {side}"
        _refuse_indices(column, column >= side, mode, fault)


def _refuse_indices(column: Array, bad: Array, mode: int, fault: str) -> None:
    if bad.any():
        entry = int(bad.argmax())
        raise ValueError(f"index {column.flat[entry]} in mode {mode} (entry {entry}) {fault}")
