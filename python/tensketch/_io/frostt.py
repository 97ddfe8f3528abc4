"""FROSTT's .tns: a line for each entry, with its indices and then its value."""

import re
from typing import BinaryIO, NamedTuple

from .. import _core
from .._checks import MAX_SIDE, check_shape
from .._sparse_tensor import SparseTensor
from .._types import Array, Path, Shape
from .text import line_blocks

# The format has no header, so a shape that the entries do not imply goes in a comment.
_SHAPE_COMMENT = re.compile(rb"\s*# tensketch shape:((?:[ \t]+\d+)+)[ \t]*\r?(?:\n|\Z)")
_ENTRIES_PER_WRITE = 1 << 18


class Reading(NamedTuple):
    tensor: SparseTensor | Array
    index_base: int


def read_frostt(path: Path, shape: Shape | None, index_base: int | None, threads: int) -> Reading:
    parser = _core.TextParser()
    for block in line_blocks(path):
        if parser.lines == 0 and block[:14].tobytes().lower() == b"%%matrixmarket":
            # Its header would pass for a comment, and its sizes for an entry.
            raise ValueError("this is a Matrix Market file, and only FROSTT files are read")
        if parser.lines == 0 and (comment := _SHAPE_COMMENT.match(block)):
            shape = shape or check_shape(map(int, comment[1].split()))
            index_base = 1 if index_base is None else index_base
        parser.feed(block, threads)
    if parser.order == 0:
        if shape is None:
            raise ValueError("the file has no entries; give the shape to read it as all zeros")
        return Reading(SparseTensor([], [], shape), 1 if index_base is None else index_base)

    zeros = [(line, mode) for mode, line in enumerate(parser.zero_lines) if line]
    if index_base is None:
        index_base = 0 if zeros else 1
    elif index_base == 1 and zeros:
        line, mode = min(zeros)
        raise ValueError(f"line {line}: index 0 in mode {mode}, but the indices start at 1")
    if shape is not None and len(shape) != parser.order:
        raise ValueError(f"the entries have {parser.order} indices, but the shape is {shape}")
    for mode, (index, line) in enumerate(parser.largest):
        side = MAX_SIDE if shape is None else shape[mode]
        if index - index_base >= side:
            raise ValueError(
                f"line {line}: index {index} in mode {mode} is out of range for a mode of "
                f"length {side}, with indices that start at {index_base}"
            )
    shape = shape or tuple(index - index_base + 1 for index, _ in parser.largest)
    return Reading(SparseTensor._wrap(parser.finish(shape, index_base, threads), shape), index_base)


def write_frostt(file: BinaryIO, tensor: SparseTensor, threads: int) -> None:
    implied = tuple(int(slices[-1]) + 1 for slices in tensor._coo.slices if len(slices))
    if implied != tensor.shape:
        file.write(f"# tensketch shape: {' '.join(map(str, tensor.shape))}\n".encode())
    for begin in range(0, tensor.nnz, _ENTRIES_PER_WRITE):
        end = min(begin + _ENTRIES_PER_WRITE, tensor.nnz)
        file.write(tensor._coo.format_entries(begin, end, threads))
