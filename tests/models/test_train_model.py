import pickle
import tracemalloc

import numpy as np
import pytest

import tensketch as ts
from plain import assert_close, random_train, sparse_from, train_dense
from tensketch._models.tree import train_rounding

SHAPE = (6, 5, 7, 4)


def decaying(rng, shape, rank, ratio):
    """Each bond's singular values fall by about `ratio`."""
    cores = random_train(rng, shape, rank).cores
    return ts.TensorTrain([core * ratio ** np.arange(core.shape[2]) for core in cores])


def test_arithmetic(rng):
    a, b = random_train(rng, SHAPE, 3), random_train(rng, SHAPE, (2, 4, 1))
    x, y = train_dense(a.cores), train_dense(b.cores)
    for found, expected in [
        (a + b, x + y),
        (a - b / 4, x - y / 4),
        (np.float64(2.5) * -a, -2.5 * x),
        (sum([a, b, a]), 2 * x + y),
        ((a + b) * b, (x + y) * y),
    ]:
        assert_close(train_dense(found.cores), expected)
        assert found.rank == tuple(core.shape[2] for core in found.cores[:-1])
        assert found.norm() == pytest.approx(np.linalg.norm(expected))
        assert found.inner(a) == pytest.approx(np.vdot(expected, x))
    assert a.error(b) == pytest.approx(np.linalg.norm(x - y) / np.linalg.norm(y))
    assert (a + 1e-12 * b).error(a) == pytest.approx(1e-12 * b.norm() / a.norm(), rel=1e-2)
    with pytest.raises(ValueError, match="different shapes"):
        a + random_train(rng, (6, 5), 2)


def test_a_train_is_a_model(dtype, rng, tmp_path):
    model = ts.TensorTrain([core.astype(dtype) for core in random_train(rng, SHAPE, 3).cores])
    dense = train_dense(model.cores)
    assert repr(model) == "TensorTrain(shape=(6, 5, 7, 4), rank=(3, 3, 3))"
    for key in [..., (1, slice(2, 4)), ([0, 5], [1, 1], [6, 2], [3, 0])]:
        assert model[key].dtype == dtype
        assert_close(model[key], dense[key], dtype)
    (model + model).save(tmp_path / "m.npz")
    for copy in (ts.load(tmp_path / "m.npz"), pickle.loads(pickle.dumps(model + model))):
        np.testing.assert_equal(copy.cores, (model + model).cores)
    assert model.round(2).dtype == dtype


def test_long_trains_stay_in_range():
    model = ts.TensorTrain([np.full((1, 4, 1), size) for size in [1e20] * 60 + [1e-20] * 60])
    assert model.norm() == pytest.approx(2.0**120)
    assert model.inner(model) == pytest.approx(4.0**120)
    for method in ("deterministic", "randomized"):
        assert (model + model).round(1, method=method).norm() == pytest.approx(2.0**121)


@pytest.mark.parametrize("method", train_rounding.METHODS)
def test_rounding_removes_spare_rank(method, rng):
    a = random_train(rng, SHAPE, 3)
    for rounded in (
        (a + a + a).round(3, method=method),
        (a + a + a).round(rel_error=1e-10, method=method),
    ):
        assert rounded.rank == (3, 3, 3)
        assert_close(train_dense(rounded.cores), 3 * train_dense(a.cores))
    assert (a - a).round(2, method=method).norm() < 1e-13 * a.norm()


@pytest.mark.parametrize("target", [1e-1, 1e-4, 1e-8])
@pytest.mark.parametrize("method", train_rounding.METHODS)
def test_rounding_to_an_error(method, target, rng):
    model = decaying(rng, (12,) * 6, 50, 0.55)
    rounded = model.round(rel_error=target, method=method)
    assert target / 10 < rounded.error(model) <= target


def test_randomized_rounding_is_nearly_as_good(rng):
    model = decaying(rng, (20,) * 8, 60, 0.8)
    best = model.round(10, method="deterministic").error(model)
    errors = [model.round(10, method="randomized", seed=seed).error(model) for seed in range(3)]
    assert best * 0.95 < min(errors) <= max(errors) < 1.2 * best


def test_the_method_is_chosen_by_cost(rng, monkeypatch):
    calls, randomized = [], train_rounding._randomized
    monkeypatch.setattr(
        train_rounding, "_randomized", lambda *given: calls.append(1) or randomized(*given)
    )
    model = random_train(rng, (50,) * 4, 50)
    model.round(40)
    assert not calls
    model.round(4)
    assert calls


