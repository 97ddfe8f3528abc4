"""A stream's blocks as one array in a temporary file, from which any box can be read."""

import math
import tempfile
from typing import Any

import numpy as np

from .._base.types import Array, Shape
from .._data.foreign import as_real_array, with_mask
from .._data.sparse_tensor import as_sparse
from .._data.stream import Stream, blocks_of, with_length


def _mapped(shape: Shape, dtype: Any) -> Array:
    """Zeros. They are written out, so that a full disk is an error here and no crash later."""
    with tempfile.TemporaryFile() as file:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        for start in range(0, size, 1 << 24):
            file.write(bytes(min(size - start, 1 << 24)))
        file.flush()
        return np.memmap(file, dtype, "r+", shape=shape)


def spooled(stream: Stream) -> Array:
    """The sum of the blocks, which must be dense and of one type."""
    stream, array = with_length(stream), None
    if None in (shape := stream.shape):
        raise ValueError("a stream that is read once needs the length of every mode")
    for block, offset in blocks_of(stream):
        if offset is None or as_sparse(block) is not None:
            raise TypeError("only a stream of dense blocks can be compressed")
        block, corner = with_mask(block), np.ravel(offset).tolist()
        if np.ma.is_masked(block) and block.dtype.kind == "f":
            block = block.filled(np.nan)
        block = as_real_array(block, "the stream's block")
        array = _mapped(shape, block.dtype) if array is None else array
        box = tuple(slice(at, at + side) for at, side in zip(corner, block.shape, strict=False))
        if len(corner) != len(shape) or min(corner) < 0 or array[box].shape != block.shape:
            raise ValueError(f"a block of shape {block.shape} at {offset} does not fit in {shape}")
        if block.dtype != array.dtype:
            raise ValueError(f"the block at {offset} holds {block.dtype}, not {array.dtype}")
        array[box] += block
    if array is None:
        raise ValueError("the stream has no blocks")
    return array
