"""The columns of a table, whichever library holds it."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .. import _core
from .._base.checks import from_extra
from .._base.types import Array
from .._runtime.threads import thread_count
from .foreign import is_a

_TEXTS_AT_ONCE = 1 << 17  # a longer chunk is cut, so that threads can share it


def table_package(name: str, extra: str = "table") -> Any:
    return from_extra(name, extra, "a table")


class _OnFirstUse:
    """Stands for a module of the extra [table], which only a table may import."""

    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # tools that inspect a module ask for such names
            raise AttributeError(name)
        setattr(self, name, found := getattr(table_package(self._module), name))
        return found


pandas, pyarrow, compute = map(_OnFirstUse, ("pandas", "pyarrow", "pyarrow.compute"))


def by_chunks(work: Callable[[Any], Any], cells: Any) -> Any:
    """Arrow's own functions take the chunks of a column one after another."""
    if getattr(cells, "num_chunks", 1) < 2:
        return work(cells)
    from concurrent.futures import ThreadPoolExecutor

    with ThreadPoolExecutor(thread_count()) as pool:
        return pyarrow.chunked_array(list(pool.map(work, cells.chunks)))


def cast(cells: Any, kind: Any) -> Array:
    return np.asarray(by_chunks(lambda chunk: chunk.cast(kind), cells))


def encoded(cells: Any) -> tuple[Array, Any]:
    """Of chunks of text with no nulls: each row's place among the distinct texts, which ascend."""
    parts: list[tuple[Array, Array, Array | None]] = []
    for chunk in filter(len, cells.chunks):
        texts = getattr(chunk, "dictionary", chunk)
        _, offsets, data = texts.buffers()
        width = np.int64 if pyarrow.types.is_large_string(texts.type) else np.int32
        starts = np.frombuffer(offsets, width)[texts.offset :][: len(texts) + 1].astype(np.int64)
        data, step = np.frombuffer(data or b"", np.uint8), _TEXTS_AT_ONCE
        if texts is chunk:
            parts += [(starts[at : at + step + 1], data, None) for at in range(0, len(chunk), step)]
        else:
            parts.append((starts, data, np.asarray(chunk.indices, np.int32)))
    codes, starts, data = _core.code_texts(parts, thread_count())
    buffers = map(pyarrow.py_buffer, (starts, data))
    return codes, pyarrow.LargeStringArray.from_buffers(len(starts) - 1, *buffers)


def as_column_list(columns: Any, name: str) -> list[Any]:
    try:
        listed = [] if isinstance(columns, str) else list(columns)
    except TypeError:
        listed = []
    if not listed:
        raise TypeError(f"{name} must be a list of columns, not {columns!r}")
    return listed


def column_number(names: Sequence[Any], column: Any) -> int:
    """A column by its name, or else by its number from 0."""
    if list(names).count(column) > 1:
        raise ValueError(f"several columns are called {column!r}; give its number instead")
    if column in names:
        return list(names).index(column)
    if isinstance(column, numbers.Integral) and 0 <= int(column) < len(names):
        return int(column)
    from difflib import get_close_matches

    close = get_close_matches(str(column), [n for n in names if isinstance(n, str)], 1)
    hint = f"; did you mean {close[0]!r}?" if close else f" among {list(names)}"
    raise ValueError(f"there is no column {column!r}{hint}")


class Columns:
    """A pandas, Arrow, polars or Dask table, or any other that narwhals knows."""

    def __init__(self, frame: Any) -> None:
        table_package("pandas")
        if is_a(frame, "pyarrow", "RecordBatch") or is_a(frame, "pyarrow", "RecordBatchReader"):
            frame = pyarrow.table(frame)
        if is_a(frame, "pyarrow", "Table"):
            self.names = list(frame.column_names)
        elif is_a(frame, "pandas", "DataFrame") or is_a(frame, "dask.dataframe", "DataFrame"):
            self.names = list(frame.columns)
        else:
            narwhals = table_package("narwhals")
            given, frame = frame, narwhals.from_native(frame, pass_through=True)
            if not isinstance(frame, narwhals.DataFrame | narwhals.LazyFrame):
                raise TypeError(
                    "frame must be a pandas DataFrame, or a table of polars, Arrow or Dask, "
                    f"not {type(given).__name__}"
                )
            self.names = frame.collect_schema().names()
        self._frame = frame

    def take(self, numbers: list[int]) -> list[Any]:
        """As pandas Series. A lazy table computes only these."""
        frame = self._frame
        if is_a(frame, "dask.dataframe", "DataFrame"):
            frame, numbers = frame.iloc[:, numbers].compute(), list(range(len(numbers)))
        elif not is_a(frame, "pyarrow", "Table") and not is_a(frame, "pandas", "DataFrame"):
            names = [self.names[n] for n in numbers]
            frame = (
                frame.select(*names).collect() if hasattr(frame, "collect") else frame[:, numbers]
            )
            frame = frame.to_native() if frame.implementation.is_pandas() else frame.to_arrow()
            numbers = list(range(len(numbers)))
        if is_a(frame, "pandas", "DataFrame"):
            return [frame.iloc[:, n] for n in numbers]
        return [_from_arrow(frame.column(n)) for n in numbers]


def _from_arrow(column: Any) -> Any:
    is_dictionary = pyarrow.types.is_dictionary(column.type)
    if is_dictionary and not column.type.ordered and not is_text_type(column.type):
        column = column.cast(column.type.value_type)  # it is only in the order of the rows
    elif is_dictionary and column.type.ordered:
        return column.to_pandas()
    # Text is not copied. Integers beside nulls would become floats, which merge large ids.
    if is_text_type(column.type) or (pyarrow.types.is_integer(column.type) and column.null_count):
        return pandas.Series(pandas.arrays.ArrowExtensionArray(column), copy=False)
    return column.to_pandas()


def is_text_type(kind: Any) -> bool:
    """Whether an Arrow type is that of text, or of a dictionary of it."""
    return str(kind.value_type if pyarrow.types.is_dictionary(kind) else kind) in (
        "string",
        "large_string",
    )


def arrow_text(column: Any) -> Any:
    """A Series of text as Arrow's chunks, or None if it is of another type."""
    kind = getattr(column.dtype, "pyarrow_dtype", None)
    if isinstance(column.dtype, pandas.StringDtype) or (kind is not None and is_text_type(kind)):
        cells = pyarrow.array(column)
        return cells if isinstance(cells, pyarrow.ChunkedArray) else pyarrow.chunked_array([cells])
    return None
