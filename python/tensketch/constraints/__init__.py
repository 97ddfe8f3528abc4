"""What a fit asks of a factor. Pass them as `constraints=`, as objects or by their names."""

from .._base.pickling import public as _public
from ._constraint import Constraint
from ._nonnegative import Nonnegative

__all__ = ["Constraint", "Nonnegative"]

for _name in __all__:
    _public(globals()[_name], __name__)
