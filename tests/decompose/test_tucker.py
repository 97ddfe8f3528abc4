import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tensketch as ts
from plain import (
    assert_close,
    assert_well_formed,
    decaying,
    hooi_error,
    low_rank,
    random_sparse,
    rebuild,
    sparse_from,
    true_error,
    unfold,
)
from tensketch._sources.memory.csf_order import plan_levels
from tensketch._sources.memory.sparse import SparseSource


@pytest.fixture(params=["auto", "hooi"])
def method(request):
    return request.param


@pytest.mark.parametrize(
    ("shape", "rank"),
    [
        ((40, 31), (5, 5)),
        ((23, 19, 17), (5, 3, 4)),
        ((11, 9, 12, 8), (2, 4, 3, 3)),
        ((7, 6, 8, 5, 6), (2, 3, 2, 2, 3)),
        ((5, 6, 4, 5, 4, 5), (2,) * 6),
        ((4, 5, 4, 3, 4, 4, 3), (2,) * 7),
        ((4, 3, 4, 3, 4, 3, 4, 3), (2,) * 8),
    ],
)
def test_exact_low_rank_is_recovered(shape, rank, form, method, rng):
    dense = low_rank(rng, shape, rank)
    model = ts.tucker(form(dense), rank, method=method, seed=1)
    assert model.rank == rank
    assert true_error(dense, model) < 1e-12
    assert model.report.error < 1e-12
    assert model.report.converged


def test_weak_components_are_recovered_too(form, method, rng):
    core = rng.standard_normal((4, 4, 4))
    factors = [rng.standard_normal((20, 4)) * np.logspace(0, -7, 4) for _ in range(3)]
    dense = rebuild(core, factors)
    assert true_error(dense, ts.tucker(form(dense), 4, method=method, seed=0)) < 1e-12


@pytest.mark.parametrize("seed", range(20))
def test_a_diagonal_tensor_is_recovered_despite_hash_collisions(seed, method):
    x = ts.SparseTensor([range(12)] * 3, np.linspace(1, 2, 12))
    assert ts.tucker(x, 12, method=method, seed=seed).report.error < 1e-12


@pytest.mark.parametrize("noise", [1e-9, 1e-6, 1e-3, 0.1, 3])
def test_report_agrees_with_a_dense_computation(noise, form, dtype, method, rng):
    dense = low_rank(rng, (21, 18, 25), 4, noise).astype(dtype)
    model = ts.tucker(form(dense), 4, method=method, seed=0)
    report = model.report
    assert report.error == pytest.approx(true_error(dense, model), rel=1e-6)
    assert model.error(form(dense)) == pytest.approx(report.error, rel=1e-6)
    assert report.error <= max(1.002 * hooi_error(dense.astype(float), 4), 4 * np.finfo(dtype).eps)
    assert (report.method, report.seed, report.error_is_estimate) == (method, 0, False)
    assert len(report.history) == report.sweeps >= 1
    assert report.seconds > 0


def test_the_history_has_the_error_that_each_sweep_reached(form, method, rng):
    dense = rng.standard_normal((21, 18, 25))
    start = ts.Tucker(np.ones((4, 4, 4)), [rng.standard_normal((n, 4)) for n in dense.shape])
    fits = [
        ts.tucker(form(dense), init=start, method=method, max_sweeps=count, tol=0, seed=0)
        for count in (1, 2, 3, 4)
    ]
    # A run ends on one more projection, which gains less than the next sweep would.
    reached = [true_error(dense, fit) for fit in fits]
    for sweep, noted in enumerate(fits[-1].report.history[:-1]):
        assert reached[sweep] - 1e-6 <= noted < 2 * reached[sweep] - reached[sweep + 1]


@pytest.fixture(scope="module")
def flights_and_best_energy():
    x = ts.datasets.flights()
    return x, 1 - hooi_error(x.to_dense(), 6) ** 2


def test_real_counts_reach_the_energy_of_textbook_hooi(method, flights_and_best_energy):
    x, best = flights_and_best_energy
    errors = [ts.tucker(x, 6, method=method, seed=seed).report.error for seed in range(5)]
    assert 1 - np.median(errors) ** 2 > 0.99 * best


