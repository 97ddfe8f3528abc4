"""Where the cells of later data lie in a model, and their scores, as `model.surprise` defines."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ..._base.types import Array, Shape
from ..._data.labels.labelling import Labelling, matching_axes
from ..._data.reference import Reference
from ..._sources.stored import Batch, Stored

Batches = Callable[[], Iterator[Batch]]  # each call makes a pass


class Later:
    """`places` has, for each of the model's modes, its index of each of the data's slices.

    That is -1 for a slice that it does not know. It is None where no labels say, and the lengths
    differ.
    """

    def __init__(self, x: Any, shape: Shape, labelling: Labelling) -> None:
        self.stored = Stored(x)
        tensor, own = self.stored.tensor, self.stored.labelling
        if len(tensor.shape) != len(shape) or 0 in tensor.shape:
            raise ValueError(f"the tensor has shape {tensor.shape}, but the model {shape}")
        self._axes = matching_axes(labelling.mode_names, own.mode_names) or range(len(shape))
        self.labelling, self._reference = own.transposed(self._axes), Reference(shape, labelling)
        self.shape = tuple(tensor.shape[axis] for axis in self._axes)
        found = self._reference.places(self.labelling)
        self.places = [
            range(side) if places is None and side == ours else places
            for places, side, ours in zip(found, self.shape, shape, strict=True)
        ]

    @property
    def is_complete(self) -> bool:
        """A dense array that lacks some of the model's labels has gaps there."""
        has_every_slice = self.stored.has_absent_zeros or self.shape == self._reference.shape
        return has_every_slice and not self.stored.has_gaps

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
        self._reference.refuse_strangers(self.labelling, by_label)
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

        def placed(indices: Sequence[Array]) -> list[Array]:
            return [self.in_model(mode, indices[axis]) for mode, axis in enumerate(self._axes)]

        def one_pass() -> Iterator[Batch]:
            for batch in self.stored.batches(
                lambda indices: at(np.array(placed(indices), np.int64)),
                lambda runs: block(placed(runs)).transpose(np.argsort(self._axes)),
            ):
                yield batch._replace(indices=[batch.indices[axis] for axis in self._axes])

        return one_pass


def add_by_slice(sums: Array, batch: Batch, mode: int, *columns: Array) -> None:
    slices = np.broadcast_to(batch.indices[mode], batch.values.shape).ravel()
    first = slices.min()
    for total, column in zip(sums, columns, strict=True):
        weighted = column if batch.weights is None else column * batch.weights
        found = np.bincount(slices - first, weighted.ravel())
        total[first : first + len(found)] += found


def ratios(tops: Array, bottoms: Array) -> Array:
    return np.divide(tops, bottoms, out=np.zeros_like(tops), where=bottoms > 0)
