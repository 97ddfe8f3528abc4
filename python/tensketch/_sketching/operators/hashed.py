"""Applying a hash to each kind of input."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ... import _core
from ..._base.checks import model_dtype
from ..._base.types import Array
from ..._data.foreign import as_real_array
from ..._data.sparse_tensor import SparseTensor, coo_of
from ..._numerics.hashing import Tables, sketch_sparse
from ..._runtime.threads import thread_count
from .base import finite_result


def stays_sparse(size: int, sides: Sequence[int], nnz: int, order: int) -> bool:
    """Whether a dense sketch would hold more numbers than the input's indices and values."""
    return len(sides) > 0 and size * math.prod(sides) > nnz * (order + 1)


def hash_sparse(tensor: SparseTensor, parts: Sequence[Tables], weight: float = 1) -> Any:
    """The sketches by each of `parts`, one after another along a new first axis."""
    coo, size = coo_of(tensor), sum(tables[2] for tables in parts)
    kept = {mode: slices for mode, slices in enumerate(coo.slices) if mode not in parts[0][0]}
    sides = [tensor.shape[mode] for mode in kept]
    if not stays_sparse(size, sides, tensor.nnz, tensor.ndim):
        sketches = [sketch_sparse(coo, tables, kept, sides, weight) for tables in parts]
        whole = sketches[0] if len(parts) == 1 else np.concatenate(sketches)
        return finite_result(whole, tensor.values)

    hashed = [_core.hash_entries(coo, tables, thread_count()) for tables in parts]
    starts = np.cumsum([0] + [tables[2] for tables in parts], dtype=np.uint32)
    buckets = np.concatenate([pair[0] + start for pair, start in zip(hashed, starts, strict=False)])
    values = np.concatenate([pair[1] for pair in hashed], dtype=tensor.dtype)
    values *= weight
    others = [np.tile(slices[coo.ids[mode]], len(parts)) for mode, slices in kept.items()]
    return SparseTensor([buckets, *others], values, (size, *sides))


def suits_compressed_kernel(matrix: Any, size: int) -> bool:
    """The kernel takes time in proportion to the sides too, so they must not dwarf the entries."""
    is_compressed = matrix.ndim == 2 and matrix.format in ("csr", "csc")
    return is_compressed and max(*matrix.shape, size) <= min(8 * matrix.nnz, 2**31 - 2)


def hash_compressed(matrix: Any, cells: Array, size: int) -> Any:
    """The sketch of the rows of a CSR or CSC matrix, or None if it is not finite."""
    values = as_real_array(matrix.data, "values")
    is_csr = matrix.format == "csr"
    parts = _core.sketch_compressed(
        matrix.indptr,
        matrix.indices,
        values.astype(model_dtype(values.dtype), copy=False),
        matrix.shape[1 if is_csr else 0],
        ([0 if is_csr else 1], [cells], size),
        thread_count(),
    )
    if not np.isfinite(parts[0]).all():
        return None
    result = type(matrix)(parts, shape=(size, matrix.shape[1]))
    return result if stays_sparse(size, matrix.shape[1:], matrix.nnz, 2) else result.toarray()