def test_factors_are_ordered_by_energy_and_signed(method, rng):
    model = ts.tucker(random_sparse(rng, (30, 20, 25), 3000), (5, 4, 6), method=method, seed=0)
    assert_well_formed(model)
    for mode, factor in enumerate(model.factors):
        gram = unfold(model.core, mode) @ unfold(model.core, mode).T
        assert_close(gram, np.diag(np.sort(gram.diagonal())[::-1]))
        assert (factor.max(axis=0) > -factor.min(axis=0)).all()


def test_the_error_never_rises(method, rng):
    x = random_sparse(rng, (30, 20, 25), 3000)
    report = ts.tucker(x, 4, method=method, seed=0, tol=0, max_sweeps=25).report
    assert (report.sweeps, report.converged) == (25, False)
    assert np.diff(report.history).max() < 1e-12
    assert ts.tucker(x, 4, method=method, seed=0, max_sweeps=0).report.error > report.error


@pytest.mark.parametrize("modes", [[1], [2, 0], [-1, 1, 0]])
def test_only_the_given_modes_are_compressed(modes, form, method, rng):
    dense = low_rank(rng, (9, 12, 10, 7), (3, 4, 2, 3))
    dense[:, :, :, 2] = dense[4] = 0
    ranks = [(3, 4, 2, 3)[mode] for mode in modes]
    model = ts.tucker(form(dense), ranks, modes=modes, method=method, seed=0)
    for mode, factor in enumerate(model.factors):
        assert (factor is None) == (mode not in np.mod(modes, 4))
    assert model.shape == dense.shape
    assert true_error(dense, model) < 1e-12
    assert ts.tucker(form(dense), model.rank, modes=modes, method=method).rank == model.rank


def test_one_compressed_mode_gives_the_truncated_svd(method, rng):
    x = random_sparse(rng, (15, 12, 10), 500)
    values = np.linalg.svd(unfold(x.to_dense(), 1), compute_uv=False)
    model = ts.tucker(x, 3, modes=[1], method=method, seed=0, tol=1e-10)
    assert model.report.error == pytest.approx(np.linalg.norm(values[3:]) / x.norm(), rel=1e-7)


def test_init_continues_a_model(method, rng):
    x = random_sparse(rng, (30, 20, 25), 3000)
    first = ts.tucker(x, 4, method=method, seed=0, max_sweeps=1)
    same = ts.tucker(x, init=first, method=method, max_sweeps=0)
    assert_close(same.to_dense(), first.to_dense())
    assert ts.tucker(x, init=first, method=method, seed=0).report.error < first.report.error
    wider = ts.tucker(x, 6, init=first, method=method, seed=0)
    assert wider.rank == (6, 6, 6)
    assert wider.report.error < first.report.error
    narrower = ts.tucker(x, (2, 3, 5), init=first, method=method, seed=0)
    assert narrower.rank == (2, 3, 5)
    assert narrower.report.error <= first.truncate((2, 3, 4)).report.error


def test_init_that_misses_the_data_altogether(method):
    x = ts.SparseTensor([[5, 6], [5, 6], [5, 6]], [1.0, 2.0], (8, 8, 8))
    elsewhere = ts.Tucker(np.ones((2, 2, 2)), [np.eye(8, 2)] * 3)
    assert ts.tucker(x, init=elsewhere, method=method, seed=0).report.error < 1e-12


@pytest.mark.parametrize("rel_error", [0.5, 1e-2, 1e-6, 1e-10])
def test_rel_error_is_met_at_a_low_rank(rel_error, form, method, rng):
    dense = decaying(rng, (40, 45, 50), 0.4)
    model = ts.tucker(form(dense), rel_error=rel_error, method=method, seed=0)
    assert true_error(dense, model) <= rel_error
    assert model.report.error == pytest.approx(true_error(dense, model), rel=1e-4)
    assert model.report.converged
    assert max(model.rank) <= np.ceil(np.log(rel_error) / np.log(0.4)) + 1


