"""Arrays of integers in few bytes, without loss.

A general compressor adapts to the numbers that it has just seen. So the entries are put in order of
their likely size, which is a sum of one small number for each axis. Smooth columns are first
replaced by their differences.
"""

import functools
import lzma
import math
import zlib
from collections.abc import Iterator

import numpy as np

from .._base.memory import require_memory
from .._base.types import Array, Shape

_MOST_DIFFERENCES = 3
# LZMA codes about 2 MB a second, so longer runs go to deflate alone.
_MOST_LZMA_BYTES = 1 << 22
_LZMA = [{"id": lzma.FILTER_LZMA1, "dict_size": 1 << 16, "lc": 0, "lp": 0, "pb": 0}]


def encoded(integers: Array) -> bytes:
    """The magnitudes must be under 2^59, so that their differences fit."""
    orders, residuals = _differenced(integers.reshape(len(integers), -1))
    folded = ((residuals << 1) ^ (residuals >> 63)).reshape(integers.shape)  # 0, -1, 1, -2, ...
    sizes = _sizes(folded)
    ordered = folded.ravel()[_order(sizes, folded.shape)].astype("<u8")
    width = -(-int(ordered.max()).bit_length() // 8)
    planes = ordered.view(np.uint8).reshape(-1, 8).T[:width]
    runs = [np.concatenate([orders, *sizes]), *planes]
    return b"".join(_packed(run.tobytes()) for run in runs)


def decoded(code: bytes, shape: Shape) -> Array:
    count = math.prod(shape)
    require_memory(40 * count, "the compact model", "open it on a larger machine")
    columns, hinted = count // shape[0], _hinted_sides(shape)
    head, *planes = _unpacked(code, count + sum(hinted))
    orders, *sizes = np.split(head.view(np.int8), np.cumsum([columns, *hinted[:-1]]))
    folded = np.zeros(count, np.int64)
    for number, plane in enumerate(planes):
        folded |= plane.reshape(count).astype(np.int64) << 8 * number
    folded[_order(sizes, shape)] = folded.copy()
    integers = ((folded >> 1) ^ -(folded & 1)).reshape(shape[0], columns)
    for order in range(_MOST_DIFFERENCES):
        integers[:, orders > order] = integers[:, orders > order].cumsum(axis=0)
    return integers.reshape(shape)


def _bits(integers: Array) -> Array:
    return np.log2(np.abs(integers).astype(np.float32) + 0.5)


def _differenced(matrix: Array) -> tuple[Array, Array]:
    """For each column, how often it was differenced; and the result."""
    orders, best = np.zeros(matrix.shape[1], np.int8), matrix.copy()
    least = _bits(matrix).sum(axis=0, dtype=np.float64) - 8  # a gain must pay for being noted
    for order in range(1, _MOST_DIFFERENCES + 1):
        matrix = np.diff(matrix, axis=0, prepend=0)
        bits = _bits(matrix).sum(axis=0, dtype=np.float64)
        if not (gains := bits < least).any():
            break
        orders[gains], best[:, gains], least[gains] = order, matrix[:, gains], bits[gains]
    return orders, best


def _hinted_sides(shape: Shape) -> list[int]:
    """A slice's size is noted only if it has enough entries to repay that."""
    return [side if math.prod(shape) >= 16 * side else 1 for side in shape]


def _sizes(folded: Array) -> list[Array]:
    """For each axis, its slices' mean bits above the least, in quarters."""
    bits, sizes = _bits(folded), []
    for axis, side in enumerate(_hinted_sides(folded.shape)):
        others = tuple(a for a in range(folded.ndim) if a != axis or side == 1)
        means = np.ravel(bits.mean(axis=others, dtype=np.float64))
        sizes.append(np.minimum(np.rint(4 * (means - means.min())), 127).astype(np.int8))
    return sizes


def _order(sizes: list[Array], shape: Shape) -> Array:
    likely = functools.reduce(np.add.outer, (size.astype(np.int16) for size in sizes))
    return np.argsort(np.broadcast_to(likely, shape), axis=None, kind="stable")


def _packed(run: bytes) -> bytes:
    """A byte that names the coder, eight for the length, and the shortest of the codes."""
    codes = []
    for strategy in (zlib.Z_HUFFMAN_ONLY, zlib.Z_RLE):
        deflate = zlib.compressobj(wbits=-15, memLevel=7, strategy=strategy)
        codes.append((b"d", deflate.compress(run) + deflate.flush()))
    if len(run) <= _MOST_LZMA_BYTES:
        codes.append((b"l", lzma.compress(run, lzma.FORMAT_RAW, filters=_LZMA)))
    coder, code = min(codes, key=lambda pair: len(pair[1]))
    return coder + len(code).to_bytes(8, "little") + code


def _unpacked(code: bytes, most: int) -> Iterator[Array]:
    while code:
        end = 9 + int.from_bytes(code[1:9], "little")
        is_lzma = code[:1] == b"l"
        coder = (
            lzma.LZMADecompressor(lzma.FORMAT_RAW, filters=_LZMA)
            if is_lzma
            else zlib.decompressobj(-15)
        )
        yield np.frombuffer(coder.decompress(code[9:end], most), np.uint8)
        code = code[end:]
