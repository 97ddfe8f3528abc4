"""Which cells of an array are known: not NaN, not masked, and not marked by a fill value."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._base.checks import place_of
from .._base.types import Array, Shape
from .foreign import as_real_array, hidden_cells, labelling_of, unwrapped, with_mask
from .labels.alignment import Alignment
from .labels.labelling import Labelling

# An array is read in slabs of about this many cells, so that a mapped file is never copied whole.
_SLAB_CELLS = 1 << 20


class GappyArray:
    """An array, a masked array, a DataArray, or a variable of a netCDF or HDF5 file."""

    def __init__(self, array: Any, mask: Any = None) -> None:
        self.labelling = labelling_of(array) or Labelling()
        data = unwrapped(array)
        self._data = data if hasattr(data, "shape") else with_mask(data)
        self.shape: Shape = tuple(map(int, self._data.shape))
        if not self.shape or 0 in self.shape:
            raise ValueError(f"the array has no cells to observe: its shape is {self.shape}")
        self._mask = None if mask is None else _as_mask(mask, self.shape, self.labelling)

    def slabs(self) -> Iterator[tuple[int, Array, Array]]:
        """The start of each along mode 0, and what `read` gives for it."""
        step = max(_SLAB_CELLS // math.prod(self.shape[1:]), 1)
        for start in range(0, self.shape[0], step):
            yield start, *self.read((slice(start, start + step),))

    def read(self, box: tuple[slice, ...]) -> tuple[Array, Array]:
        """Some values, and which of them are known."""
        portion = with_mask(self._data[box])
        values = as_real_array(np.asarray(portion), "the array")
        known = values == values  # only NaN differs from itself
        if (hidden := hidden_cells(portion)) is not None:
            known &= ~hidden
        if self._mask is not None:
            known &= self._mask[box]
        return values, known

    def weights_of(self, given: Any) -> Array:
        """A weight for each cell, lined up by its labels. One that is masked is NaN."""
        masked = np.ma.asarray(with_mask(given))
        weights = np.where(masked.mask, np.nan, as_real_array(masked.data, "weights"))
        if weights.ndim == len(self.shape) and (1 not in weights.shape or labelling_of(given)):
            aligned = Alignment(self.shape, self.labelling)
            weights = aligned.placed(labelling_of(given), weights.shape).of_array(weights)
        sides = zip(weights.shape, self.shape, strict=False)
        if weights.ndim != len(self.shape) or any(own not in (1, side) for own, side in sides):
            raise ValueError(f"weights has shape {weights.shape}, but the array has {self.shape}")
        return np.broadcast_to(weights, self.shape)


def _as_mask(mask: Any, shape: Shape, labelling: Labelling) -> Array:
    flags = as_real_array(np.ma.filled(with_mask(mask), 0), "mask")
    flags = Alignment(shape, labelling).placed(labelling_of(mask), flags.shape).of_array(flags)
    if flags.shape != shape:
        raise ValueError(f"the mask has shape {flags.shape}, but the array has shape {shape}")
    if flags.dtype.kind == "b":
        return flags
    if (other := (flags != 0) & (flags != 1)).any():
        place = place_of(other)
        raise ValueError(
            f"the mask holds {flags[place]} at {place}; "
            "it must be True or 1 where a cell is observed, and False or 0 elsewhere"
        )
    return flags.astype(bool)
