"""Reads the integers of the compact files that tensketch 0.2 wrote.

They lie in order of their likely size, which is a sum of one small number for each axis, as planes
of bytes that deflate or LZMA has packed. Smooth columns were first replaced by their differences.
"""

import functools
import lzma
import math
import zlib
from collections.abc import Iterator

import numpy as np

from .._base.memory import require_memory
from .._base.types import Array, Shape
from .integer_code import undifferenced

_LZMA = [{"id": lzma.FILTER_LZMA1, "dict_size": 1 << 16, "lc": 0, "lp": 0, "pb": 0}]


def decoded_from_planes(code: bytes, shape: Shape) -> Array:
    count = math.prod(shape)
    require_memory(40 * count, "the compact model", "open it on a larger machine")
    hinted = [side if count >= 16 * side else 1 for side in shape]
    head, *planes = _unpacked(code, count + sum(hinted))
    orders, *sizes = np.split(head.view(np.int8), np.cumsum([count // shape[0], *hinted[:-1]]))
    folded = np.zeros(count, np.int64)
    for number, plane in enumerate(planes):
        folded |= plane.reshape(count).astype(np.int64) << 8 * number
    likely = functools.reduce(np.add.outer, (size.astype(np.int16) for size in sizes))
    folded[np.argsort(np.broadcast_to(likely, shape), axis=None, kind="stable")] = folded.copy()
    return undifferenced(((folded >> 1) ^ -(folded & 1)).reshape(shape), orders)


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
