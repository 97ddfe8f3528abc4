"""Methods with their own options. Pass one as `method=`, or pass its name for the defaults."""

from ._cp import ALS, LeverageALS, NetworkALS, ViaTucker
from ._tree import TTSVD, Sketch
from ._tucker import (
    HOOI,
    HOSVD,
    STHOSVD,
    LeverageHOOI,
    OnePass,
    SketchedHOOI,
    TuckerTS,
    TuckerTTMTS,
    TwoPass,
)

__all__ = [
    "ALS",
    "HOOI",
    "HOSVD",
    "STHOSVD",
    "TTSVD",
    "LeverageALS",
    "LeverageHOOI",
    "NetworkALS",
    "OnePass",
    "Sketch",
    "SketchedHOOI",
    "TuckerTS",
    "TuckerTTMTS",
    "TwoPass",
    "ViaTucker",
]
