"""`ts.write`."""

import contextlib
import importlib
import os
from collections.abc import Callable
from typing import Any, BinaryIO

import numpy as np

from .._base.checks import as_real_array, check_choice
from .._base.files import replacing
from .._base.types import Array, Path
from .._data.frames import table_package
from .._data.sparse_tensor import SparseTensor, as_sparse
from .._runtime.threads import thread_count, using_threads

Tensor = SparseTensor | Array

_COMPRESSORS = {".gz": "gzip", ".bz2": "bz2", ".xz": "lzma"}
_ENTRIES_PER_WRITE = 1 << 18


def _sparse(x: Tensor) -> SparseTensor:
    if isinstance(x, SparseTensor):
        return x
    coords = np.nonzero(x)
    return SparseTensor(coords, x[coords], x.shape)


def _dense(x: Tensor) -> Array:
    return x.to_dense() if isinstance(x, SparseTensor) else x


def _write_entries(file: BinaryIO, header: str, x: SparseTensor) -> None:
    file.write(header.encode())
    for begin in range(0, x.nnz, _ENTRIES_PER_WRITE):
        file.write(
            x._coo.format_entries(begin, min(begin + _ENTRIES_PER_WRITE, x.nnz), thread_count())
        )


def _sides(x: Tensor) -> str:
    return " ".join(map(str, x.shape))


def _frostt(file: BinaryIO, given: Tensor) -> None:
    """The format has no header, so a shape that the entries do not imply goes in a comment."""
    x = _sparse(given)
    implied = tuple(int(slices[-1]) + 1 for slices in x._coo.slices if len(slices))
    _write_entries(file, f"# tensketch shape: {_sides(x)}\n" * (implied != x.shape), x)


def _sptensor(file: BinaryIO, given: Tensor) -> None:
    x = _sparse(given)
    _write_entries(file, f"sptensor\n{x.ndim}\n{_sides(x)}\n{x.nnz}\n", x)


def _matrix_market(file: BinaryIO, given: Tensor) -> None:
    x = _sparse(given)
    banner = f"%%MatrixMarket {'matrix' if x.ndim == 2 else 'tensor'} coordinate real general"
    _write_entries(file, f"{banner}\n{_sides(x)} {x.nnz}\n", x)


def _npz(file: BinaryIO, x: Tensor) -> None:
    if isinstance(x, SparseTensor):
        np.savez(file, coords=x.coords, values=x.values, shape=x.shape)
    else:
        np.savez(file, tensor=x)


def _mat(file: Any, x: Tensor) -> None:
    import scipy.io

    value: Any = x
    if isinstance(x, SparseTensor):
        record = np.zeros((1, 1), [("subs", object), ("vals", object), ("size", object)])
        record[0, 0] = x.coords.T + 1.0, x.values[:, None].astype(float), np.array([x.shape], float)
        value = scipy.io.matlab.MatlabObject(record, "sptensor")
    scipy.io.savemat(file, {"X": value})


def _frame(given: Tensor) -> Any:
    x = _sparse(given)
    labels = x.labels or [None] * x.ndim
    names = x.mode_names or [f"mode_{m}" for m in range(x.ndim)]
    columns = [
        ids if texts is None else texts[ids] for ids, texts in zip(x.coords, labels, strict=True)
    ]
    frame = table_package("pandas").DataFrame(
        dict(enumerate([*columns, x.values.astype(np.float64)]))
    )
    return frame.set_axis([*names, "value"], axis=1)


_WRITERS: dict[str, Callable[[BinaryIO, Tensor], object]] = {
    "frostt": _frostt,
    "sptensor": _sptensor,
    "mtx": _matrix_market,
    "ttx": _matrix_market,
    "mat": _mat,
    "npy": lambda file, x: np.save(file, _dense(x)),
    "npz": _npz,
    "raw": lambda file, x: file.write(_dense(x).tobytes("F")),
    "csv": lambda file, x: _frame(x).to_csv(file, index=False, mode="wb"),
    "tsv": lambda file, x: _frame(x).to_csv(file, index=False, mode="wb", sep="\t"),
    "parquet": lambda file, x: _frame(x).to_parquet(file),
}
_NEED_SEEKING = "mat", "npz", "parquet"


def write(path: Path, x: Any, *, format: str | None = None, threads: int | None = None) -> None:
    """Write a tensor so that `ts.read` gives it back. The file appears only once it is whole.

    Args:
        path: The file. A name that ends in .gz, .bz2 or .xz is compressed.
        x: A SparseTensor, or a dense or sparse array.
        format: "frostt", "sptensor", "mtx", "ttx", "mat", "npy", "npz", "raw", "csv", "tsv" or
            "parquet". By default the name's extension decides, and any other means FROSTT. Only
            the last three hold labels, and they list no empty slice.
        threads: By default, what OMP_NUM_THREADS and the CPU affinity allow.
    """
    stem, extension = os.path.splitext(os.fspath(path).lower())
    compressor = _COMPRESSORS.get(extension)
    implied = (os.path.splitext(stem)[1] if compressor else extension).lstrip(".")
    format = check_choice(
        format or (implied if implied in _WRITERS else "frostt"), "format", _WRITERS
    )
    if compressor and format in _NEED_SEEKING:
        raise ValueError(f"a .{format} file cannot be written with {compressor}")
    sparse = as_sparse(x)
    tensor = as_real_array(x, "the tensor") if sparse is None else sparse
    with using_threads(threads), replacing(path) as file, contextlib.ExitStack() as stack:
        packed = (
            stack.enter_context(importlib.import_module(compressor).open(file, "wb"))
            if compressor
            else file
        )
        _WRITERS[format](packed, tensor)
