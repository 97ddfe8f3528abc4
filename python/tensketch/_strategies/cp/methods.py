"""The methods of `ts.cp`, by name."""

from ..registry import Entry, Registry
from . import auto as auto  # the default loads with the driver, so that a first call is quick

METHODS = Registry(
    __package__,
    {
        "auto": Entry("auto.auto", None, divides_rows=True, with_gaps="auto.auto"),
        "als": Entry("sweeps.als", "ALS", divides_rows=True, with_gaps="auto.auto"),
        "leverage-als": Entry("leverage_als.leverage_als", "LeverageALS"),
        "network-als": Entry("network_als.network_als", "NetworkALS", reads_once=True),
        "via-tucker": Entry("via_tucker.via_tucker", "ViaTucker", iterates=False, reads_once=True),
        "fpt": Entry("fpt.fpt", "FPT", iterates=False, reads_once=True),
    },
    read_once="via-tucker",
)
