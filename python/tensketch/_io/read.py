"""`ts.read`: the content decides the format."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base.checks import check_choice, check_int, check_shape
from .._base.types import Array, Path
from .._data.stream import Stream
from .._numerics.linalg import memory_order
from .._runtime.processes import Processes, together
from .binary import read_mat, read_npy, read_npz, read_raw
from .numeric_text import read_numeric_text
from .options import Options, Reading
from .tables import read_parquet, read_table
from .text import Input, is_binary, opened, wide_encoding


def read(
    path: Path,
    *,
    shape: Sequence[int] | None = None,
    index_base: int | None = None,
    modes: Sequence[str | int] | None = None,
    value: str | int | None = None,
    shared: Sequence[Any] | None = None,
    header: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    dtype: Any = None,
    variable: str | None = None,
    threads: int | None = None,
    comm: Any = None,
) -> Any:
    """Read a SparseTensor, an array, or the CP or Tucker model that another tool saved.

    The content decides among FROSTT, ParTI, Tensor Toolbox and GenTen text, Matrix Market, MATLAB,
    .npy, .npz, Parquet and raw binary. Each may be compressed with gzip, bzip2 or xz. A plain .npy
    or raw file is mapped, and not read.

    Args:
        path: The file, or "-" for standard input.
        shape: The length of each mode. By default the header decides, or else the largest indices.
        index_base: 0 or 1. By default the header decides; or else 0 if an index is 0, and 1 if not.
        modes: Read a table of labels, with a mode for each of these columns: names, or numbers
            from 0.
        value: The table's column of values. By default, rows are counted.
        shared: Mode columns that share one set of labels, or several lists of them.
        header: Whether a table whose columns are given by number has a row of names.
        delimiter: The character between fields, if the first rows do not show it.
        decimal: "." or ",", if the numbers do not show it.
        encoding: A table's encoding, if it is not UTF-8, UTF-16 or Windows-1252.
        dtype: Read raw numbers of this type, with the first mode fastest. It needs `shape`.
        variable: The one to read from a .mat or .npz file that holds several.
        threads: By default, what OMP_NUM_THREADS and the CPU affinity allow.
        comm: An mpi4py communicator. Each rank gets a share, to pass on with the same `comm`.
    """
    options = Options(
        shape,
        index_base,
        modes,
        value,
        shared,
        header,
        delimiter,
        decimal,
        encoding,
        dtype,
        variable,
    )
    return read_with_details(path, options, threads, comm).tensor


def read_with_details(
    path: Path, options: Options, threads: int | None, comm: Any = None
) -> Reading:
    with together(comm, threads) as ranks:
        path, options = os.fspath(path), _checked(options)._replace(ranks=ranks)
        try:
            if path == "-":  # only rank 0 has it
                options = options._replace(ranks=Processes())
            reading = Reading(None, "")
            if path != "-" or ranks.number == 0:
                with opened(path) as given:
                    reading = _read(path, given, options)
            if reading.tensor is not None and options.shape not in (None, reading.tensor.shape):
                raise ValueError(
                    f"it holds a tensor of shape {reading.tensor.shape}, not {options.shape}"
                )
        except ValueError as error:
            name = "standard input" if path == "-" else path
            raise ValueError(
                str(error) if str(error).startswith(name) else f"{name}: {error}"
            ) from None
        if ranks.is_mpi and isinstance(reading.tensor, np.memmap):
            return reading._replace(tensor=_slab(reading.tensor, ranks))
        return reading


def _checked(options: Options) -> Options:
    if options.modes is None and (options.value is not None or options.shared is not None):
        raise ValueError("value and shared are for a table, so they need modes= (--columns)")
    if options.decimal is not None:
        check_choice(options.decimal, "decimal", (".", ","))
    mark = options.delimiter
    if mark is not None and (
        not isinstance(mark, str) or len(mark.encode()) != 1 or mark in '"\n\r'
    ):
        raise ValueError(f"delimiter must be one character, not {mark!r}")
    if options.dtype is not None and np.dtype(options.dtype).kind not in "biuf":
        raise ValueError(f"dtype must be a type of real numbers, not {options.dtype!r}")
    base = options.index_base
    return options._replace(
        shape=None if options.shape is None else check_shape(options.shape),
        index_base=None if base is None else check_int(base, "index_base", least=0, most=1),
    )


def _read(path: Path, given: Input, options: Options) -> Reading:
    head = given.head
    is_npy = options.dtype is None and head.startswith(np.lib.format.MAGIC_PREFIX)
    reader = None
    for mark, known in ((b"PK\x03\x04", read_npz), (b"MATLAB ", read_mat), (b"PAR1", read_parquet)):
        if options.dtype is None and head.startswith(mark) and is_binary(head):
            reader = known
    if reader is None and not is_npy and options.modes is not None:
        reader = read_table
    is_raw = options.dtype is not None or (is_binary(head) and not wide_encoding(head))
    if reader is None and not is_npy and not is_raw:
        return read_numeric_text(given, options)
    if options.ranks.number > 0 and (reader is not None or not given.is_plain_file):
        return Reading(None, "")  # it cannot be divided, so rank 0 reads it all
    if reader is not None:
        return reader(given, options)
    return read_npy(path, given) if is_npy else read_raw(path, given, options)


def _slab(array: Array, ranks: Processes) -> Stream:
    """This rank's run of the slowest mode that is long enough."""
    axis = next((a for a in memory_order(array) if array.shape[a] >= ranks.count), 0)
    start, end = (array.shape[axis] * n // ranks.count for n in (ranks.number, ranks.number + 1))
    mine = array[(slice(None),) * axis + (slice(start, end),)]

    def blocks() -> Any:
        for block, offset in Stream.from_array(mine)._read() if mine.size else ():
            yield (*offset[:axis], start + offset[axis], *offset[axis + 1 :]), block

    return Stream(array.shape, blocks)
