"""Problems with a known answer, which the default train and tree solve from nearly any seed."""

import numpy as np
import pytest

import tensketch as ts
from plain import random_train, sparse_from, train_dense, tree_dense, with_noise
from tensketch._strategies.tree import auto


def lone_entries(rng):
    coords = [rng.choice(1000, 8, replace=False) for _ in range(5)]
    return ts.SparseTensor(coords, 1 + rng.random(8), (1000,) * 5), 8, 0.0


def spikes_among_ones(rng):
    coords = np.hstack([rng.integers(60, size=(4, 2000)), np.tile(60 + np.arange(5), (4, 1))])
    x = ts.SparseTensor(coords, np.append(np.ones(2000), np.full(5, 1000.0)))
    return x, 5, np.sqrt(1 - 5e6 / x.norm() ** 2)


def blocks(rng):
    dense = np.zeros((18,) * 4)
    for n in range(6):
        dense[(slice(3 * n, 3 * n + 3),) * 4] = np.einsum("a,b,c,d", *1 + rng.random((4, 3))) / 3**n
    return sparse_from(dense), 6, 0.0


def dense_spikes(rng):
    signal = np.ones((12,) * 4)
    signal[tuple(rng.permutation(12)[:3] for _ in range(4))] = 100
    dense = with_noise(rng, signal, 0.01)
    return dense, 4, np.linalg.norm(dense - signal) / np.linalg.norm(dense)


def noisy_terms(rng):
    signal = np.einsum(
        "ar,br,cr,dr", *rng.standard_normal((4, 14, 3)) * (rng.random((4, 14, 3)) < 0.5)
    )
    dense = signal * (1 + 0.1 * rng.standard_normal(signal.shape))
    return sparse_from(dense), 3, np.linalg.norm(dense - signal) / np.linalg.norm(dense)


@pytest.mark.parametrize("structure", ["train", "balanced"])
@pytest.mark.parametrize(
    "plant", [lone_entries, spikes_among_ones, blocks, dense_spikes, noisy_terms]
)
def test_the_default_finds_what_was_planted(plant, structure, rng):
    x, rank, planted = plant(rng)
    errors = [ts.tree(x, structure, rank, seed=seed).report.error for seed in range(20)]
    assert sorted(errors)[18] <= 1.002 * planted + 1e-7


@pytest.mark.parametrize("structure", ["train", "balanced"])
def test_the_history_has_the_error_of_each_sweep(structure, rng):
    dense = rng.standard_normal((9, 8, 7, 9)) * (rng.random((9, 8, 7, 9)) < 0.1)
    models = [
        ts.tree(sparse_from(dense), structure, 3, max_sweeps=count, tol=0, seed=0)
        for count in (1, 2, 3, 4)
    ]
    errors = [np.linalg.norm(dense - tree_dense(model)) / np.linalg.norm(dense) for model in models]
    assert errors[0] > errors[-1] + 1e-5
    assert models[-1].report.history == pytest.approx(errors, abs=1e-6)


@pytest.mark.parametrize("kind", ["tt", "svd", "tree", "tucker", "round"])
def test_short_modes_leave_their_share_of_the_error_to_the_others(kind, rng):
    left, right = (np.linalg.qr(rng.standard_normal((n, 60)))[0] for n in (2 * 3 * 70, 80))
    values = np.arange(1, 61) ** -1.5
    dense = (left * values @ right.T).reshape(2, 3, 70, 80)
    least = np.count_nonzero(np.cumsum(values[::-1] ** 2) > 0.02**2 * np.sum(values**2))
    model = {
        "tt": lambda **goal: ts.tt(dense, **goal),
        "svd": lambda **goal: ts.tt(dense, method="svd", **goal),
        "tree": lambda **goal: ts.tree(dense, {2: (3, (0, 1))}, **goal),
        "tucker": lambda **goal: ts.tucker(dense, **goal),
        "round": lambda **goal: ts.tt(dense, (2, 6, 60)).round(**goal),
    }[kind](rel_error=0.02, seed=0)
    assert np.linalg.norm(dense - model.to_dense()) <= 0.02 * np.linalg.norm(dense)
    assert model.rank[0 if kind == "tree" else -1] <= 1.1 * least


def test_data_close_to_the_rank_needs_no_wide_sweeps(rng, monkeypatch):
    x = sparse_from(with_noise(rng, train_dense(random_train(rng, (20,) * 4, 3).cores), 0.1))
    monkeypatch.setattr(auto.TREE, "nearly_all", 2.0)
    expected = ts.tt(x, 3, seed=0).report.error
    monkeypatch.undo()
    monkeypatch.setattr(auto, "swept", None)
    assert ts.tt(x, 3, seed=0).report.error < 1.002 * expected


@pytest.fixture(scope="module")
def skewed():
    """Three heavy blocks, a wide and faint one that outweighs the third, and scattered ones."""
    rng, coords, values, start = np.random.default_rng(0), [], [], 0
    for side, size in (7, 40.0), (7, 30.0), (7, 1.0), (14, 1.0):
        coords.append(start + np.indices((side,) * 4).reshape(4, -1))
        values.append(np.full(side**4, size))
        start += side
    coords.append(start + rng.integers(300, size=(4, 3000)))
    values.append(np.full(3000, 0.5))
    clean = np.concatenate(values)
    noisy = clean * rng.normal(1, 0.01, len(clean))
    fitted = np.concatenate([part * (n in (0, 1, 3)) for n, part in enumerate(values)])
    planted = np.linalg.norm(noisy - fitted) / np.linalg.norm(noisy)
    return ts.SparseTensor(np.hstack(coords), noisy), planted


@pytest.mark.parametrize("signs", [(1,), (1, -1)])
def test_a_start_on_the_heavy_entries_finds_a_faint_block(signs, skewed, monkeypatch):
    x, planted = skewed
    flips = np.random.default_rng(1).choice(signs, (4, max(x.shape)))
    x = ts.SparseTensor(x.coords, x.values * np.take_along_axis(flips, x.coords, 1).prod(axis=0))
    monkeypatch.setattr("tensketch._sources.memory.tuning.Heavy.least_entries", 1000)
    monkeypatch.setattr("tensketch._sources.memory.tuning.Heavy.fraction", 0.09)
    models = [ts.tt(x, 3, seed=seed) for seed in range(20)]
    assert not any(step.name == "sketch" for model in models for step in model.report.steps)
    assert sorted(model.report.error for model in models)[18] < 1.002 * planted
    squared = x.norm() ** 2 - 2 * models[0].at(x.coords) @ x.values + models[0].norm() ** 2
    assert models[0].report.error == pytest.approx(np.sqrt(squared) / x.norm(), rel=1e-8)


@pytest.mark.parametrize("order", [4, 9])
def test_a_start_without_sweeps_knows_its_error(order, rng):
    dense = rng.standard_normal((3,) * order) * (rng.random((3,) * order) < 0.1)
    model = ts.tt(sparse_from(dense), 2, max_sweeps=0, seed=0)
    true = np.linalg.norm(dense - train_dense(model.cores)) / np.linalg.norm(dense)
    assert model.report.error == pytest.approx(true, rel=1e-10)
