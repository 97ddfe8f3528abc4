"""From what users pass to a source. Those for streams, Dask and MPI load on first use."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.checks import MAX_ORDER, as_real_array, is_plain
from .._base.files import map_npy
from .._base.foreign import is_dask_array, labelling_of, unwrapped
from .._base.labels import Labelling, check_same_labels
from .._base.lazy import LazyArray
from .._base.types import Shape
from .._data.observed import NEEDS_EVERY_CELL, Observed
from .._data.sparse_tensor import SparseTensor, as_sparse
from .._data.stream import DEFAULT_MEMORY, Stream
from .._runtime.checkpoint import Checkpoint
from .._runtime.processes import ALONE, Processes
from .dense import DenseSource
from .observed import Observations
from .protocol import Source
from .sparse import SparseSource


def as_tensor(x: Any) -> Any:
    """An array, a SparseTensor, a Stream or a Dask array.

    What lies on disk, or needs converting, becomes a stream unless it is one block anyway.
    """
    if isinstance(x, str | os.PathLike):
        if not os.fspath(x).lower().endswith(".npy"):
            raise TypeError(f"expected a tensor, not the path {x!r}; read it with ts.read")
        x = map_npy(x)
    if isinstance(x, Observed):
        raise TypeError(NEEDS_EVERY_CELL)
    x = unwrapped(x)
    if isinstance(x, Stream) or is_dask_array(x):
        return x
    if (sparse := as_sparse(x)) is not None:
        return sparse
    if isinstance(x, LazyArray) and (x.always_streams or 32 * x.size > DEFAULT_MEMORY):
        return Stream.from_array(x)
    array = as_real_array(x, "the tensor")
    if (isinstance(x, np.memmap) or not is_plain(array.dtype)) and 32 * array.size > DEFAULT_MEMORY:
        return Stream.from_array(array)
    return array


def as_source(
    x: Any,
    seed: int = 0,
    on_block: Callable[[], None] = lambda: None,
    ranks: Processes = ALONE,
    checkpoint: Checkpoint | None = None,
) -> Source:
    """`seed` fixes the sketch that estimates errors where they cannot be computed."""
    tensor = _as_share(x, ranks) if ranks.is_mpi else as_tensor(x)
    _check_shape(tensor.shape)
    checkpoint = checkpoint or Checkpoint()
    source: Source
    if isinstance(tensor, Stream):
        from .blocks import BlockSource
        from .passes import StreamPasses

        source = BlockSource(StreamPasses(tensor, ranks, checkpoint, on_block), seed)
    elif is_dask_array(tensor):
        from .blocks import BlockSource
        from .dask import DaskPasses

        source = BlockSource(DaskPasses(tensor, checkpoint, on_block), seed)
    elif ranks.is_mpi:
        from .mpi import SharedSparseSource

        source = SharedSparseSource(tensor, ranks)
    elif isinstance(tensor, SparseTensor):
        source = SparseSource(tensor)
    else:
        source = DenseSource(tensor)
    if not isinstance(x, SparseTensor):
        source.labelling = labelling_of(x) or source.labelling
    return source


def as_observations(x: Any, ranks: Processes = ALONE) -> Observations | None:
    """The source of data with gaps, or None for other data. A rank that holds nothing has None."""
    if isinstance(x, Observations):  # prepared once, for many fits
        return x
    is_observed = isinstance(x, Observed)
    shares = ranks.gather((x.shape, labelling_of(x)) if is_observed else x is None)
    held = [share for share in shares if not isinstance(share, bool)]
    if not held:
        return None
    if False in shares:
        raise TypeError("some ranks passed an Observed, so each must pass one, or None")
    shape, labelling = held[0][0], held[0][1] or Labelling()
    _check_shape(shape)
    for theirs, labelled in held[1:]:
        if theirs != shape:
            raise ValueError(
                f"the shares have the shapes {shape} and {theirs}; "
                "give each the shape of the whole tensor"
            )
        check_same_labels(labelling, labelled or Labelling())
    source = Observations(x if is_observed else Observed([], [], shape), ranks)
    source.labelling = labelling
    return source


def _check_shape(shape: Shape) -> None:
    if not 2 <= len(shape) <= MAX_ORDER:
        raise ValueError(f"the tensor must have from 2 to {MAX_ORDER} modes, not {len(shape)}")
    if 0 in shape:
        raise ValueError(f"mode {shape.index(0)} has length 0")


def _as_share(x: Any, ranks: Processes) -> SparseTensor | Stream:
    """Every rank gets the same kind. None stands for a rank that holds nothing."""
    tensor = None if x is None else as_tensor(x)
    if is_dask_array(tensor):
        raise TypeError("a Dask array is spread by Dask, so it takes no comm")
    facts = ranks.gather(tensor is not None and (tensor.shape, isinstance(tensor, SparseTensor)))
    held = [(number, *fact) for number, fact in enumerate(facts) if fact]
    if not held:
        raise ValueError("every rank passed None, so the tensor has no shape")
    first, shape, _ = held[0]
    for number, theirs, _ in held:
        if theirs != shape:
            raise ValueError(
                f"the shares have shape {shape} on rank {first}, but {theirs} on rank {number}; "
                "give each the shape of the whole tensor"
            )
    _check_shape(shape)
    if all(is_sparse for _, _, is_sparse in held):
        return SparseTensor([], [], shape) if tensor is None else tensor
    return (
        tensor
        if isinstance(tensor, Stream)
        else Stream(shape, lambda: [] if tensor is None else [(None, tensor)])
    )
