"""Tensors of which only some cells are known."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _core
from .._base.checks import MAX_ORDER, check_fraction, check_shape, model_dtype
from .._base.memory import require_memory
from .._base.types import Array, Shape
from .._runtime.random import Random, Seed, resolve_seed
from .._runtime.threads import thread_count
from .foreign import as_real_array, is_a, labelling_of, sparse_parts, with_mask
from .frames import TableRules, frame_entries
from .gaps import GappyArray
from .labels.labelling import (
    Labelled,
    Labelling,
    check_labelling,
    labelling_as_state,
    relabelled,
    state_as_labelling,
)
from .sparse_tensor import SparseTensor, check_range, given_columns, value_column, weighted_norm

NEEDS_EVERY_CELL = (
    "this needs every cell, but an Observed has gaps; ts.cp, ts.tucker and ts.complete take one, "
    "and model.fill(x) gives a complete array"
)

_MOST_WEIGHT = 1e30  # which leaves room for the squares that weights multiply


class Observed(Labelled):
    """An immutable tensor with gaps. A cell that is not listed is unknown, and not zero.

    An observed zero is kept, a repeated cell is several observations, and the entries stay in the
    order in which they were given. A value that is NaN or masked is a gap, and is left out.

    Args:
        coords: Zero-based indices, shaped (order, nnz), or a sequence with an array for each mode.
        values: One real number for each entry. float32 stays float32; integers become float64.
        shape: The length of each mode. By default, one more than its largest index.
        weights: How much each entry counts, in every fit, error and score: 2 is as if it were given
            twice. For noise of known variance, pass its inverse. An entry of weight 0 is left out.
        mode_names: A name for each mode.
        labels: For each mode, a text for each slice, or None. Models of the tensor carry them.

    Cost: One pass over the entries, which are copied. Each then takes 4 bytes for each mode, and
    its value.

    Example:
        >>> x = ts.Observed([[0, 2, 2], [1, 0, 0]], [0.0, 2.0, 3.0])
        >>> x.shape, x.nnz, x.values
        ((3, 2), 3, array([0., 2., 3.]))
    """

    __module__ = "tensketch"

    _columns: tuple[Array, ...]
    _values: Array
    _weights: Array | None
    _shape: Shape

    def __init__(
        self,
        coords: ArrayLike,
        values: ArrayLike,
        shape: Sequence[int] | None = None,
        *,
        weights: ArrayLike | None = None,
        mode_names: Sequence[str] | None = None,
        labels: Sequence[ArrayLike | None] | None = None,
    ) -> None:
        given: Any = values if is_a(values, "numpy.ma", "MaskedArray") else None
        numbers = value_column(values if given is None else given.data)
        sides = None if shape is None else check_shape(shape)
        if sides is None and not len(numbers):
            raise ValueError("there are no observations; an empty shard of a tensor needs shape=")
        columns, sides = _checked_columns(coords, len(numbers), sides)
        known = numbers == numbers  # only NaN differs from itself
        if given is not None:
            known &= ~np.ma.getmaskarray(given)
        if len(numbers) and not np.count_nonzero(known):
            raise ValueError("there are no observations: every value is NaN or masked")
        if weights is not None:
            weights = _checked_weights(weights, known, columns)
            known &= weights > 0
        kept = slice(None) if np.count_nonzero(known) == len(known) else known
        self._keep(
            [c[kept].astype(index_dtype(side)) for c, side in zip(columns, sides, strict=True)],
            _as_floats(numbers[kept]),
            sides,
            check_labelling(sides, mode_names, labels),
            None if weights is None else weights[kept],
        )
        self._refuse_infinity()

    @classmethod
    def from_array(cls, array: Any, mask: Any = None, *, weights: Any = None) -> "Observed":
        """The known cells of an array, in row-major order. It is read once, slab by slab.

        Args:
            array: An array in which gaps are NaN, a masked array, an xarray DataArray, or a
                variable of a netCDF or HDF5 file, whose fill values are gaps. Names and labels of
                modes are kept. Of a sparse tensor, the stored entries are the observations.
            mask: True or 1 where a cell is observed, as in TensorLy. It has the array's shape. A
                cell that is NaN or masked is a gap whatever the mask says.
            weights: How much each cell counts. It has the array's shape, or as many modes with some
                of length 1. A cell of weight 0 is a gap.

        Returns:
            The observations.

        Example:
            >>> ts.Observed.from_array([[1.0, np.nan], [0.0, 4.0]]).values
            array([1., 0., 4.])
        """
        if (listed := _from_entries(array)) is not None:
            if mask is not None:
                raise TypeError("a mask goes with a dense array, not with a list of entries")
            if weights is not None:
                raise TypeError("a list of entries takes its weights in ts.Observed(..., weights=)")
            return listed
        source = GappyArray(array, mask)
        portions: list[list[Array]] = [[] for _ in range(len(source.shape) + 1)]
        for start, values, known in source.slabs():
            places = known.ravel().nonzero()[0]
            rest = places.astype(index_dtype(known.size))  # which is quicker to divide
            for mode, side in list(enumerate(source.shape))[:0:-1]:
                whole, rest = rest, rest // side
                portions[mode].append((whole - rest * side).astype(index_dtype(side), copy=False))
            portions[0].append(np.add(rest, start, dtype=index_dtype(source.shape[0])))
            portions[-1].append(_as_floats(values.take(places)))
        # Joined one at a time, so that only one column is held twice.
        *columns, numbers = (np.concatenate(portions.pop(0)) for _ in range(len(portions)))
        if not len(numbers):
            raise ValueError("there are no observations: every cell is NaN, masked or a fill value")
        x = observed_from(columns, numbers, source.shape, source.labelling)
        if weights is not None:
            weights = source.weights_of(weights)[tuple(columns)]
            return relabelled(cls(columns, numbers, x.shape, weights=weights), source.labelling)
        x._refuse_infinity()
        return x

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        modes: Sequence[Any] | None = None,
        value: Any = None,
        *,
        weights: Any = None,
        shared: Sequence[Any] | None = None,
        like: Any = None,
        new: str | int | None = None,
        unknown: str = "error",
        day_first: bool | None = None,
        years_from: int | None = None,
        bins: Mapping[Any, str | Sequence[str]] | None = None,
        drop_empty: bool = False,
    ) -> "Observed":
        """One observation for each row of a table. A row with no value is a gap.

        The labels of such a row still get their slices, so that a model can fill them.

        Args:
            frame: A table of pandas, polars, Arrow or Dask. Rows with the same labels stay apart.
            modes: The columns of labels, by name. With `like`, the default is the model's modes.
            value: The column of values, which is needed.
            weights: A column that says how much each row counts.
            shared: Mode columns that share one set of labels, or several lists of them.
            like: A model, or a tensor, whose labels number the slices.
            new: With `like`, the one mode whose labels are the table's own, such as later dates.
            unknown: "error" or "drop", for rows with any other label that `like` does not know.
            day_first: Whether 01/02/2024 is in February, if the dates do not show it.
            years_from: The earliest year that a year of two digits can mean.
            bins: For columns of times, the span of a slice, as in {"time": "15 minutes"}; or
                several, which give a mode each, as in {"time": ["date", "hour"]}.
            drop_empty: Leave out the rows with an empty label, with a warning that counts them.

        Returns:
            The observations, in the order of the rows.

        Example:
            >>> import pandas
            >>> stars = {"user": ["a", "a", "b"], "film": [7, 9, 7], "stars": [0, 4, None]}
            >>> ts.Observed.from_frame(pandas.DataFrame(stars), ["user", "film"], "stars")
            Observed(shape=(2, 2), nnz=2, dtype=float64)
        """
        rules = TableRules(modes, value, shared, day_first, bins, drop_empty, like, new, unknown)
        rules = rules._replace(missing=True, years_from=years_from, weights=weights)
        return frame_entries(frame, rules).as_tensor(cls)

    def _keep(
        self,
        columns: Sequence[Array],
        values: Array,
        shape: Shape,
        labelling: Labelling,
        weights: Array | None = None,
    ) -> None:
        for array in (*columns, values, *([] if weights is None else [weights])):
            array.flags.writeable = False
        self._columns, self._values, self._shape = tuple(columns), values, shape
        self._labelling, self._weights = labelling, weights

    def _refuse_infinity(self) -> None:
        if np.count_nonzero(infinite := np.isinf(self._values)):
            place = tuple(int(column[infinite.argmax()]) for column in self._columns)
            raise ValueError(f"found infinity at {place}; values must be finite, or NaN for a gap")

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
        """The number of observations."""
        return len(self._values)

    @property
    def dtype(self) -> np.dtype[Any]:
        """The precision of the values: float32 or float64."""
        return self._values.dtype

    @property
    def values(self) -> Array:
        """The observed values, read-only."""
        return self._values

    @property
    def weights(self) -> Array | None:
        """The float64 weight of each observation, read-only. None if none were given."""
        return self._weights

    @property
    def coords(self) -> Array:
        """The int64 indices, shaped (order, nnz). The array is built anew at each use."""
        coords = np.array(self._columns, np.int64)
        coords.flags.writeable = False
        return coords

    def norm(self) -> float:
        """The Frobenius norm of the observations.

        Returns:
            The square root of the sum of their squares, each times its weight.
        """
        return weighted_norm(self._values, self._weights)

    def to_dense(self) -> Array:
        """Lay the observations out as an array.

        Returns:
            An array with NaN in the gaps, and the weighted mean in a cell that was observed
            repeatedly.
        """
        require_memory(math.prod(self.shape) * 24, "the dense tensor", "use .coords and .values")
        if max(self.shape) < 2**31:
            dense = np.empty(self.shape, self.dtype)
            if _core.put_observations(dense, self._columns, self._values, thread_count()):
                return dense  # no cell is repeated
        cells, size = np.ravel_multi_index(self._columns, self.shape), math.prod(self.shape)
        with np.errstate(invalid="ignore"):
            values = self._values if self._weights is None else self._values * self._weights
            means = np.bincount(cells, values, size) / np.bincount(cells, self._weights, size)
        return means.astype(self.dtype, copy=False).reshape(self.shape)

    def split(self, share: float, *, seed: Seed = None) -> tuple["Observed", "Observed"]:
        """Hold out some entries, chosen at random, in time linear in their number.

        Args:
            share: The fraction of the entries to hold out, above 0 and below 1.
            seed: An int, a NumPy Generator, or None for a fresh choice.

        Returns:
            The remaining entries, and those held out. Both keep the shape and the labels, and
            neither is empty.

        Example:
            >>> train, test = ts.Observed.from_array(np.ones((5, 4))).split(0.25, seed=0)
            >>> train.nnz, test.nnz
            (15, 5)
        """
        check_fraction(share, "share")
        if self.nnz < 2:
            raise ValueError(f"a split needs at least 2 observations, but there are {self.nnz}")
        count = min(max(round(share * self.nnz), 1), self.nnz - 1)
        draws = Random(resolve_seed(seed)).named("split").uniform(self.nnz)
        is_held = np.zeros(self.nnz, bool)
        is_held[np.argpartition(draws, count)[:count]] = True
        return entries_of(self, (~is_held).nonzero()[0]), entries_of(self, is_held.nonzero()[0])

    def __repr__(self) -> str:
        weighted = ", weighted" * (self._weights is not None)
        return f"Observed(shape={self.shape}, nnz={self.nnz}, dtype={self.dtype}{weighted})"

    def __array__(self, *_: Any, **__: Any) -> Array:
        raise TypeError(NEEDS_EVERY_CELL)

    def __reduce__(self) -> tuple[Any, ...]:
        arguments = (self._columns, self._values, self._shape)
        weights = {} if self._weights is None else {"weights": self._weights}
        return type(self), arguments, labelling_as_state(self._labelling) | weights

    def __setstate__(self, state: dict[str, Any]) -> None:
        labelling = state_as_labelling(state, self._shape)
        self._keep(self._columns, self._values, self._shape, labelling, state.get("weights"))


Listed = SparseTensor | Observed


def index_dtype(side: int) -> type[np.signedinteger[Any]]:
    return np.int32 if side < 2**31 else np.int64


def observed_from(
    columns: Sequence[Array],
    values: Array,
    shape: Shape,
    labelling: Labelling,
    weights: Array | None = None,
) -> Observed:
    """Takes over arrays that are known to be right, of `index_dtype` and float32 or float64."""
    x = Observed.__new__(Observed)
    x._keep(columns, values, shape, labelling, weights)
    return x


def index_columns(x: Observed) -> tuple[Array, ...]:
    """Each mode's indices as they are stored: contiguous, read-only and of `index_dtype`."""
    return x._columns


