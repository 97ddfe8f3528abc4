"""What a fit asks of a factor. Pass them as `constraints=`, as objects or by their names."""

from .._base.pickling import public as _public
from ._bounds import Bounds
from ._constraint import Constraint
from ._monotone import Monotone
from ._nonnegative import Nonnegative
from ._orthogonal import Orthogonal
from ._simplex import Simplex
from ._smooth import Smooth
from ._unimodal import Unimodal

__all__ = [
    "Bounds",
    "Constraint",
    "Monotone",
    "Nonnegative",
    "Orthogonal",
    "Simplex",
    "Smooth",
    "Unimodal",
]

for _name in __all__:
    _public(globals()[_name], __name__)
