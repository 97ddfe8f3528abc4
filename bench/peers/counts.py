"""`ts.cp(loss="poisson")` at rank 10 against pyttb's `cp_apr` and GenTen's GCP.

The peers are slow, so each runs once.
"""

import math
from collections.abc import Sequence

import numpy as np

import tensketch as ts
from comparison import Findings, Row
from harness import Figures, Settings, in_turn, measured, seconds, side
from real_tensors import Coo, load

RANK = 10
# `cp_apr` would go on for 1,000 steps. It stops after the one that passes the time limit.
OUTER_STEPS, MOST_SECONDS = 10, 45
# Epochs times non-zeros. GenTen would go on for 100 epochs, each of which samples 30 times as many
# entries as there are non-zeros.
GENTEN_WORK = 1_000_000
# The log-likelihood that nine seeds of ten must reach with the defaults.
FLOORS = {"flights": -7_000, "flights3": -1_576_000}
# A peer's model may give a count no rate at all. It is then scored as if it gave this one.
_LEAST_RATE = 1e-10


def counts(name: str) -> Coo:
    if name == "flights":
        x = ts.datasets.flights()
        return Coo(x.coords, x.values, x.shape)
    x = load(name)
    return x._replace(values=np.expm1(x.values).round()) if name == "trigrams" else x


def log_likelihood(
    x: Coo, weights: np.ndarray, factors: Sequence[np.ndarray], least: float = 0.0
) -> float:
    total = -weights @ math.prod(factor.sum(axis=0) for factor in factors)
    for start in range(0, len(x.values), 4096):
        block = slice(start, start + 4096)
        rows = math.prod(f[indices[block]] for f, indices in zip(factors, x.coords, strict=True))
        total += x.values[block] @ np.log(np.maximum(rows @ weights, least))
    return float(total)


def ours(name: str, loss: str, limit: int | None, seed: int) -> Figures:
    x = counts(name)
    options = {"loss": loss, "max_sweeps": limit, "seed": seed}
    model, found = measured(lambda: ts.cp(ts.SparseTensor(*x), RANK, **options))
    if loss == "poisson":
        found["likelihood"] = log_likelihood(x, *model)
        slack = 1e-9 * x.values.sum()
        assert abs(model.report.log_likelihood - found["likelihood"]) < slack, "the report is wrong"
    return found


def peer(name: str, who: str, seed: int) -> Figures:
    x = counts(name)
    if who == "GenTen":
        import pygenten

        tensor = pygenten.Sptensor(x.shape, np.ascontiguousarray(x.coords.T, np.uint64), x.values)
        options = {"rank": RANK, "type": "poisson", "seed": seed + 1, "printitn": 0}
        # Its default samples, which it would enlarge to make up for fewer epochs.
        options["gnzs"] = options["gzs"] = math.ceil(0.03 * len(x.values))
        options["maxiters"] = max(GENTEN_WORK // len(x.values), 1)
        (model, _, _), found = measured(lambda: pygenten.gcp_sgd(tensor, **options))
        model = np.array(model.weights), [np.array(model[mode]) for mode in range(len(x.shape))]
    else:
        import pyttb

        tensor = pyttb.sptensor(np.ascontiguousarray(x.coords.T), x.values[:, None], x.shape)
        np.random.seed(seed)  # noqa: NPY002  (pyttb draws from it)
        options = {"maxiters": OUTER_STEPS, "stoptime": MOST_SECONDS, "printitn": 0}
        (model, _, _), found = measured(lambda: pyttb.cp_apr(tensor, RANK, **options))
        model = model.weights, model.factor_matrices
    return found | {"likelihood": log_likelihood(x, *model, _LEAST_RATE)}


def _cut_short(settings: Settings, name: str, goal: float) -> str:
    """The call with the fewest sweeps that reaches the goal, from the first seed."""
    for limit in (0, 1, 2, 4, 8):
        found = side(settings, ours, name, "poisson", limit)(0)
        if found["likelihood"] >= goal:
            return f"ours, cut to {limit} sweeps, which reach the peer: {seconds(found['seconds'])}"
    return "8 sweeps do not reach the peer"


def compare(settings: Settings) -> Findings:
    for name in settings.chosen(["flights", "flights3", "lahman", "trigrams"]):
        sides = (side(settings, ours, name, loss, None) for loss in ("poisson", "squares"))
        default, squares = in_turn(settings, *sides)
        for who in ("pyttb", "GenTen"):
            found = side(settings, peer, name, who)(0)
            note = "the peer is cut short; " + _cut_short(settings, name, found["likelihood"])
            yield Row(f"Poisson CP, {RANK}", name, default, who, found, "likelihood", note)
        yield f"{name}: {default['peak'] / squares['peak']:.2f} times the peak of least squares"
        if name in FLOORS:
            values = [ours(name, "poisson", None, seed)["likelihood"] for seed in range(10)]
            yield (
                f"{name}: ten seeds reach from {min(values):,.0f} to {max(values):,.0f}, and "
                f"{sum(value >= FLOORS[name] for value in values)} pass {FLOORS[name]:,}"
            )