def test_rel_error_finds_unequal_ranks(method, rng):
    x = sparse_from(low_rank(rng, (30, 30, 30), (2, 11, 7), 1e-4))
    assert ts.tucker(x, rel_error=1e-3, method=method, seed=0).rank == (2, 11, 7)


def test_rel_error_says_why_it_was_not_met(method, rng, monkeypatch):
    single = low_rank(rng, (9, 8, 7), 3, 0.1).astype(np.float32)
    with pytest.warns(ts.AccuracyWarning, match="rounding error of float32"):
        assert not ts.tucker(single, rel_error=1e-10, method=method, seed=0).report.converged

    monkeypatch.setattr("tensketch._decompose.growth._SMALL_MODEL", 0)
    x = random_sparse(rng, (200, 200, 200), 3000)
    with pytest.warns(ts.AccuracyWarning, match="larger than the data itself"):
        model = ts.tucker(x, rel_error=0.1, method=method, seed=0)
    assert model.report.error == pytest.approx(true_error(x.to_dense(), model))


def test_the_error_floor_on_large_sparse_data(method):
    # Two disjoint blocks of rank one, whose non-empty slices span too many cells to visit.
    side = 6000
    line, one, two = np.arange(side), np.zeros(side, int), np.ones(side, int)
    x = ts.SparseTensor(np.hstack([[line + 2, one, one], [one, line + 2, two]]), np.ones(2 * side))
    assert ts.tucker(x, (2, 2, 2), method=method, seed=0).report.error == pytest.approx(3e-8, rel=1)
    with pytest.warns(ts.AccuracyWarning, match="cannot be measured"):
        ts.tucker(x, rel_error=1e-10, method=method, seed=0)


def test_a_few_outliers_do_not_hide_the_structure_of_the_light_entries(method, rng):
    block = np.indices((85, 85, 85)).reshape(3, -1)
    spikes = np.tile(np.arange(100, 200), (3, 1))
    values = np.concatenate([rng.uniform(0.9, 1.1, 85**3), np.full(100, 400.0)])
    x = ts.SparseTensor(np.hstack([block, spikes]), values)
    assert SparseSource(x).heavy_part() is not None
    explained = ts.tucker(x, 3, method=method, seed=0).norm() ** 2
    assert explained > 0.999 * (85**3 + 2 * 400**2)


def test_skewed_counts_reach_the_energy_of_long_runs(method, rng):
    coords = np.minimum(rng.zipf(1.25, (3, 2_500_000)), 3000) - 1
    counts = ts.SparseTensor(coords, np.ones(coords.shape[1]))
    x = ts.SparseTensor(counts.coords, np.log1p(counts.values))
    assert SparseSource(x).heavy_part() is not None
    model = ts.tucker(x, 4, method=method, seed=0, max_sweeps=4)
    longer = ts.tucker(x, init=model, tol=0, max_sweeps=8)
    assert model.norm() ** 2 > 0.99 * longer.norm() ** 2


def phrases_among_common_words(rng):
    """Order 5: noise on the first slices, which have most energy, and 3 heavy rank-one patterns."""
    noise = np.minimum(rng.zipf(1.2, (5, 40_000)), 60) - 1
    noise = np.unique(noise[:, (noise < 59).sum(axis=0) > 3], axis=1)
    patterns = []
    for number in range(12):  # fibres, of which the last three are the longest
        fibre = np.full((5, 50 if number > 8 else 30), 100 + number)
        fibre[number % 5] = 200 + 50 * number + np.arange(fibre.shape[1])
        patterns.append(fibre)
    values = [np.full(noise.shape[1], 0.3), *(np.full(p.shape[1], 3.0) for p in patterns)]
    return ts.SparseTensor(np.hstack([noise, *patterns]), np.concatenate(values)), 3 * 50 * 3.0**2


@pytest.mark.parametrize("has_heavy_part", [False, True])
def test_at_high_order_every_seed_finds_the_best_patterns(has_heavy_part, rng, monkeypatch):
    x, best = phrases_among_common_words(rng)
    if has_heavy_part:
        monkeypatch.setattr("tensketch._sources.memory.tuning.Heavy.least_entries", 100)
        monkeypatch.setattr("tensketch._sources.memory.tuning.Heavy.least_score", 0.9)
        assert SparseSource(x).heavy_part() is not None
    for seed in range(3):
        assert ts.tucker(x, 3, seed=seed).norm() ** 2 > 0.97 * best


