"""What a CP method is given, and what it returns."""

from dataclasses import dataclass, fields
from typing import Any, NamedTuple

from ..._models.cp_algebra import Terms
from ..._models.tucker_ranks import attainable
from ..call import Call
from ..tucker import job as tucker


@dataclass(frozen=True)
class Job(Call):
    rank: int
    init: Terms | None  # of this rank or lower
    nonnegative: bool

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

    terms: Terms
    history: list[float]
    converged: bool
    remedy: str | None = None  # if a sketch limits the fit: how to enlarge it
