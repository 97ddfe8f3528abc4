"""What a CP method is given."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, TypeAlias

from .._base.types import Array
from .._models.cp.algebra import Kruskal
from .._models.tucker.algebra import attainable
from ..losses import Loss
from . import tucker
from .call import Call, Fit
from .regularizers import Regularizers

CpFit: TypeAlias = Fit[Kruskal]


@dataclass(frozen=True)
class Job(Call):
    rank: int
    loss: Loss
    regularizers: Regularizers
    init: Kruskal | None  # of this rank or lower. It has the factors of the fixed modes
    fixed: Mapping[int, Array]  # those factors on all the slices
    outside: Mapping[int, Array]  # and their rows on the empty slices, if there are any
    is_rough: bool = field(default=False, kw_only=True)  # if it only starts a fit under a link

    def refuse_regularizers(self, method: str, reason: str) -> None:
        if keywords := self.regularizers.keywords:
            raise ValueError(
                f"{reason}, so {method!r} cannot honour {keywords[0]}; use method='auto', "
                "or 'network-als' on a stream that can be read only once"
            )

    def as_tucker(self, rank: int) -> tucker.Job:
        """The job of a Tucker model with this rank in each mode, as far as the mode allows."""
        extents = self.source.extents
        shared: dict[str, Any] = {each.name: getattr(self, each.name) for each in fields(Call)}
        shared |= {"max_sweeps": None, "tol": None, "random": self.random.named("tucker")}
        return tucker.Job(**shared, ranks=attainable((rank,) * len(extents), extents))
