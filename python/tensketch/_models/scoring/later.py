"""Where the cells of later data lie in a model. The data keeps its own order."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._base.types import Array, Shape
from ..._data.foreign import labelling_of
from ..._data.labels.labelling import Labelling, matching_axes
from ..._data.observed import Observed, index_columns
from ..._data.reference import Reference
from ..._data.sparse_tensor import SparseTensor
from ..._data.stream import Stream, seen_labelling
from ..._sources.adapt import as_tensor
from ..._sources.listing import as_listed
from ..._sources.streaming.passes import pieces_of

_BATCH = 1 << 18


class Batch(NamedTuple):
    """Some stored entries, in float64, beside the model's values there."""

    key: Any  # their place in an array with a number for each stored entry
    indices: list[Array]  # the data's own, for each of the model's modes. They broadcast
    values: Array
    modelled: Array


Batches = Callable[[], Iterator[Batch]]  # each call makes a pass


class Later:
    """`places` has, for each of the model's modes, its index of each of the data's slices.

    That is -1 for a slice that it does not know. It is None where no labels say, and the lengths
    differ.
    """

    def __init__(self, x: Any, shape: Shape, labelling: Labelling) -> None:
        is_listed = isinstance(x, Observed | Stream)
        tensor = as_listed(x) if is_listed else as_tensor(x)
        if len(tensor.shape) != len(shape) or 0 in tensor.shape:
            raise ValueError(f"the tensor has shape {tensor.shape}, but the model {shape}")
        self.tensor, self.given = tensor, tensor if is_listed else x  # a stream has been spent
        own = labelling_of(x) or labelling_of(tensor) or Labelling()
        own = seen_labelling(x, tensor.shape) if isinstance(x, Stream) else own
        self._axes = matching_axes(labelling.mode_names, own.mode_names) or range(len(shape))
        self._labelling, self._reference = own.transposed(self._axes), Reference(shape, labelling)
        self.shape = tuple(tensor.shape[axis] for axis in self._axes)
        found = self._reference.places(self._labelling)
        self.places = [
            range(side) if places is None and side == ours else places
            for places, side, ours in zip(found, self.shape, shape, strict=True)
        ]

    @property
    def has_absent_zeros(self) -> bool:
        return isinstance(self.tensor, SparseTensor)

    @property
    def is_complete(self) -> bool:
        """A dense array that lacks some of the model's labels has gaps there."""
        if isinstance(self.tensor, Observed):
            return False
        return self.has_absent_zeros or self.shape == self._reference.shape

    @property
    def stored_shape(self) -> Shape:
        is_listed = isinstance(self.tensor, Observed | SparseTensor)
        return (self.tensor.nnz,) if is_listed else tuple(self.tensor.shape)

    def modes_with_unknown_labels(self) -> list[int]:
        pairs = enumerate(self.places)
        return [mode for mode, at in pairs if isinstance(at, np.ndarray) and (at < 0).any()]

    def take_as_own(self, mode: int) -> Array:
        """From now on the model has the data's slices of `mode`. Returns their old places."""
        old, side = self.places[mode], self.shape[mode]
        self.places[mode] = range(side)
        shape = (*self._reference.shape[:mode], side, *self._reference.shape[mode + 1 :])
        self._reference = self._reference._replace(shape=shape)
        return np.full(side, -1) if old is None else np.asarray(old)

    def refuse_unknown(self) -> None:
        by_label = [at if isinstance(at, np.ndarray) else None for at in self.places]
        self._reference.refuse_strangers(self._labelling, by_label)
        for mode, places in enumerate(self.places):
            if places is None:
                raise ValueError(
                    f"{self._reference.called(mode)} has {self.shape[mode]} slices, but the model "
                    f"has {self._reference.shape[mode]}; if they are new ones, say new={mode}"
                )

    def in_model(self, mode: int, indices: Array) -> Array:
        places = self.places[mode]
        return places[indices] if isinstance(places, np.ndarray) else indices

    def batches(
        self, at: Callable[[Array], Array], block: Callable[[list[Array]], Array]
    ) -> Batches:
        """The model is given by its values `at` coordinates, and on a `block` of slices."""
        if isinstance(self.tensor, Observed | SparseTensor):
            return lambda: self._listed(at)
        return lambda: self._dense(block)

    def _listed(self, at: Callable[[Array], Array]) -> Iterator[Batch]:
        x = self.tensor
        columns = index_columns(x) if isinstance(x, Observed) else x.coords
        for start in range(0, x.nnz, _BATCH):
            some = slice(start, start + _BATCH)
            indices = [columns[axis][some] for axis in self._axes]
            coords = np.array([self.in_model(*pair) for pair in enumerate(indices)], np.int64)
            yield Batch(some, indices, x.values[some].astype(np.float64), at(coords))

    def _dense(self, block: Callable[[list[Array]], Array]) -> Iterator[Batch]:
        x, back = self.tensor, np.argsort(self._axes)
        for piece in pieces_of(
            x if isinstance(x, Stream) else Stream.from_array(x, memory=1 << 24)
        ):
            assert piece.array is not None
            own = [piece.slices(axis) for axis in range(len(self.shape))]
            modelled = block([self.in_model(m, own[axis]) for m, axis in enumerate(self._axes)])
            key, grid = tuple(slice(run[0], run[-1] + 1) for run in own), np.ix_(*own)
            indices = [grid[axis] for axis in self._axes]
            yield Batch(key, indices, piece.array.astype(np.float64), modelled.transpose(back))
