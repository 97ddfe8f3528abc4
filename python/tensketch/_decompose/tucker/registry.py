"""The methods of `ts.tucker`, by name."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ... import methods
from ..._checks import check_choice
from ..._sources.protocol import Source
from .auto import auto
from .hooi import hooi
from .hosvd import hosvd, sthosvd
from .job import Fit, Job
from .leverage_hooi import leverage_hooi
from .sketched_hooi import sketched_hooi
from .streaming import one_pass, two_pass
from .tucker_ts import tucker_ts
from .tucker_ttmts import tucker_ttmts


class _Entry(NamedTuple):
    solve: Callable[[Job, Any], Fit]
    options: type
    iterates: bool = True  # whether it can continue from `init`
    reads_once: bool = False  # unless its options ask for more


METHODS = {
    "auto": _Entry(auto, type(None)),
    "hooi": _Entry(hooi, methods.HOOI),
    "hosvd": _Entry(hosvd, methods.HOSVD, iterates=False),
    "sthosvd": _Entry(sthosvd, methods.STHOSVD, iterates=False),
    "tucker-ts": _Entry(tucker_ts, methods.TuckerTS, reads_once=True),
    "tucker-ttmts": _Entry(tucker_ttmts, methods.TuckerTTMTS, reads_once=True),
    "sketched-hooi": _Entry(sketched_hooi, methods.SketchedHOOI, reads_once=True),
    "leverage-hooi": _Entry(leverage_hooi, methods.LeverageHOOI),
    "one-pass": _Entry(one_pass, methods.OnePass, iterates=False, reads_once=True),
    "two-pass": _Entry(two_pass, methods.TwoPass, iterates=False),
}


class Method(NamedTuple):
    name: str
    options: Any

    def solve(self, job: Job) -> Fit:
        return METHODS[self.name].solve(job, self.options)

    def suited_to(self, source: Source, has_init: bool) -> "Method":
        """This method, or the one that `auto` means here. Nothing is read before a refusal."""
        if self.name == "auto" and not source.can_reread:
            return Method("one-pass", methods.OnePass()).suited_to(source, has_init)
        entry = METHODS[self.name]
        extra = [
            name for name in ("exact_sweeps", "fresh_sketches") if getattr(self.options, name, 0)
        ]
        if not source.can_reread and (extra or not entry.reads_once):
            raise ValueError(
                f"method {self.name!r}{' with ' + extra[0] if extra else ''} needs several passes, "
                "but this stream can be read only once; give Stream a function that returns the "
                "blocks, or use method='one-pass'"
            )
        if has_init and not entry.iterates:
            raise ValueError(f"method {self.name!r} does not iterate, so it takes no init")
        return self


def resolve_method(method: object) -> Method:
    for name, entry in METHODS.items():
        if method is not None and type(method) is entry.options:
            return Method(name, method)
    name = check_choice(method, "method", METHODS)
    return Method(name, METHODS[name].options())