def entries_of(x: Observed, which: Array | slice) -> Observed:
    """The entries that flags, positions or a slice select."""
    columns = [np.ascontiguousarray(column[which]) for column in x._columns]
    weights = None if x.weights is None else np.ascontiguousarray(x.weights[which])
    values = np.ascontiguousarray(x.values[which])
    return observed_from(columns, values, x.shape, x._labelling, weights)


def weights_of(x: Any) -> Array | None:
    return x.weights if isinstance(x, Observed) else None


def joined(shards: Sequence[Observed]) -> Observed:
    """All the entries of tensors that have one shape and one set of labels."""
    columns = [np.concatenate(parts) for parts in zip(*map(index_columns, shards), strict=True)]
    values, weights = np.concatenate([x.values for x in shards]), None
    if any(x.weights is not None for x in shards):
        own = [np.ones(x.nnz) if x.weights is None else x.weights for x in shards]
        weights = np.concatenate(own)
    return observed_from(columns, values, shards[0].shape, shards[0]._labelling, weights)


def _from_entries(x: Any) -> Observed | None:
    if isinstance(x, Observed):
        return x
    parts = (x.coords, x.values, x.shape) if isinstance(x, SparseTensor) else sparse_parts(x)
    return None if parts is None else relabelled(Observed(*parts), labelling_of(x) or Labelling())


