"""The part of a Tucker model that meets one block of the data."""

from .._blocks import Box
from .._linalg import multi_product
from .._types import Array, Factors

# Cells in a block that is converted or rebuilt at once.
BLOCK_CELLS = 1 << 20


def factor_rows(factors: Factors, box: Box) -> list[Array | None]:
    return [None if f is None else f[rows] for f, rows in zip(factors, box, strict=True)]


def core_part(factors: Factors, box: Box) -> Box:
    """The box's part of the core: all of it, but along the modes that are not compressed."""
    return tuple(rows if f is None else slice(None) for f, rows in zip(factors, box, strict=True))


def model_block(core: Array, factors: Factors, box: Box) -> Array:
    return multi_product(core[core_part(factors, box)], factor_rows(factors, box))
