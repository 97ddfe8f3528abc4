"""How the evidence of a study leads to a rank.

Held-out entries say how many components help to predict. On real data, extra components go on
helping a little by fitting flaws, so tests of stability say where the real ones end. Restarts
often agree on one component too many, since they see the same flaws. Halves of the samples do not.
"""

import math
from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .compare import GOOD_MATCH


class _Tuning:
    # A fall in the held-out loss is believed if it is this many standard errors.
    standard_errors = 2.0
    # Smaller shares of the mean's loss show only how far the sweeps went on exact data.
    least_fall = 1e-6
    good_agreement, good_consistency = 0.9, 50.0
    # Components that fit noise all gain about the same. One that gains this many times more is
    # real.
    bend = 3.0
    # The best component of pure noise gains about this many noise variances for each of its
    # parameters.
    chance = 3.0
    # All the components beyond a rank are flaws if together they gain this many times less than it
    # did.
    cliff = 20.0


class Evidence(NamedTuple):
    """Each array has an entry, or a row, for each rank. NaN is a test that could not be made."""

    ranks: Array
    training: Array  # the loss of the best fit
    held_out: Array  # the loss on each group of held-out cells
    of_mean: Array  # the same for a constant
    agreement: Array
    consistency: Array
    # One component's parameters for each observation. It is 0 where the loss is not of squares.
    freedom: float = 0.0
    halves: Array | None = None  # the agreement between fits to halves of the samples
    has_dead_terms: Array | None = None


class Suggestion(NamedTuple):
    rank: int | None
    reason: str


def suggest(evidence: Evidence) -> Suggestion:
    def suggested(n: int, why: str) -> Suggestion:
        return Suggestion(ranks[n], f"Rank {ranks[n]} is suggested: {why}.")

    ranks, held_out = evidence.ranks.tolist(), evidence.held_out
    best = int(np.argmin(held_out.sum(axis=1)))
    if not _is_better(evidence, held_out[best], evidence.of_mean):
        return Suggestion(
            None, "There is no structure: no rank predicts held-out entries better than their mean."
        )
    enough = next(
        n for n in range(best + 1) if not _is_better(evidence, held_out[best], held_out[n])
    )
    # A weak component may show in the training error when the held-out entries are too few.
    while enough < best and _is_bend(evidence, enough + 1):
        enough += 1
    while enough > 0 and evidence.has_dead_terms is not None and evidence.has_dead_terms[enough]:
        enough -= 1
    has_turned = enough < len(ranks) - 1
    is_clear = has_turned and _is_bend(evidence, enough)
    is_open = not is_clear and (not has_turned or _flaw(evidence, enough))
    if is_open and (shared := _last_shared(evidence, enough)) is not None and shared < enough:
        why = "it is the highest at which fits to halves of the samples find the same components"
        return suggested(shared, f"{why}; further ones fit what only some samples have")
    # A fold's poor optimum, or luck, can favour an unstable component that fits only noise.
    lower, flaw, stable = enough, _flaw(evidence, enough), "its components are stable"
    while _flaw(evidence, lower) and _is_chance(evidence, lower):
        lower -= 1
    if lower < enough and _is_bend(evidence, lower):
        why = "further components gain no more than noise would give them"
        return suggested(lower, f"{why}, and at rank {ranks[enough]} {flaw}")

    if flaw and not is_clear and (cliff := _last_cliff(evidence, enough)) is not None:
        why = "further components gain very little"
        return suggested(cliff, f"{why}, and at rank {ranks[enough]}, which predicts best, {flaw}")
    if has_turned:
        end = f"but {flaw}, so read its components with care" if flaw else f"and {stable}"
        return suggested(enough, f"no higher rank clearly predicts better, {end}")
    if not flaw:
        end = "but it is the highest that was tried, so try higher ones"
        return suggested(enough, f"it predicts held-out entries best and {stable}, {end}")
    return Suggestion(None, _undecided(evidence, enough))


def _undecided(evidence: Evidence, end: int) -> str:
    ranks, flaw = evidence.ranks.tolist(), _flaw(evidence, end)
    if end == 0:
        return f"The data does not decide: only rank {ranks[0]} was tried, and there {flaw}."
    low = max((r for n, r in enumerate(ranks) if not _flaw(evidence, n)), default=ranks[0])
    agreed = int(evidence.ranks[evidence.agreement >= _Tuning.good_agreement].max(initial=0))
    high = agreed if agreed > low else ranks[end]
    first = "give samples= to compare halves of the samples"
    if evidence.halves is not None:
        first = "look for outliers with model.diagnose"
    return (
        f"The data does not decide between ranks {low} and {high}: the held-out error is still "
        f"falling at rank {ranks[end]}, where {flaw}. Take {low} to read the components, or a "
        f"higher rank to predict. To narrow the range, {first}, or try nonnegative= or a ridge."
    )


def _last_shared(evidence: Evidence, end: int) -> int | None:
    """Any two halves agree on one component, which is often only the mean, so that says nothing."""
    if evidence.halves is None or np.isnan(evidence.halves[end]):
        return None
    for least in (_Tuning.good_agreement, GOOD_MATCH):
        is_shared = (evidence.halves >= least) & (evidence.ranks > 1)
        if is_shared[: end + 1].any():
            return int(np.flatnonzero(is_shared[: end + 1])[-1])
    return None


def _is_better(evidence: Evidence, losses: Array, others: Array) -> bool:
    falls = others - losses
    noise = _Tuning.standard_errors * math.sqrt(len(falls)) * falls.std(ddof=1)
    return bool(falls.sum() > max(noise, _Tuning.least_fall * evidence.of_mean.sum()))


def _flaw(evidence: Evidence, n: int) -> str:
    if evidence.halves is not None and not np.isnan(score := evidence.halves[n]):
        return f"halves of the samples disagree ({score:.2f})" if score < GOOD_MATCH else ""
    if evidence.agreement[n] < _Tuning.good_agreement:
        return f"the restarts disagree ({evidence.agreement[n]:.2f})"
    if evidence.consistency[n] < _Tuning.good_consistency:
        value = evidence.consistency[n]
        return f"the core consistency is low ({'under 0' if value < 0 else round(value)})"
    return ""


def _gains(evidence: Evidence) -> Array:
    """What each component added to the fit, from each rank to the next."""
    return -np.diff(np.minimum.accumulate(evidence.training)) / np.diff(evidence.ranks)


def _is_bend(evidence: Evidence, n: int) -> bool:
    gains = _gains(evidence)
    is_large = 0 < n < len(gains) and gains[n - 1] > _Tuning.bend * gains[n:].max()
    return bool(is_large) and not _is_chance(evidence, n)


def _is_chance(evidence: Evidence, n: int) -> bool:
    """Whether the last component gained no more than noise would give it."""
    if n == 0 or not evidence.freedom:
        return False
    return bool(_gains(evidence)[n - 1] < _Tuning.chance * evidence.freedom * evidence.training[n])


def _last_cliff(evidence: Evidence, end: int) -> int | None:
    """The first rank is none: what it gained is unknown, and is often only the mean."""
    gains, training = _gains(evidence), np.minimum.accumulate(evidence.training)
    for n in reversed(range(1, end)):
        is_cliff = gains[n - 1] > _Tuning.cliff * (training[n] - training[end])
        if is_cliff and not evidence.agreement[n] < _Tuning.good_agreement:
            return n
    return None
