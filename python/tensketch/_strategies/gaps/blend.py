"""The strategy of `ts.complete`: several predictions of the gaps, blended on held-out cells."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np

from ..._base.types import Array
from ..._models.cp.algebra import Kruskal, canonical, joined
from ..._numerics.row_solves import RowPenalty, exact_rows
from ..._problem.call import Call, Choice
from ..._runtime.steps import step
from ..._sources.memory.observed import Block, Observations, Predict, cp_values
from .dense_fill import Fill, FillTuning, array_values, cp_of_array, fill_work, held_by_cp
from .offsets import fit_offsets, level_of, slice_spreads
from .sampling import Chain, ChainTuning, mean_of
from .validation import choice_of, held_out


class _Tuning:
    """Set with `python bench/run.py gaps`."""

    deciding_rank: int = 8  # from this rank on, only the better of the two chains goes on
    root_rank: int = 32  # of the chain on square roots, which starts from their fill
    sure: float = 1.5  # a fit must beat the offsets by this many standard errors
    least_share: float = 0.03  # a candidate with less of the blend is left out
    evenness: float = 0.01  # the pull of the shares towards equal ones
    worth_a_fill: float = 0.005  # the fills must lower the error by this fraction
    hopeless: float = 2.0  # a fill with this many times the error of CP is dropped at once
    mostly_offsets: float = 0.3  # if the offsets leave a smaller error, their residuals are filled
    unlike_spreads: float = 20  # slices whose spreads differ by this ratio may have other units
    # All are scaled if that divides their errors by the first number, in the geometric mean.
    # Otherwise only those whose errors it divides by the second are.
    worth_scaling: tuple[float, float] = 2, 10
    terms_per_rank: int = 4  # the model of a blend may have this many times the highest rank


class Candidate(NamedTuple):
    """`fit` has seen only the training entries, and `refitted()` sees them all."""

    fit: Kruskal | Array
    refitted: Callable[[], Kruskal | Array]


class _Data(NamedTuple):
    whole: Observations
    train: Observations
    held: Observations

    def distance(self, predict: Predict) -> float:
        return math.sqrt(self.held.squares(predict))


def completed(call: Call, source: Observations, most: int) -> tuple[Kruskal, Choice]:
    """A model on the source's slices and at its scale, with no rank over `most` in a chain."""
    if (parts := held_out(source, call.random)) is None:
        return fit_offsets(source).terms(), Choice(0.0, None)
    data = _Data(source, *parts)
    with step("units"):
        units = _units(call, data, most)
    if units is None:
        tried, final = _blended(call, data, most)
    else:
        found = _blended(call, _in_units(data, *units), most)
        tried, final = (_rescaled(terms, *units) for terms in found)
    return final, choice_of(*parts, cp_values(*tried), 0.0)


def _in_units(data: _Data, mode: int, spreads: Array) -> _Data:
    return _Data(*(part.mapped(lambda b: b.values / spreads[b.ids[mode]]) for part in data))


def _rescaled(terms: Kruskal, mode: int, spreads: Array) -> Kruskal:
    factors = [f * spreads[:, None] if m == mode else f for m, f in enumerate(terms.factors)]
    return Kruskal(terms.weights, factors)


def _sure_ratio(spreads: Array, source: Observations, mode: int) -> float:
    """Of the widest spread to the narrowest, less what chance gives among many thin slices."""
    counts = source.counts(mode) * source.count / source.mass
    doubt = np.exp(np.sqrt(math.log(len(spreads)) / np.maximum(counts, 1)))
    return float((spreads / doubt).max() / (spreads * doubt).min())


def _units(call: Call, data: _Data, most: int) -> tuple[int, Array] | None:
    """A mode whose slices are variables in different units, and their spreads."""
    every = [slice_spreads(data.train, mode) for mode in range(len(data.train.shape))]
    ratios = [_sure_ratio(own, data.train, mode) for mode, own in enumerate(every)]
    if ratios[mode := int(np.argmax(ratios))] < _Tuning.unlike_spreads:
        return None

    def log_errors(spreads: Array) -> Array:
        own = _in_units(data, mode, spreads)
        means = level_of(own.train, mode).predict
        train, held = own.train.less(means), own.held.less(means)
        if train.energy:
            chain = Chain(train, held, call.as_start(), call.random.named("units"))
            chain.widen_to(min(_Tuning.deciding_rank, most))
            held = held.less(cp_values(*mean_of(chain.best.blocks)))
        squares = held.slice_sums(mode, lambda block: block.values**2) * spreads**2
        return np.log(squares + 1e-300) / 2

    gains = log_errors(np.ones_like(every[mode])) - log_errors(every[mode])
    in_mean, alone = np.log(_Tuning.worth_scaling)
    is_scaled = (gains > alone) | (gains[data.held.counts(mode) > 0].mean() > in_mean)
    return (mode, np.where(is_scaled, every[mode], 1.0)) if is_scaled.any() else None


