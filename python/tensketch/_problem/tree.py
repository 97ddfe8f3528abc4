"""What a method for trains and trees is given, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from .._base.types import Shape
from .._models.tree.algebra import Cores
from .._numerics.tree import Tree
from .._problem.call import Call


@dataclass(frozen=True)
class Job(Call):
    tree: Tree
    ranks: Shape  # attainable on the source's non-empty slices
    init: Cores | None = None  # orthogonalized, of these ranks or lower
    rel_error: float | None = None  # if given, the fit may have other ranks than `ranks`


class Fit(NamedTuple):
    """An orthogonalized float64 model, on the source's slices and at its scale."""

    form: Cores
    history: list[float]
    converged: bool
    is_projection: bool = True  # whether the root is the data's projection on the other cores
    remedy: str | None = None  # if a sketch limits the fit: how to enlarge it
    estimate: Callable[[Cores], float] | None = None  # of an error, if the data cannot give it
