"""`ts.ttm`, the HOSVDs, and what is particular to dense arrays."""

import functools
import tracemalloc

import numpy as np
import pytest
import scipy.sparse

import tensketch as ts
from plain import (
    assert_close,
    assert_well_formed,
    decaying,
    hooi_error,
    low_rank,
    random_sparse,
    rebuild,
    true_error,
    ttm,
    unfold,
)
from tensketch import _core
from tensketch._decompose.fit_tree import TRAIN
from tensketch._sources.memory import dense as dense_source
from tensketch._strategies.cp.auto import METHODS
from tensketch._strategies.tucker import hosvd
from tensketch._strategies.tucker.auto import TUCKER


@pytest.mark.parametrize("mode", [0, 1, 2, -1])
@pytest.mark.parametrize("order", ["C", "F"])
def test_ttm(mode, order, dtype, threads, rng):
    x = np.asarray(rng.standard_normal((31, 47, 5, 23)), dtype, order)
    matrix = rng.standard_normal((7, x.shape[mode])).astype(dtype)
    found = ts.ttm(x, matrix, mode, threads=threads)
    assert found.dtype == dtype
    assert found.flags[order + "_CONTIGUOUS"]
    assert_close(found, ttm(x.astype(float), matrix, mode), dtype)


def test_ttm_of_other_input(rng):
    counts, matrix = rng.integers(256, size=(20, 30), dtype=np.uint8), rng.standard_normal((4, 30))
    assert_close(ts.ttm(counts, matrix, 1), counts @ matrix.T)
    assert_close(ts.ttm(counts[0], matrix, 0), matrix @ counts[0])
    assert_close(ts.ttm(scipy.sparse.csr_array(counts), matrix, 1), counts @ matrix.T)
    assert ts.ttm(counts[:0], matrix, 1).shape == (0, 4)
    assert ts.ttm(counts.astype(np.float32), matrix, 1).dtype == np.float64

    x = random_sparse(rng, (200, 30, 100), 50)
    found = ts.ttm(x, matrix, 1)
    assert isinstance(found, ts.SparseTensor)
    assert_close(found.to_dense(), ttm(x.to_dense(), matrix, 1))


def test_ttm_names_what_is_wrong():
    x = np.ones((3, 4))
    with pytest.raises(ValueError, match=r"must be shaped \(new, 4\), not \(4, 2\)"):
        ts.ttm(x, np.ones((4, 2)), 1)
    with pytest.raises(ValueError, match="mode 2 does not exist"):
        ts.ttm(x, np.ones((2, 4)), 2)
    x[1, 2] = np.inf
    with pytest.raises(ValueError, match=r"infinity at \(1, 2\)"):
        ts.ttm(x, np.zeros((2, 4)), 1)


def leading_vectors(tensor, mode, rank):
    return np.linalg.svd(unfold(tensor, mode), full_matrices=False)[0][:, :rank]


def test_hosvd_matches_the_textbook(form, rng):
    dense = decaying(rng, (30, 25, 20), 0.7) + 1e-3 * rng.standard_normal((30, 25, 20))
    model = ts.tucker(form(dense), (4, 6, 5), method="hosvd", seed=0, tol=1e-14)
    for mode, factor in enumerate(model.factors):
        expected = leading_vectors(dense, mode, factor.shape[1])
        np.testing.assert_allclose(factor @ factor.T, expected @ expected.T, atol=1e-6)
    assert model.report.error == pytest.approx(true_error(dense, model))


def test_sthosvd_matches_the_textbook(form, rng):
    dense = core = low_rank(rng, (30, 25, 20), 8, 0.1)
    for mode, rank in enumerate((3, 4, 5)):
        core = ttm(core, leading_vectors(core, mode, rank).T, mode)
    model = ts.tucker(form(dense), (3, 4, 5), method="sthosvd", seed=0, tol=1e-14)
    assert model.norm() == pytest.approx(np.linalg.norm(core), rel=1e-10)


