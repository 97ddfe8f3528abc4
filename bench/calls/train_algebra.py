"""The arithmetic of trains. A sum's cores are asked for, as teneva forms them."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

import tensketch as ts
from calls import Pair, times

# For each method: our call on two trains, and teneva's on their cores.
_CALLS: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
    "__add__": (lambda a, b: (a + b).cores, lambda t, a, b: t.add(a, b)),
    "__sub__": (lambda a, b: (a - b).cores, lambda t, a, b: t.sub(a, b)),
    "__mul__": (lambda a, b: (a * b).cores, lambda t, a, b: t.mul(a, b)),
    "__rmul__": (lambda a, _: 3.0 * a, lambda t, a, _: t.mul(3.0, a)),
    "__truediv__": (lambda a, _: a / 3.0, lambda t, a, _: t.mul(a, 1 / 3.0)),
    "__neg__": (lambda a, _: -a, lambda t, a, _: t.mul(-1.0, a)),
    "inner": (lambda a, b: a.inner(b), lambda t, a, b: t.mul_scalar(a, b)),
    "sum": (lambda a, _: a.sum(), lambda t, a, _: t.sum(a)),
}


@cache
def _trains(order: int, side: int, rank: int) -> tuple[str, list[Any], list[ts.TensorTrain]]:
    import teneva

    cores = [teneva.rand([side] * order, rank, seed=seed) for seed in (0, 1)]
    return f"order {order}, side {side}, rank {rank}", cores, list(map(ts.TensorTrain, cores))


def _train(result: Any) -> ts.TensorTrain:
    return ts.TensorTrain(result) if isinstance(result, list) else result


def _same(ours: Any, plain: Any) -> bool:
    if isinstance(ours, float):
        return bool(np.isclose(ours, plain, rtol=1e-8, atol=0))
    ours, plain = _train(ours), _train(plain)
    cells = tuple(np.random.default_rng(0).integers(ours.shape[0], size=(ours.ndim, 20)))
    return ours.rank == plain.rank and np.allclose(ours[cells], plain[cells], 1e-8, 0)


@times("TensorTrain.{}", of=list(_CALLS))
def arithmetic(name: str, large: bool) -> Pair:
    import teneva

    sizes = {"__mul__": (20, 32, 10), "inner": (20, 32, 20)}.get(name, (30, 128, 40))
    (given, cores, trains), (ours, plain) = _trains(*sizes if large else (4, 5, 3)), _CALLS[name]
    return Pair(given, lambda: ours(*trains), lambda: plain(teneva, *cores), "teneva", _same)


@times("TensorTrain.round, {}", of=["rank", "error", "rank of short modes", "error of short modes"])
def rounding(goal: str, large: bool) -> Pair:
    import teneva

    sizes = (30, 4 if "short" in goal else 32, 20) if large else (4, 5, 3)
    given, cores, (a, b) = _trains(*sizes)
    rank, error = (sizes[2], None) if "rank" in goal else (None, 1e-4)

    def plain() -> Any:
        return teneva.truncate(teneva.add(*cores), error or 0.0, rank or 1e12)

    def agree(ours: ts.TensorTrain, theirs: Any) -> bool:
        return ours.error(a + b) <= max(1.1 * _train(theirs).error(a + b), error or 0)

    given = f"a sum of two, {given}"
    return Pair(given, lambda: (a + b).round(rank, rel_error=error), plain, "teneva", agree)
