"""`ts.cp(loss="poisson")` at rank 10 against ALTO's CP-APR and pyttb's `cp_apr`.

The peers are slow, so each runs once, and pyttb only on the two small tensors.
"""

import math
from collections.abc import Sequence

import numpy as np

import alto
import tensketch as ts
from comparison import Findings, Row, mean_ratio
from harness import Figures, Settings, in_turn, measured, side
from real_tensors import Coo, frostt_file, load

RANK = 10
# `cp_apr` would go on for 1,000 steps.
OUTER_STEPS = 10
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


def ours(name: str, loss: str, seed: int) -> Figures:
    x = counts(name)
    options = {"loss": loss, "seed": seed}
    model, found = measured(lambda: ts.cp(ts.SparseTensor(*x), RANK, **options))
    if loss == "poisson":
        found["likelihood"] = log_likelihood(x, *model)
        slack = 1e-9 * x.values.sum()
        assert abs(model.report.log_likelihood - found["likelihood"]) < slack, "the report is wrong"
    return found


def with_pyttb(name: str, seed: int) -> Figures:
    import pyttb

    x = counts(name)
    tensor = pyttb.sptensor(np.ascontiguousarray(x.coords.T), x.values[:, None], x.shape)
    np.random.seed(seed)  # noqa: NPY002  (pyttb draws from it)
    options = {"maxiters": OUTER_STEPS, "printitn": 0}
    (model, _, _), found = measured(lambda: pyttb.cp_apr(tensor, RANK, **options))
    likelihood = log_likelihood(x, model.weights, model.factor_matrices, _LEAST_RATE)
    return found | {"likelihood": likelihood}


def compare(settings: Settings) -> Findings:
    rows = []
    for name in settings.chosen(["flights", "flights3", "lahman", "trigrams"]):
        sides = (side(settings, ours, name, loss) for loss in ("poisson", "squares"))
        default, squares = in_turn(settings, *sides)
        peers = {}
        if settings.alto:
            path = frostt_file(f"{name}.counts", lambda name=name: counts(name))
            peers["ALTO"] = alto.poisson(settings, path, RANK, 0)
        if name in FLOORS:
            peers["pyttb"] = side(settings, with_pyttb, name)(0)
            values = [ours(name, "poisson", seed)["likelihood"] for seed in range(10)]
            yield (
                f"{name}: ten seeds reach from {min(values):,.0f} to {max(values):,.0f}, and "
                f"{sum(value >= FLOORS[name] for value in values)} pass {FLOORS[name]:,}"
            )
        job = f"Poisson CP, {RANK}"
        rows += [Row(job, name, default, *peer, "likelihood") for peer in peers.items()]
        yield f"{name}: {default['peak'] / squares['peak']:.2f} times the peak of least squares"
    yield from rows
    yield from mean_ratio("Poisson CP", rows)
