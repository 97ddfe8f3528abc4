"""What a fit minimises in each cell. Pass one as `loss=`, or pass its name for the defaults."""

import importlib as _importlib
import typing as _typing

from .._base.pickling import public as _public
from ._loss import Loss
from ._poisson import Poisson
from ._squares import Squares

if _typing.TYPE_CHECKING:
    from ._bernoulli import Bernoulli
    from ._gamma import Gamma
    from ._huber import Huber
    from ._negative_binomial import NegativeBinomial

__all__ = ["Bernoulli", "Gamma", "Huber", "Loss", "NegativeBinomial", "Poisson", "Squares"]

for _kind in (Loss, Poisson, Squares):
    _public(_kind, __name__)


def __getattr__(name: str) -> type[Loss]:
    """The rarer losses are imported on first use."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    file = "".join(f"_{letter.lower()}" if letter.isupper() else letter for letter in name)
    globals()[name] = kind = getattr(_importlib.import_module(f".{file}", __name__), name)
    return _public(kind, __name__)


def __dir__() -> list[str]:
    return __all__
