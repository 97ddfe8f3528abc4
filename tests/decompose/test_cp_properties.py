"""Every operation of a CP model, against a computation that shares nothing with it."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import nnls

import tensketch as ts
from plain import sparse_from
from tensketch._numerics.row_solves import RowPenalty, exact_rows

KINDS = ["plain", "scaled", "collinear", "deficient"]
seeded = settings(max_examples=30, derandomize=True, deadline=None, database=None)
seeds, kinds = st.integers(0, 2**32), st.sampled_from(KINDS)


def parts(rng, shape, rank, kind):
    weights, factors = rng.normal(size=rank), [rng.normal(size=(side, rank)) for side in shape]
    if kind == "scaled":  # each term's columns lie far apart, and so do the terms
        powers = rng.integers(-8, 9, (len(shape), rank))
        powers[-1] = rng.integers(-3, 4, rank) - powers[:-1].sum(axis=0)
        factors = [f * 10.0**p for f, p in zip(factors, powers, strict=True)]
        weights *= 10.0 ** rng.choice([-100, 0, 100])
    if kind == "collinear":
        weights, factors = np.abs(weights), [f[:, :1] + 1e-2 * f for f in factors]
    if kind == "deficient":
        for factor in factors:
            factor[:, -1] = factor[:, 0]
        weights[-1] = weights[0]
        factors[rng.integers(len(shape))][:, 1] = 0
    return weights, factors


def terms_of(weights, factors):
    """A dense array for each term."""
    return [
        math.prod(np.ix_(*(f[:, r] for f in factors)), start=1.0) * weight
        for r, weight in enumerate(weights)
    ]


def exact_entry(weights, factors, place):
    rows = [f[i] for f, i in zip(factors, place, strict=True)]
    return [math.prod(map(Fraction, column)) for column in zip(weights, *rows, strict=True)]


def exact_energy(weights, factors):
    def inner(f, r, s):
        return sum(Fraction(a) * Fraction(b) for a, b in f[:, [r, s]])

    return sum(
        Fraction(weights[r]) * Fraction(weights[s]) * math.prod(inner(f, r, s) for f in factors)
        for r, s in itertools.product(range(len(weights)), repeat=2)
    )


@seeded
@given(seeds, kinds, st.lists(st.integers(1, 4), min_size=2, max_size=7))
def test_entries_norm_and_error_match_the_dense_sum(seed, kind, shape):
    rng = np.random.default_rng(seed)
    weights, factors = parts(rng, shape, 4, kind)
    model, terms = ts.CP(weights, factors), terms_of(weights, factors)
    dense, size = sum(terms), sum(map(np.linalg.norm, terms))
    assert np.abs(model.to_dense() - dense).max() <= 1e-13 * size
    assert np.abs(model[..., ::-1] - dense[..., ::-1]).max() <= 1e-13 * size
    coords = np.array([rng.integers(side, size=9) for side in shape])
    assert np.abs(model.at(coords) - dense[tuple(coords)]).max() <= 1e-13 * size
    assert model.norm() == pytest.approx(np.linalg.norm(dense), rel=1e-9, abs=0)
    for noise in (1e-9, 1e-3, 3.0):
        x = dense + noise * np.abs(dense).max() * rng.normal(size=shape)
        truth = np.linalg.norm(x - dense) / np.linalg.norm(x)
        assert model.error(x) == pytest.approx(truth, rel=1e-4)
        assert model.error(sparse_from(x)) == pytest.approx(truth, rel=1e-4)


@seeded
@given(seeds, kinds, st.sampled_from([12, 30, 70]))
def test_at_high_order_they_match_rational_arithmetic(seed, kind, order):
    rng = np.random.default_rng(seed)
    weights, factors = parts(rng, (3,) * order, 3, kind)
    for factor in factors:  # so that a few cells hold much of the energy
        factor[1:] *= 0.05
    model, energy = ts.CP(weights, factors), exact_energy(weights, factors)
    assert float(Fraction(model.norm()) ** 2 / energy) == pytest.approx(1, rel=1e-10)
    coords = np.unique(rng.integers(3, size=(order, 8)) * (rng.random((order, 8)) < 0.03), axis=1)
    cells = [exact_entry(weights, factors, place) for place in coords.T]
    for found, cell in zip(model.at(coords), cells, strict=True):
        assert abs(Fraction(found) - sum(cell)) <= 1e-12 * sum(map(abs, cell))
    values = np.array([float(sum(cell)) for cell in cells]) * rng.uniform(0.5, 1.5, len(cells))
    data = sum(Fraction(value) ** 2 for value in values)
    inner = sum(Fraction(value) * sum(cell) for value, cell in zip(values, cells, strict=True))
    error = model.error(ts.SparseTensor(coords, values, model.shape))
    assert error == pytest.approx(math.sqrt((data - 2 * inner + energy) / data), rel=1e-8)


@seeded
@given(seeds, kinds, st.integers(2, 6), st.booleans(), st.booleans())
def test_transform_leaves_the_least_residual(seed, kind, order, nonnegative, is_sparse):
    rng = np.random.default_rng(seed)
    shape, mode = rng.integers(2, 6, order), int(rng.integers(order))
    weights, factors = parts(rng, shape, 4, kind)
    model = ts.CP(np.abs(weights), [np.abs(f) for f in factors])
    x = model.to_dense() * rng.normal(1, 0.5, shape)
    model = ts.cp(x, init=model, nonnegative=nonnegative, max_sweeps=0)
    others = [f for m, f in enumerate(model.factors) if m != mode]
    design = np.array([term.ravel() for term in terms_of(np.ones(4), others)]).T
    design = design[:, model.weights > 0]
    rows = model.transform(sparse_from(x) if is_sparse else x, mode) * model.weights
    assert not nonnegative or rows.min() >= 0
    for row, face in zip(rows, np.moveaxis(x, mode, 0), strict=True):
        size = np.linalg.norm(face)
        target = face.ravel() / size
        best = nnls(design, target)[0] if nonnegative else np.linalg.lstsq(design, target, 1e-12)[0]
        ours = np.linalg.norm(design @ row[model.weights > 0] / size - target)
        assert ours <= np.linalg.norm(design @ best - target) + 1e-6


@pytest.mark.parametrize("gap", [0.07, 0.01, 0.001])
def test_a_non_negative_transform_of_overlapping_peaks_is_scipys(gap, form, rng):
    centres = 0.4 + gap * np.arange(4)
    peaks = [np.exp(-((np.linspace(0, 1, n)[:, None] - centres) ** 2) / 0.05) for n in (60, 30)]
    truth = ts.CP(None, [np.maximum(rng.normal(0.5, 1, (21, 4)), 0), *peaks])
    x = truth.to_dense() + 1e-8 * rng.normal(size=truth.shape)
    model = ts.cp(x, init=truth, nonnegative=True, max_sweeps=0)
    design = np.array([term.ravel() for term in terms_of(model.weights, model.factors[1:])]).T
    best = np.array([nnls(design, face.ravel())[0] for face in x])
    assert np.linalg.norm(model.transform(form(x), 0) - best) < 1e-5 * np.linalg.norm(best)


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize(("height", "rank"), [(1, 1), (40, 13), (5, 11)])
def test_exact_rows_meet_the_conditions_of_a_minimum(height, rank, nonnegative, threads, rng):
    design = rng.normal(1, 1, (height, rank)) * 10.0 ** rng.integers(-3, 4, rank)
    lengths = np.linalg.norm(design, axis=0)
    normal, products = design.T @ design, rng.normal(size=(301, height)) @ design
    l1 = rng.uniform(0.01, 0.3, rank) * lengths
    ridge = lengths**2 * (np.arange(rank) == 2)
    rows = exact_rows(products, normal, RowPenalty(nonnegative, ridge, l1))
    slopes = (products - rows @ normal - rows * ridge) / l1
    assert 0 < np.mean(rows == 0) < 1
    assert not nonnegative or rows.min() == 0
    assert np.abs(slopes - np.sign(rows))[rows != 0].max() < 1e-8
    assert (slopes if nonnegative else np.abs(slopes)).max() < 1 + 1e-8


@pytest.mark.parametrize("count", [0, 1, 7, 500])
def test_cells_are_read_from_tall_and_short_factors(count, rng, dtype):
    factors = [rng.standard_normal((side, 5)).astype(dtype) for side in (300, 4, 20)]
    model = ts.CP(None, factors)
    coords = np.array([rng.integers(len(factor), size=count) for factor in factors])
    expected = np.einsum("er,er,er->e", *(f[c] for f, c in zip(factors, coords, strict=True)))
    np.testing.assert_allclose(model.at(coords), expected, atol=200 * np.finfo(dtype).eps)


def test_a_cell_of_a_long_product_does_not_underflow():
    model = ts.CP([1e300], [[[1e-2], [1.0]]] * 200)
    assert model.at(np.zeros((200, 1), int)) == pytest.approx(1e-100, rel=1e-9, abs=0)
