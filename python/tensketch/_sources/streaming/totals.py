"""The sum of some pieces' answers."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..._base.memory import require_memory
from ..._base.types import Array, Shape
from ..linear_sketches import place_of, whole_shape
from ..protocol import LinearSketch, Piece
from ..unfolding import Unfolding
from .statistics import Block, BlockStatistics


class Term(NamedTuple):
    """A question made on the spot. One that is not linear must answer at the whole's scale."""

    placed: Mapping[int, int]
    apply: Callable[[Piece], Array | Unfolding]
    is_linear: bool = True


def is_linear(question: LinearSketch) -> bool:
    return not isinstance(question, Term) or question.is_linear


class Totals:
    """In float64, and with each piece's own scale undone."""

    def __init__(self) -> None:
        self.arrays: list[Array] = []
        self.are_unfoldings: list[bool] = []
        self.statistics = BlockStatistics()

    def add(self, piece: Block, questions: Sequence[LinearSketch], shape: Shape) -> None:
        for number, question in enumerate(questions):
            answer = question.apply(piece)
            term = answer if isinstance(answer, np.ndarray) else answer.to_dense()
            if number == len(self.arrays):
                sides = whole_shape(question.placed, term.shape, shape)
                require_memory(8 * math.prod(sides), "a sketch of the stream", "lower rank")
                self.arrays.append(np.zeros(sides))
                self.are_unfoldings.append(term is not answer)
            if piece.scale != 1 and is_linear(question):
                term = np.divide(term, piece.scale, dtype=np.float64)
            self.arrays[number][place_of(piece, question.placed, term.shape)] += term


def combined(*parts: Totals) -> Totals:
    """The parts are left as they are."""
    total = Totals()
    total.arrays = [
        sum(arrays[1:], arrays[0].copy()) for arrays in zip(*(p.arrays for p in parts), strict=True)
    ]
    total.are_unfoldings = parts[0].are_unfoldings
    total.statistics = BlockStatistics.combined([part.statistics for part in parts])
    return total
