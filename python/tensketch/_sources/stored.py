"""The values that a tensor stores, read part by part beside a model's values at the same cells."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.types import Array, Shape
from .._data.foreign import labelling_of
from .._data.labels.labelling import Labelling
from .._data.observed import Observed, index_columns
from .._data.sparse_tensor import SparseTensor
from .._data.stream import Stream, seen_labelling
from .adapt import as_listed, as_tensor
from .streaming.passes import pieces_of

_BATCH = 1 << 18  # how many listed entries are read at a time

# A model's values, from an array of indices for each of the data's axes.
Model = Callable[[Sequence[Array]], Array]


class Batch(NamedTuple):
    """Some stored entries, in float64, beside the model's values there."""

    key: Any  # their place in an array with a number for each stored entry
    indices: list[Array]  # the data's own, for each mode. They broadcast
    values: Array
    modelled: Array


class Stored(ABC):
    has_absent_zeros = False
    has_gaps = False

    def __init__(self, tensor: Any, given: Any, labelling: Labelling) -> None:
        """`given` is the data in a form that can be read again, with its labels."""
        self.tensor, self.given, self.labelling = tensor, given, labelling

    @property
    @abstractmethod
    def shape(self) -> Shape:
        """That of an array with a number for each stored entry."""

    @abstractmethod
    def batches(self, at: Model, block: Model) -> Iterator[Batch]:
        """One pass. The model is given `at` a list of cells, and on a `block` of slices."""


class _NonZeros(Stored):
    has_absent_zeros = True

    @property
    def shape(self) -> Shape:
        return (self.tensor.nnz,)

    def _columns(self) -> Any:
        return self.tensor.coords

    def batches(self, at: Model, block: Model) -> Iterator[Batch]:
        columns = self._columns()
        for start in range(0, self.tensor.nnz, _BATCH):
            some = slice(start, start + _BATCH)
            indices = [column[some] for column in columns]
            yield Batch(some, indices, self.tensor.values[some].astype(np.float64), at(indices))


class _Observations(_NonZeros):
    has_absent_zeros, has_gaps = False, True

    def _columns(self) -> Any:
        return index_columns(self.tensor)


class _Cells(Stored):
    @property
    def shape(self) -> Shape:
        return tuple(self.tensor.shape)

    def batches(self, at: Model, block: Model) -> Iterator[Batch]:
        x = self.tensor
        stream = x if isinstance(x, Stream) else Stream.from_array(x, memory=1 << 24)
        for piece in pieces_of(stream):
            assert piece.array is not None
            runs = [piece.slices(axis) for axis in range(len(self.shape))]
            key = tuple(slice(run[0], run[-1] + 1) for run in runs)
            yield Batch(key, list(np.ix_(*runs)), piece.array.astype(np.float64), block(runs))


def as_stored(x: Any) -> Stored:
    if isinstance(x, Stream):  # it may be spent by this one pass
        tensor = given = as_listed(x)
        labelling = seen_labelling(x, tensor.shape)
    else:
        tensor, given = x if isinstance(x, Observed) else as_tensor(x), x
        labelling = labelling_of(x) or labelling_of(tensor) or Labelling()
    if isinstance(tensor, Observed):
        return _Observations(tensor, given, labelling)
    return (_NonZeros if isinstance(tensor, SparseTensor) else _Cells)(tensor, given, labelling)
