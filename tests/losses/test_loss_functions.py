"""Every loss against its finite differences, and its kernel against the class."""

import inspect
import pickle

import numpy as np
import pytest

import tensketch as ts
from tensketch import _core
from tensketch._models.slice_losses import SliceLosses
from tensketch._runtime.random import Random
from tensketch._runtime.threads import using_threads
from tensketch._sources.memory.cells import KnownCells, Zeros

# Each loss, and a draw of data whose mean is given.
LOSSES = {
    "Squares": (ts.losses.Squares(), lambda rng, mean: rng.normal(mean)),
    "Poisson": (ts.losses.Poisson(), lambda rng, mean: rng.poisson(mean) * 1.0),
    "Huber": (ts.losses.Huber(0.7), lambda rng, mean: rng.normal(mean)),
    "Bernoulli": (ts.losses.Bernoulli(), lambda rng, mean: (rng.random(mean.shape) < mean) * 1.0),
    "NegativeBinomial": (
        ts.losses.NegativeBinomial(0.4),
        lambda rng, mean: rng.negative_binomial(2.5, 2.5 / (2.5 + mean)) * 1.0,
    ),
    "Gamma": (ts.losses.Gamma(), lambda rng, mean: rng.exponential(mean)),
}


@pytest.fixture(params=sorted(set(ts.losses.__all__) - {"Loss"}))
def case(request):
    return LOSSES[request.param]


def test_gradient_and_curvature_are_the_finite_differences(case, rng):
    (loss, draw), m, h = case, rng.uniform(0.3, 4, 200), 1e-6
    x = draw(rng, loss.mean(m))
    slope = (loss.value(x, m + h) - loss.value(x, m - h)) / (2 * h)
    np.testing.assert_allclose(loss.gradient(x, m), slope, atol=1e-6)
    # The second derivative is linear in x, so at the mean it is its own expectation.
    mean = loss.mean(m)
    bend = (loss.gradient(mean, m + h) - loss.gradient(mean, m - h)) / (2 * h)
    np.testing.assert_allclose(loss.curvature(mean, m), bend, rtol=1e-6)
    assert loss.curvature(x, m).min() > 0
    assert loss.allows(x).all()


def test_the_link_gives_the_least_loss(case, rng):
    (loss, draw), m = case, rng.uniform(0.3, 4, 200)
    x = draw(rng, loss.mean(m))
    np.testing.assert_allclose(loss.link(loss.mean(m)), m)
    assert (loss.value(x, loss.link(x)) <= loss.value(x, m) + 1e-9).all()


def test_it_is_one_short_file_and_pickles(case):
    loss = case[0]
    source = inspect.getsource(inspect.getmodule(type(loss).value))
    assert len(source.splitlines()) - len(type(loss).__doc__.splitlines()) < 80
    assert repr(pickle.loads(pickle.dumps(loss))) == repr(loss)


@pytest.mark.parametrize(
    ("shape", "rank", "is_listed", "threads"),
    [((7, 31, 11), 3, False, 1), ((53, 5, 7, 23), 13, True, 3), ((3, 401), 9, True, 2)],
)
def test_the_sums_of_each_slice(case, shape, rank, is_listed, threads, cpu_level, rng):
    (loss, draw), mode = case, len(shape) - 2
    factors = [rng.uniform(0.2 if loss.lower == 0 else -2, 2, (side, rank)) for side in shape]
    ids = np.indices(shape, np.uint32).reshape(len(shape), -1)
    ids = ids[:, rng.integers(0, ids.shape[1], ids.shape[1])] if is_listed else ids
    h = np.prod([f[i] for m, (f, i) in enumerate(zip(factors, ids, strict=True)) if m != mode], 0)
    m = (h * factors[mode][ids[mode]]).sum(axis=1)
    x, w = draw(rng, loss.mean(m)), rng.random(len(m)) if is_listed else np.ones(len(m))
    cells = KnownCells(shape, x, list(ids), w) if is_listed else KnownCells(shape, x.reshape(shape))
    with using_threads(threads):
        found = SliceLosses(cells, loss).sums(factors, mode, with_equations=True)
    c, (rows, columns) = loss.curvature(x, m), np.tril_indices(rank)
    each = loss.value(x, m), (x - loss.mean(m)) ** 2, c[:, None] * h[:, rows] * h[:, columns]
    each = np.column_stack([*each, (c * m - loss.gradient(x, m))[:, None] * h])
    expected = np.eye(shape[mode])[:, ids[mode]] @ (w[:, None] * each)
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)


def test_log_odds_of_any_size_are_exact(cpu_level):
    m, loss = np.array([-1e9, -750, -40, -1e-9, 0, 3, 40, 1e9]), ts.losses.Bernoulli()
    found = SliceLosses(KnownCells((8, 1), np.zeros((8, 1))), loss).sums([m[:, None], np.eye(1)], 0)
    np.testing.assert_allclose(found[:, 0], loss.value(0 * m, m), rtol=1e-13, atol=1e-300)


def test_the_kernel_refuses_cells_that_its_factors_do_not_cover():
    lists, ones = KnownCells((2, 3), np.ones((2, 3))).lists(0), np.ones((2, 1))
    rest = _core.LossKind.Squares, 0.0, False, 1
    with pytest.raises(ValueError, match="out of range"):
        _core.slice_losses(lists, [ones], np.arange(2), ones, *rest)
    with pytest.raises(ValueError, match="no such slice"):
        _core.slice_losses(lists, [np.ones((3, 1))], np.array([0, 2]), ones, *rest)


def test_a_sample_of_zeros_stands_for_them_all(rng, monkeypatch):
    monkeypatch.setattr(Zeros, "least", 20_000)
    shape = 70, 60, 50
    guide = [rng.gamma(0.2, size=(side, 2)) for side in shape]
    values = ts.CP(None, guide).to_dense()
    is_stored = rng.random(shape) < 0.1 * values
    ids = [column.astype(np.uint32) for column in is_stored.nonzero()]
    cells = KnownCells(shape, np.ones(len(ids[0])), ids, omits_zeros=True)
    known = cells.with_zeros(Random(0), lambda: guide)
    assert known.is_sample
    np.testing.assert_array_equal(is_stored[tuple(known.ids)], known.values == 1)
    assert known.mass == pytest.approx(values.size, rel=0.03)
    assert known.total(values[tuple(known.ids)]) == pytest.approx(values.sum(), rel=0.03)
