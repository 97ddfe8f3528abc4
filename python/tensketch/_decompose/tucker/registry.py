"""The methods of `ts.tucker`, by name."""

from ... import methods
from ..registry import Entry, Registry
from .auto import auto
from .fpt import fpt
from .hooi import hooi
from .hosvd import hosvd, sthosvd
from .leverage_hooi import leverage_hooi
from .robust import robust
from .sketched_hooi import sketched_hooi
from .streaming import one_pass, two_pass
from .tucker_ts import tucker_ts
from .tucker_ttmts import tucker_ttmts

TUCKER = Registry(
    {
        "auto": Entry(auto, type(None)),
        "hooi": Entry(hooi, methods.HOOI),
        "hosvd": Entry(hosvd, methods.HOSVD, iterates=False, is_distributed=False),
        "sthosvd": Entry(sthosvd, methods.STHOSVD, iterates=False, is_distributed=False),
        "tucker-ts": Entry(tucker_ts, methods.TuckerTS, reads_once=True),
        "tucker-ttmts": Entry(tucker_ttmts, methods.TuckerTTMTS, reads_once=True),
        "sketched-hooi": Entry(sketched_hooi, methods.SketchedHOOI, reads_once=True),
        "leverage-hooi": Entry(leverage_hooi, methods.LeverageHOOI),
        "one-pass": Entry(one_pass, methods.OnePass, iterates=False, reads_once=True),
        "two-pass": Entry(two_pass, methods.TwoPass, iterates=False),
        "robust": Entry(robust, methods.Robust, takes_rel_error=False),
        "fpt": Entry(fpt, methods.FPT, iterates=False, reads_once=True, takes_rel_error=False),
    },
    read_once="one-pass",
)
