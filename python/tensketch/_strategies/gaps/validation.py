"""Cross-validation of the ridge, along a path on which each fit is a warm start for the next."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ..._base.types import Array
from ..._models.forecast import LEVELS, Forecast
from ..._problem.call import Choice
from ..._runtime.random import Random
from ..._sources.memory.observed import Block, Observations, Predict
from .offsets import Level, large_level, level_of


class _Verdict:
    """Set with `python bench/run.py gaps`."""

    learnt: float = 0.99  # a fit has learnt something if it leaves less of the mean's error
    gross: float = 15  # an outlier lies this many times further from the median than 95% of values
    sampled: int = 1 << 17  # quantiles are taken from so many entries on each process


_LOG_VARIANCE = math.pi**2 / 8  # of the logarithm of a normal's magnitude


def choice_of(train: Observations, held: Observations, predict: Predict, ridge: float) -> Choice:
    """`predict` is of a fit to `train`, and takes the ids of either part."""
    error, mean = held.error(predict), train.mean
    of_mean = held.error(lambda ids: np.full(len(ids[0]), mean))
    doubt = _doubt(train, held) if error > _Verdict.learnt * of_mean > 1e-12 else None
    return Choice(ridge, error, _forecast(train, held, predict), doubt)


def _forecast(train: Observations, held: Observations, predict: Predict) -> Forecast:
    """Widths come from the training residuals, and are calibrated on the held-out ones."""
    least = 1e-14 * math.sqrt(train.energy / train.mass)
    logs = train.mapped(lambda block: np.log(np.abs(block.values - predict(block.ids)) + least))
    modes, widths, unit = range(len(train.shape)), [], train.mass / train.count
    for mode in modes:
        # Each slice's mean, shrunk by how much of their variance is beyond chance.
        counts, rows = train.counts(mode) / unit, train.rows(mode)
        sums = logs.slice_sums(mode, lambda block: block.values) / unit - logs.mean * counts
        parts = sums @ (sums / np.where(counts > 0, counts, 1)), np.count_nonzero(counts)
        between, slices = rows.total(np.array(parts, float))
        variance = max(between - slices * _LOG_VARIANCE, 0.0) / train.count
        widths.append(sums * variance / (counts * variance + _LOG_VARIANCE))

    def local(vectors: list[Array]) -> list[Array]:
        return [column[:, 0] for column in train.local([vector[:, None] for vector in vectors])]

    plain = Forecast(
        1.0, np.ones(len(LEVELS)), local(widths), local([train.counts(m) / unit for m in modes])
    )

    def scaled(block: Block) -> Array:
        errors, ids = np.abs(block.values - predict(block.ids)), np.array(block.ids)
        return np.array([errors / plain.deviations(ids), errors / plain.margins(ids, 1.0)])

    errors, ratios = np.hstack(held.processes.gather(_sample(held, scaled, 2)))
    noise = max(math.sqrt(np.mean(errors**2)), least)
    # With n errors, the next is under the k-th with probability k / (n + 1).
    bounds = np.quantile(ratios / noise, LEVELS, method="weibull")
    seen = [(train.counts(mode) + held.counts(mode)) / unit for mode in modes]
    return Forecast(noise / train.scale, bounds, widths, seen, unit)


def _sample(source: Observations, of_block: Callable[[Block], Array], rows: int) -> Array:
    stride = -(-source.count // _Verdict.sampled)
    found = (of_block(block)[:, ::stride] for block in source.blocks())
    return np.hstack([np.zeros((rows, 0)), *found])


def _doubt(train: Observations, held: Observations) -> str:
    said = "nothing was learnt: the model predicts held-out cells no better than their mean does"
    gather = train.processes.gather
    (values,) = np.hstack(gather(_sample(train, lambda block: block.values[None], 1)))
    middle = np.median(values)
    far = _Verdict.gross * np.quantile(np.abs(values - middle), 0.95)
    count, squares, worst = 0.0, 0.0, list[tuple[float, float, tuple[int, ...]]]()
    for ids, values in (block for part in (train, held) for block in part.blocks()):
        sizes = np.abs(values - middle)
        places = np.flatnonzero(sizes > far)
        count, squares = count + len(places), squares + sizes[places] @ sizes[places]
        for place in places[np.argsort(-sizes[places], kind="stable")[:3]]:
            cell = train.cells([column[[place]] for column in ids])[:, 0].tolist()
            worst.append((-sizes[place], values[place] / train.scale, tuple(cell)))
    count, squares = train.processes.sum(np.array([count, squares]))
    total = sum(part.total(lambda b: np.square(b.values - middle)) for part in (train, held))
    total *= train.count / train.mass
    if not (far > 0 and squares > total / 2):
        return said + "; the data may be noise, or its observations too few"

    def named(cell: tuple[int, ...]) -> tuple[object, ...]:
        texts = map(train.labelling.texts, range(len(cell)))
        return tuple(i if t is None else str(t[i]) for i, t in zip(cell, texts, strict=True))

    first = sorted(each for some in gather(sorted(worst)[:3]) for each in some)[:3]
    examples = ", ".join(f"{value:g} at {named(cell)}" for _, value, cell in first)
    return (
        f"{said}. Gross outliers, {count:.0f} in all, hold {squares / total:.0%} of the variance: "
        f"{examples}. If they mark missing values, make them NaN; or fit ts.cp with loss='huber'"
    )


M = TypeVar("M")


class _Path:
    """Set with `python bench/run.py peers --only gaps`."""

    step: float = 3.0  # the ratio of one ridge on the path to the next
    most_steps: int = 24
    # The first ridge, as a fraction of `natural_ridge`. On real tensors the best was 0.005 to 0.3.
    first: float = 0.1
    # The path ends under this fraction of the first ridge times the squared error, where a ridge
    # no longer changes the fit.
    negligible: float = 0.05
    tie: float = 1e-3  # held-out errors that differ by less than this fraction count as equal
    exact: float = 1e-5  # data that is fitted to this error needs no ridge
    runs: tuple[int, ...] = 3, 6, 12, 25, 50, 100, 200  # of sweeps, between checks to stop early
    # A start takes a lower ridge if that leaves this fraction of the error. It gives up after so
    # many misses, or at the last error.
    clear_gain: float = 0.8
    most_misses: int = 3
    all_found: float = 3e-3
    # A level is corrected at most so many times, each of which must leave this much of the error.
    level_rounds: int = 8
    level_gain: float = 0.9


STEP, EXACT, FIRST_SHARE = _Path.step, _Path.exact, _Path.first


class Tried(NamedTuple, Generic[M]):
    model: M
    ridge: float
    error: float  # on the held-out entries, or for a start on its own


class Fits(ABC, Generic[M]):
    """What cross-validation asks of one kind of model, on one set of observations."""

    source: Observations
    powers: int  # the model is a product of so many parts that the ridge acts on
    is_determined = False  # whether the search showed that the data needs no ridge

    @abstractmethod
    def first(self, held: Observations) -> tuple[M, float]:
        """A start, and the ridge that suits it."""

    @abstractmethod
    def rough(self, start: M, ridge: float) -> M: ...

    @abstractmethod
    def continued(self, start: M, ridge: float, sweeps: int) -> tuple[M, bool]:
        """After at most so many sweeps, and whether they converged."""

    @abstractmethod
    def values(self, model: M) -> Predict: ...

    def searched(self, held: Observations, warm: Tried[M] | None = None) -> tuple[Tried[M], bool]:
        """The best fit on the path, and whether its sweeps may go on until they converge."""

        def attempt(start: M, ridge: float) -> Tried[M]:
            return self.scored(self.rough(start, ridge), ridge, held)

        if warm is not None and warm.ridge == 0:
            return self.stopped_early(attempt(warm.model, 0.0), held)
        return self.stopped_early(best_ridge(attempt, *(warm or self.first(held))[:2]), held)

    def scored(self, model: M, ridge: float, held: Observations) -> Tried[M]:
        return Tried(model, ridge, held.error(self.values(model)))

    def stopped_early(self, best: Tried[M], held: Observations) -> tuple[Tried[M], bool]:
        """Sweep while the held-out error falls, and say if that lasts to the end.

        On skewed data the last gains come from terms that fit a few heavy slices, and they can
        raise the held-out error by a tenth.
        """
        least = best.error
        for sweeps in _Path.runs if best.error > EXACT else ():
            model, has_converged = self.continued(best.model, best.ridge, sweeps)
            found = self.scored(model, best.ridge, held)
            if found.error > (1 + 3 * _Path.tie) * least:
                return best, False
            best, least = found, min(least, found.error)
            if has_converged:
                break
        return best, True


class Validated(NamedTuple, Generic[M]):
    model: M  # of the training entries, less the level
    ridge: float  # for that data, where `choice` has the one for the data as it was given
    choice: Choice
    may_converge: bool  # unless the held-out entries showed that more sweeps overfit
    level: Level | None = None


def cross_validated(
    source: Observations,
    random: Random,
    fits_of: Callable[[Observations, int], Fits[M]],
    may_level: bool,
    is_signed: bool = True,
) -> Validated[M] | None:
    """None if nothing can be held out. `fits_of` takes some data, and by how much to cut the rank.

    A ridge pulls towards zero, and sweeps crawl beside a term that dwarfs the rest. So data on a
    large level is also fitted without it, and the level then takes one term.
    """
    if (parts := held_out(source, random)) is None:
        return None
    train, held = parts
    fits = fits_of(train, 0)
    best, may_converge = fits.searched(held)
    level = large_level(train, is_signed) if may_level and not fits.is_determined else None
    if level is not None and (found := _beside_level(level, train, held, fits_of, is_signed)):
        level, others, own, other_may_converge = found
        rest = others.values(own.model)

        def predict(ids: list[Array]) -> Array:
            return level.predict(ids) + rest(ids)

        if held.error(predict) < best.error:
            ridge = own.ridge * (others.source.energy / train.energy) ** (1 - 1 / fits.powers)
            choice = choice_of(train, held, predict, ridge)
            return Validated(own.model, own.ridge, choice, other_may_converge, level)
    choice = choice_of(train, held, fits.values(best.model), best.ridge)
    return Validated(best.model, best.ridge, choice, may_converge)


def _beside_level(
    level: Level,
    train: Observations,
    held: Observations,
    fits_of: Callable[[Observations, int], Fits[M]],
    is_signed: bool,
) -> tuple[Level, Fits[M], Tried[M], bool] | None:
    """The first level holds the signal's mean over the sample too, which the fit then shows."""
    train.release()
    best = None
    for _ in range(_Path.level_rounds):
        fits, rest = fits_of(train.less(level.predict), 1), held.less(level.predict)
        if not (fits.source.energy and rest.energy):
            return None
        best, may_converge = fits.searched(rest, best)
        found, values = (level, fits, best, may_converge), fits.values(best.model)
        if not is_signed:
            break
        level = level_of(train.less(values), level.mode)
        if not held.less(level.predict).error(values) < _Path.level_gain * best.error:
            break
    return found


