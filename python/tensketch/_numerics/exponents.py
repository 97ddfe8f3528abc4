"""Numbers and cores with their powers of two kept apart, so that long products stay in range.

The terms of a sum may hold their size in different cores, so each index of a bond has an exponent
of its own. Scaling by a power of two is exact.
"""

import math
import sys
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import _core
from .._base.types import Array
from .._runtime.threads import thread_count
from .linalg import energy, largest_magnitude, unit_scale
from .tree import Tree

# The exponent of zero: far below any sum of real ones.
_OF_ZERO = -(1 << 40)


class Scaled(NamedTuple):
    """The number mantissa * 2^exponent."""

    mantissa: float
    exponent: int

    @classmethod
    def undoing(cls, value: float, scale: float) -> "Scaled":
        """value / scale, where `scale` is a power of two."""
        return cls(value, 1 - math.frexp(scale)[1])

    @classmethod
    def norm_of(cls, array: Array, exponent: int = 0) -> "Scaled":
        scale = unit_scale(largest_magnitude(array))
        norm = cls.undoing(math.sqrt(energy(np.multiply(array, scale, dtype=np.float64))), scale)
        return cls(norm.mantissa, norm.exponent + exponent)

    @classmethod
    def total(cls, numbers: Iterable["Scaled"]) -> "Scaled":
        terms = [number for number in numbers if number.mantissa]
        top = max((term.exponent for term in terms), default=0)
        return cls(math.fsum(math.ldexp(m, exponent - top) for m, exponent in terms), top)

    def value(self, what: str) -> float:
        if self.mantissa and math.frexp(self.mantissa)[1] + self.exponent > sys.float_info.max_exp:
            digits = math.log10(abs(self.mantissa)) + self.exponent * math.log10(2)
            raise OverflowError(
                f"{what} is about 1e{digits:.0f}, which is too large for float64; scale it down"
            )
        return math.ldexp(self.mantissa, self.exponent)

    def over(self, other: "Scaled") -> float:
        """The ratio of two norms. It is infinite past the range of floats, and 0 for 0 / 0."""
        if not other.mantissa:
            return math.inf if self.mantissa else 0.0
        try:
            return math.ldexp(self.mantissa / other.mantissa, self.exponent - other.exponent)
        except OverflowError:
            return math.inf


def exponents_of(values: Array) -> Array:
    return np.where(values == 0, _OF_ZERO, np.frexp(values)[1].astype(np.int64))


def rescaled(core: Array, below: Sequence[Array] = (), limit: int = 0) -> tuple[Array, Array]:
    """Move the exponents of the children's bonds through a core, to its last axis.

    Returns a float64 core whose columns peak near 1, and their exponents. The core stays as it is
    if the given exponents are all equal, and each column peaks within 2^±limit.
    """
    return _core.rescaled(core, below, limit, thread_count())


def balanced(tree: Tree, cores: Sequence[Array]) -> tuple[list[Array], int]:
    """Cores of entries up to 1, and the exponent by which their tensor is too small."""
    arrays, exponents = [], dict[int, Array]()
    for v, (_, children) in enumerate(tree.nodes):
        core, exponents[v] = rescaled(cores[v], [exponents.pop(child) for child in children])
        arrays.append(core)
    return arrays, int(exponents[tree.root][0])


def is_balanced(tree: Tree, cores: Sequence[Array], limit: int) -> bool:
    """Whether the products from the leaves up to each bond stay within about 2^±limit."""
    return _core.is_balanced(tree.nodes, cores, limit, thread_count())


def with_exponent(cores: Sequence[Array], exponent: int, dtype: np.dtype[Any]) -> list[Array]:
    """Cores of moderate entries, times 2^exponent: in the last if it fits, or else in them all."""
    limits, shifts = np.finfo(dtype), [0] * len(cores)
    if peak := largest_magnitude(cores[-1]):
        own = math.frexp(peak)[1]
        if not limits.minexp + limits.nmant < own + exponent < limits.maxexp:
            shifts = [(own + exponent) // len(cores)] * len(cores)
        shifts[-1] = exponent - sum(shifts[:-1])
    with np.errstate(over="ignore"):
        arrays = [
            np.ascontiguousarray(np.ldexp(core, shift) if shift else core, dtype)
            for core, shift in zip(cores, shifts, strict=True)
        ]
    if shifts[0] > 0 and not all(np.isfinite(core).all() for core in arrays):
        raise OverflowError(f"the model is too large for {dtype}; scale it down")
    return arrays


def are_moderate(arrays: Sequence[Array]) -> bool:
    """Whether they are float64, with columns whose products can be squared without scaling."""
    limit, threads = 400 // len(arrays) - 16, thread_count()
    matrices = [a if a.ndim == 2 else a.reshape(-1, a.shape[-1]) for a in arrays]
    return limit > 0 and all(_core.rescaled(m, (), limit, threads)[0] is m for m in matrices)


def rounded(array: Array, scale: float, dtype: np.dtype[Any]) -> Array:
    """Undo a scaling, and round to the model's precision."""
    if not largest_magnitude(array) <= min(float(np.finfo(dtype).max) * scale, sys.float_info.max):
        raise OverflowError(f"the model is too large for {dtype}; scale the data down")
    return np.ascontiguousarray(array / scale, dtype)