def test_a_sum_is_rounded_without_its_cores(rng):
    parts = [random_train(rng, (30,) * 5, 2) for _ in range(2)]
    total = sum(parts[number % 2] * (number + 1) for number in range(300))
    tracemalloc.start()
    rounded = total.round(4)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 30 * 600**2 / 2
    assert rounded.error(150**2 * parts[0] + 150 * 151 * parts[1]) < 1e-12


def test_error_by_rank_is_that_of_rounding(rng):
    x = rng.standard_normal((4,) * 5)
    train = ts.TensorTrain(ts.tt(x, [4, 16, 16, 4], seed=0).cores)
    for rank, error in train.error_by_rank().items():
        rounded = train.round([min(rank, 4), rank, rank, min(rank, 4)], method="deterministic")
        assert rounded.error(train.to_dense()) == pytest.approx(error, abs=1e-7)


def test_rounding_a_fitted_train_estimates_its_error():
    x = ts.datasets.flights()
    rounded = ts.tt(x, 12, seed=0).round(5)
    assert rounded.report.error_is_estimate
    assert rounded.report.error == pytest.approx(rounded.error(x), rel=0.01)


@pytest.mark.parametrize(("shape", "size"), [(SHAPE, 37), ((3, 301, 2, 90), 64), ((3, 4), 50)])
@pytest.mark.parametrize("quick_product", [0, 2**29], ids=["by FFT", "directly"])
def test_the_embedding_equals_its_matrix(shape, size, quick_product, rng, monkeypatch):
    monkeypatch.setattr("tensketch._numerics.tuning.ChainSketch.quick_product", quick_product)
    model, embedding = random_train(rng, shape, 2), ts.TrainEmbedding(shape, size, seed=1)
    dense = train_dense(model.cores)
    expected = embedding.to_matrix() @ dense.ravel()
    for x in (model, dense, np.asfortranarray(dense), sparse_from(dense)):
        assert_close(embedding @ x, expected)


def test_the_embedding_keeps_a_subspace_of_a_long_train(rng):
    """At 11 order / size of variance, a distortion of 0.35 is over four deviations."""
    cores = [
        np.linalg.qr(rng.standard_normal((4 * left, 3)))[0].reshape(left, 4, 3)
        for left in [1] + [3] * 39
    ]
    for seed in range(3):
        sketch = ts.TrainEmbedding((4,) * 40, 2**16, seed=seed).apply_to_cores(cores)
        assert np.abs(np.linalg.eigvalsh(sketch.T @ sketch) - 1).max() < 0.35


@pytest.mark.parametrize(
    ("cores", "message"),
    [
        ([np.ones((1, 3, 1))], "two or more cores"),
        ([np.ones((1, 3, 2)), np.ones((2, 3))], r"core 1 has shape \(2, 3\)"),
        ([np.ones((1, 3, 2)), np.ones((3, 3, 1))], "size 2 in one and 3 in the other"),
        ([np.ones((2, 3, 2))] * 2, "two ends must have size 1"),
        ([np.ones((1, 3, 1)), np.full((1, 3, 1), np.nan)], "NaN"),
    ],
)
def test_malformed_cores(cores, message):
    with pytest.raises(ValueError, match=message):
        ts.TensorTrain(cores)


def unit_train(rng, shape, rank):
    train = random_train(rng, shape, rank)
    return train / train.norm()


@pytest.mark.parametrize("method", ["auto", "randomized"])
@pytest.mark.parametrize("tail", [0, 5e-4, 9e-4, 2e-3])
def test_many_small_terms_do_not_hide_from_rel_error(tail, method, rng):
    shape = (4,) * 12
    small = (unit_train(rng, shape, 6) * (tail / 4) for _ in range(16))
    total = sum(small, unit_train(rng, shape, 3))
    rounded = total.round(rel_error=1e-3, method=method)
    assert rounded.error(total) <= 1e-3
    assert max(rounded.rank) == 3 or tail > 5e-4


@pytest.mark.parametrize("target", [1e-2, 1e-6])
def test_rel_error_holds_when_the_terms_cancel(target, rng):
    shape = (6,) * 6
    large, rest = unit_train(rng, shape, 20), decaying_sum(rng, shape)
    total = large * 1e7 + rest - large * 1e7
    assert total.round(rel_error=target, method="randomized").error(rest) < target + 1e-8


