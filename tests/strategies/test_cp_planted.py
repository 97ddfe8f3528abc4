"""Problems with a known answer, which the default CP must solve from 19 seeds of 20."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest

import planted_cp as planted
import tensketch as ts
from plain import cp_dense, sparse_from
from tensketch._sources.adapt import as_source
from tensketch._strategies.cp import sweeps

PROBLEMS = {
    "spikes": planted.spikes,
    "spikes on a plateau": partial(planted.dense_spikes, shape=(9, 8, 7, 6), rank=5),
    "high order": partial(planted.scattered, order=20),
    "blocks": partial(planted.blocks, rank=6, width=3),
    "fading blocks": partial(planted.blocks, order=4, rank=5, width=2, decay=0.6),
    "sparse terms": partial(planted.sparse_terms, width=4),
    "fading terms": partial(planted.generic, shape=(12, 13, 14), rank=4, decay=0.4),
    "coherent": partial(planted.coherent, shape=(15, 16, 17), rank=4),
    "collinear": partial(planted.collinear, shape=(10, 11, 12), rank=3, noise=0.001),
}


def misses(name, nonnegative=False):
    found = []
    for seed in range(20):
        x, rank, goal = PROBLEMS[name](np.random.default_rng(seed), nonnegative)
        if (error := ts.cp(x, rank, nonnegative=nonnegative, seed=seed).error(x)) > goal:
            found.append((seed, error))
    return found


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_default_solves_it(name, nonnegative):
    assert len(misses(name, nonnegative)) <= 1


@pytest.mark.parametrize("name", ["blocks", "fading blocks", "sparse terms", "coherent"])
def test_so_does_the_path_of_large_tensors(name, monkeypatch):
    monkeypatch.setattr(sweeps, "SMALL_WORK", 0)
    assert len(misses(name)) <= 1


@pytest.mark.parametrize("nonnegative", [False, True, [0, 2]])
@pytest.mark.parametrize("order", [3, 5, 9, 40])
def test_no_fit_is_worse_than_the_largest_entries(order, nonnegative, rng):
    for side, rank, power in [(6, 1, 1), (50, 4, 1), (50, 7, 9), (2000, 20, 3)]:
        values = rng.normal(size=300) ** power
        x = ts.SparseTensor(rng.integers(0, side, (order, 300)), values, (side,) * order)
        allowed = np.maximum(x.values, 0) if nonnegative is True else x.values
        floor = np.sort(allowed**2)[-rank:].sum() / x.norm() ** 2
        model = ts.cp(x, rank, nonnegative=nonnegative, seed=0)
        assert 1 - model.report.error**2 >= floor * (1 - 1e-6)


def test_dead_and_twin_terms_of_a_given_model_are_seeded_again(rng):
    factors = [np.kron(np.eye(4), 1 + rng.random((side, 1))) for side in (2, 2, 300)]
    x = sparse_from(cp_dense(np.ones(4), factors))
    start = ts.CP([1, 1, 1, 0], [f[:, [0, 0, 1, 1]] for f in factors])
    assert ts.cp(x, init=start, method="als", seed=0).report.error > 0.3
    assert ts.cp(x, init=start, seed=0).report.error < 1e-6


@pytest.mark.parametrize("positive", [False, True])
def test_the_largest_entries_are_found(positive, form, dtype, rng):
    dense = np.asfortranarray(rng.integers(-9, 5, (61, 7, 301)) * rng.random((61, 7, 301)), dtype)
    source = as_source(form(dense))
    ids, values = source.largest(13, positive)
    np.testing.assert_array_equal(values, dense[tuple(ids)] * source.scale)
    expected = np.sort(dense if positive else np.abs(dense), axis=None)[:-14:-1]
    np.testing.assert_array_equal(np.abs(values), expected * source.scale)


def test_small_fits_side_by_side_are_the_same_at_any_thread_count(rng):
    x = rng.random((9, 10, 11))
    alone = [ts.cp(x, 3, seed=seed, threads=1) for seed in range(6)]
    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(lambda seed: ts.cp(x, 3, seed=seed, threads=3), range(6)))
    np.testing.assert_equal(list(map(tuple, together)), list(map(tuple, alone)))
