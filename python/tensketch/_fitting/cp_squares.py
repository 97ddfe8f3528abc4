"""Least squares for CP: exact, or with each mode's problem sketched."""

from collections.abc import Callable

import numpy as np

from .._base.types import Array
from .._models.cp_algebra import WORST_SINGLE_CONDITION
from .._sources.protocol import KhatriRaoProducts
from .iterate import Iterate
from .objective import Objective, Score, Step

# For a sweep's number, a mode and the model: the sketched design, and the sketched MTTKRP.
Problem = Callable[[int, int, Iterate], tuple[Array, Array]]


class ExactSquares(Objective[Iterate]):
    def __init__(self, source: KhatriRaoProducts) -> None:
        self._source, self.modes = source, range(len(source.shape))

    def update(self, model: Iterate, mode: int, step: Step) -> Iterate:
        # A⁽ⁿ⁾ Γ⁽ⁿ⁾ = X₍ₙ₎ (⊙ A⁽ᵐ⁾), where Γ⁽ⁿ⁾ = ⊛ A⁽ᵐ⁾ᵀA⁽ᵐ⁾, both over m ≠ n.
        model.update(mode, self._source.mttkrp(model.factors, mode), None, step.relaxation)
        return model

    def score(self, model: Iterate) -> Score:
        return Score.of_energy(model.explained, self._source.energy, model.sizes())

    def is_single(self, model: Iterate) -> bool:
        return model.factors[0].dtype == np.float32

    def needs_double(self, model: Iterate) -> bool:
        return model.condition > WORST_SINGLE_CONDITION

    def in_double(self, model: Iterate) -> Iterate:
        return Iterate(model.terms, np.float64, model.nonnegative)


class SketchedSquares(Objective[Iterate]):
    """Its errors are those that the model's energy implies, which are optimistic."""

    def __init__(self, problem: Problem, order: int, total: float) -> None:
        self._problem, self.modes, self._total = problem, range(order), total

    def update(self, model: Iterate, mode: int, step: Step) -> Iterate:
        # A⁽ⁿ⁾ = argmin ‖S L Aᵀ − S X₍ₙ₎ᵀ‖, where L = ⊙ A⁽ᵐ⁾ over m ≠ n and S L is the design.
        design, product = self._problem(step.number, mode, model)
        model.update(mode, product, design.T @ design)
        return model

    def score(self, model: Iterate) -> Score:
        return Score.of_energy(model.energy(), self._total, model.sizes())
