"""The probe of the residual, which checks on the whole data what a shortcut has missed.

Sweeps only improve what a model already holds, so a pattern that its start did not see stays
unseen. A few rank-one terms are therefore fitted to X − M by power steps, each on its own. A term
of weight w takes w² from the residual. Those that rival the model's weakest part join it, the model
is cut back to its rank, and the result is kept if it is better. The residual is never formed.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._base.types import Array, Factors
from .._models.cp.algebra import Kruskal
from .._numerics.linalg import compressed, in_precision, precision_of, times, weighed
from .._runtime.random import Random
from .._runtime.steps import count_work, step
from .._solvers.loop import Objective, Sweep
from .._sources.protocol import Source, SupportsHeavyPart
from .initializers import random_columns
from .tuning import PROBE

M = TypeVar("M")

_DRAWS = 1 << 24  # a slice's random draw is one of so many numbers
_EVEN = np.ones(1, np.float32)


class Multilinear(NamedTuple):
    """A model of any kind, as a tall matrix A⁽ⁿ⁾ for each mode and a small rest that joins them."""

    factors: Factors  # None is the identity
    # From every A⁽ᵐ⁾ᵀU⁽ᵐ⁾ and a mode n, the C for which A⁽ⁿ⁾C is the model's MTTKRP with the U⁽ᵐ⁾.
    mixing: Callable[[list[Array], int], Array]


def residual_terms(
    source: Source,
    model: Multilinear,
    weakest: float,
    random: Random,
    nonnegative: Sequence[bool] = (),
    cells: Array | None = None,
    seeds: Sequence[Array] = (),
) -> Kruskal:
    """Distinct terms of unit columns, from the heaviest down. Some start on the given `cells`, or
    else from the columns of the `seeds`. Unless `weakest` is 0, entries that are large beside that
    energy are also clipped, to show what they hide."""
    if cells is not None:
        seeds = [spikes(source, mode, ids) for mode, ids in enumerate(cells)]
    if (clipped := without_spikes(source, model, weakest)) is not None:
        # A model of large entries leaves large residuals beside them, so its slices count for less.
        lights = [_vacancy(factor, source.extents[m]) for m, factor in enumerate(model.factors)]
        found = _power_steps(clipped, model, random.named("clipped"), nonnegative, lights)
        seeds = [
            np.hstack([f[:, : PROBE.seeded], *seeds[mode : mode + 1]])
            for mode, f in enumerate(found.factors)
        ]
    # Heavy slices would draw every term to themselves, so most terms are kept light at first. On an
    # array that costs passes, which terms that start on cells make needless.
    weighs = cells is None or isinstance(source, SupportsHeavyPart)
    lights = [_lightness(source, m) if weighs else _EVEN for m in range(len(source.shape))]
    narrow = 0 if cells is None else PROBE.narrow
    return _power_steps(source, model, random, nonnegative, lights, seeds, narrow)


def _power_steps(
    source: Source,
    model: Multilinear,
    random: Random,
    nonnegative: Sequence[bool],
    lights: Sequence[Array],
    seeds: Sequence[Array] = (),
    narrow_count: int = 0,
) -> Kruskal:
    order, dtype = len(source.shape), precision_of(model.factors)
    signs = nonnegative or [False] * order
    probes = [in_precision(f, dtype) for f in random_columns(source, random, PROBE.terms, signs)]
    seeded = seeds[0].shape[1] if seeds else 0
    narrow = slice(seeded, seeded + narrow_count)
    light = slice(narrow.stop, None)
    for mode, probe in enumerate(probes):
        probe[:, light] *= np.sqrt(lights[mode])
        if seeds:
            probe[:, :seeded] = seeds[mode]

    def overlap(mode: int) -> Array:
        factor = model.factors[mode]
        return probes[mode] if factor is None else source.rows(mode).cross(factor, probes[mode])

    overlaps = list(map(overlap, range(order)))
    for number in range(2 * order):
        # u⁽ⁿ⁾ ∝ (X − M)₍ₙ₎ (⊗ u⁽ᵐ⁾), over m ≠ n.
        mode = number % order
        factor, mixing, rows = model.factors[mode], model.mixing(overlaps, mode), source.rows(mode)
        probe = source.mttkrp(probes, mode).astype(dtype, copy=False)
        probe -= mixing if factor is None else times(factor, mixing)
        if signs[mode]:
            np.maximum(probe, 0, out=probe)
        if number < order:
            probe[:, light] *= lights[mode]
        if number < order - 1 and narrow_count:
            # Cut to one slice, a term ends on a large entry. At high order, few others would.
            probe[:, narrow] *= np.abs(probe[:, narrow]) >= np.abs(rows.column_peaks(probe)[narrow])
        weights = rows.column_lengths(probe)
        probes[mode] = weighed(probe, 1 / np.where(weights > 1e-30, weights, np.inf))
        overlaps[mode] = overlap(mode)

    cosines: Any = math.prod(source.rows(m).cross(f, f) for m, f in enumerate(probes))
    kept: list[int] = []
    for term in np.argsort(-weights, kind="stable").tolist():
        if weights[term] > 0 and (np.abs(cosines[term, kept]) < PROBE.alike).all():
            kept.append(term)
    return Kruskal(weights[kept], [probe[:, kept] for probe in probes])


def without_spikes(source: Source, model: Multilinear, weakest: float) -> Source | None:
    """Sparse data with the large entries that lie outside the model clipped, or None if few do.

    Among many of them, a random term ends on one even where a block of small entries has more.
    """
    if not (isinstance(source, SupportsHeavyPart) and weakest > 0):
        return None
    # The model has no more energy at a cell than the data's, times that of each of its rows.
    rows = [
        np.ones(len(source.slices(m))) if f is None else np.minimum(np.vecdot(f, f), 1)
        for m, f in enumerate(model.factors)
    ]
    rows[0] = rows[0] * min(4 * source.energy, 1e38)
    weights = [energies.astype(np.float32) for energies in rows]
    return source.without_spikes(weights, weakest / PROBE.spike, PROBE.least_spikes)


def rival_terms(source: Source, model: Multilinear, weakest: float, random: Random) -> list[Array]:
    """The factors of the residual's terms that may hold more than the energy `weakest`, if any.

    Such a term needs many light slices or none, so it shows in a sample of them. Unlike a sample of
    the entries, that leaves a block dense, and as easy to find.
    """
    part, known = _on_sampled_slices(source, model, weakest, random) or (source, model)
    weights, factors = residual_terms(part, known, weakest, random)
    count = np.count_nonzero(weights[: PROBE.most_joined] ** 2 > PROBE.rivalling * weakest)
    found = [factor[:, :count] for factor in factors] if count else []
    if part is source:
        return found
    return [
        source.rows(m).placed(f, part.slices(m), source.extents[m]) for m, f in enumerate(found)
    ]


def _on_sampled_slices(
    source: Source, model: Multilinear, weakest: float, random: Random
) -> tuple[Source, Multilinear] | None:
    """The data and the model on slices that are drawn by their energy, and scaled to stand for the
    others. None if that would keep too much."""
    least, factors = weakest / PROBE.sampled_slices, list(compressed(model.factors))
    if not (
        isinstance(source, SupportsHeavyPart) and least > 0 and len(factors) == len(source.shape)
    ):
        return None
    weights, kept = [], 1.0
    for mode, _ in factors:
        energies = source.slice_energies(mode)
        chances = np.minimum(energies / least, 1)
        kept *= (
            source.rows(mode).total(np.sum(chances * energies, keepdims=True))[0] / source.energy
        )
        draws = random.named("slices").child(mode).signed_buckets(source.slices(mode), _DRAWS)
        is_drawn = draws % _DRAWS + 0.5 < chances * _DRAWS
        weights.append((is_drawn / chances.clip(1 / _DRAWS)).astype(np.float32))
    # An entry that is drawn against long odds in several modes would pass for a term.
    if kept > PROBE.largest_sample or (part := source.reweighted(weights, least)) is None:
        return None
    rows = []
    for mode, factor in factors:
        mine, theirs = source.rows(mode), part.rows(mode)
        numbers = theirs.whole(part.slices(mode))
        scales = np.sqrt(mine.take(weights[mode], numbers))[:, None]
        rows.append(theirs.mine(mine.take(factor, numbers) * scales))
    return part, model._replace(factors=rows)


def spikes(source: Source, mode: int, ids: Array) -> Array:
    """A unit column on each of these slices."""
    columns: Array = source.rows(mode).numbers(len(source.slices(mode)))[:, None] == ids
    return columns.astype(np.float32)


def _vacancy(factor: Array | None, extent: int) -> Array:
    """For each slice, 1 if the model has nothing there, and a half if it has an even share."""
    if factor is None:
        return _EVEN
    shares = np.vecdot(factor, factor) * (extent / factor.shape[1])
    return (1 / (1 + shares)).astype(np.float32)[:, None]


def _lightness(source: Source, mode: int) -> Array:
    """A column that is near 1 on the light slices, and falls with the norm of the others.

    Falling with their energy, it hid a block at order 5 from 30 terms of 32, and here from 19.
    """
    # In a list of entries the lightest slices hold one entry each, and are no pattern.
    knee = source.energy / source.extents[mode]
    knee *= 1 if isinstance(source, SupportsHeavyPart) else PROBE.light_in_arrays
    return np.sqrt(knee / (source.slice_energies(mode) + knee)).astype(np.float32)[:, None]


class Probing(Objective[M]):
    """Comes before a solver among a class's bases. The first sweep then ends with probes, for as
    long as they find something. Before that sweep, they would find only what it fills in."""

    job: Any  # the solver's own kind of `Call`
    seeds: Sequence[Array] = ()  # factors from which some of the first probe's terms start

    @abstractmethod
    def multilinear(self, model: M) -> Multilinear: ...

    @abstractmethod
    def weakest(self, model: M) -> float:
        """About the energy that the model must give up to make room for a term."""

    @abstractmethod
    def joined(self, model: M, terms: Kruskal) -> M:
        """The data's projection on the model and these terms, cut back to the model's ranks."""

    def sweep(self, model: M, sweep: Sweep) -> M:
        model = super().sweep(model, sweep)
        if sweep.number > 0:
            return model
        with step("probe"):
            for draw in range(PROBE.most_draws):
                random = self.job.random.named("probe").child(draw)
                known, seeds = self.multilinear(model), () if draw else self.seeds
                weakest, before = self.weakest(model), self.score(model)
                terms = residual_terms(self.job.source, known, weakest, random, seeds=seeds)
                gains, enough = terms.weights**2, PROBE.another_draw * before.scale
                count = np.count_nonzero(gains[: PROBE.most_joined] > PROBE.promising * weakest)
                model = self._tried(model, terms, int(count))
                # Among rivals of about equal weight, the cut may drop even the heaviest.
                is_sure = count > 1 and gains[0] > weakest + enough
                if is_sure and self.score(model).value - before.value <= enough:
                    model = self._tried(model, terms, 1)
                if self.score(model).value - before.value <= enough:
                    break
        return model

    def _tried(self, model: M, terms: Kruskal, count: int) -> M:
        """The better of the model, and of a sweep after so many of the terms have joined it."""
        if count == 0:
            return model
        first = Kruskal(terms.weights[:count], [f[:, :count] for f in terms.factors])
        trial = super().sweep(self.joined(model, first), Sweep())
        count_work(sweeps=1)
        return trial if self.score(trial).value > self.score(model).value else model
