"""What the held-out entries say of a fit: its error, its intervals, and what it learnt."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._base.types import Array
from ..._models.forecast import LEVELS, Forecast
from ..._problem.call import Choice
from ..._sources.memory.observed import Block, Observations, Predict


class VerdictTuning(NamedTuple):
    """Set with `python bench/run.py gaps`."""

    learnt: float = 0.99  # a fit has learnt something if it leaves less of the mean's error
    gross: float = 15  # an outlier lies this many times further from the median than 95% of values
    sampled: int = 1 << 17  # quantiles are taken from so many entries on each process


VERDICT = VerdictTuning()
_LOG_VARIANCE = math.pi**2 / 8  # of the logarithm of a normal's magnitude


def choice_of(train: Observations, held: Observations, predict: Predict, ridge: float) -> Choice:
    """`predict` is of a fit to `train`, and takes the ids of either part."""
    error, mean = held.error(predict), train.mean
    of_mean = held.error(lambda ids: np.full(len(ids[0]), mean))
    doubt = _doubt(train, held) if error > VERDICT.learnt * of_mean > 1e-12 else None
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
    stride = -(-source.count // VERDICT.sampled)
    found = (of_block(block)[:, ::stride] for block in source.blocks())
    return np.hstack([np.zeros((rows, 0)), *found])


def _doubt(train: Observations, held: Observations) -> str:
    said = "nothing was learnt: the model predicts held-out cells no better than their mean does"
    gather = train.processes.gather
    (values,) = np.hstack(gather(_sample(train, lambda block: block.values[None], 1)))
    middle = np.median(values)
    far = VERDICT.gross * np.quantile(np.abs(values - middle), 0.95)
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
