"""Why a rank cannot grow further to meet `rel_error`."""

import math

from .._base.memory import fits, format_bytes
from .._models.error import ERROR_FLOOR
from .._sources.protocol import Input

# A model may always have this many numbers, however few the data has.
_SMALL_MODEL = 1 << 24


def obstacle(
    source: Input, can_double: bool, numbers: int, size: int, error: float, remedy: str | None
) -> str | None:
    """`numbers` and `size` are those of a model of twice the rank, and of the work on it."""
    if not source.can_reread:
        return f"the stream can be read only once, so the rank cannot grow; {remedy}"
    if error == ERROR_FLOOR:
        return f"on large sparse data an error under {ERROR_FLOOR:g} cannot be measured"
    if not can_double or error < 1e-14:
        if remedy is not None and error > 1e-12:
            return f"the sketch is too small; {remedy}"
        return "what remains is rounding error"
    if min(numbers, math.prod(source.extents)) > max(source.cost.numbers, _SMALL_MODEL):
        return (
            "the data is far from low rank, and a model of twice the rank would be larger than the "
            "data itself; to go on anyway, give a higher rank="
        )
    if not fits(size):
        return f"a model of twice the rank needs {format_bytes(size)}, more than is available"
    return None
