"""Reading the text files that hold numbers alone: lists of entries, arrays and CP models."""

import itertools
import os
import re
from collections.abc import Iterator

import numpy as np

from ... import _core
from ..._base.checks import MAX_AXES, MAX_SIDE, warn
from ..._base.types import Array, Shape
from ..._data.labels.labelling import relabelled
from ..._data.observed import Observed
from ..._data.sparse_tensor import SparseTensor, tensor_of
from ..._models.cp.model import CP
from ..._runtime.processes import RUNS_PER_RANK
from ..._runtime.threads import thread_count
from ..options import Options, Reading
from .description import unpacked
from .format_warnings import check_reading, doubting_the_top
from .headers import LABELS_COMMENT, Header, Separators, ends_among_comments, parse_header
from .streams import BLOCK_BYTES, Input, as_ascii, line_blocks

_LEAST_RUN_BYTES = 1 << 18
# Half of a skewed tensor's slices can lie in the last few per cent of a sorted file.
_LEAST_RUNS = 256


def read_numeric_text(given: Input, options: Options) -> Reading:
    given = as_ascii(given)
    while (
        ends_among_comments(given.head) or LABELS_COMMENT.search(given.head[-4096:])
    ) and given.lengthen_head():
        pass
    if b"\n" not in given.head[-BLOCK_BYTES // 2 :] and len(given.head) > BLOCK_BYTES // 2:
        given.lengthen_head()  # or an endless line of a header would pass for the end of the file
        if max(map(len, given.head.split(b"\n"))) > BLOCK_BYTES:
            raise ValueError(f"a line is longer than {BLOCK_BYTES} bytes")
    header = parse_header(given.head)
    head = given.head
    given.skip(header.size)
    if header.kind == "entries":
        options = options._replace(missing=options.missing or header.has_gaps)
        with doubting_the_top(None if header.shape else header.first, header.lines > 0):
            reading = _read_entries(given, head, header, options)
        if header.shape and (labels := b"".join(LABELS_COMMENT.findall(head))):
            if (told := unpacked(labels)).shape != reading.tensor.shape:
                raise ValueError(
                    f"its labels are for the shape {told.shape}; remove those comments"
                )
            return reading._replace(tensor=relabelled(reading.tensor, told.labelling))
        return reading
    if options.processes.number > 0:
        return Reading(None, header.dialect)
    if options.shape not in (None, header.shape):
        raise ValueError(
            f"line {header.shape_line} gives the shape {header.shape}, not {options.shape}"
        )
    values, lines = _read_values(given, header, options)
    build = _as_cp if header.kind == "ktensor" else _as_array
    return Reading(build(values, header, lines), header.dialect)


def _read_values(given: Input, header: Header, options: Options) -> tuple[Array, int]:
    separators, parts, lines = Separators(header.first, options, True), [np.zeros(0)], header.lines
    for block in line_blocks(given):
        text = separators.plain(block, lines)
        if header.kind == "ktensor":
            text = re.sub(rb"(?i)(fac)?matrix", b"", text)
        values, lines = _core.parse_values(text, lines, options.missing)
        parts.append(values)
    return np.concatenate(parts), lines


def _check_count(found: int, header: Header, last_line: int, what: str) -> None:
    if header.count is not None and found != header.count:
        hint = "; the file may be cut off" * (found < header.count)
        raise ValueError(
            f"line {last_line}: the file ends after {found} {what}, "
            f"but line {header.count_line} calls for {header.count}{hint}"
        )


def _as_array(values: Array, header: Header, last_line: int) -> Array:
    _check_count(len(values), header, last_line, "values")
    shape = header.shape or ()
    if len(shape) > MAX_AXES:
        raise ValueError(f"line {header.shape_line}: a dense tensor has at most {MAX_AXES} modes")
    if not header.mirror:
        return values.reshape(shape, order="C" if header.dialect.endswith(" matrix") else "F")
    matrix = np.zeros(shape)
    columns, rows = np.triu_indices(shape[0], int(header.mirror < 0))
    matrix[columns, rows], matrix[rows, columns] = header.mirror * values, values
    return matrix


def _as_cp(values: Array, header: Header, last_line: int) -> CP:
    """Each factor has a header of its own: the order 2, and its shape."""
    shape, rank = header.shape or (), header.count or 0
    ends = list(itertools.accumulate([rank, *(3 + side * rank for side in shape)]))
    if len(values) == ends[-1] + 1 and values[rank] == len(shape):  # GenTen repeats the order
        values = np.delete(values, rank)
    header.count = ends[-1]
    _check_count(len(values), header, last_line, "numbers")
    weights, *matrices = np.split(values, ends[:-1])
    for mode, (matrix, side) in enumerate(zip(matrices, shape, strict=True)):
        if list(matrix[:3]) != [2, side, rank]:
            raise ValueError(
                f"factor {mode} is not headed as the {side} x {rank} matrix that it should be"
            )
    return CP(weights, [matrix[3:].reshape(-1, rank) for matrix in matrices])


def _my_runs(
    given: Input, header: Header, options: Options
) -> Iterator[tuple[Iterator[memoryview], int]]:
    """Each run of this rank's lines, and how many come before it. Only a plain file is divided."""
    processes = options.processes
    if processes.count == 1 or not given.is_plain_file:
        yield line_blocks(given, *[0] * (processes.number > 0)), header.lines
        return
    file, size = given.file, os.fstat(given.file.fileno()).st_size - header.size
    each = max(RUNS_PER_RANK, _LEAST_RUNS // processes.count)
    runs = processes.count * min(max(size // (processes.count * _LEAST_RUN_BYTES), 1), each)

    def start_of(run: int) -> int:
        file.seek(header.size + size * run // runs)
        if 0 < run < runs:
            file.readline(BLOCK_BYTES)
        return file.tell()

    def blocks(run: int) -> Iterator[memoryview]:
        end = start_of(run + 1)
        return line_blocks(file, end - start_of(run))

    mine = range(processes.number, runs, processes.count)
    counts = processes.gather(
        [sum(bytes(block).count(10) for block in blocks(run)) for run in mine]
    )
    before = header.lines + np.append(0, np.cumsum(np.transpose(counts)))
    for run in mine:
        yield blocks(run), int(before[run])


def _read_entries(given: Input, head: bytes, header: Header, options: Options) -> Reading:
    order, order_line = (len(header.shape), header.shape_line) if header.shape else (0, 0)
    if order == 0 and header.first is not None and options.processes.number > 0:
        order, order_line = len(header.first.fields) - 1, header.first.number
    parser = _core.TextParser(order, order_line, header.has_values, header.lines, options.missing)
    separators, cuts = Separators(header.first, options), []
    for blocks, lines in _my_runs(given, header, options):
        cuts.append(parser.entries)
        parser.skip_to(lines)
        for block in blocks:
            parser.feed(separators.plain(block, parser.lines), thread_count())
    seen = options.processes.gather(
        (parser.entries, parser.lines, parser.zero_lines, parser.largest)
    )
    counts, ends, zero_lines, tops = zip(*seen, strict=True)
    _check_count(sum(counts), header, max(ends), "entries")
    shape = options.shape or header.shape
    if not any(counts) and options.missing:
        raise ValueError("the file has no entries, so there are no observations")
    if not any(counts):
        if shape is None:
            raise ValueError("the file has no entries; give the shape to read it as all zeros")
        return Reading(SparseTensor([], [], shape), header.dialect)

    zeros = [(line, mode) for lines in zero_lines for mode, line in enumerate(lines) if line]
    largest = [max(column) for column in zip(*filter(None, tops), strict=True)]
    base = _index_base(header, options, zeros, largest)
    shape = _checked_shape(shape, base, largest)
    tensor: SparseTensor | Observed
    if parser.entries == 0:
        tensor = (Observed if options.missing else SparseTensor)([], [], shape)
    elif options.missing:
        tensor = Observed(*parser.listed(base), shape)
    else:
        tensor = tensor_of(parser.finish(shape, base, thread_count()), shape, cuts)
    is_zero = all(options.processes.gather(not tensor.values.any()))
    if header.shape is None and header.first is not None and options.processes.number == 0:
        is_settled = options.index_base is not None or options.shape is not None
        check_reading(head, header.first, largest, sum(counts), is_zero, is_settled)
    return Reading(_mirrored(tensor, header.mirror), header.dialect, base)


def _index_base(
    header: Header, options: Options, zeros: list[tuple[int, int]], largest: list[tuple[int, int]]
) -> int:
    base = header.index_base if options.index_base is None else options.index_base
    if base == 1 and zeros:
        line, mode = min(zeros)
        raise ValueError(f"line {line}: index 0 in mode {mode}, but the indices start at 1")
    if base is not None:
        return base
    sides = zip(largest, header.shape or (), strict=False)
    if not zeros and header.shape and all(index < side for (index, _), side in sides):
        warn(
            f"the indices fit the shape {header.shape} whether they start at 0 or at 1, and are "
            "read as starting at 1; index_base= (--index-base) settles it"
        )
    return 0 if zeros else 1


def _checked_shape(shape: Shape | None, base: int, largest: list[tuple[int, int]]) -> Shape:
    if shape is not None and len(shape) != len(largest):
        raise ValueError(f"the entries have {len(largest)} indices, but the shape is {shape}")
    for mode, (index, line) in enumerate(largest):
        side = MAX_SIDE if shape is None else shape[mode]
        if index - base >= side:
            raise ValueError(
                f"line {line}: index {index} in mode {mode} is out of range for a mode of "
                f"length {side}, with indices that start at {base}"
            )
    return shape or tuple(index - base + 1 for index, _ in largest)


def _mirrored(matrix: SparseTensor | Observed, sign: int) -> SparseTensor | Observed:
    if sign == 0:
        return matrix
    coords = matrix.coords
    if (coords[0] < coords[1]).any() and (coords[0] > coords[1]).any():
        raise ValueError("a symmetric file must list one triangle, but this has entries in both")
    off = coords[0] != coords[1]
    values = np.concatenate([matrix.values, sign * matrix.values[off]])
    return type(matrix)(np.hstack([coords, coords[::-1, off]]), values, matrix.shape)