def _checked_weights(given: Any, known: Array, columns: Sequence[Array]) -> Array:
    """That of a gap may be anything."""
    weights = np.ma.asarray(with_mask(given))
    numbers = as_real_array(weights.data, "weights").astype(np.float64)
    numbers[np.ma.getmaskarray(weights)] = np.nan
    if numbers.shape != known.shape:
        raise ValueError(f"there are {len(known)} values, but weights has shape {numbers.shape}")
    if (is_bad := known & ~((numbers >= 0) & (numbers <= _MOST_WEIGHT))).any():
        place = tuple(int(column[is_bad.argmax()]) for column in columns)
        raise ValueError(
            f"the weight at {place} is {numbers[is_bad.argmax()]:g}, but a value's weight "
            f"must be a number from 0 to {_MOST_WEIGHT:g}"
        )
    if known.any() and numbers[known].max() < 1 / _MOST_WEIGHT:
        raise ValueError(
            f"there are no observations: every weight is 0, or under {1 / _MOST_WEIGHT:g}"
        )
    return numbers


def _as_floats(values: Array) -> Array:
    if values.dtype.char in "fd":
        return values.astype(values.dtype.char)
    with np.errstate(over="ignore"):  # what becomes infinite is named later
        return values.astype(model_dtype(values.dtype))


def _checked_columns(coords: Any, count: int, shape: Shape | None) -> tuple[list[Array], Shape]:
    columns = given_columns(coords, count, shape)
    if not 1 <= len(columns) <= MAX_ORDER:
        raise ValueError(f"a tensor has from 1 to {MAX_ORDER} modes, not {len(columns)}")
    sides = shape or tuple(max(int(column.max()), 0) + 1 for column in columns)
    for mode, (column, side) in enumerate(zip(columns, sides, strict=True)):
        check_range(column, mode, side)
    return columns, sides
