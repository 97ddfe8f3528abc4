"""What a fit minimises in each cell. Pass one as `loss=`, or pass its name for the defaults."""

from .._base.pickling import public as _public
from ._bernoulli import Bernoulli
from ._gamma import Gamma
from ._huber import Huber
from ._loss import Loss
from ._negative_binomial import NegativeBinomial
from ._poisson import Poisson
from ._squares import Squares

__all__ = ["Bernoulli", "Gamma", "Huber", "Loss", "NegativeBinomial", "Poisson", "Squares"]

for _name in __all__:
    _public(globals()[_name], __name__)
