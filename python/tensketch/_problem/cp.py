"""What a CP method is given, and what it returns."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

from .._base.types import Array
from .._models.cp.algebra import Kruskal
from .._models.tucker.ranks import attainable
from . import tucker as tucker
from .call import Call, Choice
from .regularizers import Constraints


@dataclass(frozen=True)
class Job(Call):
    rank: int
    init: Kruskal | None  # of this rank or lower. It has the factors of the fixed modes
    constraints: Constraints
    outside: Mapping[int, Array]  # the rows of each fixed factor on the empty slices, if any

    def refuse_constraints(self, method: str, reason: str) -> None:
        if keywords := self.constraints.keywords:
            raise ValueError(
                f"{reason}, so {method!r} cannot honour {keywords[0]}; use method='auto', "
                "or 'network-als' on a stream that can be read only once"
            )

    def as_tucker(self, rank: int) -> tucker.Job:
        """The job of a Tucker model with this rank in each mode, as far as the mode allows."""
        extents = self.source.extents
        ranks = attainable((rank,) * len(extents), extents)
        shared = {field.name: getattr(self, field.name) for field in fields(Call)}
        own: dict[str, Any] = {
            "max_sweeps": None,
            "tol": None,
            "random": self.random.named("tucker"),
        }
        return tucker.Job(**shared | own, ranks=ranks)


class Fit(NamedTuple):
    """A model on the source's slices, and at its scale."""

    terms: Kruskal
    history: list[float]
    converged: bool
    remedy: str | None = None  # if a sketch limits the fit: how to enlarge it
    choice: Choice | None = None  # if the ridge was chosen on held-out entries
    residual: float = math.inf  # the squared distance to the data, if it is known in float64
