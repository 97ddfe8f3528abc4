"""From any tensor to a list of its entries, for work that skips the zeros."""

from typing import Any

import numpy as np

from .._base.memory import require_memory
from .._base.types import Array
from .._data.foreign import labelling_of
from .._data.labels.labelling import Labelling, relabelled
from .._data.observed import Observed, index_dtype
from .._data.sparse_tensor import SparseTensor
from .._data.stream import Stream
from .._runtime.processes import ALONE, Processes
from .adapt import as_shard, as_tensor
from .memory.observed import Observations
from .prepared import Prepared
from .streaming.passes import pieces_of


def as_listed(x: Any, processes: Processes = ALONE) -> Any:
    """An Observed, or else a SparseTensor of the non-zeros, which are read once, block by block.

    None stays None, and a tensor with no valid shape is left for `as_source` to refuse.
    """
    is_ready = isinstance(x, Observed | Observations | Prepared)
    if any(processes.gather(is_ready)) or all(processes.gather(x is None)):
        return x
    tensor, labelling = (
        as_shard(x, processes) if processes.is_mpi else (as_tensor(x), labelling_of(x))
    )
    if len(tensor.shape) < 2 or 0 in tensor.shape:
        return tensor
    labelling = labelling or labelling_of(tensor) or Labelling()
    if isinstance(tensor, SparseTensor):
        if tensor is x or not any(labelling):
            return tensor
        coords, values = list(tensor.coords), tensor.values
    else:
        *coords, values = _non_zeros(
            tensor if isinstance(tensor, Stream) else Stream.from_array(tensor, memory=1 << 25),
            processes,
        )
    return relabelled(SparseTensor(coords, values, tensor.shape), labelling)


def _non_zeros(stream: Stream, processes: Processes) -> list[Array]:
    """A column of indices for each mode, and then the values."""
    kinds = list(map(index_dtype, stream.shape))
    columns: list[list[Array]] = [[np.zeros(0, kind)] for kind in (*kinds, np.float32)]
    for piece in pieces_of(stream, processes):
        coords, values = piece.entries()
        require_memory(4 * coords.nbytes, "the list of non-zeros", "share the tensor by comm=")
        for column, indices, kind in zip(columns, coords, kinds, strict=False):
            column.append(indices.astype(kind))
        columns[-1].append(values.astype(piece.dtype, copy=False))
    # Joined one at a time, so that only one column is held twice.
    return [np.concatenate(columns.pop(0)) for _ in range(len(columns))]
