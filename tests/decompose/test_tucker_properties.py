"""Every operation of a Tucker model, against NumPy on the parts that it was built from."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tensketch as ts
from plain import assert_well_formed, rebuild, sparse_from, unfold

FLAWS = ["scaled", "collinear", "repeated column", "zero column", "deficient core"]


@st.composite
def awkward(draw):
    """A model, the tensor that its parts make at scale 1, that scale, and a generator."""
    order, flaws = draw(st.sampled_from([2, 3, 4, 7, 12])), draw(st.sets(st.sampled_from(FLAWS)))
    scale = draw(st.sampled_from([1.0, 1e-150, 1e150]))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    longest = {7: 4, 12: 3}.get(order, 7)
    shape, ranks = rng.integers(1, longest + 1, order), rng.integers(1, min(longest, 4) + 1, order)
    core = rng.standard_normal(ranks)
    factors = [rng.standard_normal(pair) for pair in zip(shape, ranks, strict=True)]
    for mode, factor in enumerate(factors):
        along = [-1 if other == mode else 1 for other in range(order)]
        if "collinear" in flaws:
            factor[:, 1:] = factor[:, :1] + 1e-7 * factor[:, 1:]
        if "repeated column" in flaws:
            factor[:, -1] = factor[:, 0]
        if "zero column" in flaws and ranks[mode] > 1:
            factor[:, 0] = 0
        if "deficient core" in flaws and mode < 2:
            core = core.take(np.arange(ranks[mode]) // 2, axis=mode)
        if "scaled" in flaws:  # a small column has a large slice of the core, so it matters
            sizes = 10.0 ** rng.integers(-8, 9, ranks[mode])
            factor *= sizes
            core = core / sizes.reshape(along)
    if draw(st.booleans()) and "scaled" not in flaws:
        factors[rng.integers(order)] = None
    return ts.Tucker(core * scale, factors), rebuild(core, factors), scale, rng


def distance(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def compressed_modes(model):
    return [mode for mode, factor in enumerate(model.factors) if factor is not None]


@settings(max_examples=120)
@given(awkward())
def test_entries_and_norm(case):
    model, dense, scale, rng = case
    assert_well_formed(model)
    assert distance(model.to_dense() / scale, dense) < 1e-10
    assert model.norm() / scale == pytest.approx(np.linalg.norm(dense), rel=1e-10)
    coords = np.array([rng.integers(side, size=20) for side in dense.shape])
    close = {"rtol": 0, "atol": 1e-10 * np.linalg.norm(dense)}
    np.testing.assert_allclose(model.at(coords) / scale, dense[tuple(coords)], **close)
    np.testing.assert_allclose(model[-1, ..., ::2] / scale, dense[-1, ..., ::2], **close)


@given(awkward(), st.sampled_from([1e-7, 1e-3, 3.0]), st.booleans())
def test_error(case, noise, is_sparse):
    model, dense, scale, rng = case
    other = dense + noise * np.abs(dense).max() * rng.standard_normal(dense.shape)
    if noise > 1:  # which leaves some slices empty
        other *= (rng.random(dense.shape) < 0.1) | (other == other.flat[0])
    x = sparse_from(other * scale) if is_sparse else other * scale
    assert model.error(x) == pytest.approx(distance(dense, other), rel=1e-5)


@pytest.mark.filterwarnings("ignore:rank clipped")
@given(awkward(), st.integers(1, 3))
def test_truncating_to_a_rank_meets_the_bound_of_the_hosvd(case, rank):
    model, dense, scale, _ = case
    small = model.truncate(rank)
    assert_well_formed(small)
    modes = compressed_modes(model)
    assert all(small.rank[mode] <= rank for mode in modes)
    values = {mode: np.linalg.svd(unfold(dense, mode), compute_uv=False) for mode in modes}
    tails = np.array([np.linalg.norm(values[mode][small.rank[mode] :]) for mode in modes])
    lost, slack = np.linalg.norm(small.to_dense() / scale - dense), 1e-10 * np.linalg.norm(dense)
    assert tails.max() - slack <= lost <= np.linalg.norm(tails) + slack


@given(awkward(), st.sampled_from([1e-9, 1e-3, 0.3, 0.9]))
def test_truncating_to_an_error_meets_it(case, rel_error):
    model, dense, scale, _ = case
    small = model.truncate(rel_error=rel_error)
    assert distance(small.to_dense() / scale, dense) <= rel_error + 1e-12
    for mode in compressed_modes(model):
        assert small.rank[mode] <= np.linalg.matrix_rank(unfold(dense, mode))


@given(awkward(), st.booleans())
def test_transform_is_least_squares(case, is_sparse):
    model, dense, scale, rng = case
    mode = int(rng.choice(compressed_modes(model)))
    others = [None if other == mode else f for other, f in enumerate(model.factors)]
    design = unfold(rebuild(model.core / scale, others), mode).T
    new = rng.standard_normal([3 if m == mode else side for m, side in enumerate(dense.shape)])
    rows = model.transform(sparse_from(new * scale) if is_sparse else new * scale, mode)
    # Directions between rounding and this cutoff may be fitted or not.
    best = np.linalg.lstsq(design, unfold(new, mode).T, rcond=1e-9)[0]
    found, least = (np.linalg.norm(design @ z - unfold(new, mode).T) for z in (rows.T, best))
    assert found <= least + 1e-4 * np.linalg.norm(new)


@pytest.mark.filterwarnings("ignore:rank clipped")
@settings(max_examples=25)
@given(awkward())
def test_a_fit_states_its_true_error_before_and_after_truncation(case):
    _, dense, scale, rng = case
    dense = dense + 0.01 * np.abs(dense).max() * rng.standard_normal(dense.shape)
    model = ts.tucker(dense * scale, 2, seed=0)
    for fit in model, model.truncate(1):
        true = distance(rebuild(fit.core / scale, fit.factors), dense)
        assert fit.report.error == pytest.approx(true, rel=1e-6, abs=1e-12)
    assert model.error_by_rank()[1] == pytest.approx(true, rel=1e-6, abs=1e-7)
