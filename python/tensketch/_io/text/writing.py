"""Writing lists of entries as text."""

from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from ... import _core
from ..._base.types import Array
from ..._data.labels.labelling import labelling_in
from ..._data.observed import Listed, Observed, index_columns
from ..._data.sparse_tensor import SparseTensor, coo_of
from ..._runtime.threads import thread_count
from .description import Description, packed

_ENTRIES_PER_WRITE = 1 << 18
# Matrix Market allows lines of 1,024 characters.
_COMMENT_BYTES = 960


def as_listed(x: Array) -> Listed:
    """The non-zeros of an array; or its known cells, if it has gaps."""
    floats = np.ma.filled(exact_floats(x), np.nan)
    if np.isnan(floats).any():
        return Observed.from_array(floats)
    coords = np.nonzero(floats)
    return SparseTensor(coords, floats[coords], x.shape)


def exact_floats(values: Array) -> Array:
    if values.dtype.kind in "iu":
        for number in values[np.abs(values.astype(np.float64)) >= 2**53].tolist():
            if number is not None and int(float(number)) != number:
                raise ValueError(
                    f"the value {number} would be rounded, since this format is read as float64; "
                    "write .npy, .nc, .h5 or .zarr, or convert the array to floats first"
                )
    return values if values.dtype.kind == "f" else values.astype(np.float64)


def entry_blocks(x: Listed, size: int = _ENTRIES_PER_WRITE) -> Iterator[tuple[Array, Array]]:
    """The coordinates and the values."""
    for begin in range(0, x.nnz, size):
        values = x.values[run := slice(begin, begin + size)]
        coords = np.empty((x.ndim, len(values)), np.int64)
        if isinstance(x, Observed):
            coords[:] = [ids[run] for ids in index_columns(x)]
        else:
            for row, slices, ids in zip(coords, coo_of(x).slices, coo_of(x).ids, strict=True):
                row[:] = slices.take(ids[run])
        yield coords, values


def used_indices(x: Listed) -> list[Array]:
    """For each mode, those of the slices that have an entry, perhaps with repeats."""
    return list(index_columns(x) if isinstance(x, Observed) else coo_of(x).slices)


def _write_entries(file: BinaryIO, header: str, x: Listed, base: int) -> None:
    file.write(header.encode())
    if isinstance(x, Observed):
        for coords, values in entry_blocks(x):
            file.write(_core.format_entries(coords, values.astype(float), base, thread_count()))
        return
    for begin in range(0, x.nnz, _ENTRIES_PER_WRITE):
        end = min(begin + _ENTRIES_PER_WRITE, x.nnz)
        file.write(coo_of(x).format_entries(begin, end, base, thread_count()))


def _sides(x: Listed) -> str:
    return " ".join(map(str, x.shape))


def _comments(x: Listed, base: int, mark: str) -> str:
    """Other programs pass over them."""
    has_gaps = isinstance(x, Observed)
    flags = ", indices from 0" * (base == 0) + ", with gaps" * has_gaps
    lines = [f"{mark} tensketch shape: {_sides(x)}{flags}\n"]
    if any(labelling_in(x)):
        text = packed(Description(x.shape, base, has_gaps, labelling_in(x))).decode()
        starts = range(0, len(text), _COMMENT_BYTES)
        lines += [f"{mark} tensketch labels: {text[at : at + _COMMENT_BYTES]}\n" for at in starts]
    return "".join(lines)


def _is_implied(x: Listed, base: int) -> bool:
    """Whether the entries alone would be read as this tensor."""
    if isinstance(x, Observed) or any(labelling_in(x)) or not x.nnz:
        return False
    used, (coords, values) = used_indices(x), next(entry_blocks(x, 1))
    first, value = coords[:, 0] + base, float(values[0])
    may_be_header = value.is_integer() and (
        first[0] in (x.ndim, x.nnz - 1) or value == x.nnz - 1 or first[0] == x.shape[0] - 1 + base
    )
    return (
        x.shape == tuple(int(indices.max()) + 1 for indices in used)
        and (base == 1 or any(indices.min() == 0 for indices in used))
        and not (may_be_header and x.nnz > 2)
    )


def write_frostt(file: BinaryIO, x: Listed, base: int) -> None:
    _write_entries(file, "" if _is_implied(x, base) else _comments(x, base, "#"), x, base)


def write_sptensor(file: BinaryIO, x: Listed, base: int) -> None:
    flag = " indices-start-at-zero" * (base == 0)
    if isinstance(x, Observed) or x.labels:
        raise ValueError(
            f"the sptensor format cannot say that a tensor has {'labels' if x.labels else 'gaps'}; "
            "write .tns or .parquet, or only the entries, as "
            "ts.SparseTensor(x.coords, x.values, x.shape)"
        )
    _write_entries(file, f"sptensor{flag}\n{x.ndim}\n{_sides(x)}\n{x.nnz}\n", x, base)


def write_matrix_market(file: BinaryIO, x: Listed, base: int) -> None:
    banner = f"%%MatrixMarket {'matrix' if x.ndim == 2 else 'tensor'} coordinate real general"
    is_plain = isinstance(x, SparseTensor) and not any(labelling_in(x))
    comments = "" if is_plain else _comments(x, base, "%")
    _write_entries(file, f"{banner}\n{comments}{_sides(x)} {x.nnz}\n", x, base)
