import numpy as np
import pytest

import tensketch as ts
from plain import assert_well_formed, low_rank, random_sparse, sparse_from, true_error, unfold
from tensketch._numerics.row_kronecker import random_rows, row_kronecker
from tensketch._runtime.random import Random
from tensketch._solvers import sketched_tucker as tucker_ts
from tensketch._solvers.sketched_tucker import constrained_least_squares
from tensketch._sources.adapt import as_source
from tensketch.methods import LeverageHOOI, SketchedHOOI, TuckerTS, TuckerTTMTS

SOLVING = [
    TuckerTS(),
    TuckerTS(fresh_sketches=True),
    TuckerTS(double_sketch=True),
    TuckerTS(start="random", oversampling=20),
    SketchedHOOI(),
    SketchedHOOI(start="random"),
    LeverageHOOI(),
    LeverageHOOI(deterministic=True),
]
KINDS = [TuckerTS, TuckerTTMTS, SketchedHOOI, LeverageHOOI]


@pytest.mark.parametrize("method", SOLVING, ids=str)
@pytest.mark.parametrize(
    ("shape", "rank"),
    [
        ((60, 50), (4, 4)),
        ((30, 25, 28), (3, 4, 2)),
        ((12, 11, 13, 10), (2, 3, 2, 2)),
        ((7,) * 5, (2,) * 5),
    ],
)
def test_exact_low_rank_is_recovered(shape, rank, method, form, rng):
    dense = low_rank(rng, shape, rank)
    model = ts.tucker(form(dense), rank, method=method, seed=0)
    assert_well_formed(model)
    assert model.report.error == pytest.approx(true_error(dense, model), abs=1e-13)
    assert model.report.error < 1e-8


@pytest.mark.parametrize("method", SOLVING, ids=str)
def test_noisy_data_is_fitted_nearly_as_well_as_by_hooi(method, form, dtype, rng):
    dense = low_rank(rng, (40, 45, 50), 4, 0.1).astype(dtype)
    seen = []
    model = ts.tucker(form(dense), 4, method=method, seed=0, progress=seen.append)
    assert model.core.dtype == dtype
    assert model.report.error == pytest.approx(true_error(dense, model), rel=1e-5)
    # What the last sweep made of its own error, before the true one was measured.
    assert seen[-1].error == pytest.approx(true_error(dense, model), rel=0.3)
    assert not model.report.error_is_estimate
    assert model.report.error < 1.15 * ts.tucker(dense, 4, method="hooi", seed=0).report.error


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.filterwarnings("ignore::tensketch.AccuracyWarning")
def test_error_falls_with_the_sketch_and_exact_sweeps_close_the_gap(kind, rng):
    x = sparse_from(low_rank(rng, (50, 50, 50), 3, 0.2))
    best = ts.tucker(x, 3, method="hooi", seed=0).report.error

    def excess(**options):
        fits = [ts.tucker(x, 3, method=kind(**options), seed=seed) for seed in range(3)]
        return np.median([model.report.error for model in fits]) ** 2 / best**2 - 1

    assert 0 < excess(oversampling=160) < excess(oversampling=20) / 3
    assert abs(excess(oversampling=10, exact_sweeps=2)) < 1e-4


@pytest.mark.parametrize("kind", KINDS)
def test_sparse_and_dense_input_give_the_same_model(kind, rng):
    dense = low_rank(rng, (300, 9, 8), 2, 0.05) * (rng.random((300, 9, 8)) < 0.95)
    one, other = (
        ts.tucker(x, 2, method=kind(oversampling=100), seed=0) for x in (dense, sparse_from(dense))
    )
    np.testing.assert_allclose(one.to_dense(), other.to_dense(), atol=1e-6)


