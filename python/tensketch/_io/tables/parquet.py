"""Reading a table from a Parquet file, or from a folder of parts as Spark and Dask write it."""

import itertools
import os
import pathlib
from collections.abc import Iterator
from typing import Any
from urllib.parse import unquote

import numpy as np

from ..._base.files import naming_damage
from ..._base.types import Path
from ..._data.columns import column_number, compute, is_text_type, pyarrow, table_package
from ..._data.labels.labelling import relabelled
from ..._data.labels.matching import some_of
from ..._data.observed import Observed
from ..._data.sparse_tensor import SparseTensor
from ..._runtime.processes import Processes
from ..._runtime.threads import thread_count
from ..options import Options, Reading
from ..text.description import Description, unpacked
from ..text.streams import BLOCK_BYTES, Input
from .cells import table_reading, table_rules, used_columns
from .writing import PARQUET_KEY, column_titles

PARQUET_MARK = b"PAR1"

# Tables with such a log keep files whose rows were deleted, replaced or never committed.
_LOGS = {"_delta_log": "Delta Lake", ".hoodie": "Hudi", "_spark_metadata": "Spark streaming"}


def read_parquet(given: Input, options: Options) -> Reading:
    source = given.file.name if given.is_plain_file else pyarrow.py_buffer(given.readall())
    return _read({"the file": os.path.abspath(source) if given.is_plain_file else source}, options)


def read_parquet_folder(path: Path, options: Options) -> Reading:
    root = pathlib.Path(path).absolute()
    parts = {part.relative_to(root).as_posix(): os.fspath(part) for part in _parts_in(root)}
    if not parts:
        raise ValueError("this directory holds no Zarr store, and no Parquet files")
    reading = _read(parts, options)
    return reading._replace(notes=(f"{len(parts)} files", *reading.notes))


def _parts_in(folder: pathlib.Path, above: tuple[str, ...] = ()) -> Iterator[pathlib.Path]:
    """Arrow's own listing would pass over a broken link, and a partition such as _id=7."""
    for log, kind in _LOGS.items():
        if (folder / log).is_dir():
            raise ValueError(f"this is a {kind} table; load it, and pass it to from_frame")
    if (real := os.path.realpath(folder)) in above:
        raise ValueError(f"{folder} is a link to a folder that holds it")
    for path in sorted(folder.iterdir()):
        if path.name[0] in "._" and (path.name[0] == "." or "=" not in path.name):
            continue
        if path.is_dir():
            yield from _parts_in(path, (*above, real))
            continue
        with open(path, "rb") as file:
            if file.read(4) != PARQUET_MARK:
                raise ValueError(
                    f"this directory is no Zarr store, and {path.name} in it is no Parquet file"
                )
        yield path


def _fragments(parts: dict[str, Any], coded: list[str]) -> dict[str, Any]:
    """By their titles, which for a folder's parts are their paths in it, as in year=2024/a.pq."""
    dataset = table_package("pyarrow.dataset")
    # Spark's 96-bit times go beyond the years that nanoseconds can count.
    format = dataset.ParquetFileFormat(dictionary_columns=coded, coerce_int96_timestamp_unit="us")
    local, fragments = table_package("pyarrow.fs").LocalFileSystem(), {}
    for title, source in parts.items():
        with naming_damage(title):
            keys = [key for key in _keys(title) if key not in format.inspect(source, local).names]
            hive = dataset.HivePartitioning(pyarrow.schema((key, "string") for key in keys))
            fragments[title] = format.make_fragment(source, local, hive.parse(title))
            fragments[title].ensure_complete_metadata()
    return fragments


def _keys(title: str) -> list[str]:
    return [unquote(name.partition("=")[0]) for name in title.split("/")[:-1] if "=" in name]


def _ranges(schema: Any) -> dict[str, range]:
    """pandas stores an index that counts evenly as its bounds alone."""
    indexes = (schema.pandas_metadata or {}).get("index_columns", ())
    return {
        index["name"]: range(index["start"], index["stop"], index["step"])
        for index in indexes
        if isinstance(index, dict) and index["name"] not in (None, *schema.names)
    }


def _read(parts: dict[str, Any], options: Options) -> Reading:
    table_package("pandas.core.arrays.arrow.extension_types")  # periods and intervals
    title, first = next(iter(_fragments(dict(itertools.islice(parts.items(), 1)), []).items()))
    schema, processes = first.physical_schema, options.processes
    names = list(dict.fromkeys([*schema.names, *_keys(title), *_ranges(schema)]))
    packed = (first.metadata.metadata or {}).get(PARQUET_KEY) if len(parts) == 1 else None
    if packed and (own := _own(unpacked(packed), names, options)):
        return _described(_columns(parts, schema, names, names, processes), own, options)
    rules = table_rules(options, names)
    used = used_columns(names, rules)
    times = [column_number(names, column) for column in rules.bins or ()]
    labels = [names[number] for number in used if number not in times]
    columns = _columns(parts, schema, [names[number] for number in used], labels, processes)
    return table_reading(dict(zip(used, columns, strict=True)), names, rules, processes, "Parquet")


