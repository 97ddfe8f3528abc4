"""Methods with their own options. Pass one as `method=`, or pass its name for the defaults."""

from .._base.pickling import public as _public
from ._cp import ALS, LeverageALS, NetworkALS, ViaTucker
from ._search import FPT
from ._tree import TTSVD, Sketch
from ._tucker import (
    HOOI,
    HOSVD,
    STHOSVD,
    LeverageHOOI,
    OnePass,
    Robust,
    SketchedHOOI,
    TuckerTS,
    TuckerTTMTS,
    TwoPass,
)

__all__ = [
    "ALS",
    "FPT",
    "HOOI",
    "HOSVD",
    "STHOSVD",
    "TTSVD",
    "LeverageALS",
    "LeverageHOOI",
    "NetworkALS",
    "OnePass",
    "Robust",
    "Sketch",
    "SketchedHOOI",
    "TuckerTS",
    "TuckerTTMTS",
    "TwoPass",
    "ViaTucker",
]

for _name in __all__:
    _public(globals()[_name], __name__)
