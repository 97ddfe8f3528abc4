"""Finding a method by its name or its options, and checking that it suits the data."""

import importlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from .._checks import check_choice
from .._sources.protocol import Source


class Entry(NamedTuple):
    solve: Callable[[Any, Any], Any]
    options: type
    iterates: bool = True  # whether it can continue from `init`
    reads_once: bool = False  # unless its options ask for more
    takes_rel_error: bool = True
    is_distributed: bool = True


def on_first_use(module: str, name: str) -> Callable[[Any, Any], Any]:
    """A solver whose module is imported only if it is called."""
    return lambda job, options: getattr(importlib.import_module(module), name)(job, options)


class Method(NamedTuple):
    name: str
    options: Any
    entry: Entry

    def solve(self, job: Any) -> Any:
        return self.entry.solve(job, self.options)


class Registry(NamedTuple):
    entries: Mapping[str, Entry]
    read_once: str  # what "auto" means on a stream that can be read only once

    def resolve(self, method: object) -> Method:
        for name, entry in self.entries.items():
            if method is not None and type(method) is entry.options:
                return Method(name, method, entry)
        name = check_choice(method, "method", self.entries)
        return Method(name, self.entries[name].options(), self.entries[name])

    def suited(
        self, method: Method, source: Source, has_init: bool, own: Mapping[str, Any]
    ) -> Method:
        """The method, or the one that "auto" means here. Nothing is read before a refusal."""
        if method.name == "auto" and not source.can_reread:
            method = self.resolve("network-als" if own.get("nonnegative") else self.read_once)
        name, options, entry = method
        extra = [n for n in ("exact_sweeps", "fresh_sketches") if getattr(options, n, 0)]
        extra += ["restarts"] * bool(own.get("restarts"))
        if not source.can_reread and (extra or not entry.reads_once):
            raise ValueError(
                f"method {name!r}{' with ' + extra[0] if extra else ''} needs several passes, but "
                "this stream can be read only once; give Stream a function that returns the "
                f"blocks, or use method={self.read_once!r}"
            )
        if source.spread == "ranks" and (
            not entry.is_distributed or getattr(options, "seconds", False)
        ):
            reason = (
                "its ranks' clocks differ"
                if entry.is_distributed
                else "its ranks would exchange the tensor"
            )
            raise ValueError(f"method {name!r} cannot be distributed: {reason}; use method='auto'")
        has_goal = own.get("rel_error") is not None
        if has_goal and not entry.takes_rel_error:
            raise ValueError(f"method {name!r} needs a rank, and takes no rel_error")
        if has_init and not entry.iterates:
            raise ValueError(f"method {name!r} does not iterate, so it takes no init")
        if (
            source.spread == "dask"
            and entry.reads_once
            and not (extra or has_goal or name == "via-tucker")
        ):
            source.can_reread = False  # chunks may be costly to compute, so the error is estimated
        return method
