"""What the loop of sweeps asks of a loss."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

from .._base.types import Array

M = TypeVar("M")


def implied_error(explained: float, total: float) -> float:
    return math.sqrt(max(1 - explained / total, 0.0)) if total else 0.0


class Score(NamedTuple):
    """How good a model is. The defaults say that this is not known yet."""

    value: float = -math.inf  # what sweeps raise: the energy explained, or minus a loss
    stake: float = 0.0  # `tol` is a share of this
    error: float = math.nan  # the relative error, for the history
    sizes: Array | None = None  # numbers that go on showing changes when `value` cannot

    @classmethod
    def of_energy(cls, explained: float, total: float, sizes: Array | None = None) -> "Score":
        """At stake is the explained or the remaining energy, whichever is less."""
        stake = max(min(explained, total - explained), 0.0)
        return cls(float(explained), stake, implied_error(explained, total), sizes)


class Step(NamedTuple):
    """What the loop tells an objective about the sweep in hand."""

    number: int = 0  # of the sweeps before it
    relaxation: float = 1.0  # by how much to lengthen each update
    threshold: float = 0.0  # a gain that is too small to be worth an inner iteration


class Objective(ABC, Generic[M]):
    """The data, a loss and its constraints. `M` is the model that is being fitted.

    A checkpoint saves the model, so it must hold all that one sweep leaves for the next, as
    arrays, numbers, containers and plain objects. It may be changed in place.
    """

    modes: Sequence[int]  # in the order in which a sweep updates them

    @abstractmethod
    def update(self, model: M, mode: int, step: Step) -> M:
        """The model with a better factor for `mode`."""

    @abstractmethod
    def score(self, model: M) -> Score:
        """Called on the start and after each sweep, so it should use what `update` has found."""

    def sweep(self, model: M, step: Step) -> M:
        """Extend this to do something before or after the updates."""
        for mode in self.modes:
            model = self.update(model, mode, step)
        return model

    def is_single(self, model: M) -> bool:
        """Whether the model is in float32. An objective that says so must have `in_double`."""
        return False

    def needs_double(self, model: M) -> bool:
        """Whether float32 has become unsafe, for a reason that the scores do not show."""
        return False

    def in_double(self, model: M) -> M:
        return model