def test_hosvd_of_sparse_data_forms_nothing_of_the_sides_product(rng):
    x = random_sparse(rng, (50_000,) * 4, 30_000)
    model = ts.tucker(x, 2, method="hosvd", seed=0)
    energies = np.bincount(x.coords[0], x.values**2)
    assert (
        energies @ (model.factors[0][: len(energies)] ** 2).sum(axis=1)
        > 0.99 * np.sort(energies)[-2:].sum()
    )
    with pytest.raises(MemoryError, match="use method='auto'"):
        ts.tucker(x, 2, method="sthosvd", seed=0, tol=0.1)


@pytest.mark.parametrize("method", ["auto", "hooi", "hosvd", "sthosvd"])
@pytest.mark.parametrize("rel_error", [0.3, 1e-4, 1e-8, 1e-12])
@pytest.mark.parametrize("shape", [(60, 55, 50), (3500, 45, 3)])
def test_rel_error_is_a_guarantee(shape, rel_error, method, rng):
    terms = np.einsum(
        "r,ir,jr,kr->ijk",
        0.4 ** np.arange(40),
        *(rng.standard_normal((n, 40)) for n in shape),
        optimize=True,
    )
    model = ts.tucker(terms, rel_error=rel_error, method=method, seed=0)
    assert_well_formed(model)
    assert true_error(terms, model) <= rel_error
    assert model.report.error == pytest.approx(true_error(terms, model), rel=1e-2)
    assert max(model.rank) <= np.log(rel_error) / np.log(0.4) + 2


@pytest.mark.parametrize("method", ["auto", "hosvd", "sthosvd"])
def test_a_fixed_rank_resolves_what_gram_matrices_cannot(method, rng):
    dense = decaying(rng, (40, 41, 42), 0.2)
    assert true_error(dense, ts.tucker(dense, 17, method=method, seed=0)) < 1.5 * 0.2**17


@pytest.mark.parametrize("method", ["auto", "sthosvd"])
def test_rel_error_on_noise_and_in_float32(method, rng):
    noise = rng.standard_normal((12, 13, 14))
    assert true_error(noise, ts.tucker(noise, rel_error=1e-12, method=method)) < 1e-12
    single = decaying(rng, (30, 31, 32), 0.4).astype(np.float32)
    assert true_error(single, ts.tucker(single, rel_error=1e-6, method=method)) <= 1e-6


def test_auto_picks_a_gram_or_a_randomized_step_by_cost(rng, monkeypatch):
    steps = {}
    for owner, name in ((dense_source.DenseSource, "gram"), (hosvd, "by_random_rounds")):

        def spy(source, factors, mode, *rest, name=name, original=getattr(owner, name)):  # noqa: B008
            steps.setdefault(mode, name)
            return original(source, factors, mode, *rest)

        monkeypatch.setattr(owner, name, spy)
    dense = low_rank(rng, (20, 300, 280), 3, 0.1)
    model = ts.tucker(dense, 3, seed=0)
    assert steps == {0: "gram", 1: "by_random_rounds", 2: "by_random_rounds"}
    assert model.report.error < 1.0001 * hooi_error(dense, 3, sweeps=1)


def test_a_start_from_summed_fibres_misses_no_lone_one(rng, monkeypatch):
    merges, original = [], dense_source.sketched_gram
    monkeypatch.setattr(
        dense_source, "sketched_gram", lambda *given: merges.append(given[2]) or original(*given)
    )
    monkeypatch.setattr(hosvd.HOSVD, "sums_per_column", 200)  # as if larger
    dense = low_rank(rng, (140, 141, 142), 24, 0.3)
    dense[17, 33] += 0.02 * np.linalg.norm(dense) * rng.standard_normal(142)
    errors = [ts.tucker(scale * dense, 25, seed=0).report.error for scale in (1, 3, 1e-150)]
    assert merges == [4] * 3
    assert max(errors) < 1.001 * hooi_error(dense, 25, sweeps=3)


def test_a_sweep_shares_partial_products(rng, monkeypatch):
    dense, passes, chain = low_rank(rng, (30, 31, 32, 33), 3, 1.0), [], dense_source.dense_chain
    start = ts.tucker(dense, 3, seed=0)
    monkeypatch.setattr(
        dense_source, "dense_chain", lambda *given: passes.append(1) or chain(*given)
    )
    sweeps = ts.tucker(dense, init=start, max_sweeps=6, tol=0).report.sweeps
    assert 0 < len(passes) <= 1.5 * sweeps + 1


