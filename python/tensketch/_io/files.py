"""`ts.read`, `ts.write` and `ts.load`."""

import importlib
import os
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from .._accumulators.tt_sketch import TTSketch
from .._accumulators.tucker_sketch import TuckerSketch
from .._checks import as_real_array, check_int, check_shape
from .._files import is_archive, is_npy, map_npy, naming_damage, read_archive, replacing
from .._models.cp import CP
from .._models.train import TensorTrain
from .._models.tree import TreeNetwork
from .._models.tucker import Tucker
from .._sparse_tensor import SparseTensor, as_sparse
from .._threads import check_threads
from .._types import Path
from .frostt import Reading, read_frostt, write_frostt

Saved = TypeVar("Saved")

_COMPRESSORS = {".gz": "gzip", ".bz2": "bz2", ".xz": "lzma"}
_SAVED_KINDS: dict[str, Any] = {
    kind._KIND: kind for kind in (Tucker, CP, TensorTrain, TreeNetwork, TuckerSketch, TTSketch)
}


def read(
    path: Path,
    *,
    shape: Sequence[int] | None = None,
    index_base: int | None = None,
    threads: int | None = None,
) -> Any:
    """Read a FROSTT .tns file as a SparseTensor, or map an .npy file as a read-only array.

    The content decides which. Text may be compressed with gzip, bzip2 or xz.

    Args:
        path: The file.
        shape: The length of each mode. By default, the largest indices decide.
        index_base: 0 or 1. By default, a file with an index 0 is zero-based, and any other is
            one-based.
        threads: By default, what OMP_NUM_THREADS and the CPU affinity allow.
    """
    return read_with_details(path, shape, index_base, threads).tensor


def read_with_details(
    path: Path, shape: Sequence[int] | None, index_base: int | None, threads: int | None
) -> Reading:
    path = os.fspath(path)
    sides = None if shape is None else check_shape(shape)
    base = None if index_base is None else check_int(index_base, "index_base", least=0, most=1)
    count = check_threads(threads)
    if is_archive(path):
        raise ValueError(f"{path} is an archive, not a .tns file; ts.load opens a saved model")
    if is_npy(path):
        array = map_npy(path)
        if sides not in (None, array.shape):
            raise ValueError(f"{path} holds an array of shape {array.shape}, not {sides}")
        return Reading(array, 0)
    try:
        return read_frostt(path, sides, base, count)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def write(path: Path, x: Any, *, threads: int | None = None) -> None:
    """Write a tensor's non-zeros as a one-based FROSTT .tns file that reads back exactly.

    A name that ends in .gz, .bz2 or .xz is compressed. The file appears only once it is whole.
    """
    count = check_threads(threads)
    tensor = as_sparse(x)
    if os.fspath(path).lower().endswith(".npy"):
        raise ValueError(f"ts.write writes FROSTT text, so {path} would be misnamed; use np.save")
    if tensor is None:
        array = as_real_array(x, "the tensor")
        coords = np.nonzero(array)
        tensor = SparseTensor(coords, array[coords], array.shape)
    compressor = _COMPRESSORS.get(os.path.splitext(path)[1].lower())
    with replacing(path) as file:
        if compressor is None:
            write_frostt(file, tensor, count)
        else:
            with importlib.import_module(compressor).open(file, "wb") as packed:
                write_frostt(packed, tensor, count)


def load(path: Path) -> Any:
    """Open a model or a sketch that its `save` method wrote. No code in the file is run."""
    archive = read_archive(os.fspath(path))
    if archive.kind not in _SAVED_KINDS:
        raise ValueError(f"{path} holds a {archive.kind!r}, which needs a newer tensketch")
    with naming_damage(path):
        return _SAVED_KINDS[archive.kind]._from_archive(archive)


def load_as(path: Path, kind: type[Saved]) -> Saved:
    saved = load(path)
    if not isinstance(saved, kind):
        raise ValueError(f"{path} holds a {type(saved).__name__}, not a {kind.__name__}")
    return saved
