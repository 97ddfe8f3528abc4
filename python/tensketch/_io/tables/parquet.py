"""Reading a table from a Parquet file, or from a folder of parts as Spark and Dask write it."""

import os
import pathlib
from collections.abc import Iterator
from typing import Any, NamedTuple

from ..._base.files import naming_damage
from ..._base.types import Path
from ..._data.columns import table_package
from ..arrays.binary import seekable
from ..options import Options, Reading
from ..text.streams import BLOCK_BYTES, Input
from .delimited import table_reading, table_rules, used_columns

PARQUET_MARK = b"PAR1"

_ROWS_PER_BATCH = 1 << 16
_NO_KEY = "__HIVE_DEFAULT_PARTITION__"
# Tables with such a log keep the files of rows that were since deleted or replaced.
_LOGS = {"_delta_log": "Delta Lake", ".hoodie": "Hudi"}


class _Part(NamedTuple):
    source: Any  # a path, or an open file
    title: str  # for messages
    keys: dict[str, str | None]  # the columns in the names of its folders, as in year=2024


def read_parquet(given: Input, options: Options) -> Reading:
    return _read([_Part(seekable(given), "the file", {})], options)


def read_parquet_folder(path: Path, options: Options) -> Reading:
    parts = list(_parts_in(pathlib.Path(path).absolute()))
    if not parts:
        raise ValueError("this directory holds no Zarr store, and no Parquet files")
    reading = _read(parts, options)
    return reading._replace(notes=(f"{len(parts)} files", *reading.notes))


def _parts_in(root: pathlib.Path) -> Iterator[_Part]:
    from urllib.parse import unquote

    for log, kind in _LOGS.items():
        if (root / log).is_dir():
            raise ValueError(f"this is a {kind} table; load it, and pass it to from_frame")
    for folder, inner, names in os.walk(root):
        inner[:] = sorted(name for name in inner if name[0] not in "._" or "=" in name)
        pairs = (name.partition("=") for name in pathlib.Path(folder).relative_to(root).parts)
        keys = {
            unquote(k): None if v == _NO_KEY else unquote(v) for k, is_key, v in pairs if is_key
        }
        for name in sorted(name for name in names if name[0] not in "._"):
            path = pathlib.Path(folder, name)
            title = path.relative_to(root).as_posix()
            with open(path, "rb") as file:
                if file.read(4) != PARQUET_MARK:
                    raise ValueError(
                        f"this directory is no Zarr store, and {title} in it is no Parquet file"
                    )
            yield _Part(os.fspath(path), title, keys)


def _read(parts: list[_Part], options: Options) -> Reading:
    """The rows of all the parts are cut into as many runs as there are ranks."""
    pyarrow, parquet = table_package("pyarrow"), table_package("pyarrow.parquet")
    footers = []
    for part in parts:
        with naming_damage(part.title):
            footers.append(parquet.read_metadata(part.source))
    names = footers[0].schema.to_arrow_schema().names
    names += [key for key in parts[0].keys if key not in names]
    rules, processes = table_rules(options, names), options.processes
    used = {number: names[number] for number in used_columns(names, rules)}
    total = sum(footer.num_rows for footer in footers)
    begin, end = (total * n // processes.count for n in (processes.number, processes.number + 1))
    tables = []
    for part, footer in zip(parts, footers, strict=True):
        rows = range(footer.num_rows)[max(begin, 0) : max(end, 0)]
        begin, end = begin - footer.num_rows, end - footer.num_rows
        if rows:
            tables.append(_table(part, footer, list(used.values()), rows))
    tables = tables or [_table(parts[0], footers[0], list(used.values()), range(0))]
    try:
        table = pyarrow.concat_tables(tables, promote_options="permissive")
    except pyarrow.ArrowException as error:
        raise ValueError(f"its files differ in the type of a column: {error}") from None
    columns = {number: table.column(name) for number, name in used.items()}
    return table_reading(columns, names, rules, processes, "Parquet")


def _table(part: _Part, footer: Any, names: list[str], rows: range) -> Any:
    pyarrow, parquet = table_package("pyarrow"), table_package("pyarrow.parquet")
    own = footer.schema.to_arrow_schema().names
    if absent := [name for name in names if name not in own and name not in part.keys]:
        raise ValueError(f"{part.title} has no column {absent[0]!r}")
    stored = [name for name in names if name in own]
    _refuse_long_cells(footer, stored)
    with naming_damage(part.title):
        table = _some_rows(parquet.ParquetFile(part.source, metadata=footer), stored, rows)
    columns = {
        name: table.column(name)
        if name in own
        else pyarrow.repeat(pyarrow.scalar(part.keys[name], pyarrow.string()), len(rows))
        for name in names
    }
    for name, cells in columns.items():
        if _longest(cells) > BLOCK_BYTES:
            raise ValueError(f"a cell of column {name!r} is longer than {BLOCK_BYTES} bytes")
    return pyarrow.table(columns)


def _some_rows(file: Any, columns: list[str], rows: range) -> Any:
    """Only the groups that hold them are read, and a large one in batches."""
    if not columns or not rows:
        return file.read_row_groups([], columns)
    if len(rows) == file.metadata.num_rows:
        return file.read(columns)
    pyarrow, tables, end = table_package("pyarrow"), [], 0
    for group in range(file.num_row_groups):
        at, end = end, end + file.metadata.row_group(group).num_rows
        is_wanted = at < rows.stop and end > rows.start
        for batch in file.iter_batches(_ROWS_PER_BATCH, [group], columns) if is_wanted else ():
            if at + len(batch) > rows.start:
                first = max(rows.start, at)
                tables.append(pyarrow.table(batch.slice(first - at, rows.stop - first)))
            if (at := at + len(batch)) >= rows.stop:
                break
    return pyarrow.concat_tables(tables)


def _longest(cells: Any) -> int:
    pyarrow, compute = table_package("pyarrow"), table_package("pyarrow.compute")
    if pyarrow.types.is_dictionary(cells.type):
        return max((_longest(chunk.dictionary) for chunk in cells.chunks), default=0)
    if str(cells.type).removeprefix("large_") not in ("string", "binary"):
        return 0
    return compute.max(compute.binary_length(cells)).as_py() or 0


def _refuse_long_cells(footer: Any, names: list[str]) -> None:
    """Only the size of all the cells in a group of rows is known before they are unpacked.

    The better they pack, the less room each gets. Labels that repeat are in a dictionary, if there
    is one, and then take almost none.
    """
    for group in map(footer.row_group, range(footer.num_row_groups)):
        for cells in map(group.column, range(group.num_columns)):
            size, count = cells.total_uncompressed_size, cells.num_values
            packing = size / max(cells.total_compressed_size, 1)
            each = 1024 if packing > 15 else BLOCK_BYTES
            each = 64 if packing > 200 and cells.has_dictionary_page else each
            if cells.path_in_schema in names and size > 4 * BLOCK_BYTES + each * count:
                raise ValueError(
                    f"column {cells.path_in_schema!r} unpacks to {size} bytes in {count} rows, "
                    "which is too long for labels or values"
                )
