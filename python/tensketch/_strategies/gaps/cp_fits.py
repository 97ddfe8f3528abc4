"""CP fits of one set of observations: from nothing, or from a fit with another ridge or rank."""

import dataclasses
import math

import numpy as np

from ..._base.types import Array
from ..._models.cp.algebra import Kruskal
from ..._numerics.hashing import cell_keys
from ..._numerics.linalg import peak_signs, qr
from ..._problem.call import Call
from ..._problem.regularizers import Regularizers
from ..._problem.terms import CpState, ObservedSquares, whole_norm
from ..._runtime.random import Random
from ..._runtime.threads import run_parallel
from ..._solvers.als import Als
from ..._solvers.convergence import Rough, Settled
from ..._solvers.loop import Schedule, Sweeps, run_sweeps
from ..._sources.memory.observed import Observations, Predict, cp_values
from .validation import EXACT, FIRST_SHARE, STEP, Fits, Tried, natural_ridge, with_weak_parts

FINAL = Schedule(500, 1e-3, Settled(patience=10), True, first_ratio=0.8, ratios=(0.8, 0.95))
ROUGH = FINAL.but(max_sweeps=20, tol=1e-2, ratios=(0.5, 0.9), first_ratio=0.5)
_BRIEF = ROUGH.but(max_sweeps=4, stopping=Rough(1e-3))
_SHORT = ROUGH.but(tol=0.1)


class _Tuning:
    """Set with `python bench/run.py peers --only gaps`."""

    # Up to this many observations times terms squared, a sweep takes under a tenth of a second,
    # and the start can afford to be thorough.
    quick_work: int = 200_000_000
    runs: tuple[int, ...] = 3, 2, 2, 3, 10  # of a slower start's sweeps, between held-out scores
    held_out_gain: float = 0.25  # it overfits if the held-out entries see less of its gain
    # With no spare terms, 1 start in 4 missed a term at 3% observed; with these, 1 in 40.
    # Order 5 gets twice as many, and higher orders three times.
    spare_terms: int = 4
    failed_error: float = 0.5  # a random start that leaves this error has found nothing
    # Beside a level, which took most of the energy, a slower start must leave this held-out error.
    failed_beside_level: float = 0.9
    rising_sweeps: int = 6  # at a ridge above the first, where more would only watch terms fade
    light_term: float = 0.5  # one with a term this light beside its error may have missed another
    unused_term: float = 0.02  # a term this light beside the error is free for a weak component
    least_ridge: float = 0.1  # a chosen ridge is at least this times the first and the error²
    dead_term: float = 1e-6  # one this light beside the heaviest has been removed by the penalty
    rounds = 20  # of the spectral start, which the fields below tune too
    cells_per_observation = 50  # with fewer, random columns do
    clipped = 2.0  # times the root mean square
    # To save memory, the fibres are sorted in parts, and the basis goes in groups of columns.
    parts, columns = 16, 8
    enough_per_slice = 200  # entries that share a fibre


