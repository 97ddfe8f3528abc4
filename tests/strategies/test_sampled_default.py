"""The default's shortcuts for data that is a low-rank tensor plus noise."""

import numpy as np
import pytest

import tensketch as ts
from plain import assert_well_formed, low_rank, sparse_from

SHAPE = (250, 260, 270)


@pytest.fixture(scope="module")
def planted():
    """CP rank 3 with 10% noise, just large enough to be sampled."""
    rng = np.random.default_rng(0)
    factors = [rng.standard_normal((side, 3), np.float32) for side in SHAPE]
    dense = np.einsum("ir,jr,kr->ijk", *factors, optimize=True)
    return dense + 0.1 * dense.std() * rng.standard_normal(SHAPE, np.float32)


def counted(dense, passes):
    """In blocks that cut the sampled fibres and their slices."""

    def blocks():
        passes.append(1)
        return [((0, j, k), dense[:, j : j + 200, k : k + 200]) for j in (0, 200) for k in (0, 200)]

    return ts.Stream(dense.shape, blocks)


def error_of(model, dense):
    lost = np.square(dense - model.to_dense()).sum(dtype=float)
    return np.sqrt(lost / np.square(dense).sum(dtype=float))


@pytest.mark.parametrize(
    ("fit", "rank", "most_passes"), [(ts.tucker, 3, 2), (ts.tucker, 2, 2), (ts.cp, 3, 3)]
)
def test_suited_data_takes_few_passes_at_nearly_the_same_error(fit, rank, most_passes, planted):
    passes, best = [], fit(planted, rank, tol=1e-4, seed=0).report.error
    for x in planted, counted(planted, passes):
        model = fit(x, rank, seed=0)
        assert model.report.error == pytest.approx(error_of(model, planted), rel=1e-5)
        assert model.report.error <= 1.002 * best
    assert len(passes) <= most_passes


def test_cp_in_double_knows_its_error_without_another_pass(planted):
    passes, dense = [], planted * np.float64(1e-100)
    model = ts.cp(counted(dense, passes), 3, seed=0)
    assert model.report.error == pytest.approx(error_of(model, dense), rel=1e-9)
    assert len(passes) == 2


@pytest.mark.parametrize("scale", [1e-200, 1e10, 1e200])
def test_an_array_is_sampled_at_any_scale(scale, planted):
    model, plain = (ts.tucker(planted * np.float64(s), 3, seed=0) for s in (scale, 1))
    assert model.report.error == pytest.approx(plain.report.error, rel=1e-8)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("place", [np.s_[17, 33, 101], np.s_[17, :, 101]])
def test_a_bad_value_is_named_whether_or_not_the_sample_meets_it(bad, place, planted):
    spoilt = planted.copy()
    spoilt[place] = bad
    with pytest.raises(ValueError, match=r"\(17, (0|33), 101\)"):
        ts.tucker(spoilt, 3, seed=0)


def test_a_spike_that_the_sample_misses_is_still_fitted(planted):
    spiked = planted.copy()
    spiked[17, 33, 101] = np.linalg.norm(planted[:, :, :200])
    start = ts.tucker(spiked, 3, method="sthosvd")
    best = ts.tucker(spiked, init=start, tol=1e-4).report.error
    for seed in range(3):
        model = ts.tucker(spiked, 3, seed=seed)
        assert_well_formed(model)
        assert model.report.error <= 1.002 * best


def test_bad_values_are_named_before_a_sample_is_used(planted):
    spoilt = planted.copy()
    spoilt[5, 6, 7] = np.nan
    with pytest.raises(ValueError, match=r"NaN.*\(5, 6, 7\)"):
        ts.tucker(spoilt, 3)


@pytest.mark.parametrize("noise", [0.01, 0.1, 0.3])
def test_a_gap_in_the_sketch_of_sparse_data_costs_no_accuracy(noise, rng):
    x = sparse_from(low_rank(rng, (50, 51, 52), 4, noise))
    best = ts.tucker(x, 4, method="hooi", tol=1e-6, seed=0).report.error
    assert max(ts.tucker(x, 4, seed=seed).report.error for seed in range(5)) <= 1.002 * best
