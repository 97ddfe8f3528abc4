"""From what users pass to a source."""

import os
from typing import Any

from .._checks import as_real_array
from .._sparse_tensor import as_sparse
from .dense import DenseSource
from .protocol import Source
from .sparse import SparseSource

# NumPy's arrays, and so the core, have at most 64 axes.
MAX_ORDER = 63


def as_source(x: Any) -> Source:
    if isinstance(x, str | os.PathLike):
        raise TypeError(f"expected a tensor, not the path {x!r}; read it with ts.read")
    sparse = as_sparse(x)
    tensor = as_real_array(x, "the tensor") if sparse is None else sparse
    if not 2 <= tensor.ndim <= MAX_ORDER:
        raise ValueError(f"the tensor must have from 2 to {MAX_ORDER} modes, not {tensor.ndim}")
    if 0 in tensor.shape:
        raise ValueError(f"mode {tensor.shape.index(0)} has length 0")
    return (
        DenseSource(as_real_array(tensor, "the tensor")) if sparse is None else SparseSource(sparse)
    )
