"""From what users pass to a source or a list of entries. Streams, Dask and MPI load when used."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.checks import MAX_ORDER, is_plain
from .._base.files import map_npy
from .._base.memory import require_memory
from .._base.types import Array, Path
from .._data.foreign import as_real_array, is_a, is_dask_array, labelling_of, unwrapped
from .._data.labels.labelling import Labelling, relabelled
from .._data.lazy import LazyArray, is_read_in_blocks
from .._data.observed import NEEDS_EVERY_CELL, Observed, index_dtype
from .._data.sparse_tensor import SparseTensor, as_sparse
from .._data.stream import DEFAULT_MEMORY, Stream, stream_like, with_length
from .._runtime.checkpoint import Checkpoint
from .._runtime.processes import ALONE, Processes
from .._runtime.steps import one_pass
from .device.arrays import is_on_device
from .memory.dense import DenseSource
from .memory.observed import Observations
from .memory.sparse import SparseSource
from .memory.tuning import Dense
from .protocol import Chains, Source


def as_tensor(x: Any) -> Any:
    """An array, a SparseTensor, a Stream or a Dask array.

    What lies on disk, or needs converting, becomes a stream unless it is one block anyway.
    """
    if type(x) is np.ndarray and x.dtype in (np.float32, np.float64):  # a small fit asks no library
        return x
    if isinstance(x, str | os.PathLike):
        x = _mapped(x)
    if isinstance(x, Observed):
        raise TypeError(NEEDS_EVERY_CELL)
    x = unwrapped(x)
    if isinstance(x, Stream):
        return with_length(x)
    if is_dask_array(x):
        return x
    if (sparse := as_sparse(x)) is not None:
        return sparse
    if isinstance(x, LazyArray) and is_read_in_blocks(x, DEFAULT_MEMORY):
        return Stream.from_array(x)
    array = as_real_array(x, "the tensor")
    if (isinstance(x, np.memmap) or not is_plain(array.dtype)) and 32 * array.size > DEFAULT_MEMORY:
        return Stream.from_array(array)
    return array


def as_source(
    x: Any,
    seed: int = 0,
    on_block: Callable[[], None] = lambda: None,
    processes: Processes = ALONE,
    checkpoint: Checkpoint | None = None,
    divides: bool = False,
) -> Source:
    """`seed` fixes the sketch that estimates errors where they cannot be computed.

    `divides` says that the method can work on the factor rows that each rank owns.
    """
    if is_on_device(x) and not processes.is_mpi:
        from .device.source import DeviceSource

        _check_shape(tuple(x.shape))
        return DeviceSource(x)
    tensor, labelling = _own_part(x, processes)
    _check_shape(tensor.shape)
    checkpoint = checkpoint or Checkpoint()
    source: Source
    if isinstance(tensor, Stream):
        from .streaming.blocks import BlockSource
        from .streaming.passes import StreamPasses

        source = BlockSource(StreamPasses(tensor, processes, checkpoint, on_block), seed)
    elif is_dask_array(tensor):
        from .streaming.blocks import BlockSource
        from .streaming.dask import DaskPasses

        source = BlockSource(DaskPasses(tensor, checkpoint, on_block), seed)
    elif processes.is_mpi:
        from .distributed.mpi import distributed_source

        source = distributed_source(tensor, processes, divides)
    elif isinstance(tensor, SparseTensor):
        source = SparseSource(tensor)
    else:
        source = DenseSource(tensor)
    source.labelling = labelling or source.labelling
    return source


def as_observations(
    x: Any, processes: Processes = ALONE, divides: bool = False
) -> Observations | None:
    """The source of data with gaps, or None for other data. A rank that holds nothing has None."""
    if isinstance(x, Observations):  # prepared once, for many fits
        return x
    kinds = processes.gather(None if x is None else isinstance(x, Observed))
    if True not in kinds:
        return None
    if False in kinds:
        raise TypeError("some ranks passed an Observed, so each must pass one, or None")
    labelling = labelling_of(x) or Labelling()
    if processes.is_mpi:
        from .distributed.shards import united

        x, shape, labelling = united(x, labelling, processes)
        x = Observed([], [], shape) if x is None else x
    _check_shape(x.shape)
    if divides and processes.count > 1:
        from .distributed.mpi import distributed_observations

        source = distributed_observations(x, processes)
    else:
        source = Observations(x, processes)
    source.labelling = labelling
    return source


def _check_shape(shape: tuple[int | None, ...]) -> None:
    if not 2 <= len(shape) <= MAX_ORDER:
        raise ValueError(f"the tensor must have from 2 to {MAX_ORDER} modes, not {len(shape)}")
    if None in shape:
        raise ValueError(
            f"the length of mode {shape.index(None)} is None, which on a stream that is read once "
            "only the default ts.tucker on one process can take; give the length, or give Stream "
            "a function that returns the blocks"
        )
    if 0 in shape:
        raise ValueError(f"mode {shape.index(0)} has length 0")


def _own_part(x: Any, processes: Processes) -> tuple[Any, Labelling | None]:
    """This rank's part of a tensor. Every rank gets the same kind. None stands for no part."""
    if not processes.is_mpi:
        return as_tensor(x), labelling_of(x)
    from .distributed.shards import own_slab, united

    paths = processes.gather(os.fspath(x) if isinstance(x, str | os.PathLike) else None)
    if (path := paths[processes.number]) is not None and set(paths) <= {path, None}:
        x = own_slab(_mapped(path), paths[: processes.number].count(path), paths.count(path))
    tensor = None if x is None else as_tensor(x)
    if is_dask_array(tensor):
        raise TypeError("a Dask array is distributed by Dask, so it takes no comm")
    is_array = not (isinstance(x, Stream) or isinstance(tensor, SparseTensor | None))
    tensor, shape, labelling = united(tensor, labelling_of(x) or Labelling(), processes, is_array)
    _check_shape(shape)
    if all(processes.gather(tensor is None or isinstance(tensor, SparseTensor))):
        return SparseTensor([], [], shape) if tensor is None else tensor, labelling
    if isinstance(tensor, Stream):
        return stream_like(tensor, labelling, shape), labelling
    return Stream(shape, lambda: [] if tensor is None else [(None, tensor)]), labelling


