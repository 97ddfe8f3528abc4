"""`ts.read`: the content decides the format."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._base.checks import check_choice, check_flag, check_int, check_shape
from .._base.types import Path
from .._data.lazy import LazyArray
from .._data.lining_up import has_gaps, numbered_like
from .._data.observed import Observed, entries_of, weights_of
from .._data.reference import Reference
from .._models.base import Model
from .._runtime.processes import Processes, together
from .._sources.distributed.shards import own_slab
from .arrays.binary import read_npy, read_npz, read_raw
from .arrays.formats import array_format, read_array_file
from .arrays.zarr_store import is_zarr_folder
from .options import Options, Reading
from .tables.delimited import read_table
from .tables.parquet import PARQUET_MARK, read_parquet, read_parquet_folder
from .tables.workbook import is_workbook, read_xlsx
from .text.headers import is_our_list
from .text.numeric import read_numeric_text
from .text.streams import Input, is_binary, is_text, opened


def read(
    path: Path,
    *,
    shape: Sequence[int] | None = None,
    index_base: int | None = None,
    modes: Sequence[str | int] | None = None,
    value: str | int | None = None,
    weights: str | int | None = None,
    shared: Sequence[Any] | None = None,
    header: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    dtype: Any = None,
    variable: str | None = None,
    missing: bool | None = None,
    like: Any = None,
    new: str | int | None = None,
    unknown: str = "error",
    day_first: bool | None = None,
    years_from: int | None = None,
    bins: Mapping[Any, str | Sequence[str]] | None = None,
    drop_empty: bool = False,
    threads: int | None = None,
    comm: Any = None,
) -> Any:
    """Read a SparseTensor, an Observed, an array, or a model that another tool saved.

    The content decides among FROSTT, ParTI, Tensor Toolbox and GenTen text, Matrix Market, MATLAB,
    .npy, .npz, HDF5, netCDF, Zarr, Parquet, xlsx and raw binary. Each may be compressed with gzip,
    bzip2 or xz, or be the only file of a zip archive. A plain .npy or raw file is mapped, and not
    read. A variable of HDF5, netCDF, Zarr or MATLAB 7.3 is a LazyArray if it is large or has named
    modes, and is read in blocks.

    Cost: one pass over a list of entries or a table, and a sort of its entries. A mapped or lazy
    array costs nothing until it is used.

    Args:
        path: The file, the folder of a Zarr store or of Parquet files, or "-" for standard input.
        shape: The length of each mode. By default the header decides, or else the largest indices.
        index_base: 0 or 1. By default the header decides; or else 0 if an index is 0, and 1 if not.
        modes: Read a table of labels, with a mode for each of these columns: names, or numbers
            from 0.
        value: The table's column of values. By default, rows are counted.
        weights: Its column of weights, which makes the result an Observed.
        shared: Mode columns that share one set of labels, or several lists of them.
        header: Whether a table whose columns are given by number has a row of names.
        delimiter: What stands between fields, such as "::", if the first rows do not show it.
        decimal: "." or ",", if the numbers do not show it.
        encoding: A table's encoding, if it is not UTF-8, UTF-16 or Windows-1252.
        dtype: Read raw numbers of this type, with the first mode fastest. It needs `shape`.
        variable: The one to read from a file of several arrays, or a sheet.
        missing: Return an Observed: a cell that is not listed, or is empty, NA or NaN, is unknown.
            By default it is True only if `like` is an Observed, or a model of one.
        like: A model, or a tensor, whose labels number the slices. Unless `modes` is given, it
            supplies `modes`, `value` and `bins` as they were for its own table.
        new: With `like`, the one mode whose labels are the file's own, such as later dates.
        unknown: "error" or "drop", for rows with any other label that `like` does not know.
        day_first: Whether 01/02/2024 is in February, if the table's dates do not show it.
        years_from: The earliest year that a year of two digits can mean.
        bins: For columns of times, the span of a slice, as in {"time": "15 minutes"}; or several,
            which give a mode each, as in {"time": ["date", "hour"]}.
        drop_empty: Leave out the rows with an empty cell, with a warning that counts them.
        threads: By default, what OMP_NUM_THREADS and the CPU affinity allow.
        comm: An mpi4py communicator. Each rank gets a share, to pass on with the same `comm`.

    Returns:
        A SparseTensor for a list of entries or a table, a NumPy array or a LazyArray for a dense
        array, and an Observed for either with `missing=True`. A file that holds another tool's
        model gives a CP or a Tucker. With `comm`, it is this rank's share, which may be None.

    Example:
        >>> with open("sales.csv", "w") as file:
        ...     for row in ("shop,item,sold", "north,tea,3", "south,jam,4"):
        ...         print(row, file=file)
        >>> x = ts.read("sales.csv", modes=["shop", "item"], value="sold")
        >>> x.labels[1].tolist(), x.to_dense().tolist()
        (['jam', 'tea'], [[0.0, 3.0], [4.0, 0.0]])
    """
    given = locals()
    options = Options(**{name: given[name] for name in Options._fields if name in given})
    return read_with_details(path, options, threads, comm).tensor


def read_with_details(
    path: Path, options: Options, threads: int | None, comm: Any = None
) -> Reading:
    with together(comm, threads) as processes:
        path, options = os.fspath(path), _checked(options)._replace(processes=processes)
        try:
            if path == "-":  # only rank 0 has it
                options = options._replace(processes=Processes())
            reading = Reading(None, "")
            if os.path.isdir(path) and is_zarr_folder(path):
                reading = _as_asked(read_array_file(path, None, "Zarr", options), options)
            elif path != "-" and os.path.isdir(path):
                reading = _as_asked(read_parquet_folder(path, options), options)
            elif path != "-" or processes.number == 0:
                with opened(path) as given:
                    reading = _as_asked(_read(path, given, options), options)
            if reading.tensor is not None and options.shape not in (None, reading.tensor.shape):
                raise ValueError(
                    f"it holds a tensor of shape {reading.tensor.shape}, not {options.shape}"
                )
        except ValueError as error:
            name = "standard input" if path == "-" else path
            raise ValueError(
                str(error) if str(error).startswith(name) else f"{name}: {error}"
            ) from None
        is_dense = isinstance(reading.tensor, np.memmap | LazyArray)
        if processes.is_mpi and all(processes.gather(is_dense)):
            return reading._replace(
                tensor=own_slab(reading.tensor, processes.number, processes.count)
            )
        return reading


def _checked(options: Options) -> Options:
    if options.weights is not None:
        if options.missing is False or not _asks_for_table(options):
            raise ValueError(
                "weights names a column of a table of observations, so it needs modes= "
                "(--columns), and missing cannot be False"
            )
        options = options._replace(missing=True)
    if options.missing is None:
        options = options._replace(missing=has_gaps(options.like))
    check_flag(options.missing, "missing")
    Reference.of(options.like, options.new, options.unknown)
    if not _asks_for_table(options):
        if options.value is not None or options.shared is not None:
            raise ValueError("value and shared are for a table, so they need modes= (--columns)")
        dates = options.bins or options.years_from or options.day_first is not None
        if dates or options.drop_empty:
            raise ValueError(
                "bins, years_from, day_first and drop_empty are for a table, "
                "so they need modes= (--columns)"
            )
    if options.decimal is not None:
        check_choice(options.decimal, "decimal", (".", ","))
    mark = options.delimiter
    if mark is not None and (not isinstance(mark, str) or not mark or set(mark) & set('"\n\r')):
        raise ValueError(f"delimiter must be text with no quote or line end, not {mark!r}")
    if options.dtype is not None and np.dtype(options.dtype).kind not in "biuf":
        raise ValueError(f"dtype must be a type of real numbers, not {options.dtype!r}")
    base = options.index_base
    return options._replace(
        shape=None if options.shape is None else check_shape(options.shape),
        index_base=None if base is None else check_int(base, "index_base", least=0, most=1),
    )


def _asks_for_table(options: Options) -> bool:
    return options.modes is not None or getattr(options.like, "labels", None) is not None


def _as_asked(reading: Reading, options: Options) -> Reading:
    """With gaps, and numbered like a model, if the reader has not seen to that."""
    tensor = reading.tensor
    if isinstance(tensor, Model) and (options.missing or options.like is not None):
        raise ValueError("it holds a model, but missing= and like= are for data")
    if options.weights is not None and tensor is not None and weights_of(tensor) is None:
        raise ValueError("it is no table, so it has no column of weights")
    if options.missing:
        processes = options.processes
        is_everywhere = all(
            processes.gather(tensor is not None and not isinstance(tensor, Observed))
        )
        tensor = None if tensor is None else Observed.from_array(tensor)
        # Otherwise each rank would count every cell.
        if tensor is not None and is_everywhere and processes.count > 1:
            tensor = entries_of(tensor, slice(processes.number, None, processes.count))
    reference = Reference.of(options.like, options.new, options.unknown)
    if tensor is not None and reference is not None:
        tensor = numbered_like(tensor, reference)
    return reading._replace(tensor=tensor)


def _read(path: Path, given: Input, options: Options) -> Reading:
    head, is_first, nothing = given.head, options.processes.number == 0, Reading(None, "")
    is_mine = is_first or given.is_plain_file  # what cannot be divided is left to rank 0
    if options.dtype is None:
        if (format := array_format(path, given)) is not None:
            return read_array_file(path, given, format, options)
        if head.startswith(np.lib.format.MAGIC_PREFIX):
            return read_npy(path, given) if is_mine else nothing
        if head.startswith(PARQUET_MARK) and is_binary(head):
            return read_parquet(given, options)
        if head.startswith(b"PK\x03\x04") and is_binary(head):
            reader = read_xlsx if is_workbook(given) else read_npz
            return reader(given, options._replace(processes=Processes())) if is_first else nothing
    is_raw = options.dtype is not None or not is_text(head)
    may_be_table = _asks_for_table(options) and not (is_raw or is_our_list(head))
    if options.modes is not None or may_be_table:
        return read_table(given, options)
    if not is_raw:
        return read_numeric_text(given, options)
    return read_raw(given, options) if is_mine else nothing
