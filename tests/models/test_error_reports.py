"""What a report says about its error, and models at the ends of float64's range."""

import numpy as np
import pytest

import tensketch as ts
from plain import assert_close, cp_dense, rebuild

FITS = {
    "tucker": ts.tucker,
    "cp": ts.cp,
    "tt": ts.tt,
    "tree": lambda x, rank, **options: ts.tree(x, "balanced", rank, **options),
}


def rank_one(side, order):
    """With too many cells to compare, if `side` is large, and most of them nearly zero."""
    coords = np.hstack([np.zeros((order, 1), int), np.tile(np.arange(1, side), (order, 1))])
    return ts.SparseTensor(coords, np.append(1.0, np.full(side - 1, 1e-9)))


@pytest.mark.parametrize("kind", FITS)
def test_a_tiny_error_that_cannot_be_computed_is_an_estimate(kind):
    for side, is_estimate in (5, False), (3000, True):
        report = FITS[kind](rank_one(side, 3), 1, seed=0).report
        assert report.error_is_estimate is is_estimate
        assert type(report.error) is float
        assert report.error == pytest.approx(1e-9 * (side - 1) ** 0.5, rel=0.1)


def test_the_floor_of_errors_is_an_estimate():
    x = ts.SparseTensor(np.tile(np.arange(3000), (3, 1)), np.append(1.0, np.full(2999, 1e-15)))
    sketch = ts.TuckerSketch(x.shape, 3, seed=0)
    sketch.update(x)
    for model in ts.tt(x, 1, seed=0), sketch.recover(1, second_pass=x):
        assert model.report.error_is_estimate
        assert model.report.error < 1e-7


@pytest.mark.parametrize("kind", [ts.Tucker, ts.CP])
def test_a_norm_past_the_range_of_floats(kind):
    model = kind(np.full((4, 4) if kind is ts.Tucker else 4, 1e308), [np.eye(5, 4), np.eye(4)])
    with pytest.raises(OverflowError, match=r"norm is about 1e30[89]"):
        model.norm()
    assert model.error(model.to_dense() / 2) == pytest.approx(1)


@pytest.mark.parametrize("sizes", [(700, 700, -900), (-700, -700, 900)])
def test_factors_may_hold_their_sizes_unevenly(sizes, rng):
    core, factors = rng.standard_normal((2, 2, 2)), list(rng.standard_normal((3, 5, 2)))
    uneven = [np.ldexp(factor, size) for factor, size in zip(factors, sizes, strict=True)]
    assert_close(ts.Tucker(core, uneven).to_dense(), np.ldexp(rebuild(core, factors), sum(sizes)))
    opposed = [np.ldexp(factors[0], [600, -600]), np.ldexp(factors[1], [-600, 600]), factors[2]]
    expected = cp_dense(np.ones(2), factors)
    assert_close(ts.Tucker(np.eye(2) * np.eye(2)[..., None], opposed).to_dense(), expected)
    assert_close(ts.CP(None, opposed).to_dense(), expected)
    assert_close(ts.CP(None, uneven).to_dense(), np.ldexp(expected, sum(sizes)))