def decaying_sum(rng, shape):
    return sum(unit_train(rng, shape, 1) * 0.5**number for number in range(30))


def test_a_long_sum_meets_a_tiny_error_without_its_cores(rng, monkeypatch):
    parts = [random_train(rng, (10,) * 5, 2) for _ in range(2)]
    monkeypatch.setattr(train_rounding, "summed", None)
    rounded = sum(parts * 100).round(rel_error=1e-12)
    assert rounded.rank == (4,) * 4
    assert rounded.error(100 * parts[0] + 100 * parts[1]) < 1e-12


@pytest.mark.parametrize("method", ["auto", "deterministic", "randomized"])
def test_a_rank_caps_rel_error(method, rng):
    total = decaying_sum(rng, (6,) * 6)
    free = total.round(rel_error=0.01, method=method)
    assert total.round(20, rel_error=0.01, method=method).rank == free.rank
    with pytest.warns(ts.AccuracyWarning, match="rel_error=0.01 was not reached"):
        capped = total.round(3, rel_error=0.01, method=method)
    assert capped.rank == (3,) * 5
    assert capped.error(total) < 1.1 * total.round(3, method="deterministic").error(total)


@pytest.mark.parametrize("modes", [None, 0, -1, [1, 2], [0, 1], [3, 0], [0, 1, 3]])
def test_sums_over_modes(modes, rng):
    total = random_train(rng, (3, 4, 5, 6), 3) - random_train(rng, (3, 4, 5, 6), 2)
    found = total.sum(modes)
    expected = total.to_dense().sum(tuple(modes) if isinstance(modes, list) else modes)
    np.testing.assert_allclose(found.to_dense() if expected.ndim > 1 else found, expected)


def test_a_sum_over_modes_keeps_labels_and_range(rng):
    x = sparse_from(rng.random((2, 3, 4)))
    named = ts.SparseTensor(x.coords, x.values, mode_names=("a", "b", "c"))
    assert ts.tt(named, 2, seed=0).sum("b").mode_names == ("a", "c")
    long = ts.TensorTrain([np.ones((1, 10, 1))] * 400 + [np.full((1, 10, 1), 0.01)] * 400)
    assert long.sum() == pytest.approx(1)
    with pytest.raises(ValueError, match="mode 800 does not exist"):
        long.sum(800)


def test_numbers_are_added(dtype, rng):
    train = ts.TensorTrain([core.astype(dtype) for core in random_train(rng, (3, 4, 5), 2).cores])
    dense = train.to_dense()
    for found, expected in (
        (train + 2, dense + 2),
        (1.5 - train, 1.5 - dense),
        (train - 1, dense - 1),
    ):
        assert (found.rank, found.dtype) == ((3, 3), dtype)
        np.testing.assert_allclose(found.to_dense(), expected, atol=1e-5)
    assert (np.float64(0) + train).rank == train.rank
    with pytest.raises(ValueError, match="finite"):
        train + np.nan


def test_a_sum_follows_a_change_to_its_cores(rng):
    a = random_train(rng, SHAPE, 3)
    total = a + 2 * a
    total.cores[1][:, 0] = 0
    x = train_dense(total.cores)
    for found in total, total.round(6), total + 0 * a, pickle.loads(pickle.dumps(total)):
        assert_close(found.to_dense(), x)
    assert (total.sum(), total.inner(total)) == pytest.approx((x.sum(), np.sum(x * x)))


@pytest.mark.parametrize("is_held_first", [False, True])
@pytest.mark.parametrize(
    "derived",
    [
        lambda a: 2 * a,
        lambda a: a + 0,
        lambda a: a - a / 3,
        lambda a: a * a,
        lambda a: a.sum(3),
        lambda a: a.round(9),
        lambda a: a.round(9, method="randomized"),
        lambda a: a.round(rel_error=1e-9),
    ],
)
def test_a_change_to_one_train_leaves_the_others(rng, derived, is_held_first):
    a = random_train(rng, SHAPE, 3)
    held = a.cores if is_held_first else None
    x, expected = a.to_dense(), derived(a).to_dense()
    changed, kept = derived(a), derived(a)
    for core in changed.cores:
        core[:] = 0
    assert_close(a.to_dense(), x)
    for core in held or a.cores:
        core[:] = 0
    assert changed.norm() == a.norm() == 0
    assert_close(kept.to_dense(), expected)