def blind_choice(first: float) -> Choice:
    """For observations too few to hold any out."""
    return Choice(first / STEP**2, None)


def held_out(source: Observations, random: Random) -> tuple[Observations, Observations] | None:
    """The entries to fit and those to score; None if either would have nothing to show."""
    train, held = source.split(random.named("held out"))
    return (train, held) if train.energy and held.energy else None


def natural_ridge(source: Observations, rank: int, factors: int) -> float:
    """The ridge that halves each of `rank` equal terms, if each is a product of so many factors.

    Where a share p of the cells is observed, such a term has the weight w = (p rank)^(-1/2), and
    its rows meet a penalty of ridge * w^(2 / factors - 2) beside a normal matrix of about p.
    """
    log_share = math.log(source.mass) - sum(map(math.log, source.extents))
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
    while (
        misses < _Path.most_misses and last.error > _Path.all_found and last.ridge / STEP >= least
    ):
        if (found := lowered(last, last.ridge / STEP)) is None:
            break
        last, misses = found, misses + 1
        if last.error < _Path.clear_gain * best.error:
            best, misses = last, 0
    return best


def best_ridge(
    attempt: Callable[[M, float], Tried[M]], start: M, first: float, rises: bool = True
) -> Tried[M]:
    """Lower the ridge from `first` until the error grows. If it does so at once, it `rises`."""
    best = top = last = attempt(start, first)
    step, ties = STEP, 0
    for _ in range(_Path.most_steps):
        before, last = last, attempt(last.model, last.ridge / step)
        if last.error < EXACT:
            return min(attempt(last.model, 0.0), last, key=lambda tried: tried.error)
        is_tied = abs(last.error - before.error) <= _Path.tie * before.error
        ties = ties + 1 if is_tied else 0
        if last.error < best.error:
            best = last
        elif not is_tied:
            break
        if ties == 3 or last.ridge < _Path.negligible * first * last.error**2:
            break
        # An error that falls as fast as the ridge is all the ridge's doing.
        step = STEP**2 if last.error < 0.55 * before.error else STEP
    while rises and best is top and top.ridge < first * STEP**6:
        top = attempt(top.model, top.ridge * STEP)
        if top.error < (1 - _Path.tie) * best.error:
            best = top
    return best
