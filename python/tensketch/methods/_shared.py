"""The options that the sketched methods share."""

from dataclasses import dataclass

from .._base import checks

STARTS = "range-finder", "random"


@dataclass(frozen=True, kw_only=True)
class Sketched:
    oversampling: float = 16
    start: str = "range-finder"
    exact_sweeps: int = 0

    def __post_init__(self) -> None:
        if checks.check_real(self.oversampling, "oversampling") <= 0:
            raise ValueError(f"oversampling must be positive, not {self.oversampling}")
        checks.check_choice(self.start, "start", STARTS)
        checks.check_int(self.exact_sweeps, "exact_sweeps", least=0)
