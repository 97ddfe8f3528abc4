"""The state of a CP fit, which every solver of least squares and of other losses works on."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._base.types import Array
from .._models.cp.algebra import Kruskal
from .._numerics.linalg import cross, in_precision, weighed
from .._numerics.rows import RowsOf


@dataclass
class CpState:
    """With Gram matrices, columns are only kept near unit length, which saves a pass over each
    factor. Without them, columns have unit length."""

    weights: Array
    factors: list[Array]
    grams: list[Array] = field(default_factory=list)
    # A penalty would hold a term of no weight at zero. So for one sweep a term may be exempt from
    # it (0 in `is_charged`), or be charged as if it weighed `least_charged`.
    is_charged: Array | float = 1.0
    least_charged: float = 0.0
    explained: float = -math.inf  # the energy, as the last update found it
    residual: float = math.inf  # twice the loss, from solvers that measure it directly
    is_ill_conditioned: bool = False  # whether the last update lost too many digits for float32
    last_offer: float = math.inf  # what the last search for a replacement had to give, in vain
    next_review: int = 0  # the sweep after which a replacement is next considered

    @classmethod
    def of(cls, model: Kruskal, dtype: Any) -> "CpState":
        factors = [in_precision(factor, dtype) for factor in model.factors]
        return cls(model.weights.astype(np.float64), factors)

    def with_grams(self, rows: RowsOf, outside: Mapping[int, Array] = {}) -> "CpState":
        """`outside` has a fixed factor's rows on the data's empty slices, which count in norms."""
        self.grams = [rows(mode).cross(f, f) for mode, f in enumerate(self.factors)]
        for mode, extra in outside.items():
            self.grams[mode] += cross(extra, extra)
        return self

    @property
    def model(self) -> Kruskal:
        return Kruskal(self.weights, list(self.factors))

    def lengths(self) -> Array:
        """Of the columns, with a row for each mode."""
        if not self.grams:
            return np.ones((len(self.factors), len(self.weights)))
        return np.sqrt([gram.diagonal() for gram in self.grams])

    def sizes(self) -> Array:
        """The norm of each term."""
        return self.weights * self.lengths().prod(axis=0) if self.grams else self.weights

    def normalise(self) -> None:
        """Move the columns' lengths into the weights."""
        for mode, lengths in enumerate(self.lengths()):
            scales = 1 / np.where(lengths > 0, lengths, 1)
            self.factors[mode] = weighed(self.factors[mode], scales)
            self.grams[mode] = self.grams[mode] * scales * scales[:, None]
            self.weights = self.weights * lengths

    def energy(self) -> float:
        return float(self.weights @ math.prod(self.grams) @ self.weights)

    def normal(self, mode: int) -> Array:
        """The Gram matrix of the Khatri-Rao product of the other factors."""
        return functools.reduce(np.multiply, self.grams[:mode] + self.grams[mode + 1 :])
