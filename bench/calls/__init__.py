"""Every public call beside the plain way, in a module for each topic. `suites/calls.py` times them.

The plain way is the few lines that a user would write for the same result: with NumPy or SciPy,
with polars for tables, with a format's own library for its files, and with a peer for a whole fit.
"""

import importlib
import pkgutil
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple


class Pair(NamedTuple):
    given: str  # the input, in a few words
    ours: Callable[[], Any]
    plain: Callable[[], Any]
    peer: str = "NumPy"
    # From the two results, whether they say the same. None compares them as arrays.
    agree: Callable[[Any, Any], bool] | None = None


class Case(NamedTuple):
    topic: str
    name: str  # as in `CP.at`, `ttm`, `sklearn.CPTransformer.fit` or `tensketch cp`
    pair: Callable[[bool], Pair]  # given whether the input is the large one


_CASES: list[Case] = []


def times(name: str, of: Sequence[Any] = ()) -> Callable[[Callable[..., Pair]], Any]:
    """Register `pair(large)` for a public name, or `pair(kind, large)` for each kind in `of`.

    A kind fills the braces of `name`. Words after a comma tell two cases of one name apart.
    """

    def register(pair: Callable[..., Pair]) -> Any:
        topic = pair.__module__.rpartition(".")[2]
        kinds = [Case(topic, name.format(kind), partial(pair, kind)) for kind in of]
        _CASES.extend(kinds or [Case(topic, name, pair)])
        return pair

    return register


def cases() -> list[Case]:
    """A topic imports its peers inside its functions, so listing the cases needs none of them."""
    for topic in pkgutil.iter_modules(__path__):
        importlib.import_module(f"{__name__}.{topic.name}")
    return list(_CASES)