@pytest.mark.parametrize("method", ["auto", "sthosvd"])
def test_a_large_array_is_measured_in_the_first_pass(method, rng, monkeypatch):
    dense = low_rank(rng, (101, 103, 107), 3, 0.1)
    sizes, measure = [], _core.measure_dense
    monkeypatch.setattr(
        _core, "measure_dense", lambda x, *rest: sizes.append(x.size) or measure(x, *rest)
    )
    model = ts.tucker(dense, 3, method=method, seed=0)
    assert sum(sizes) < dense.size / 10
    assert model.report.error == pytest.approx(true_error(dense, model), rel=1e-10)


@pytest.mark.parametrize("size", [1e7, 1e30, 1e200])
@pytest.mark.parametrize("decompose", [ts.tucker, ts.cp, ts.tt])
def test_one_huge_entry_rescales_a_large_array(decompose, size, rng):
    dense = rng.standard_normal((101, 103, 107))
    dense[0, 0, 1] = size
    model = decompose(dense, 1, seed=0)
    assert model[0, 0, 1] == pytest.approx(size, rel=1e-6)
    truth = np.linalg.norm((dense - model.to_dense()) / size) / np.linalg.norm(dense / size)
    assert model.report.error == pytest.approx(truth, rel=1e-3, abs=1e-7)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_one_bad_entry_of_a_large_array_is_found(bad, rng, tmp_path):
    dense = rng.standard_normal((101, 103, 107))
    model = ts.tucker(dense, 2, seed=0, max_sweeps=0)
    dense[0, 0, 1] = bad
    calls = [
        functools.partial(decompose, dense, 2, method=method, seed=0)
        for decompose, methods in ((ts.tucker, TUCKER), (ts.cp, METHODS), (ts.tt, TRAIN))
        for method in methods.entries
    ]
    calls += [
        lambda: ts.tucker(dense, rel_error=0.1, seed=0),
        lambda: ts.tucker(dense, 2, seed=0, checkpoint=tmp_path / "state"),
        lambda: ts.tree(dense, "balanced", 2, seed=0),
        lambda: model.error(dense),
    ]
    for call in calls:
        with pytest.raises(ValueError, match=r"at \(0, 0, 1\) in the tensor"):
            call()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("method", ["auto", "hooi", "hosvd", "sthosvd"])
def test_integers_are_never_converted_whole(method, rng):
    counts = rng.integers(256, size=(250, 200, 300), dtype=np.uint8)
    ts.tucker(counts[:9, :9, :9], 2)
    tracemalloc.start()
    ts.tucker(counts, 4, method=method, seed=0, max_sweeps=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < counts.size


@pytest.mark.parametrize("shape", [(400_000, 4, 3), (3, 400_000, 4), (9000, 300)])
def test_very_long_modes(shape, rng):
    dense = low_rank(rng, shape, 2, 0.01)
    model = ts.tucker(dense, 2, seed=0)
    assert model.report.error == pytest.approx(true_error(dense, model))
    assert model.report.error < 0.0101
    assert_close(model.core, rebuild(dense, [factor.T for factor in model.factors]))


@pytest.mark.parametrize("seed", range(4))
def test_the_default_keeps_the_heaviest_of_many_like_blocks(seed):
    x, values = np.zeros((90, 80, 70)), np.linspace(1, 2, 14)
    for n, value in enumerate(values):
        x[6 * n : 6 * n + 6, 5 * n : 5 * n + 5, 5 * n : 5 * n + 5] = value
    best = np.linalg.norm(values[:-4]) / np.linalg.norm(values)
    assert ts.tucker(x, 4, seed=seed).report.error == pytest.approx(best, rel=1e-3)


def test_the_default_finds_a_light_block_beside_heavy_noise(rng):
    x = np.zeros((90, 80, 70))
    x[:70, :60, :55] = rng.normal(size=(70, 60, 55))
    factors = [np.linalg.qr(rng.normal(size=(side, 4)))[0] for side in (20, 20, 15)]
    x[70:, 60:, 55:] = 40 * ts.CP(None, factors).to_dense()
    assert ts.tucker(x, 4, seed=0).norm() > 0.98 * 80
