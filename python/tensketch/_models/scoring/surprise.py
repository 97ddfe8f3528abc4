"""Where the cells of later data lie in a model, and their scores, as `model.surprise` defines."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ... import _core
from ..._base.types import Array, Shape
from ..._data.labels.labelling import Labelling, matching_axes
from ..._data.reference import Reference
from ..._runtime.threads import thread_count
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
        turn = matching_axes(labelling.mode_names, own.mode_names)
        self._axes, self._is_turned = turn or range(len(shape)), turn is not None
        self.labelling = own.transposed(turn) if turn else own
        self.shape = tuple([tensor.shape[axis] for axis in self._axes])
        self._reference = Reference(shape, labelling)
        found = self._reference.places(self.labelling) if own.labels else [None] * len(shape)
        self.places = [
            range(side) if places is None and side == ours else places
            for places, side, ours in zip(found, self.shape, shape, strict=True)
        ]

    @property
    def is_in_place(self) -> bool:
        """Whether the data has the model's slices, by their positions."""
        return set(map(type, self.places)) == {range}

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

    def in_model(self, mode: int, indices: Any) -> Any:
        places = self.places[mode]
        return places[indices] if isinstance(places, np.ndarray) else indices

    def batches(
        self, at: Callable[[Array], Array], block: Callable[[Sequence[Any]], Array]
    ) -> Batches:
        """The model is given by its values `at` coordinates, and on a `block` of slices."""

        def placed(indices: Sequence[Any]) -> Sequence[Any]:
            if self.is_in_place and not self._is_turned:
                return indices
            return [self.in_model(mode, indices[axis]) for mode, axis in enumerate(self._axes)]

        def rebuilt(box: Sequence[slice]) -> Array:
            cells = block(placed(box))
            return cells.transpose(np.argsort(self._axes)) if self._is_turned else cells

        def turned(batch: Batch) -> Batch:
            return batch._replace(indices=[batch.indices[axis] for axis in self._axes])

        def one_pass() -> Iterator[Batch]:
            found = self.stored.batches(lambda ids: at(np.array(placed(ids), np.int64)), rebuilt)
            return map(turned, found) if self._is_turned else found

        return one_pass

    def cells_of(self, batch: Batch) -> tuple[Any, ...]:
        """Their index in an array of the data's slices, whose modes are in the model's order."""
        return tuple(batch.indices if self._is_turned or batch.values.ndim == 1 else batch.key)

    def squares(self, batches: Batches, mode: int, scale: float) -> Array:
        """For each slice, the sums of (x − m)², m², x² and 1, with x and m times `scale`.

        Data far above the model's scale is cut off, so that no square overflows.
        """
        sums, axis = np.zeros((4, self.shape[mode])), self._axes[mode]
        for batch in batches():
            x, m = batch.values, batch.modelled
            if x.ndim > 1:
                sums[:3, batch.key[axis]] += _core.squares_by_slice(
                    x, m, axis, scale, thread_count()
                )
                sums[3, batch.key[axis]] += x.size // x.shape[axis]
                continue
            with np.errstate(over="ignore"):
                x, m = np.clip(x * scale, -1e140, 1e140), m * scale
            add_by_slice(sums, batch, mode, (x - m) ** 2, m**2, x**2, np.ones_like(x))
        return sums


def add_by_slice(sums: Array, batch: Batch, mode: int, *columns: Array) -> None:
    slices = batch.indices[mode]
    first, others = slices.min(), tuple(a for a, side in enumerate(slices.shape) if side == 1)
    for total, column in zip(sums, columns, strict=True):
        weighted = column if batch.weights is None else column * batch.weights
        found = (
            np.bincount(slices - first, weighted)
            if slices.ndim == 1
            else weighted.sum(others).ravel()
        )
        total[first : first + len(found)] += found


def ratios(tops: Array, bottoms: Array) -> Array:
    return np.divide(tops, bottoms, out=np.zeros(tops.shape), where=bottoms > 0)
