"""The checks of every method's options, and the options that the sketched methods share."""

from dataclasses import dataclass, fields
from typing import ClassVar

from .._base import checks
from .._sketching.accumulators.tucker_maps import MAP_KINDS

_CHOICES = {"start": ("range-finder", "random"), "maps": MAP_KINDS}


@dataclass(frozen=True, kw_only=True)
class Checked:
    _LARGEST: ClassVar[int | None] = None  # of the sizes that may be given

    def __post_init__(self) -> None:
        """An option's annotation says how it is checked."""
        for field in fields(self):
            name, kind, value = field.name, field.type, getattr(self, field.name)
            if value is None and field.default is None:
                continue
            if name in _CHOICES:
                checks.check_choice(value, name, _CHOICES[name])
            elif kind in (bool, bool | None):
                checks.check_flag(value, name)
            elif kind in (int, int | None):
                checks.check_int(value, name, least=0 if kind is int else 1, most=self._LARGEST)
            elif kind in (float, float | None) and checks.check_real(value, name) <= 0:
                raise ValueError(f"{name} must be positive, not {value}")


@dataclass(frozen=True, kw_only=True)
class Sketched(Checked):
    oversampling: float = 16
    start: str = "range-finder"
    exact_sweeps: int = 0
