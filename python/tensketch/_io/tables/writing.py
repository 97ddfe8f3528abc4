"""Writing a tensor as a table: a column for each mode, and one of values."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

from ... import _core
from ..._base.csv_files import csv_cells, csv_line
from ..._base.types import Array
from ..._data.columns import pyarrow, table_package
from ..._data.foreign import labelling_of
from ..._data.labels.labelling import Labelling
from ..._data.labels.matching import canonical_list
from ..._data.labels.selecting import mode_titles
from ..._data.lazy import LazyArray
from ..._data.observed import Listed, Observed
from ..._numerics.blocks import row_major_boxes
from ..._runtime.threads import thread_count
from ..text.description import Description, packed
from ..text.format_warnings import are_index_names
from ..text.writing import entry_blocks, exact_floats, used_indices

PARQUET_KEY = b"tensketch"

_ROWS_PER_WRITE = 1 << 14
_ROWS_PER_GROUP = 1 << 20
# A mode without labels gets a row for each empty slice if it is at most this much longer than the
# list of entries. A longer one gets rows for its first and last slices.
_MOST_EMPTY_SLICES = 1 << 16


def column_titles(labelling: Labelling, order: int) -> list[str]:
    titles, value = mode_titles(labelling, order), "value"
    while value in titles:
        value += "_"
    return [*titles, value]


def _blocks(x: Listed | LazyArray, size: int) -> Iterator[tuple[Array, Array]]:
    """The entries; or every cell of an array, with NaN in its gaps."""
    if isinstance(x, Listed):
        yield from entry_blocks(x, size)
        return
    for box in row_major_boxes(x.shape, size):
        block = np.ma.asarray(x[box])
        values = np.where(block.mask, np.nan, exact_floats(block.filled(0))).ravel()
        if np.isinf(values).any():
            raise ValueError("the tensor holds infinity, but a table's values must be finite")
        coords = np.indices(block.shape, np.int64).reshape(x.ndim, len(values))
        yield coords + np.array([run.start for run in box], np.int64)[:, None], values


def _labels(labelling: Labelling, order: int, is_text: bool) -> list[list[str] | None]:
    """Those that would not read back as they are, or not apart, are refused."""
    found: list[list[str] | None] = []
    for mode, texts in enumerate(labelling.labels or [None] * order):
        found.append(listed := None if texts is None else texts.tolist())
        if listed is None:
            continue
        if is_text and ("" in listed or listed != list(map(str.strip, listed))):
            odd = next(text for text in listed if not text or text != text.strip())
            raise ValueError(
                f"the label {odd[:80]!r} of mode {mode} is empty or has blanks around it, and "
                "would not read back from text; write .parquet, or change it"
            )
        if len(set(canonical_list(listed) if is_text else listed)) < len(listed):
            raise ValueError(
                f"mode {mode} has a label twice, and a table would join those slices; "
                "write .tns or .nc, or change it"
            )
    return found


def _empty_slices(x: Listed) -> Iterator[tuple[Array, Array]]:
    """Rows that keep them: with a zero, or in an Observed with a gap."""
    lacking = []
    for used, side, texts in zip(
        used_indices(x), x.shape, x.labels or [None] * x.ndim, strict=True
    ):
        if texts is not None or side <= x.nnz + _MOST_EMPTY_SLICES:
            lacking.append(np.flatnonzero(np.bincount(used, minlength=side) == 0))
        else:
            lacking.append(np.setdiff1d([0, side - 1], used))
    # Without labels the table can be read as a list of entries, so it must show that it has gaps.
    shows_gaps = isinstance(x, Observed) and not x.labels and x.nnz != math.prod(x.shape)
    if count := max(*map(len, lacking), int(shows_gaps)):
        coords = np.array([np.resize(ids, count) for ids in lacking], np.int64)
        yield coords, np.full(count, np.nan if isinstance(x, Observed) else 0.0)


def write_delimited(file: BinaryIO, x: Listed | LazyArray, base: int, delimiter: str) -> None:
    labelling = labelling_of(x) or Labelling()
    titles = column_titles(labelling, x.ndim)
    # Under names such as mode_0, only quotes tell labels that are numbers from indices.
    is_quoted = are_index_names(titles)
    labels = [texts and csv_cells(texts, is_quoted) for texts in _labels(labelling, x.ndim, True)]
    rows = _core.RowWriter([texts or [] for texts in labels], delimiter, base)
    file.write(csv_line(titles, delimiter))
    padding = _empty_slices(x) if isinstance(x, Listed) else ()
    for coords, values in itertools.chain(_blocks(x, _ROWS_PER_WRITE), padding):
        file.write(rows.format(coords, values.astype(float, copy=False), thread_count()))


def write_parquet(file: BinaryIO, x: Listed | LazyArray, base: int) -> None:
    """The footer has the shape, all the labels in their order, and whether there are gaps."""
    parquet = table_package("pyarrow.parquet")
    labelling, has_gaps = labelling_of(x) or Labelling(), isinstance(x, Observed)
    labels = [t and pyarrow.array(t, pyarrow.string()) for t in _labels(labelling, x.ndim, False)]
    titles, precision = column_titles(labelling, x.ndim), "f4" if x.dtype == "f4" else "f8"

    def table(coords: Array, values: Array) -> Any:
        columns = [
            ids + base
            if texts is None
            else pyarrow.DictionaryArray.from_arrays(ids.astype(np.int32), texts, safe=False)
            for ids, texts in zip(coords, labels, strict=True)
        ]
        return pyarrow.table([*columns, values.astype(precision, copy=False)], titles)

    schema = table(np.zeros((x.ndim, 0), np.int64), np.zeros(0)).schema
    coded = [title for title, texts in zip(titles, labels, strict=False) if texts is not None]
    with parquet.ParquetWriter(
        file,
        schema,
        use_dictionary=coded,
        dictionary_pagesize_limit=2**30,
        write_statistics=False,
        store_schema=False,  # so that other programs see plain text, and no categories
    ) as writer:
        for coords, values in _blocks(x, _ROWS_PER_GROUP):
            if not (is_known := values == values).all():
                coords, values, has_gaps = coords[:, is_known], values[is_known], True
            writer.write_table(table(coords, values))
        description = Description(x.shape, base, has_gaps, labelling)
        writer.add_key_value_metadata({PARQUET_KEY: packed(description)})
