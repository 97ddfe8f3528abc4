"""From what users pass to a source."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np

from .._checks import as_real_array, is_plain
from .._files import map_npy
from .._sparse_tensor import SparseTensor, as_sparse
from .._stream import DEFAULT_MEMORY, Stream
from .._types import Array
from .blocks import BlockSource
from .dense import DenseSource
from .protocol import Source
from .sparse import SparseSource

MAX_ORDER = 255


def as_tensor(x: Any) -> Array | SparseTensor | Stream:
    """What lies on disk, or needs converting, becomes a stream unless it is one block anyway."""
    if isinstance(x, str | os.PathLike):
        if not os.fspath(x).lower().endswith(".npy"):
            raise TypeError(f"expected a tensor, not the path {x!r}; read it with ts.read")
        x = map_npy(x)
    if isinstance(x, Stream):
        return x
    if (sparse := as_sparse(x)) is not None:
        return sparse
    if hasattr(x, "chunks") and len(x.shape) > 0 and 0 not in x.shape:  # Zarr and h5py
        return Stream.from_array(x)
    array = as_real_array(x, "the tensor")
    if (isinstance(x, np.memmap) or not is_plain(array.dtype)) and 32 * array.size > DEFAULT_MEMORY:
        return Stream.from_array(array)
    return array


def as_source(x: Any, seed: int = 0, on_block: Callable[[], None] = lambda: None) -> Source:
    """`seed` fixes the sketch that estimates errors where they cannot be computed."""
    tensor = as_tensor(x)
    if not 2 <= len(tensor.shape) <= MAX_ORDER:
        raise ValueError(
            f"the tensor must have from 2 to {MAX_ORDER} modes, not {len(tensor.shape)}"
        )
    if 0 in tensor.shape:
        raise ValueError(f"mode {tensor.shape.index(0)} has length 0")
    if isinstance(tensor, Stream):
        return BlockSource(tensor, seed, on_block)
    return SparseSource(tensor) if isinstance(tensor, SparseTensor) else DenseSource(tensor)
