"""ST-HOSVD and TT-SVD to an error: the size of the model, and the passes over blocks."""

import itertools

import numpy as np
import pytest

import tensketch as ts
from plain import low_rank
from tensketch._solvers.sthosvd import planned_ranks, tail_sums


def front(*shape):
    axes = np.meshgrid(*[np.linspace(0, 1, side) for side in shape], indexing="ij", sparse=True)
    return np.tanh(5 * np.sqrt(sum((axis - 0.4) ** 2 for axis in axes) + 0.05) - 2)


def true_error(model, x):
    return np.linalg.norm(x - model.to_dense()) / np.linalg.norm(x)


def in_blocks(x, steps, passes, **options):
    def blocks():
        passes.append(1)
        for at in itertools.product(*map(range, [0] * x.ndim, x.shape, steps)):
            yield at, x[tuple(slice(a, a + step) for a, step in zip(at, steps, strict=True))]

    return ts.Stream(x.shape, blocks, **options)


def equal_shares_core(x, goal):
    """The plain ST-HOSVD, which gives each mode the same part of the error."""
    loss = goal**2 * np.sum(x**2) / x.ndim
    for _ in range(x.ndim):
        vectors, values, _ = np.linalg.svd(x.reshape(len(x), -1), full_matrices=False)
        x = np.tensordot(x, vectors[:, np.cumsum(values[::-1] ** 2)[::-1] > loss], (0, 0))
    return x


def test_the_plan_is_close_to_the_best_of_all_ranks(rng):
    for _ in range(10):
        tails = {m: tail_sums(np.sort(rng.random(12) ** (2 + 3 * m))[::-1]) for m in range(3)}
        plan, losses = planned_ranks(tails, 0.5), sum(np.ix_(*tails.values()))
        assert losses[tuple(plan[m] - 1 for m in range(3))] <= 0.5
        best = (np.argwhere(losses <= 0.5) + 1).prod(axis=1).min()
        assert np.prod(list(plan.values())) <= 1.15 * best


def test_the_error_goes_to_the_one_mode_that_compresses(rng):
    x = rng.standard_normal((30, 30, 60)) / np.arange(1, 61)
    model = ts.tucker(x, rel_error=0.15, seed=0)
    assert model.core.size <= 1.02 * ts.tucker(x, rel_error=0.15, modes=[2], seed=0).core.size
    assert model.report.error == pytest.approx(true_error(model, x), rel=1e-9)
    for mode, factor in enumerate(model.factors):
        energies = np.square(np.moveaxis(model.core, mode, 0)).sum(axis=(1, 2))
        assert (np.diff(energies) <= 0).all()
        assert (factor.max(axis=0) >= -factor.min(axis=0)).all()


def test_noise_just_under_the_goal_is_lost_only_once(rng):
    x = low_rank(rng, (40, 36, 32), 4, 0.009)
    assert ts.tucker(x, rel_error=0.01, seed=0).rank == (4, 4, 4)


@pytest.mark.parametrize("goal", [0.03, 3e-3, 1e-4, 1e-7, 1e-10])
@pytest.mark.parametrize("order", "CF")
def test_the_core_is_no_larger_than_with_equal_shares(goal, order):
    x = np.asarray(front(44, 40, 36), order=order)
    model = ts.tucker(x, rel_error=goal, seed=0)
    assert model.report.error == pytest.approx(true_error(model, x), rel=1e-4)
    assert model.report.error <= goal
    assert model.core.size <= 1.1 * equal_shares_core(x, goal).size


def test_high_ranks_take_no_sweeps_unless_asked(rng):
    x = rng.standard_normal((104, 102, 100)).cumsum(0).cumsum(1).cumsum(2)
    quick, swept = (ts.tucker(x, (30, 102, 20), seed=0, tol=tol) for tol in (None, 1e-4))
    assert quick.report.sweeps == 0 < swept.report.sweeps
    assert quick.report.error == pytest.approx(true_error(quick, x), rel=1e-6)
    assert swept.report.error <= quick.report.error <= 1.01 * swept.report.error


@pytest.mark.parametrize("fit", [ts.tucker, ts.tt])
@pytest.mark.parametrize("goal", [1e-2, 1e-4, 1e-7])
@pytest.mark.parametrize("steps", [(30, 70, 64), (72, 70, 9), (40, 30, 64), (40, 40, 40)])
def test_blocks_meet_an_error_in_few_passes(fit, goal, steps):
    x, passes = front(72, 70, 64) * 1e30, []
    model = fit(in_blocks(x, steps, passes, memory=1 << 20), rel_error=goal, seed=0)
    assert sum(step.passes for step in model.report.steps) == len(passes) <= x.ndim + 2
    assert model.report.error == pytest.approx(true_error(model, x), rel=1e-4)
    assert model.report.error <= goal
    assert np.prod(model.rank) <= 1.25 * np.prod(fit(x, rel_error=goal, seed=0).rank)


@pytest.mark.parametrize(
    ("fit", "method"), [(ts.tucker, "hosvd"), (ts.tucker, "sthosvd"), (ts.tt, "svd")]
)
@pytest.mark.parametrize("steps", [(30, 70, 64), (40, 40, 40)])
def test_the_named_methods_take_few_passes_at_given_ranks(fit, method, steps, rng):
    x, passes = low_rank(rng, (72, 70, 64), 4, 0.1), []
    model = fit(in_blocks(x, steps, passes, memory=1 << 20), 4, method=method, seed=0)
    assert len(passes) <= x.ndim + 2
    assert model.report.error == pytest.approx(true_error(model, x), rel=1e-9)
    exact = fit(x, 4, method=method).report.error
    assert model.report.error <= 1.01 * exact  # a mode that the blocks cut may be sketched
    if fit is ts.tucker:
        iterated = fit(in_blocks(x, steps, [], memory=1 << 20), 4, method=method, tol=1e-8, seed=0)
        assert iterated.report.error == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize("fit", [ts.tucker, ts.tt])
def test_dask_chunks_meet_an_error_in_few_passes(fit):
    x = front(72, 70, 64)
    model = fit(pytest.importorskip("dask.array").from_array(x, 40), rel_error=1e-3, seed=0)
    assert sum(step.passes for step in model.report.steps) <= x.ndim + 2
    assert true_error(model, x) <= 1e-3