def test_the_double_sketch_is_chosen_by_size_and_changes_nothing(form, rng, monkeypatch):
    x = form(low_rank(rng, (400, 20, 15), 2, 0.05))
    doubled, solve = set(), tucker_ts.FixedSketches._solve_sketched_factor
    monkeypatch.setattr(
        tucker_ts.FixedSketches,
        "_solve_sketched_factor",
        lambda self, model, mode: doubled.add(mode) or solve(self, model, mode),
    )
    options = {"seed": 0, "tol": 0}
    model = ts.tucker(x, 2, method="tucker-ts", max_sweeps=3, **options)
    assert doubled == {0}
    plain = ts.tucker(x, 2, method=TuckerTS(double_sketch=False), max_sweeps=4, **options)
    np.testing.assert_allclose(model.to_dense(), plain.to_dense(), atol=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_a_sketch_swamped_by_noise_warns_and_tells_the_truth(kind, rng):
    x = random_sparse(rng, (200, 200, 200), 20_000)
    with pytest.warns(ts.AccuracyWarning, match="sketch was too small.*raise oversampling"):
        model = ts.tucker(x, 3, method=kind(oversampling=4), seed=0, max_sweeps=5)
    assert model.report.error == pytest.approx(true_error(x.to_dense(), model))
    assert ts.tucker(x, 3, method=kind(exact_sweeps=1), seed=0, max_sweeps=2).report.error < 1


@pytest.mark.parametrize("kind", KINDS)
def test_a_sketch_too_small_for_its_rank_is_refused(kind):
    with pytest.raises(ValueError, match="the smallest size that works is 20, at oversampling=1"):
        ts.tucker(np.ones((9, 9, 9)), (4, 3, 5), method=kind(oversampling=0.5))
    with pytest.raises(MemoryError, match="lower rank or oversampling"):
        ts.tucker(np.ones((9, 9, 9)), 9, method=kind(oversampling=1e12))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.filterwarnings("ignore::tensketch.AccuracyWarning")
def test_degenerate_input_and_the_shared_keywords(kind, form, rng):
    one_entry = np.zeros((9, 8, 7))
    one_entry[3, 0, 6] = 2e200
    for dense in (one_entry, np.ones((9, 8, 7))):
        model = ts.tucker(form(dense), 3, method=kind(oversampling=200), seed=0)
        assert_well_formed(model)
        assert model.report.error < 0.2

    dense = low_rank(rng, (20, 3, 22), (2, 3, 2), 0.01)
    method = kind(oversampling=2000)
    model = ts.tucker(form(dense), 2, modes=[0, 2], method=method, seed=0)
    assert model.factors[1] is None
    assert model.report.error == pytest.approx(true_error(dense, model))
    assert ts.tucker(form(dense), init=model, method=method, seed=1).report.error < 0.05
    assert model.truncate(1).report.error_is_estimate
    assert (
        ts.tucker(form(dense), rel_error=0.1, method=kind(oversampling=400), seed=0).report.error
        <= 0.1
    )


def test_one_sampled_solve_matches_ma_and_solomoniks_table_4(rng):
    dense = low_rank(rng, (100, 100, 100), 8)
    bases = [np.linalg.svd(unfold(dense, m) @ unfold(dense, m).T)[0][:, :5] for m in range(3)]
    source, wide = as_source(dense), unfold(dense, 0) @ np.kron(*bases[1:])
    least = np.sum(dense**2) - np.sum(np.linalg.svd(wide, compute_uv=False)[:5] ** 2)
    for oversampling, published in ((4, 0.22), (16, 0.05)):
        excess = []
        for seed in range(20):
            sample = random_rows(bases[1:], oversampling * 25, Random(seed))
            design = row_kronecker(sample.design(bases[1:]))
            fibres = source.sample_fibres(0, sample)
            factor, core = constrained_least_squares(fibres, design, bases[0], Random(seed))
            solution = factor @ core.T / source.scale
            excess.append(
                (np.sum(dense**2) - np.sum(wide**2) + np.sum((solution - wide) ** 2)) / least - 1
            )
        assert np.mean(excess) == pytest.approx(published, rel=0.3)


def test_leverage_sampling_needs_the_range_finder_on_coherent_data(rng):
    spikes = ts.SparseTensor([range(4)] * 3, np.full(4, 100.0), (300,) * 3)
    light = random_sparse(rng, (300,) * 3, 3000)
    x = ts.SparseTensor(
        np.hstack([spikes.coords, light.coords]), np.hstack([spikes.values, light.values])
    )
    with pytest.warns(ts.AccuracyWarning):
        assert ts.tucker(x, 4, method=LeverageHOOI(start="random"), seed=0).report.error > 0.95
    assert ts.tucker(x, 4, method="leverage-hooi", seed=0).report.error < 0.3


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"oversampling": 0}, ValueError),
        ({"oversampling": "ten"}, TypeError),
        ({"start": "svd"}, ValueError),
        ({"exact_sweeps": -1}, ValueError),
        ({"fresh_sketches": 1}, TypeError),
        ({"fresh_sketches": True, "double_sketch": True}, ValueError),
    ],
)
def test_bad_options_are_named(options, error):
    with pytest.raises(error, match=next(iter(options))):
        TuckerTS(**options)