class CpFits(Fits[Kruskal]):
    """`run` serves the sweeps that only lead to a start. `init` has the fixed factors."""

    def __init__(
        self,
        source: Observations,
        regularizers: Regularizers,
        run: Call,
        rank: int = 1,
        init: Kruskal | None = None,
        has_level: bool = False,
    ) -> None:
        self.source, self._regularizers, self._run = source, regularizers, run
        self._rank, self._init, self.powers = rank, init, len(regularizers.free_modes)
        self.term, self._overfits = ObservedSquares(source), False
        self._doubted: float | None = None  # the score of a start that the path has yet to prove
        self._failed_error = _Tuning.failed_beside_level if has_level else _Tuning.failed_error

    def first(self, held: Observations | None, least: float = 0.0) -> tuple[Kruskal, float]:
        if self._init is None or not self._regularizers.fixed_modes:
            return self.fresh(self._rank, self._run.random, least, held, has_path=held is not None)
        terms = self.widened(None, self._rank, self._run.random)
        for mode in self._regularizers.fixed_modes:
            terms.factors[mode] = self._init.factors[mode]
        return terms, self.first_ridge(self._rank)

    @property
    def cautious(self) -> Schedule:
        """For sweeps that no held-out entries check, and that may not go on to convergence."""
        return _SHORT if self._overfits else ROUGH

    def first_ridge(self, rank: int) -> float:
        return FIRST_SHARE * natural_ridge(self.source, rank, self.powers)

    def widened(self, terms: Kruskal | None, rank: int, random: Random) -> Kruskal:
        """With new terms of no weight, up to this rank."""
        have = 0 if terms is None else len(terms.weights)
        factors = []
        for mode in range(len(self.source.shape)):
            new = random.child(mode).normal(self.source.slices(mode), range(have, rank))
            if self._regularizers.nonnegative[mode]:
                new = np.abs(new)
            elif have == 0:
                # Most data has a mean. At a high order, only nearly even columns come close to it.
                new[:, 0] += max(2, len(self.source.shape) - 2) ** 2 / 2
            new /= self.source.rows(mode).column_lengths(new)
            factors.append(new if terms is None else np.hstack([terms.factors[mode], new]))
        weights = np.zeros(rank)
        weights[:have] = 0 if terms is None else terms.weights
        return Kruskal(weights, factors)

    def fresh(
        self,
        rank: int,
        random: Random,
        least: float = 0.0,
        held: Observations | None = None,
        has_path: bool = False,
    ) -> tuple[Kruskal, float]:
        """The heaviest terms of a wider fit, and its ridge, which is not lowered past `least`.

        Where most cells are missing, a random term may settle on one large entry. Such a term is
        light, and a spare one then finds what it missed. A slow start may only seem poor, because
        it overfits at its ridge. So if it `has_path`, `searched` judges it at the best ridge.
        """
        wide, ridge = self._with_spares(rank), self.first_ridge(rank)
        start = self.widened(None, wide, random)
        is_quick = self.source.count * wide**2 <= _Tuning.quick_work
        if held is None or is_quick:
            best, is_proven = self.swept(start, ridge, ROUGH, self._run), False
        else:
            best = self._until_overfitting(start, ridge, held)
            is_proven = self.scored(best.model.model, ridge, held).error < self._failed_error
        error, is_finished = best.history[-1], best.converged or self._overfits
        lightest = np.sort(best.model.weights)[-rank] / whole_norm(self.source)
        may_lack_a_term = is_quick and lightest < _Tuning.light_term * error
        is_poor = error > _Tuning.failed_error and not is_proven
        if may_lack_a_term or not is_finished or (is_poor and (is_quick or not has_path)):
            best = self._spectral(rank, random, best.progress.score.value) or best
        elif is_poor:
            self._doubted = best.progress.score.value
        terms = best.model.model
        if is_quick:
            terms, ridge, _ = self._with_weak_terms(best, ridge, least)
        return _heaviest(terms, rank), ridge

    def _with_spares(self, rank: int) -> int:
        spare = _Tuning.spare_terms * min(max(len(self.source.shape) - 3, 1), 3)
        return rank + max(rank // 4, spare)

    def _spectral(self, rank: int, random: Random, rival: float) -> Sweeps[CpState] | None:
        """The wider fit from a spectral start, if one suits the data and beats the rival score."""
        if any(self._regularizers.nonnegative) or not suits_spectral_start(self.source):
            return None
        wide = self._with_spares(rank)
        start = Kruskal(np.zeros(wide), spectral_factors(self.source, wide, random.named("gram")))
        found = self.swept(start, self.first_ridge(rank), ROUGH, self._run)
        return found if found.progress.score.value > rival else None

    def _until_overfitting(
        self, start: Kruskal, ridge: float, held: Observations
    ) -> Sweeps[CpState]:
        """Rough sweeps, which end early if they gain only on the entries that they see.

        On skewed data, later sweeps spend terms on a few heavy slices, and no ridge undoes that.
        """
        best = self.swept(start, ridge, ROUGH.but(max_sweeps=_Tuning.runs[0]), self._run)
        least = self.scored(best.model.model, ridge, held).error
        for sweeps in _Tuning.runs[1:]:
            if best.converged:
                break
            schedule = ROUGH.but(max_sweeps=sweeps)
            found = self.swept(best.model.model, ridge, schedule, self._run, revives=False)
            error = self.scored(found.model.model, ridge, held).error
            has_stalled = error >= least * (1 - _Tuning.held_out_gain * _gain(best, found))
            self._overfits = has_stalled and least < self._failed_error
            if self._overfits:
                return found if error < least else best
            best, least = found, error
        return best

    def _with_weak_terms(
        self, start: Sweeps[CpState], ridge: float, least: float
    ) -> Tried[Kruskal]:
        def lowered(last: Tried[Kruskal], lower: float) -> Tried[Kruskal] | None:
            if last.model.weights.min() > _Tuning.unused_term * last.error * whole_norm(
                self.source
            ):
                return None
            swept = self.swept(last.model, lower, ROUGH, self._run)
            return Tried(swept.model.model, lower, swept.history[-1])

        return with_weak_parts(lowered, Tried(start.model.model, ridge, start.history[-1]), least)

    def swept(
        self, start: Kruskal, ridge: float, schedule: Schedule, run: Call, revives: bool = True
    ) -> Sweeps[CpState]:
        """A penalty holds a term of no weight at zero. `revives` lets each grow at first."""
        state = self.term.start(start, np.float32)
        objective = Als(self.term, dataclasses.replace(self._regularizers, ridge=ridge))
        if revives:
            even = whole_norm(self.source) / math.sqrt(len(start.weights))
            is_live = start.weights > max(
                _Tuning.dead_term * start.weights.max(), self.term.least_weight
            )
            state.least_charged = float(start.weights[is_live].min(initial=even))
        return run_sweeps(objective, state, schedule, run)

    def rough(self, start: Kruskal, ridge: float) -> Kruskal:
        schedule = self.cautious
        if ridge > self.first_ridge(len(start.weights)):
            schedule = schedule.but(max_sweeps=_Tuning.rising_sweeps)
        return self.swept(start, ridge, schedule, self._run).model.model

    def annealed(self, start: Kruskal, ridge: float, reached: float = math.inf) -> Kruskal:
        """A start for this ridge. Without larger ones first, thin slices are fitted exactly.

        `reached` is the ridge that the start was fitted with.
        """
        first = min(self.first_ridge(len(start.weights)), reached)
        for stage in range(int(start.weights.any()), 4):
            larger = max(first / STEP**stage, ridge)
            start = self.swept(start, larger, _BRIEF, self._run).model.model
        return start

    def searched(
        self, held: Observations, warm: Tried[Kruskal] | None = None
    ) -> tuple[Tried[Kruskal], bool]:
        """A ridge far below the noise scores no better, and lets a term grow in a large gap."""
        best, may_converge = super().searched(held, warm)
        doubted, self._doubted, random = self._doubted, None, self._run.random
        if (
            doubted is not None
            and best.error >= self._failed_error
            and (other := self._spectral(self._rank, random, doubted))
        ):
            start = _heaviest(other.model.model, self._rank)
            found = super().searched(held, Tried(start, self.first_ridge(self._rank), math.inf))
            best, may_converge = min((best, may_converge), found, key=lambda f: f[0].error)
        noise = self.source.error(self.values(best.model)) ** 2
        least = _Tuning.least_ridge * self.first_ridge(len(best.model.weights)) * noise
        if best.error > EXACT and best.ridge < least:
            best = self.scored(self.continued(best.model, least, ROUGH.max_sweeps)[0], least, held)
        return best, may_converge

    def continued(self, start: Kruskal, ridge: float, sweeps: int) -> tuple[Kruskal, bool]:
        swept = self.swept(start, ridge, FINAL.but(max_sweeps=sweeps), self._run, revives=False)
        return swept.model.model, swept.converged

    def values(self, model: Kruskal) -> Predict:
        return cp_values(model.weights, self.source.local(model.factors))


def _heaviest(terms: Kruskal, rank: int) -> Kruskal:
    kept = np.argsort(-terms.weights, kind="stable")[:rank]
    return Kruskal(terms.weights[kept], [np.ascontiguousarray(f[:, kept]) for f in terms.factors])


def _gain(before: Sweeps[CpState], after: Sweeps[CpState]) -> float:
    return 1 - after.history[-1] / before.history[-1] if before.history[-1] else 0.0


def suits_spectral_start(source: Observations) -> bool:
    """Whether the observations are so few that random columns find nothing."""
    is_sparse = math.prod(source.extents) > _Tuning.cells_per_observation * source.count
    return is_sparse and source.count < 2**31 and not source.processes.is_mpi


def spectral_factors(source: Observations, rank: int, random: Random) -> list[Array]:
    """Unit columns. Those of each mode are random mixtures of its leading eigenvectors.

    The Gram matrix of an unfolding with zeros in its gaps is swamped by its diagonal. Without that,
    they approach the factor's span once enough pairs of observations share a fibre.
    """
    source.release()  # sorting again later costs little, and the peak of memory would be here
    modes = range(len(source.shape))
    return [_leading_mixtures(source, mode, rank, random.child(mode)) for mode in modes]


def _shared_fibres(source: Observations, mode: int, part: int) -> tuple[Array, Array, Array]:
    """The values and ids of one part's fibres, in turn, and a flag on the first of each.

    An entry that is alone in its fibre is left out, since it adds only to the diagonal.
    """
    found = []
    for ids, values in source.blocks():
        keys = cell_keys(ids[:mode] + ids[mode + 1 :])
        mine = np.flatnonzero(keys % np.uint64(_Tuning.parts) == part)
        found.append((keys[mine], values[mine].astype(np.float32), ids[mode][mine]))
    keys, values, own = map(np.concatenate, zip(*found, strict=True))
    del found
    order = np.argsort(keys)
    keys.sort()
    is_first = np.r_[True, keys[1:] != keys[:-1], True][: len(keys) + 1]
    is_shared = ~(is_first[:-1] & is_first[1:])
    return values[order[is_shared]], own[order[is_shared]], is_first[:-1][is_shared]


def _leading_mixtures(source: Observations, mode: int, rank: int, random: Random) -> Array:
    from scipy.sparse import csr_array

    extent, parts = source.extents[mode], []
    # A few large products would otherwise outweigh all the rest.
    largest = _Tuning.clipped * (source.energy / source.mass) ** 0.5
    diagonal = np.zeros((extent, 1))
    for part in range(_Tuning.parts):
        values, own, is_first = _shared_fibres(source, mode, part)
        values = values.clip(-largest, largest)
        starts = np.flatnonzero(np.r_[is_first, True]).astype(np.int32)
        parts.append(csr_array((values, own.view(np.int32), starts), (len(starts) - 1, extent)))
        diagonal[:, 0] += np.bincount(own, values**2, extent)
        if sum(fibres.nnz for fibres in parts) > _Tuning.enough_per_slice * extent:
            break

    def gram_times(basis: Array) -> Array:
        product: Array = -diagonal * basis

        def add(group: int) -> None:
            columns = slice(group * _Tuning.columns, (group + 1) * _Tuning.columns)
            some = basis[:, columns].astype(np.float32, order="C")
            product[:, columns] += sum(np.asarray(fibres.T @ (fibres @ some)) for fibres in parts)

        run_parallel(add, -(-basis.shape[1] // _Tuning.columns))
        return product

    basis = random.normal(extent, 2 * rank)
    for _ in range(_Tuning.rounds):
        basis = qr(gram_times(basis))[0]
    strengths, vectors = np.linalg.eigh(basis.T @ gram_times(basis))
    leading = basis @ (vectors * np.maximum(strengths, 1e-9 * abs(strengths).max() + 1e-100))
    leading *= peak_signs(leading)  # which rounding would otherwise choose
    mixed = leading @ random.child(0).normal(len(strengths), rank)
    return mixed / np.linalg.norm(mixed, axis=0)
