"""A folder of CSV files that belong together, such as a model's factors."""

import io
import itertools
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from .. import _core
from .._base.csv_files import csv_cells, csv_line
from .._base.outputs import check_output, replacing
from .._base.types import Path
from .._runtime.threads import thread_count

_ROWS_AT_ONCE = 1 << 12


class CsvFiles(NamedTuple):
    """Patterns by which the files of an earlier call are known."""

    stem: str
    header: str


FACTOR_FILES = CsvFiles(
    r"mode_\d+(_\w+)?|weights|core",
    r".*,component_\d+|component,weight|(mode_\d+_component,)+value",
)
SCORE_FILES = CsvFiles(
    r"entries|slices_mode_\d+(_\w+)?|new_rows", r".*,(surprise(,count|,total)?|component_\d+)"
)


def file_stem(mode: int, name: str) -> str:
    return "_".join([f"mode_{mode}", *re.findall(r"\w+", name[:60])])


def _is_earlier(path: str, files: CsvFiles) -> bool:
    """A copy that the user keeps under a longer name is not."""
    import csv

    with open(path, encoding="utf-8-sig", errors="replace", newline="") as file:
        header = next(csv.reader(io.StringIO(file.read(1 << 16), newline="")), None) or [""]
    name = os.path.basename(path).removeprefix("slices_").removesuffix(".csv")
    found = re.match(r"mode_(\d+)_", name)
    is_named = not found or name == file_stem(int(found[1]), header[0].removeprefix("'"))
    return is_named and bool(re.fullmatch(files.header, ",".join(header), re.DOTALL))


def check_csv_folder(
    folder: Path, files: CsvFiles, overwrite: bool, inputs: Iterable[Path] = ()
) -> list[str]:
    """Make the folder, and return the paths of an earlier call's files in it."""
    os.makedirs(folder, exist_ok=True)
    names = [name for name in os.listdir(folder) if re.fullmatch(rf"({files.stem})\.csv", name)]
    paths = [os.path.join(folder, name) for name in names]
    earlier = [path for path in paths if os.path.isfile(path) and _is_earlier(path, files)]
    for path in paths:
        if path in earlier or not re.search(r"mode_\d+_", os.path.basename(path)):
            check_output(path, earlier.__contains__, overwrite, inputs)
    return earlier


def _write_rows(file: BinaryIO, rows: Iterator[Any]) -> None:
    """Each has labels, and ends in floats."""
    while columns := list(zip(*itertools.islice(rows, _ROWS_AT_ONCE), strict=True)):
        count = max(n for n, cells in enumerate(columns, 1) if not isinstance(cells[0], float))
        labels = [csv_cells(list(map(str, cells))) for cells in columns[:count]]
        places, values = np.tile(np.arange(len(columns[0])), (count, 1)), np.array(columns[count:])
        file.write(_core.RowWriter(labels, ",", 0).format(places, values.T, thread_count()))


def write_csv_folder(
    folder: Path,
    files: CsvFiles,
    tables: Sequence[tuple[str, Sequence[str], Iterable[Any]]],
    overwrite: bool,
) -> list[str]:
    """The files appear once all are whole. Those of an earlier call go, and any others stay."""
    earlier = check_csv_folder(folder, files, overwrite)
    paths = [os.path.join(folder, f"{stem}.csv") for stem, _, _ in tables]
    for path in paths:
        check_output(path, earlier.__contains__, overwrite)
    with ExitStack() as stack:
        for path, (_, header, rows) in zip(paths, tables, strict=True):
            file = stack.enter_context(replacing(path))
            file.write("\ufeff".encode() + csv_line(header))  # the mark tells Excel it is UTF-8
            _write_rows(file, iter(rows))
            file.flush()
    for path in earlier:
        if not any(os.path.samefile(path, new) for new in paths):
            os.remove(path)
    return paths
