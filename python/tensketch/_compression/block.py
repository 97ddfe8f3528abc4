"""One compressed block: what it stores, and how any part of it is read.

A block is either its values as they are, deflated, or

    offset + model + residual step × integers,

divided by a power of two, clipped to the block's range and rounded to the data's type. Its spikes
are stored exactly, its gaps as a mask, and its cells with a fill value as another. Any of the parts
may be absent.
"""

import math
import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .. import _core
from .._base.types import Array, Shape
from .._numerics.integer_code import decoded, encoded
from .._runtime.threads import thread_count
from .transform import Basis, Rounded, Rows, rebuilt


class Block(NamedTuple):
    settings: dict[str, Any]  # plain data, for JSON
    codes: dict[str, bytes]

    @property
    def nbytes(self) -> int:
        return sum(map(len, self.codes.values()))

    def joined(self, other: "Block") -> "Block":
        return Block(self.settings | other.settings, self.codes | other.codes)


def deflated(values: Array) -> bytes:
    """The first bytes of all the numbers come first, because like bytes compress best together."""
    flat = np.ascontiguousarray(values, values.dtype.newbyteorder("<")).reshape(-1, 1)
    return zlib.compress(flat.view(np.uint8).T.tobytes(), 1)


def _inflated(code: bytes, shape: Shape, dtype: np.dtype[Any]) -> Array:
    size = math.prod(shape) * dtype.itemsize
    planes = np.frombuffer(zlib.decompressobj().decompress(code, size + 1), np.uint8)
    flat = np.ascontiguousarray(planes.reshape(dtype.itemsize, -1).T)
    return flat.view(dtype.newbyteorder("<")).reshape(shape).astype(dtype)


def stored_mask(name: str, mask: Array | None) -> Block:
    """`mask` has length 1 in the modes along which it does not change."""
    if mask is None:
        return Block({}, {})
    code = encoded(np.atleast_1d(mask.squeeze()).astype(np.int8), may_be_smooth=True)
    return Block({name: mask.shape}, {name: code})


def _read_mask(name: str, block: Block, shape: Shape) -> Array | None:
    if name not in block.codes:
        return None
    sides = tuple(side for side in block.settings[name] if side != 1) or (1,)
    mask = decoded(block.codes[name], sides).astype(bool).reshape(block.settings[name])
    return np.broadcast_to(mask, shape)


def stored_spikes(places: Array, values: Array) -> Block:
    if len(places) == 0:
        return Block({}, {})
    codes = {"spike_places": encoded(np.diff(places, prepend=0)), "spikes": deflated(values)}
    return Block({"spikes": len(places)}, codes)


def in_units(array: Array, settings: Mapping[str, Any], dtype: np.dtype[Any]) -> Array:
    """The data's values, from model + residual. It spoils `array`."""
    array, (low, high) = np.ascontiguousarray(array, np.float64), settings["range"]
    out = np.empty(array.shape, dtype) if dtype == np.float32 else array
    offset, scale, are_whole = settings["offset"], settings["scale"], dtype.kind != "f"
    _core.to_units(array, offset, low, high, scale, are_whole, out, thread_count())
    return out.astype(dtype, copy=False)


def _taken(array: Array, rows: Rows) -> Array:
    for mode, chosen in enumerate(rows):
        array = array[(slice(None),) * mode + (chosen,)]
    return array


class OpenBlock:
    """A block with its integers decoded, from which parts are rebuilt."""

    def __init__(self, block: Block, shape: Shape, dtype: np.dtype[Any]) -> None:
        settings, codes = block
        self._settings, self._shape, self._dtype = settings, shape, dtype
        self._basis: Basis | None = None
        self._exact = self._residual = self._spikes = None
        if "exact" in codes:
            self._exact = _inflated(codes["exact"], shape, dtype)
        if "core" in codes:
            self._basis = Rounded.read(shape, settings, codes).basis()
        if "residual" in codes:
            self._residual = decoded(codes["residual"], shape)
        self._gaps, self._filled = (_read_mask(name, block, shape) for name in ("gaps", "filled"))
        if self._filled is not None:
            self._fill = _inflated(codes["fill"], (1,), dtype)[0]
        if "spikes" in codes:
            places = np.cumsum(decoded(codes["spike_places"], (settings["spikes"],)))
            self._spikes = places, _inflated(codes["spikes"], places.shape, dtype)

    def part(self, rows: Rows) -> tuple[Array, Array | None]:
        """The values of some slices of each mode, and which of them are gaps."""
        gaps = None if self._gaps is None else _taken(self._gaps, rows)
        if self._exact is not None:
            return _taken(self._exact, rows).copy(), gaps
        residual = None if self._residual is None else _taken(self._residual, rows)

        def finish(slab: Array, at: slice) -> Array:
            if residual is not None:
                slab += residual[at] * self._settings["residual_step"]
            return in_units(slab, self._settings, self._dtype)

        values = rebuilt(self._basis, self._shape, rows, finish, self._dtype)
        if self._spikes is not None:
            places, exact = self._spikes
            indices = [np.arange(side)[at] for side, at in zip(self._shape, rows, strict=True)]
            grid: Array = np.asarray(np.ravel_multi_index(np.ix_(*indices), self._shape))
            found = np.isin(grid, places)
            values[found] = exact[np.searchsorted(places, grid[found])]
        if self._filled is not None:
            np.copyto(values, self._fill, where=_taken(self._filled, rows))
        return values, gaps