def _blended(call: Call, data: _Data, most: int) -> tuple[Kruskal, Kruskal]:
    """The model of the training entries, and that of them all."""
    with step("offsets"):
        offsets, final = fit_offsets(data.train), fit_offsets(data.whole)
        plain = Candidate(offsets.terms(), final.terms)
        residuals = _Data(*(part.less(offsets.predict) for part in data))
    if not (
        residuals.held.energy > ChainTuning.exact**4 * data.held.energy and residuals.train.energy
    ):
        return offsets.terms(), final.terms()
    with step("sampling"):
        chain, sampled = _better_chain(call, data, residuals, offsets.terms(), most)
    with step("fills"):
        fills = [] if chain.is_exact else _fills(data, offsets.terms())
    with step("sampling"):
        rivals = [plain, *fills]
        if len(fills) > 1:
            rivals.append(_sampled_root(call, data, _dense(fills[1].fit), most))
        least = _shares(data, [sampled(), *rivals])[1]
        while chain.rank < most and not chain.is_exact:
            chain.widen(most)
            before, least = least, _shares(data, [sampled(), *rivals])[1]
            if least > (1 - ChainTuning.worthwhile) * before and not chain.gains_steadily:
                break
        chain.average()
    own = sampled()
    alone, distance = _shares(data, [own, plain])
    found = None
    if fills and data.distance(_values(fills[0].fit)) < _Tuning.hopeless * distance:
        with step("model of the blend"):
            useful = [each for each, _ in _shares(data, [own, *rivals])[0]]
            charges = _charges(data, useful, fills[0])
            blend, least = _shares(data, useful, charges)
            charged = sum(
                charge for each, charge in zip(useful, charges, strict=True) if each is own
            )
            alone, distance = _shares(data, [own, plain], np.array([charged, 0.0]))
            if least < (1 - _Tuning.worth_a_fill) * distance:
                found = _model_of_blend(call, data, blend, most, distance)
    if found is not None and _is_surely_better(data, cp_values(*found[0]), offsets.predict):
        return found
    tried = joined([cast(Kruskal, each.fit).scaled(share) for each, share in alone])
    if not _is_surely_better(data, cp_values(*tried), offsets.predict):
        return offsets.terms(), final.terms()
    return tried, joined([cast(Kruskal, each.refitted()).scaled(share) for each, share in alone])


def _better_chain(
    call: Call, data: _Data, residuals: _Data, offsets: Kruskal, most: int
) -> tuple[Chain, Callable[[], Candidate]]:
    """Noisy data needs the offsets. But they raise the rank of a product of factors."""
    options: list[tuple[Chain, _Data, list[Kruskal]]] = []
    for own, base in ((data, []), (residuals, [offsets])):
        chain = Chain(own.train, own.held, call.as_start(), call.random.child(len(base)))
        options.append((chain, own, base))
        chain.widen_to(min(_Tuning.deciding_rank, most))
        own.train.release()
        if chain.best.distance <= ChainTuning.exact * math.sqrt(residuals.held.energy):
            break
    chain, own, base = min(options, key=lambda option: option[0].best.distance)

    @functools.cache
    def refitted() -> Kruskal:
        own.train.release()
        return joined([chain.refitted(own.whole, call), *base])

    return chain, lambda: Candidate(joined([mean_of(chain.best.blocks), *base]), refitted)


def _sampled_root(call: Call, data: _Data, fill: Array, most: int) -> Candidate:
    """The noise of counts grows with their size, and that of their square roots hardly does."""
    root = _Data(*(part.mapped(lambda block: np.sqrt(block.values)) for part in data))
    run, random = call.as_start(), call.random.named("root")
    start = held_by_cp(np.sqrt(fill), root.distance, min(_Tuning.root_rank, most), run, random)
    chain = Chain(root.train, root.held, run, random)
    chain.draw_from(canonical(start))

    def squared(terms: Kruskal) -> Array:
        return np.square(_dense(terms).clip(0))

    fit = squared(mean_of(chain.best.blocks))
    return Candidate(fit, functools.cache(lambda: squared(chain.refitted(root.whole, run))))


