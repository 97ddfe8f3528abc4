"""Tensors that arrive, or are read, a block at a time."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from .._base.checks import as_real_array, check_int, check_shape
from .._base.types import Array, Shape
from .._numerics.blocks import corner, row_major_boxes
from .._numerics.linalg import memory_order
from .sparse_tensor import as_sparse

DEFAULT_MEMORY = 256 << 20


class Stream:
    """A tensor given as blocks, of which only one is held at a time. It is the sum of its blocks.

    Args:
        shape: The shape of the whole tensor.
        blocks: Each is a pair (offset, array), where `offset` is the place of the array's first
            entry, or a SparseTensor with coordinates in the whole. An iterable of them can be read
            once. A function that returns such an iterable can be read again.
        memory: The bytes that a method may spend to save passes over the blocks.

    Example:
        >>> frames = lambda: (((t, 0, 0), np.full((1, 20, 30), t)) for t in range(10))
        >>> ts.tucker(ts.Stream((10, 20, 30), frames), 1).report.error < 1e-12
        True
    """

    def __init__(
        self,
        shape: Sequence[int],
        blocks: Iterable[Any] | Callable[[], Iterable[Any]],
        *,
        memory: int = DEFAULT_MEMORY,
    ) -> None:
        if not callable(blocks) and not isinstance(blocks, Iterable):
            raise TypeError(
                f"blocks must be an iterable or a function, not {type(blocks).__name__}"
            )
        self._shape = check_shape(shape)
        self._blocks = blocks
        self._memory = check_int(memory, "memory", least=1)
        self._is_spent = False

    @classmethod
    def from_array(cls, array: Any, *, memory: int = DEFAULT_MEMORY) -> "Stream":
        """Read a memory map, or a Zarr or h5py array, in blocks that follow its layout.

        A block is a whole number of chunks, and takes at most a quarter of `memory` as float64
        unless one chunk is larger. The decompositions do this by themselves, at the default.
        """
        shape = check_shape(array.shape)
        cells = max(check_int(memory, "memory", least=1) // 32, 1)
        chunk = getattr(array, "chunks", None) or (1,) * len(shape)
        units = [side if isinstance(side, int) else max(side) for side in chunk]
        order = memory_order(array) if isinstance(array, np.ndarray) else None

        def blocks() -> Iterator[tuple[Shape, Array]]:
            grid = tuple(-(-side // unit) for side, unit in zip(shape, units, strict=True))
            for part in row_major_boxes(grid, max(cells // math.prod(units), 1), order):
                box = tuple(
                    slice(run.start * unit, min(run.stop * unit, side))
                    for run, unit, side in zip(part, units, shape, strict=True)
                )
                yield corner(box), as_real_array(array[box], "the tensor")

        return cls(shape, blocks, memory=memory)

    @property
    def shape(self) -> Shape:
        return self._shape

    @property
    def _can_reread(self) -> bool:
        return callable(self._blocks) and not isinstance(self._blocks, Iterator)

    def _read(self) -> Iterator[tuple[Any, Any]]:
        """Each block, with its offset or None."""
        return map(_block_and_offset, self._items(), itertools.count())

    def _items(self) -> Iterator[Any]:
        if callable(self._blocks) and self._can_reread:
            return iter(self._blocks())
        if self._is_spent:
            raise ValueError(
                "this stream has been read already; to read it again, "
                "give Stream a function that returns the blocks"
            )
        self._is_spent = isinstance(self._blocks, Iterator)
        assert isinstance(self._blocks, Iterable)
        return iter(self._blocks)

    def __repr__(self) -> str:
        return f"Stream(shape={self.shape}, {'rereadable' if self._can_reread else 'read once'})"


def _block_and_offset(item: Any, number: int) -> tuple[Any, Any]:
    if isinstance(item, tuple | list) and len(item) == 2:
        return item[1], item[0]
    if (sparse := as_sparse(item)) is not None:
        return sparse, None
    raise TypeError(
        f"block {number} must be a pair (offset, array) or a SparseTensor, "
        f"not {type(item).__name__}"
    )
