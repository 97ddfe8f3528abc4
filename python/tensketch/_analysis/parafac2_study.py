"""The rank study of PARAFAC2, by bi-cross-validation (Owen and Perry).

Some rows of each slice are held out of a fit. Half of their columns then predict the other half.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base.checks import noting_warnings
from .._base.types import Array
from .._decompose.fit_parafac2 import fit_once
from .._models.cp.model import CP
from .._models.parafac2 import Parafac2
from .._numerics.linalg import cross
from .._runtime.random import Random
from .._sources.memory.ragged import Ragged, as_ragged
from .compare import best_match, pair_scores
from .study import Study

# A higher rank must lower the squared held-out error by this fraction.
_CLEAR_GAIN = 0.01


def study_parafac2(
    x: Any, ranks: Sequence[int], restarts: int, held_out: float, seed: int, **options: Any
) -> Study:
    source, random = as_ragged(x), Random(seed)
    layout, side = source.layout, source.shape[2]
    # Half of the columns must determine a row's scores, and every slice must keep enough rows.
    most = min(int(layout.lengths.min()), side // 2)
    if not (tried := [rank for rank in ranks if rank <= most]):
        raise ValueError(f"these slices have rows and columns for a study up to rank {most} only")
    places = np.arange(len(layout.owners)) - (layout.ends - layout.lengths)[layout.owners]
    is_held = (random.named("rows").uniform(len(places)) < held_out) & (places >= tried[-1])
    if source.is_known_zero or not is_held.any():
        raise ValueError("the slices are all zeros, or too short to hold any rows out")
    train, held = source.taken(~is_held), source.taken(is_held)
    halves = np.argsort(random.named("columns").uniform(side)) % 2 == 0

    models, rows = {}, []
    for rank in tried:
        with noting_warnings():  # the table shows what is wrong with a rank
            fits = [fit_once(source, rank, run, seed, **options) for run in range(restarts)]
            columns = fit_once(train, rank, 0, seed, **options).factors[2].astype(np.float64)
        errors = [fit.report.error if fit.report else math.nan for fit in fits]
        models[rank] = best = fits.pop(int(np.argmin(errors)))
        matches = [_match(best, other) for other in fits] or [math.nan]
        predicted = _held_out_error(held, columns, halves)
        rows.append((rank, min(errors), predicted, np.median(matches), _consistency(best, source)))
    names = "error", "held_out_error", "agreement", "core_consistency"
    table = np.array(rows, [("rank", np.int64), *((name, np.float64) for name in names)])
    return Study(*_suggested(table), models, table, seed)


def _suggested(table: Array) -> tuple[int | None, str]:
    squares = table["held_out_error"] ** 2
    first = int(np.flatnonzero(squares <= (1 + _CLEAR_GAIN) * squares.min() + 1e-12)[0])
    rank = int(table["rank"][first])
    if squares.min() > 1 - _CLEAR_GAIN:
        return None, "No rank predicts the held-out rows, so the data has no structure."
    if first == len(table) - 1 > 0:
        return None, f"The held-out error still falls at rank {rank}; try higher ranks."
    return rank, f"Rank {rank} is the lowest that predicts the held-out rows as well as any."


def _held_out_error(held: Ragged, columns: Array, halves: Array) -> float:
    gain = 0.0
    for is_known in halves[:, None], ~halves[:, None]:
        scores, rest = held.times(np.linalg.pinv(columns * is_known).T), columns * ~is_known
        gain += float(np.vdot(scores, 2 * held.times(rest) - scores @ cross(rest, rest)))
    return math.sqrt(max(1 - gain / (held.energy or 1.0), 0.0))


def _match(a: Parafac2, b: Parafac2) -> float:
    return best_match(pair_scores([(a.factors[m], b.factors[m]) for m in (0, 2)])).score  # type: ignore[misc]


def _consistency(model: Parafac2, source: Ragged) -> float:
    """That of CP on the slices P_kᵀ X_k (Kamstrup-Nielsen, Johnsen and Bro)."""
    amounts, _, columns = model.factors
    scores = source.layout.split(source.times(np.linalg.pinv(columns).T) / source.scale)
    small = np.array([turn.T @ own for turn, own in zip(model.projections, scores, strict=True)])
    return CP(model.weights, [amounts, model.blueprint, np.eye(model.rank)]).core_consistency(small)
