"""The least of a quadratic in one factor, under constraints.

It is found by HALS, with an exact proximal step on each column, where the rows share one Gram
matrix. Otherwise it is found by ADMM, as in Huang, Sidiropoulos and Liavas, "A Flexible and
Efficient Algorithmic Framework for Constrained Matrix and Tensor Factorization".
"""

from collections.abc import Callable, Iterator

import numpy as np

from .._base.types import Array
from .._problem.factor_constraints import EVERY_COLUMN
from .._problem.terms import Quadratic

# From some columns, their curvatures and their places in the factor, to the columns' proximal step.
Prox = Callable[[Array, Array, slice], Array]


class _Tuning:
    """Set with `python bench/run.py constraints`."""

    hals_rounds = 2  # for each update of a constrained factor
    admm_rounds = 10
    # A step is tried with each of these in turn, as a fraction of the curvature, until it gains.
    dampings = 1e-9, 1.0, 8.0, 64.0, 1e3, 1e5


def damped_steps(
    quadratic: Quadratic, old: Array, prox: Prox | None, by_column: bool
) -> Iterator[Array]:
    """The best new factor, and then ones that stay ever closer to the old."""
    curvatures = quadratic.curvatures()
    curvatures = curvatures + 1e-6 * (curvatures.mean() or 1.0)
    for damping in _Tuning.dampings:
        damped = quadratic.pulled_to(old, damping * curvatures)
        if prox is None:
            yield damped.solver()(damped.right)
        elif by_column and damped.grams.ndim == 2:
            yield _hals(damped, old, prox)
        else:
            yield admm(damped, old, prox, by_column)


def _hals(quadratic: Quadratic, old: Array, prox: Prox) -> Array:
    new, (gram, right, _) = old.copy(), quadratic
    for r in list(range(len(gram))) * _Tuning.hals_rounds:
        one = slice(r, r + 1)
        target = new[:, one] + (right[:, one] - new @ gram[:, one]) / gram[r, r]
        new[:, one] = prox(target, gram[r, one], one)
    return new


def admm(quadratic: Quadratic, old: Array, prox: Prox, by_column: bool) -> Array:
    """The multipliers start at the gradient, so that a solution is a fixed point."""
    strengths = np.atleast_2d(quadratic.curvatures()).mean(axis=0)
    strengths = strengths if by_column else np.full_like(strengths, strengths.mean())
    solve = quadratic.pulled_to(0.0, strengths).solver()
    met, multipliers = old, (quadratic.right - quadratic.times(old)) / strengths
    for _ in range(_Tuning.admm_rounds):
        free = solve(quadratic.right + strengths * (met - multipliers))
        met = prox(free + multipliers, strengths, EVERY_COLUMN)
        multipliers += free - met
    return met