def test_the_tree_puts_a_long_mode_of_short_slices_low(rng):
    x = random_sparse(rng, (20_000, 12, 11, 10), 60_000)
    assert plan_levels(x._coo, (8, 8, 8, 8))[-1] == 0
    assert plan_levels(x._coo, (None, 8, 8, 8))[0] == 0


@given(data=st.data(), shape=st.lists(st.integers(1, 6), min_size=2, max_size=5))
@pytest.mark.filterwarnings("ignore:rank clipped")
def test_any_small_tensor_gets_its_true_error(data, shape, method):
    rng = np.random.default_rng(data.draw(st.integers(0, 1000)))
    x = random_sparse(rng, shape, data.draw(st.integers(1, 40)))
    modes = data.draw(st.lists(st.integers(0, len(shape) - 1), min_size=1, unique=True))
    ranks = [data.draw(st.integers(1, 5)) for _ in modes]
    given = x.to_dense() if data.draw(st.booleans()) else x
    model = ts.tucker(given, ranks, modes=modes, method=method, seed=0, max_sweeps=10)
    assert_well_formed(model)
    assert model.report.error == pytest.approx(true_error(x.to_dense(), model), abs=1e-10)
    assert model.report.error < 1


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({}, ValueError, "give a rank"),
        ({"rank": 2, "rel_error": 0.1}, ValueError, "not both"),
        ({"rank": 0}, ValueError, "rank must be at least 1, not 0"),
        ({"rank": 2.5}, TypeError, "rank must be an integer, not 2.5"),
        ({"rank": (2, 2)}, ValueError, "rank has 2 entries, but 3 modes"),
        ({"rank": (2, 2, 2), "modes": [0]}, ValueError, "mode 1 is not compressed"),
        ({"rel_error": 0}, ValueError, "above 0 and below 1"),
        ({"rel_error": float("nan")}, ValueError, "finite"),
        ({"rank": 2, "modes": [3]}, ValueError, "mode 3 does not exist"),
        ({"rank": 2, "modes": [0, -3]}, ValueError, "more than once"),
        ({"rank": 2, "modes": []}, ValueError, "empty"),
        ({"rank": 2, "method": "hoi"}, ValueError, "one of 'auto', 'hooi'"),
        ({"rank": 2, "init": "svd"}, TypeError, "init must be a Tucker model"),
        ({"init": ts.Tucker([[1]], [[[1]], [[1]]])}, ValueError, r"init has shape \(1, 1\)"),
        ({"rank": 2, "tol": -1}, ValueError, "tol"),
        ({"rank": 2, "max_sweeps": -1}, ValueError, "max_sweeps"),
        ({"rank": 2, "threads": 0}, ValueError, "threads"),
        ({"rank": 2, "seed": -1}, ValueError, "seed"),
        ({"rank": 2, "seed": "a"}, TypeError, "seed"),
        ({"rank": 2, "progress": "yes"}, TypeError, "progress"),
    ],
)
def test_bad_arguments_are_named(options, error, message, method):
    with pytest.raises(error, match=message):
        ts.tucker(np.ones((3, 4, 5)), **{"method": method, **options})


@pytest.mark.parametrize("fit", [ts.tucker, ts.cp, ts.tt])
def test_tiny_errors_on_large_sparse_data_survive_long_sums(fit):
    side = 50_000
    line, one, two = 2 * np.arange(side) + 2, np.zeros(side, int), np.ones(side, int)
    coords = np.hstack([[line, one, one], [one + 1, line, two], [[1], [0], [2]]])
    model = fit(
        ts.SparseTensor(coords, np.r_[np.ones(2 * side), 0], (2 * side + 1,) * 2 + (3,)), 2, seed=0
    )
    stray = 2e-7 * np.sqrt(2 * side)
    x = ts.SparseTensor(coords, np.r_[np.ones(2 * side), stray], model.shape)
    assert model.error(x) == pytest.approx(2e-7, rel=0.05)
