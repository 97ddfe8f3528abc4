"""Seeds, and the streams of the counter-based generator."""

import os
import zlib
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from .. import _core
from .._base.checks import check_int
from .._base.types import Array
from .threads import thread_count

if TYPE_CHECKING:
    Seed: TypeAlias = int | np.integer | np.random.Generator | None
else:
    Seed = object  # naming np.random would import it


_TOP_SIXTH = 0.967421566101701  # a standard normal exceeds this with probability 1/6


def resolve_seed(seed: Seed) -> int:
    """An int that repeats the run. Drawn seeds have 53 bits, so that JSON keeps them whole."""
    if seed is None:
        return int.from_bytes(os.urandom(8)) >> 11
    if isinstance(seed, int | np.integer):
        return check_int(seed, "seed", least=0, most=2**64 - 1)
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**53))
    raise TypeError(f"seed must be an int, a NumPy Generator or None, not {seed!r}")


class Random(NamedTuple):
    """One stream of random numbers. Asking twice gives the same numbers; `child` gives others."""

    seed: int
    stream: int = 0

    def child(self, *path: int) -> "Random":
        stream = self.stream
        for step in path:
            # Counting down from the top keeps these apart from the stream's own draws.
            stream = _core.philox(self.seed, stream, 2**64 - 1 - step)[0]
        return Random(self.seed, stream)

    def named(self, purpose: str) -> "Random":
        """A child that no small number can name."""
        return self.child(2**32 + zlib.crc32(purpose.encode()))

    def uniform(self, count: int) -> Array:
        return _core.uniform(self.seed, self.stream, count, thread_count())

    def normal(self, rows: int | Array, cols: int | range) -> Array:
        """The first, or the given, rows and columns of an endless matrix of standard normals."""
        indices = np.arange(rows) if isinstance(rows, int) else rows
        span = range(cols) if isinstance(cols, int) else cols
        return _core.normal_rows(
            self.seed, self.stream, indices, span.start, len(span), thread_count()
        )

    def sparse_signs(self, rows: int | Array, cols: int | range) -> Array:
        """Likewise, of entries that are ±√3 with probability 1/6 each (Achlioptas)."""
        normals = self.normal(rows, cols)
        return np.where(np.abs(normals) > _TOP_SIXTH, np.copysign(3**0.5, normals), 0.0)

    def signed_buckets(self, indices: Array, size: int) -> Array:
        """A 4-wise independent hash: a bucket in the low 31 bits, and a minus sign on top."""
        return _core.signed_buckets(self.seed, self.stream, indices, size, thread_count())


def scrambled(words: Array) -> Array:
    """A hash of each 64-bit word."""
    words = (words ^ (words >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
    return words ^ (words >> np.uint64(29))
