"""A CP model with one factor unknown, under the constraints of its own fit."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._base.types import Array
from ..._numerics.row_solves import RowPenalty
from ..._sources.targets import Target
from ..likelihood import Design
from .algebra import Kruskal


class RowPrior(NamedTuple):
    """What the ridge of a fit asks of a new row."""

    exposure: float  # the weight of the imagined observation in each cell
    events: list[float]  # for each mode, the count that each term is imagined to have in a slice


class CpDesign(Design):
    """The unknowns are the rows times the weights, so that no weight is ever squared.

    `terms` has unit columns. Times the squared weights, `penalty` is that on a row of the factor.
    """

    def __init__(
        self, terms: Kruskal, scale: float, mode: int, penalty: RowPenalty, prior: RowPrior | None
    ) -> None:
        self.terms, self.scale, self.mode, self.prior = terms, scale, mode, prior
        self.penalty = penalty._replace(l1=penalty.l1 * terms.weights / scale)
        self._factors = [factor * (terms.weights > 0) for factor in terms.factors]

    def least_squares(self, target: Target[Any]) -> Array:
        penalty = self.penalty._replace(l1=self.penalty.l1 * target.source.scale)
        rows = target.cp_rows(self._factors, self.mode, penalty)
        return rows * (self.scale / target.source.scale)

    def as_factor(self, rows: Array) -> Array:
        return rows / np.where(self.terms.weights > 0, self.terms.weights, np.inf)

    def vectors(self, coords: Array) -> Array:
        taken = [f[coords[m]] for m, f in enumerate(self._factors) if m != self.mode]
        return math.prod(taken[1:], start=taken[0])
