"""The methods of `ts.tucker`, by name."""

from ..registry import Entry, Registry
from . import auto as auto  # the default loads with the package, so that a first call is quick

TUCKER = Registry(
    __package__,
    {
        "auto": Entry("auto.auto", None, divides_rows=True, with_gaps="observed.observed"),
        "hooi": Entry("auto.hooi", "HOOI", divides_rows=True),
        "hosvd": Entry("hosvd.hosvd", "HOSVD", iterates=False, is_distributed=False),
        "sthosvd": Entry("hosvd.sthosvd", "STHOSVD", iterates=False, is_distributed=False),
        "tucker-ts": Entry("sketched.tucker_ts", "TuckerTS", reads_once=True),
        "tucker-ttmts": Entry("sketched.tucker_ttmts", "TuckerTTMTS", reads_once=True),
        "sketched-hooi": Entry("sketched.sketched_hooi", "SketchedHOOI", reads_once=True),
        "leverage-hooi": Entry("sketched.leverage_hooi", "LeverageHOOI"),
        "one-pass": Entry("streaming.one_pass", "OnePass", iterates=False, reads_once=True),
        "two-pass": Entry("streaming.two_pass", "TwoPass", iterates=False),
        "robust": Entry("robust.robust", "Robust", takes_rel_error=False),
        "fpt": Entry("fpt.fpt", "FPT", iterates=False, reads_once=True, takes_rel_error=False),
    },
    read_once="one-pass",
)