def _columns(
    parts: dict[str, Any], schema: Any, names: list[str], labels: list[str], processes: Processes
) -> list[Any]:
    """This rank's run of the rows. Text among the `labels` stays in the files' dictionaries."""
    coded = [field.name for field in schema if field.name in labels and is_text_type(field.type)]
    fragments = _fragments(parts, coded)
    total = sum(fragment.metadata.num_rows for fragment in fragments.values())
    begin, end = (total * n // processes.count for n in (processes.number, processes.number + 1))
    tables = []
    for title, fragment in fragments.items():
        count = fragment.metadata.num_rows
        if rows := range(count)[max(begin, 0) : max(end, 0)]:
            tables.append(_table(title, fragment, names, rows))
        begin, end = begin - count, end - count
    tables = tables or [_table(*next(iter(fragments.items())), names, range(0))]
    try:
        return list(pyarrow.concat_tables(tables, promote_options="permissive").columns)
    except pyarrow.ArrowException as error:
        raise ValueError(f"its files differ in the type of a column: {error}") from None


def _table(title: str, fragment: Any, names: list[str], rows: range) -> Any:
    schema, footer = fragment.physical_schema, fragment.metadata
    for key in set(_keys(title)) - set(schema.names):
        schema = schema.append(pyarrow.field(key, "string"))
    # A range that does not fit is left from a table that has since lost rows.
    ranges = {name: r for name, r in _ranges(schema).items() if len(r) == footer.num_rows}
    if absent := [name for name in names if name not in (*schema.names, *ranges)]:
        raise ValueError(f"{title} has no column {absent[0]!r}")
    stored = [name for name in dict.fromkeys(names) if name not in ranges]
    _refuse_long_cells(footer, stored)
    ends = np.cumsum([0, *(group.num_rows for group in fragment.row_groups)])
    groups = np.flatnonzero((ends[:-1] < rows.stop) & (ends[1:] > rows.start)).tolist()
    with naming_damage(title):
        table = fragment.subset(row_group_ids=groups).to_table(
            schema, stored, batch_size=2**24, use_threads=thread_count() > 1
        )
    table = table.slice(rows.start - ends[groups[0]] if groups else 0, len(rows))
    for name in stored:
        if _longest(table[name]) > BLOCK_BYTES:
            raise ValueError(f"a cell of column {name!r} is longer than {BLOCK_BYTES} bytes")
    counted = {name: np.array(r[rows.start : rows.stop], np.int64) for name, r in ranges.items()}
    return pyarrow.table([counted[n] if n in counted else table[n] for n in names], names)


def _own(told: Description, names: list[str], options: Options) -> Description | None:
    """The description that `ts.write` left, unless the table is to be read in another way."""
    if names != column_titles(told.labelling, len(told.shape)) or options.weights is not None:
        return None
    if options.modes is None and options.value in (None, names[-1]) and not options.bins:
        return told
    has_labels = all(texts is not None for texts in told.labelling.labels or [None])
    is_plain = has_labels and not (options.bins or options.shared or options.drop_empty)
    is_plain = is_plain and options.day_first is None and options.years_from is None
    is_same = [*(options.modes or ()), options.value] == names and options.like is None
    return told._replace(has_gaps=options.missing) if is_plain and is_same else None


def _described(columns: list[Any], told: Description, options: Options) -> Reading:
    *modes, values = columns
    coords = []
    for cells, texts in zip(modes, told.labelling.labels or [None] * len(modes), strict=True):
        if texts is None:
            coords.append(cells.to_numpy() - told.index_base)
            continue
        cells = cells.combine_chunks()
        places = compute.index_in(cells.dictionary, pyarrow.array(texts.tolist()))
        if (places := places.take(cells.indices)).null_count:
            strangers = np.array(cells.filter(places.is_null())[:9].to_pylist(), object)
            raise ValueError(
                f"it has gained labels such as {some_of(strangers)} since ts.write described it; "
                "load it, and pass it to from_frame"
            )
        coords.append(places.to_numpy())
    kind = Observed if told.has_gaps or options.missing else SparseTensor
    tensor = relabelled(kind(coords, values.to_numpy(), told.shape), told.labelling)
    return Reading(tensor, "Parquet", told.index_base)


def _longest(cells: Any) -> int:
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