def _mapped(path: Path) -> Array:
    if not os.fspath(path).lower().endswith(".npy"):
        raise TypeError(f"expected a tensor, not the path {path!r}; read it with ts.read")
    return map_npy(path)


class Prepared:
    """A decomposition takes it in place of a tensor.

    The source of complete data keeps partial products, so fits can share it only if they run one
    after another. Otherwise each gets a new one, of the same converted tensor.
    """

    def __init__(self, x: Any, is_shared: bool = False) -> None:
        self.tensor, self.is_shared = x if isinstance(x, Observed) else as_tensor(x), is_shared
        self._source: Any = Observations(x) if isinstance(x, Observed) else as_source(self.tensor)
        if not isinstance(x, SparseTensor | Observed):
            self._source.labelling = labelling_of(x) or self._source.labelling

    @property
    def is_in_memory(self) -> bool:
        return isinstance(self.tensor, np.ndarray | SparseTensor | Observed)

    def source(self) -> Any:
        if self.is_shared or isinstance(self.tensor, Observed) or not self.is_in_memory:
            self._source.forget()
            return self._source
        source = as_source(self.tensor)
        source.labelling = self._source.labelling
        return source


def as_listed(x: Any, processes: Processes = ALONE) -> Any:
    """An Observed, or else a SparseTensor of the non-zeros, which are read once, block by block.

    None stays None, and a tensor with no valid shape is left for `as_source` to refuse.
    """
    is_ready = isinstance(x, Observed | Observations | Prepared)
    if any(processes.gather(is_ready)) or all(processes.gather(x is None)):
        return x
    tensor, labelling = _own_part(x, processes)
    if len(tensor.shape) < 2 or 0 in tensor.shape:
        return tensor
    labelling = labelling or labelling_of(tensor) or Labelling()
    if isinstance(tensor, SparseTensor):
        if tensor is x or not any(labelling):
            return tensor
        coords, values = list(tensor.coords), tensor.values
    else:
        stream = tensor if isinstance(tensor, Stream) else Stream.from_array(tensor, memory=1 << 25)
        *coords, values = _non_zeros(stream, processes)
    return relabelled(SparseTensor(coords, values, tensor.shape), labelling)


def as_held(x: Any, processes: Processes = ALONE) -> Any:
    """As `as_listed`, but an array that one process holds in memory stays as it is."""
    if processes.is_mpi or x is None or isinstance(x, Observed | Observations | Prepared):
        return as_listed(x, processes)
    if isinstance(x, np.ndarray) or is_a(x, "xarray", "DataArray"):
        return x if isinstance(as_tensor(x), np.ndarray) else as_listed(x)
    return as_listed(x)


def _non_zeros(stream: Stream, processes: Processes) -> list[Array]:
    """A column of indices for each mode, and then the values."""
    from .streaming.passes import pieces_of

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


def has_small_shape(source: Chains) -> bool:
    return len(source.extents) <= Dense.small_modes and max(source.extents) <= Dense.small_side


@one_pass
def all_cells(source: Chains) -> Array:
    """The non-empty slices at the source's scale, as a C-ordered float64 array, from one pass."""
    if isinstance(source, DenseSource):
        return np.multiply(source.array, source.scale, dtype=np.float64, order="C")
    if isinstance(source, SparseSource):
        cells, entries = np.zeros(source.extents), source.entry_list()
        cells[tuple(entries.ids)] = entries.values.astype(np.float64) * source.scale
        return cells
    identities = [source.rows(m).mine(np.eye(side)) for m, side in enumerate(source.extents)]
    return np.ascontiguousarray(source.project(identities))
