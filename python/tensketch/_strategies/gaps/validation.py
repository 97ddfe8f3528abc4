"""Choosing the ridge on held-out entries, along a path on which each fit starts from the last."""

import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from ..._base.checks import warn
from ..._models.report import AccuracyWarning
from ..._problem.call import Choice
from ..._runtime.random import Random
from ..._sources.memory.observed import Observations

M = TypeVar("M")

STEP = 3.0
# Where a path begins, as a share of the natural ridge. On real tensors the best was 0.005 to 0.3.
FIRST_SHARE = 0.1
# Under this share of the first ridge times the squared error, a ridge no longer changes the fit.
_NEGLIGIBLE = 0.05
# Held-out errors that differ by less than this share count as equal.
_TIE = 1e-3
# Below this error the data is exact, and needs no ridge.
EXACT = 1e-5
_MOST_STEPS = 24
# Runs of further sweeps, after each of which the held-out error is looked at.
_RUNS = 3, 6, 12, 25, 50, 100, 200
# A tenth of the entries is held out, or more of a few, or less if that still gives this many.
_FEW, _ENOUGH = 2_000, 30_000
# A start takes a lower ridge if that leaves this share of the error, and tries so many in vain.
_CLEAR_GAIN, _MOST_MISSES, _ALL_FOUND = 0.8, 3, 3e-3


class Tried(NamedTuple, Generic[M]):
    model: M
    ridge: float
    error: float  # on the held-out entries, or for a start on its own


def choice_of(best: Tried[M]) -> Choice:
    if best.error > 1 - _TIE:
        warn(
            "no fit predicted the held-out entries better than zeros, so the model is all "
            "zeros or noise; ts.complete fits a mean and offsets first, and ridge= sets the "
            "penalty",
            AccuracyWarning,
        )
    return Choice(best.ridge, best.error)


def blind_choice(first: float) -> Choice:
    """For observations too few to hold any out."""
    return Choice(first / STEP**2, None)


def held_out(source: Observations, random: Random) -> tuple[Observations, Observations] | None:
    """The entries to fit and those to score; None if either would have nothing to show."""
    share = 0.2 if source.count < _FEW else min(max(_ENOUGH / source.count, 0.02), 0.1)
    train, held = source.split(share, random.named("held out"))
    return (train, held) if train.energy and held.energy else None


def natural_ridge(source: Observations, rank: int, factors: int) -> float:
    """The ridge that halves each of `rank` equal terms, if each is a product of so many factors.

    Where a share p of the cells is observed, such a term has the weight w = (p rank)^(-1/2), and
    its rows meet a penalty of ridge * w^(2 / factors - 2) beside a normal matrix of about p.
    """
    log_share = math.log(source.count) - sum(map(math.log, source.extents))
    return math.exp(log_share / factors) * float(rank ** (1 / factors - 1))


def with_weak_parts(
    lowered: Callable[[Tried[M], float], Tried[M] | None], start: Tried[M], least: float
) -> Tried[M]:
    """Lower the ridge of a start that has parts to spare, as far as `least`, while that pays.

    The first ridge holds weak parts at zero. A fit with none to spare would later spend theirs on a
    few large entries: of 200 planted CP fits at 3% observed, 35 failed without this and none with.
    `lowered` gives None if no part is unused.
    """
    best, last, misses = start, start, 0
    while misses < _MOST_MISSES and last.error > _ALL_FOUND and last.ridge / STEP >= least:
        if (found := lowered(last, last.ridge / STEP)) is None:
            break
        last, misses = found, misses + 1
        if last.error < _CLEAR_GAIN * best.error:
            best, misses = last, 0
    return best


def best_ridge(attempt: Callable[[M, float], Tried[M]], start: M, first: float) -> Tried[M]:
    """Walk down from `first` until the error rises, or up if it does so at once."""
    best = top = last = attempt(start, first)
    step, ties = STEP, 0
    for _ in range(_MOST_STEPS):
        before, last = last, attempt(last.model, last.ridge / step)
        if last.error < EXACT:
            return min(attempt(last.model, 0.0), last, key=lambda tried: tried.error)
        is_tied = abs(last.error - before.error) <= _TIE * before.error
        ties = ties + 1 if is_tied else 0
        if last.error < best.error:
            best = last
        elif not is_tied:
            break
        if ties == 3 or last.ridge < _NEGLIGIBLE * first * last.error**2:
            break
        # An error that falls as fast as the ridge is all the ridge's doing.
        step = STEP**2 if last.error < 0.55 * before.error else STEP
    while best is top and top.ridge < first * STEP**6:
        top = attempt(top.model, top.ridge * STEP)
        if top.error < (1 - _TIE) * best.error:
            best = top
    return best


def deepened(
    go_on: Callable[[Tried[M], int], tuple[Tried[M], bool]], best: Tried[M]
) -> tuple[Tried[M], bool]:
    """Sweep on, and say whether that may go as far as convergence.

    On skewed data the last gains come from terms that fit a few heavy slices, and they can raise
    the held-out error by a tenth. `go_on` makes at most so many sweeps, and says if they converged.
    """
    least = best.error
    for sweeps in _RUNS if best.error > EXACT else ():
        found, has_converged = go_on(best, sweeps)
        if found.error > (1 + 3 * _TIE) * least:
            return best, False
        best, least = found, min(least, found.error)
        if has_converged:
            break
    return best, True
