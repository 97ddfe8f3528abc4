"""Starts for CP of smooth or collinear data, by continuation from a whitened core.

The spectra of such data fall steeply. Sweeps then crawl, and end in optima whose errors differ
tenfold, since the weak directions have no say until it is too late. Dividing the core's slices by a
power of their norms gives them one. A fit of that core is carried back to the true one as the power
falls to zero. Damped Gauss-Newton steps, tried in its place, ended in the same poor optima.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from ..._base.types import Array
from ..._models.cp.algebra import Kruskal
from ..._numerics.linalg import energy, multi_product, unfolded
from ..._runtime.random import Random
from ..._runtime.steps import step
from ..._solvers.als import SmallAls
from ..._solvers.convergence import FLOAT32_EPS
from ..._solvers.loop import Schedule


class _Tuning:
    """Set with `python bench/run.py defaults`."""

    powers: tuple[float, ...] = (0.35, 0.2, 0.5, 0.3, 0.4, 0.1, 0.25, 0.45)  # one for each start
    rounds: int = 3  # of those. The last round starts from the best model so far
    fall: float = 0.12  # of the power, from one stage to the next
    stage_sweeps: int = 30  # the most at each stage
    heats: tuple[tuple[int, int], ...] = (4, 100), (2, 400)  # the best so many get so many sweeps
    negligible: float = 1e-3  # a mode's last slices go, if they hold this fraction of the residual
    agreeing: float = 0.08  # it ends if the first three fits' residuals differ by this fraction
    tol: float = 2e-4  # finer than usual, since gains often grow again after a plateau
    cancelling: float = 100  # terms with this many times the energy are charged for their rounding
    most_work: int = 1 << 22  # a core with more cells times terms is not searched


class _Found(NamedTuple):
    residual: float  # on the whole core
    terms: Kruskal  # on its leading slices


def whitened_search(
    cells: Array,
    first: Kruskal,
    residual: float,
    outside: float,
    random: Random,
    schedule: Schedule,
) -> Kruskal:
    """The best model found, settled. The `first` one leaves this `residual` of the `cells`, which
    leave the energy `outside` of the data."""
    bases = []
    for mode in range(cells.ndim):
        unfolding = unfolded(cells, mode)
        wide = np.linalg.qr(unfolding.T).R.T if unfolding.size > len(unfolding) ** 2 else unfolding
        bases.append(np.linalg.svd(wide, full_matrices=False)[:2])
    core, rank = multi_product(cells, [basis.T for basis, _ in bases]), len(first.weights)
    tails = [np.cumsum(norms[::-1] ** 2)[::-1] for _, norms in bases]

    def sides(residual: float) -> tuple[int, ...]:
        least = _Tuning.negligible * min(residual, tails[0][0] - residual)
        return tuple(max(int(np.count_nonzero(tail > least)), 1) for tail in tails)

    @functools.lru_cache(1)
    def solver(box: tuple[int, ...], power: float) -> tuple[SmallAls, list[Array], float]:
        """With what the slices were multiplied by, and the energy of those that went."""
        scales = [
            (n[:side, None] / n[0]) ** -power for (_, n), side in zip(bases, box, strict=True)
        ]
        kept, rest = core[tuple(map(slice, box))], core.copy()
        rest[tuple(map(slice, box))] = 0
        whitened = math.prod(np.ix_(*map(np.ravel, scales)), start=kept)
        als = SmallAls(np.ascontiguousarray(whitened), energy(whitened), (False,) * core.ndim)
        return als, scales, energy(rest)

    def swept(terms: Kruskal, box: tuple[int, ...], power: float, sweeps: int) -> _Found:
        """Terms of no weight are searched from."""
        als, scales, lost = solver(box, power)
        factors = [np.zeros((side, rank)) for side in box]
        for new, old, scale in zip(factors, terms.factors, scales, strict=True):
            new[: len(old)] = (old[: len(new)] + 1e-100) * scale[: len(old)]
        lengths = np.array([np.linalg.norm(factor, axis=0) for factor in factors])
        start = Kruskal(
            terms.weights * lengths.prod(axis=0), list(map(np.divide, factors, lengths))
        )
        run = als.settle if terms.weights.any() else als.search
        found = run(start, schedule.but(max_sweeps=min(sweeps, schedule.max_sweeps)))
        factors = list(map(np.divide, found.factors, scales))
        # Of two like fits, one whose terms cancel so far that float32 cannot hold it is the worse.
        rounding = FLOAT32_EPS**2 * max(energy(found.weights) - _Tuning.cancelling * tails[0][0], 0)
        return _Found(found.residual + lost + rounding, Kruskal(found.weights, factors))

    def settled(found: _Found) -> _Found:
        """As the residual falls, slices come back that were negligible."""
        box = sides(found.residual)
        found = swept(found.terms, box, 0, schedule.max_sweeps)
        return settled(found) if sum(sides(found.residual)) > sum(box) + core.ndim else found

    if rank * math.prod(sides(residual)) > _Tuning.most_work:
        return first
    turned = [basis.T @ factor for (basis, _), factor in zip(bases, first.factors, strict=True)]
    field = [_Found(residual, Kruskal(first.weights, turned))]
    schedule = schedule.but(tol=_Tuning.tol * (1 + outside / residual))
    with step("whitened starts"):
        for number, power in enumerate(_Tuning.powers * _Tuning.rounds):
            best, worst = field[0].residual + outside, field[-1].residual + outside
            if number == 2 and worst - best < _Tuning.agreeing * best:
                del field[1:]
                break
            found, box = field[0], sides(field[0].residual)
            if number < (_Tuning.rounds - 1) * len(_Tuning.powers):
                factors = [random.child(number, m).normal(n, rank) for m, n in enumerate(box)]
                found = _Found(math.inf, Kruskal(np.zeros(rank), factors))
            for stage in np.linspace(power, 0, 1 + round(power / _Tuning.fall)):
                found = swept(found.terms, box, stage, _Tuning.stage_sweeps)
            field = sorted([*field, found], key=lambda each: each.residual)
        for count, sweeps in _Tuning.heats:
            box = sides(field[0].residual)
            field = [swept(found.terms, box, 0, sweeps) for found in field[:count]]
            field.sort(key=lambda each: each.residual)
        weights, factors = settled(field[0]).terms
    return Kruskal(weights, [b[:, : len(f)] @ f for (b, _), f in zip(bases, factors, strict=True)])
