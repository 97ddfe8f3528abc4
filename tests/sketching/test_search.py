import numpy as np
import pytest

import tensketch as ts
from plain import cp_dense, low_rank, random_train, train_dense, with_noise
from tensketch.methods import FPT

SHAPE = (80, 30, 41)
KINDS = {
    "tucker": (ts.tucker, low_rank),
    "tt": (ts.tt, lambda rng, shape, rank: train_dense(random_train(rng, shape, rank).cores)),
    "cp": (
        ts.cp,
        lambda rng, shape, rank: cp_dense(
            np.ones(rank), [rng.standard_normal((n, rank)) for n in shape]
        ),
    ),
}


def distance(dense, model):
    return np.linalg.norm(dense - model.to_dense()) / np.linalg.norm(dense)


@pytest.mark.parametrize("rank", [1, 2, 3])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("refine", [False, True])
def test_exact_input_is_recovered(kind, rank, refine, rng):
    fit, draw = KINDS[kind]
    dense = draw(rng, SHAPE, rank)
    model = fit(dense, rank, method=FPT(trials=5, refine=refine), seed=0)
    assert np.all(np.equal(model.rank, rank))
    assert distance(dense, model) < 1e-8
    assert model.report.error < 1e-8


@pytest.mark.parametrize("rank", [1, 2, 3])
@pytest.mark.parametrize("kind", KINDS)
def test_noisy_input_is_near_the_best_of_many_restarts(kind, rank, rng):
    fit, draw = KINDS[kind]
    dense = with_noise(rng, draw(rng, SHAPE, rank), 0.1)
    best = min(fit(dense, rank, seed=seed, tol=1e-6).report.error for seed in range(8))
    model = fit(dense, rank, method="fpt", seed=0)
    assert model.report.error == pytest.approx(distance(dense, model))
    assert model.report.error < 1.15 * best
    assert fit(dense, init=model, tol=1e-6).report.error < 1.001 * best


@pytest.mark.filterwarnings("ignore::tensketch.AccuracyWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_the_error_falls_with_the_budget(kind, form, rng):
    fit, draw = KINDS[kind]
    x = form(with_noise(rng, draw(rng, (20, 21, 22), 2), 0.2))
    few, some, many = (
        np.median(
            [
                fit(x, 2, method=FPT(trials=n, refine=False), seed=seed).report.error
                for seed in range(3)
            ]
        )
        for n in (1, 32, 2000)
    )
    assert few > some > many


@pytest.mark.parametrize("kind", KINDS)
def test_the_data_is_read_once_whatever_the_budget(kind, rng):
    fit, draw = KINDS[kind]
    dense = with_noise(rng, draw(rng, (20, 21, 22), 1), 0.1)
    model = fit(
        ts.Stream(dense.shape, iter([((0, 0, 0), dense)])), 1, method=FPT(seconds=0.05), seed=0
    )
    assert model.report.error == pytest.approx(distance(dense, model), rel=0.1)


@pytest.mark.parametrize("kind", KINDS)
def test_order_4_is_near_the_default(kind, form, rng):
    fit, draw = KINDS[kind]
    x = form(with_noise(rng, draw(rng, (17, 18, 19, 20), 3), 0.1))
    found = fit(x, 3, method=FPT(trials=300), seed=0).report.error
    once = fit(ts.Stream(x.shape, iter([((0,) * 4, x)])), 3, method=FPT(trials=300), seed=0)
    assert max(found, once.error(x)) < 1.15 * fit(x, 3, seed=0).report.error


def test_tucker_of_some_modes(rng):
    dense = low_rank(rng, (9, 10, 300), (2, 2, 4))
    model = ts.tucker(dense, 2, modes=(0, 1), method=FPT(trials=5), seed=0)
    assert (model.rank, distance(dense, model) < 1e-10) == ((2, 2, 300), True)


def test_bicriteria_cp(rng):
    dense = KINDS["cp"][1](rng, (9, 10, 11, 12), 2)
    model = ts.cp(dense, 2, method=FPT(trials=5, bicriteria=True), seed=0)
    assert (model.rank, distance(dense, model) < 1e-10) == (8, True)
    assert ts.cp(dense, 2, init=model).report.error < 1e-8


def test_mistakes():
    with pytest.raises(ValueError, match="trials must be at least 1"):
        FPT(trials=0)
    for fit, _ in KINDS.values():
        with pytest.raises(ValueError, match="smallest size that works is 3"):
            fit(np.ones((9, 9, 9)), 3, method=FPT(width=2))
    for fit in (ts.tucker, ts.tt):
        with pytest.raises(ValueError, match="only CP"):
            fit(np.ones((9, 9, 9)), 3, method=FPT(bicriteria=True))