def _fills(data: _Data, offsets: Kruskal) -> list[Candidate]:
    if (work := fill_work(data.train)) == math.inf:
        return []
    has_level = data.train.error(cp_values(*offsets)) < _Tuning.mostly_offsets
    fills = [Fill(data.train, data.held, _dense(offsets) if has_level else 0.0, False)]
    if work <= FillTuning.quick_work and data.whole.least >= 0 and not has_level:
        fills.append(Fill(data.train, data.held, 0.0, True))
    return [
        Candidate(f.array, functools.cache(functools.partial(f.refitted, data.whole)))
        for f in fills
    ]


def _dense(fit: Kruskal | Array) -> Array:
    return fit.block([slice(None)] * len(fit.factors)) if isinstance(fit, Kruskal) else fit


def _values(fit: Kruskal | Array) -> Predict:
    return cp_values(*fit) if isinstance(fit, Kruskal) else array_values(fit)


def _charges(data: _Data, candidates: list[Candidate], fill: Candidate) -> Array:
    """A term of CP can run wild in a gap that no held-out cell is like. A fill does not, so each
    candidate is charged for straying further from one in the gaps than on the held-out cells."""
    whole, held, charges = data.whole, data.held, np.zeros(len(candidates))
    in_use = np.ix_(*(whole.counts(mode) > 0 for mode in range(len(whole.shape))))
    is_gap = whole.to_array()[1][in_use]
    for number, each in enumerate(candidates if is_gap.any() else ()):
        strays = (_dense(each.refitted()) - _dense(fill.refitted()))[in_use][is_gap]
        seen = held.mapped(lambda b, fit=each.fit: _values(fit)(b.ids) - _values(fill.fit)(b.ids))  # type: ignore[misc]
        charges[number] = max(np.square(strays, dtype=float).mean() * held.mass - seen.energy, 0)
    return charges


def _model_of_blend(
    call: Call, data: _Data, blend: Sequence[tuple[Candidate, float]], most: int, rival: float
) -> tuple[Kruskal, Kruskal] | None:
    """None if it predicts no better than the distance `rival`. A large mean is a term apart."""
    mean = data.train.mean
    is_large = mean**2 > (1 - _Tuning.mostly_offsets**2) * data.train.energy / data.train.mass
    level = Kruskal(np.array([mean * is_large]), [np.ones((n, 1)) for n in data.train.extents])
    array = sum(share * _dense(each.fit) for each, share in blend) - level.weights[0]
    limit = min(_Tuning.terms_per_rank * most, array.size // max(array.shape))

    def distance(predict: Predict) -> float:
        return data.distance(lambda ids: predict(ids) + level.weights[0])

    tried = held_by_cp(array, distance, limit, call.as_start(), call.random.named("blend"))
    if distance(cp_values(*tried)) >= rival:
        return None
    array = sum(share * _dense(each.refitted()) for each, share in blend) - level.weights[0]
    return joined([tried, level]), joined([cp_of_array(array, tried, call.as_start()), level])


def _shares(
    data: _Data, candidates: Sequence[Candidate], charges: Array | float = 0.0
) -> tuple[list[tuple[Candidate, float]], float]:
    """The shares, which are positive and sum to 1, of the best blend; and its distance."""
    fits = [each.fit for each in candidates]
    predicts = list(map(_values, fits))
    gram = np.zeros((len(fits),) * 2)
    for (ids, values), weights in data.held.weighted(lambda block: np.ones(len(block.values))):
        errors = np.array([values - predict(ids) for predict in predicts])
        gram += errors * weights @ errors.T
    gram = data.held.processes.sum(gram) + 1e-300 * np.eye(len(fits))
    gram += np.diag(np.broadcast_to(charges, len(fits)))
    # Up to their sum, the shares minimise wᵀ G w / 2 − Σ w.
    sizes = np.sqrt(gram.diagonal())
    unit = gram / sizes / sizes[:, None] + _Tuning.evenness * np.eye(len(fits))
    scales = sizes.min() / sizes
    shares = exact_rows(scales[None], unit, RowPenalty.none(len(fits), True))[0] * scales
    shares[shares < _Tuning.least_share * shares.sum()] = 0
    shares /= shares.sum()
    kept = [(each, float(share)) for each, share in zip(candidates, shares, strict=True) if share]
    return kept, math.sqrt(max(shares @ gram @ shares, 0.0))


def _is_surely_better(data: _Data, predict: Predict, rival: Predict) -> bool:
    def gains(block: Block) -> Array:
        found: Array = np.square(block.values - rival(block.ids))
        return found - np.square(block.values - predict(block.ids))

    held = data.held
    total = held.total(gains)
    spread = (
        held.total(lambda block: np.square(gains(block) - total / held.mass))
        * held.mass
        / held.count
    )
    # A few large entries can make even a great gain look uncertain.
    return total > min(_Tuning.sure * math.sqrt(spread), 0.1 * data.distance(rival) ** 2)
