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

# By the number of a block: a mode with its quadratic, and the loss with the squared error.
_Parts = dict[int, tuple[int, Quadratic]]
_Measures = dict[int, tuple[float, float]]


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
        arrays, measured, nearest = list(arrays), _Measures(), _Parts()
        for number in range(len(arrays)) if order is None else order:
            total, parts = self._quadratics(arrays, number)
            nearest |= parts
            constraints = self._constraints[number]
            if constraints or not all(self._blocks[b].term.is_squares for b in parts):
                arrays[number] = self._updated(arrays, number, total, parts, measured)
            else:  # the step cannot raise the loss
                arrays[number] = next(damped_steps(total, arrays[number], None, True))
                measured = {b: own for b, own in measured.items() if b not in parts}
        for b, near in nearest.items():
            measured[b] = measured.get(b) or self._blocks[b].measure(arrays, *near)
        pairs = zip(self._ridges, arrays, strict=True)
        loss = sum(ridge * float(np.vdot(array, array)) / 2 for ridge, array in pairs)
        loss += sum(self._blocks[b].weight * own for b, (own, _) in measured.items())
        errors = [squares / self._blocks[b].term.energy for b, (_, squares) in measured.items()]
        return Moving(arrays, loss / self._null, sum(errors) / len(errors))

    def _quadratics(self, arrays: list[Array], number: int) -> tuple[Quadratic, _Parts]:
        """That of one factor; and for each of its blocks, its mode there and the block's own."""
        (side, rank), parts, terms = arrays[number].shape, _Parts(), []
        for b, block in enumerate(self._blocks):
            if number in (*block.factors, block.own_weights):
                mode = block.factors.index(number) if number in block.factors else 0
                model = block.model(arrays)
                parts[b] = mode, (own := block.term.quadratic(model, mode))
                if number == block.own_weights:
                    own = own.of_weights(model.factors[0] * block.size)
                else:
                    own = own.in_units(model.weights).placed(block.rows[mode], side)
                terms.append(own.weighed(block.weight))
        if ridge := self._ridges[number]:
            terms.append(Quadratic(ridge * np.eye(rank), np.zeros((side, rank))))
        return sum(terms[1:], terms[0]), parts

    def _updated(
        self, arrays: list[Array], number: int, total: Quadratic, parts: _Parts, measured: _Measures
    ) -> Array:
        old, ridge, constraints = arrays[number], self._ridges[number], self._constraints[number]

        def loss_with(new: Array) -> tuple[float, _Measures]:
            trial = [new if n == number else array for n, array in enumerate(arrays)]
            known = measured if new is arrays[number] else {}
            each = {b: known.get(b) or self._blocks[b].measure(trial, *parts[b]) for b in parts}
            losses = (self._blocks[b].weight * loss for b, (loss, _) in each.items())
            return math.fsum(losses) + ridge * float(np.vdot(new, new)) / 2, each

        # A penalty keeps its strength beside the data's curvature, whatever the factors' sizes.
        usual, ones = np.atleast_2d(total.curvatures()).mean(axis=0), np.ones(old.shape[1])

        def prox(part: Array, strengths: Array, columns: slice) -> Array:
            return constraints.prox(part, usual[columns] / strengths + 1e-30, ones, columns)

        if constraints.has_penalty and not constraints.adapted:
            constraints.adapt(old, ones, ones)
        # Momentum may have carried the factor out of its set, where its loss is no standard.
        old = constraints.projected(old) if constraints else old
        least, found = loss_with(old)
        for new in damped_steps(total, old, prox if constraints else None, constraints.by_column):
            loss, each = loss_with(new)
            if loss <= least or (constraints.has_penalty and math.isfinite(loss)):
                old, found = new, each
                break
        measured |= found
        return old
