"""CP problems with a known answer. Each gives the data, the rank and the error to reach."""

import itertools

import numpy as np

import tensketch as ts
from plain import cp_dense

EXACT = 1e-6


def draw(rng, shape, nonnegative):
    return rng.random(shape) if nonnegative else rng.normal(size=shape)


def with_noise(rng, dense, noise):
    extra = rng.normal(size=dense.shape)
    extra *= noise * np.linalg.norm(dense) / np.linalg.norm(extra)
    return dense + extra, 1.01 * np.linalg.norm(extra) / np.linalg.norm(dense + extra) + EXACT


def spikes(rng, nonnegative, order=6, side=200, count=2000, rank=5):
    values = np.ones(count)
    values[:rank] = 1000
    x = ts.SparseTensor(rng.integers(0, side, (order, count)), values, (side,) * order)
    return x, rank, np.sqrt(np.sort(x.values**2)[:-rank].sum()) / x.norm() + 1e-9


def dense_spikes(rng, nonnegative, shape=(13, 12, 11, 10), rank=6):
    x = np.ones(shape)
    x.flat[rng.choice(x.size, rank - 1, replace=False)] += 1000
    return x, rank, EXACT


def scattered(rng, nonnegative, order=30, count=50, rank=5):
    values = np.arange(1.0, count + 1)
    x = ts.SparseTensor(rng.integers(0, 100, (order, count)), values, (100,) * order)
    return x, rank, np.linalg.norm(values[:-rank]) / x.norm() + 1e-9


def blocks(rng, nonnegative, order=3, rank=8, width=4, decay=1.0, noise=0.0):
    on_block = np.kron(np.eye(rank), np.ones((width, 1)))
    factors = [on_block * (1 + 0.3 * draw(rng, on_block.shape, nonnegative)) for _ in range(order)]
    x, goal = with_noise(rng, cp_dense(decay ** np.arange(rank), factors), noise)
    return x, rank, goal


def sparse_terms(rng, nonnegative, order=3, side=300, rank=5, width=6):
    coords, values = [], []
    for _ in range(rank):
        rows = [rng.choice(side, width, replace=False) for _ in range(order)]
        coords += itertools.product(*rows)
        columns = [draw(rng, (width, 1), nonnegative) for _ in range(order)]
        values += list(cp_dense(np.ones(1), columns).ravel())
    return ts.SparseTensor(np.transpose(coords), values, (side,) * order), rank, EXACT


def generic(rng, nonnegative, shape=(20, 21, 22), rank=6, decay=1.0, noise=0.0):
    factors = [draw(rng, (side, rank), nonnegative) for side in shape]
    x, goal = with_noise(rng, cp_dense(decay ** np.arange(rank), factors), noise)
    return x, rank, goal


def coherent(rng, nonnegative, shape=(30, 31, 32), rank=5, noise=0.0):
    """A few rows of each factor hold nearly all of its energy."""
    factors = [draw(rng, (side, rank), nonnegative) for side in shape]
    for factor in factors:
        factor[rng.choice(len(factor), rank, replace=False), np.arange(rank)] = 30
    x, goal = with_noise(rng, cp_dense(rng.uniform(0.2, 1, rank), factors), noise)
    return x, rank, goal


def collinear(rng, nonnegative, shape=(20, 21, 22), rank=4, spread=0.33, noise=0.0):
    factors = [
        draw(rng, (side, 1), nonnegative) + spread * draw(rng, (side, rank), nonnegative)
        for side in shape
    ]
    x, goal = with_noise(rng, cp_dense(np.ones(rank), factors), noise)
    return x, rank, goal
