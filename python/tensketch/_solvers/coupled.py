"""Several CP models that share factors. A factor's quadratic is the sum of those of its blocks."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .._models.cp.algebra import Kruskal
from .._problem.factor_constraints import FactorConstraints
from .._problem.terms import Quadratic, SmoothTerm
from .loop import Moving, WithMomentum
from .newton import damped_steps


class Block(NamedTuple):
    """Its model is `size` times the sum of the products of its factors' columns."""

    term: SmoothTerm
    factors: tuple[int, ...]  # for each mode, the number of its factor
    rows: tuple[Array | slice, ...]  # and the places of its slices among that factor's rows
    size: float
    weight: float  # of its loss, which it turns into a negative log-likelihood
    own_weights: int | None  # the number of a further factor of one row, if it needs one

    def model(self, arrays: Sequence[Array]) -> Kruskal:
        factors = [arrays[n][rows] for n, rows in zip(self.factors, self.rows, strict=True)]
        if self.own_weights is None:
            return Kruskal(np.array([self.size] * factors[0].shape[1]), factors)
        return Kruskal(self.size * arrays[self.own_weights][0], factors)

    def measure(self, arrays: Sequence[Array], mode: int, near: Quadratic) -> tuple[float, float]:
        weights, factors = self.model(arrays)
        factors[mode] = factors[mode] * weights
        return self.term.measure(factors, mode, near)


class CoupledNewton(WithMomentum):
    """`ridges` has the precision of a normal prior on each factor's entries."""

    def __init__(
        self,
        blocks: Sequence[Block],
        constraints: Mapping[int, FactorConstraints],
        ridges: Sequence[float],
        nonnegative: Sequence[int],
    ) -> None:
        self._blocks, self._constraints, self._ridges = blocks, constraints, ridges
        self.nonnegative = nonnegative
        self._null = math.fsum(block.weight * block.term.null_loss for block in blocks) or 1.0

    def swept(self, arrays: list[Array], order: Sequence[int] | None = None) -> Moving:
        arrays, measured = list(arrays), dict[int, tuple[float, float]]()
        for number in range(len(arrays)) if order is None else order:
            arrays[number] = self._updated(arrays, number, measured)
        pairs = zip(self._ridges, arrays, strict=True)
        loss = sum(ridge * float(np.vdot(array, array)) / 2 for ridge, array in pairs)
        loss += sum(self._blocks[b].weight * own for b, (own, _) in measured.items())
        errors = [squares / self._blocks[b].term.energy for b, (_, squares) in measured.items()]
        return Moving(arrays, loss / self._null, float(np.mean(errors)))

    def _updated(
        self, arrays: list[Array], number: int, measured: dict[int, tuple[float, float]]
    ) -> Array:
        old, ridge, constraints = arrays[number], self._ridges[number], self._constraints[number]
        parts, rank = {}, old.shape[1]
        total = Quadratic(ridge * np.eye(rank), np.zeros_like(old))
        for b, block in enumerate(self._blocks):
            if number in (*block.factors, block.own_weights):
                mode = block.factors.index(number) if number in block.factors else 0
                model = block.model(arrays)
                parts[b] = mode, (own := block.term.quadratic(model, mode))
                if number == block.own_weights:
                    total += own.of_weights(model.factors[0] * block.size).weighed(block.weight)
                else:
                    own = own.in_units(model.weights).weighed(block.weight)
                    total += own.placed(block.rows[mode], len(old))

        def loss_with(new: Array) -> tuple[float, dict[int, tuple[float, float]]]:
            trial = [new if n == number else array for n, array in enumerate(arrays)]
            known = measured if new is arrays[number] else {}
            each = {b: known.get(b) or self._blocks[b].measure(trial, *parts[b]) for b in parts}
            losses = (self._blocks[b].weight * loss for b, (loss, _) in each.items())
            return math.fsum(losses) + ridge * float(np.vdot(new, new)) / 2, each

        # A penalty keeps its strength beside the data's curvature, whatever the factors' sizes.
        ones = np.ones(rank)
        usual = np.atleast_2d(total.curvatures()).mean(axis=0) if constraints else ones

        def prox(part: Array, strengths: Array, columns: slice) -> Array:
            return constraints.prox(part, usual[columns] / strengths + 1e-30, ones, columns)

        if constraints.has_penalty and not constraints.adapted:
            constraints.adapt(old, ones, ones)
        # Momentum may have carried the factor out of its set, where its loss is no standard.
        old = constraints.projected(old) if constraints else old
        is_exact = not constraints and all(self._blocks[b].term.is_squares for b in parts)
        least, found = (math.inf, {}) if is_exact else loss_with(old)
        for new in damped_steps(total, old, prox if constraints else None, constraints.by_column):
            loss, each = loss_with(new)
            if loss <= least or (constraints.has_penalty and math.isfinite(loss)):
                old, found = new, each
                break
        measured |= found
        return old
