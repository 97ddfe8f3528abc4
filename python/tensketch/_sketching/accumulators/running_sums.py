"""Arrays that are updated in parts, at a cost that follows the part and not the whole."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ... import _core
from ..._base.memory import require_memory
from ..._base.types import Array, Shape
from ..._runtime.threads import thread_count

# A decay changes only the common weight. Below this weight, the arrays are rescaled.
_LEAST_WEIGHT = 2.0**-20


class Term(NamedTuple):
    place: tuple[Any, ...]
    values: Array


class RunningSums:
    """The true sums are `weight` times the stored arrays. One array may have spare rows."""

    def __init__(self, arrays: Sequence[Array], weight: float = 1.0) -> None:
        self._arrays, self._weight = list(arrays), weight

    def values(self) -> list[Array]:
        """New arrays."""
        return _weighted_sums(self._weight, self._arrays)

    def cut(self, shapes: Iterable[Shape]) -> "RunningSums":
        """A view without the spare rows."""
        pairs = zip(self._arrays, shapes, strict=True)
        return RunningSums([array[: shape[0]] for array, shape in pairs], self._weight)

    def __add__(self, other: "RunningSums") -> "RunningSums":
        return RunningSums(_weighted_sums(self._weight, self._arrays, other._weight, other._arrays))

    def reserve_rows(self, number: int, rows: int) -> None:
        """Room doubles, so appending a row takes constant time on average."""
        old = self._arrays[number]
        if rows > len(old):
            rows = max(rows, 2 * len(old))
            require_memory(
                8 * rows * old.shape[1], "the sketch of the growing mode", "lower k or the offset"
            )
            self._arrays[number] = np.pad(old, ((0, rows - len(old)), (0, 0)))

    def update(
        self,
        decay: float,
        scale: float,
        terms: Sequence[Term],
        along: Callable[[], None] = lambda: None,
    ) -> None:
        """sums = decay * sums + scale * terms, with a term for each array or none at all.

        Nothing changes unless all of it does, and `along` is called then. The terms' float64 values
        are overwritten.
        """
        arrays, weight = list(self._arrays), self._weight * decay
        if not _LEAST_WEIGHT < abs(weight) <= 1:
            arrays, weight = _weighted_sums(weight, arrays), 1.0
        olds = [array[term.place] for array, term in zip(arrays, terms, strict=False)]
        parts = _weighted_sums(1.0, olds, scale / weight, [t.values for t in terms], in_place=True)

        def commit() -> None:
            for number, (term, part) in enumerate(zip(terms, parts, strict=True)):
                if part.shape == arrays[number].shape:
                    arrays[number] = part
                else:
                    arrays[number][term.place] = part
            self._arrays, self._weight = arrays, weight
            along()

        try:
            commit()
        except KeyboardInterrupt:
            commit()  # doing it twice is harmless, and half of it would not be
            raise


def _weighted_sums(
    a: float,
    firsts: list[Array],
    b: float = 0.0,
    seconds: Sequence[Array] = (),
    in_place: bool = False,
) -> list[Array]:
    sums, is_finite = _core.weighted_sums(a, firsts, b, seconds, in_place, thread_count())
    if not is_finite:
        raise OverflowError("the update would make the sketch infinite; scale the data down")
    return sums
