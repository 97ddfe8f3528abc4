"""Arrays that are updated in parts, at a cost that follows the part and not the whole."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._base.memory import require_memory
from ..._base.types import Array

# A decay changes only the common weight. Below this weight, the arrays are rescaled.
_LEAST_WEIGHT = 2.0**-20


class Term(NamedTuple):
    place: tuple[Any, ...]
    values: Array


class RunningSums:
    """The true sums are `weight` times the stored arrays. One array may have spare rows."""

    def __init__(self, arrays: Sequence[Array]) -> None:
        self._arrays = list(arrays)
        self._weight = 1.0

    def values(self) -> list[Array]:
        """New arrays."""
        return [array * self._weight for array in self._arrays]

    def reserve_rows(self, number: int, rows: int) -> None:
        """Room doubles, so appending a row takes constant time on average."""
        old = self._arrays[number]
        if rows > len(old):
            rows = max(rows, 2 * len(old))
            require_memory(
                8 * rows * old.shape[1], "the sketch of the growing mode", "lower k or the offset"
            )
            self._arrays[number] = np.pad(old, ((0, rows - len(old)), (0, 0)))

    def update(self, decay: float, scale: float, terms: Sequence[Term]) -> None:
        """sums = decay * sums + scale * terms, with a term for each array or none at all.

        Nothing changes unless all of it does. The terms' float64 values are overwritten.
        """
        arrays, weight = self._arrays, self._weight * decay
        with np.errstate(over="ignore", invalid="ignore"):
            if not _LEAST_WEIGHT < abs(weight) <= 1:
                arrays, weight = [array * weight for array in arrays], 1.0
            parts = [term.values for term in terms]
            for array, (place, part) in zip(arrays, terms, strict=False):
                if scale != weight:
                    part *= scale / weight
                part += array[place]
        changed = parts if arrays is self._arrays else parts + arrays
        if not all(np.isfinite(part).all() for part in changed):
            raise OverflowError("the update would make the sketch infinite; scale the data down")

        def commit() -> None:
            for array, term, part in zip(arrays, terms, parts, strict=False):
                array[term.place] = part
            self._arrays, self._weight = arrays, weight

        try:
            commit()
        except KeyboardInterrupt:
            commit()  # doing it twice is harmless, and half of it would not be
            raise
