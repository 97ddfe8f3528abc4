"""The values that a tensor stores, read part by part beside a model's values at the same cells."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import _core
from .._base.checks import check_finite
from .._base.types import Array, Shape
from .._data.foreign import labelling_of
from .._data.labels.labelling import Labelling
from .._data.observed import Observed, index_columns, weights_of
from .._data.sparse_tensor import SparseTensor
from .._data.stream import Stream, seen_labelling
from .._numerics.blocks import Box, corner, row_major_boxes
from .._runtime.threads import thread_count
from .adapt import as_listed, as_tensor

_BATCH = 1 << 18  # how many entries are read at a time
_NO_LABELS = Labelling()

# A model's values, from an array of indices or a slice for each of the data's axes.
Model = Callable[[Sequence[Any]], Array]


class Batch(NamedTuple):
    """Some stored entries, in float64, beside the model's values there."""

    key: Any  # their place in an array with a number for each stored entry
    indices: Sequence[Array]  # the data's own, for each mode. They broadcast
    values: Array
    modelled: Array
    weights: Array | None = None


class Stored:
    """`shape` is that of an array with a number for each stored entry.

    `given` is the data in a form that can be read again, with its labels.
    """

    def __init__(self, x: Any) -> None:
        if isinstance(x, Stream):  # it may be spent by this one pass
            self.tensor = self.given = as_listed(x)
            self.labelling = seen_labelling(x, self.tensor.shape)
        else:
            self.tensor, self.given = x if isinstance(x, Observed) else as_tensor(x), x
            self.labelling = labelling_of(x) or labelling_of(self.tensor) or _NO_LABELS
        self.has_gaps = isinstance(self.tensor, Observed)
        self.has_absent_zeros = isinstance(self.tensor, SparseTensor)
        self._is_listed = self.has_gaps or self.has_absent_zeros
        self.shape: Shape = (self.tensor.nnz,) if self._is_listed else tuple(self.tensor.shape)

    def batches(self, at: Model, block: Model) -> Iterator[Batch]:
        """One pass. The model is given `at` a list of cells, and on a `block` of slices."""
        return self._entries(at) if self._is_listed else self._cells(block)

    def _entries(self, at: Model) -> Iterator[Batch]:
        columns = index_columns(self.tensor) if self.has_gaps else self.tensor.coords
        for (some,) in row_major_boxes(self.shape, _BATCH):
            indices = [column[some] for column in columns]
            values, own = self.tensor.values[some].astype(np.float64), weights_of(self.tensor)
            yield Batch(some, indices, values, at(indices), None if own is None else own[some])

    def _cells(self, block: Model) -> Iterator[Batch]:
        for box, values in self._blocks():
            yield Batch(box, _grid(*[(run.start, run.stop) for run in box]), values, block(box))

    def _blocks(self) -> Iterator[tuple[Box, Array]]:
        if not isinstance(x := self.tensor, np.ndarray):
            from .streaming.passes import pieces_of

            for piece in pieces_of(
                x if isinstance(x, Stream) else Stream.from_array(x, memory=1 << 24)
            ):
                runs = map(piece.slices, range(len(self.shape)))
                yield tuple(slice(r[0], r[-1] + 1) for r in runs), np.asarray(piece.array, float)
            return
        whole = [tuple([slice(0, side) for side in x.shape])]
        for box in whole if x.size <= _BATCH else row_major_boxes(x.shape, _BATCH):
            values = np.ascontiguousarray(x[box], np.float64)
            if not math.isfinite(_core.measure_dense(values, 1.0, thread_count())[1]):
                check_finite(values, "the tensor", corner(box))
            yield box, values


@functools.lru_cache(8)
def _grid(*runs: tuple[int, int]) -> Sequence[Array]:
    return np.ix_(*(np.arange(*run) for run in runs))
