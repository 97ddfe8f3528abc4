"""Small dense blocks wait to be sketched together, which nobody may be able to tell."""

import pickle

import numpy as np
import pytest

import tensketch as ts

SHAPE = 40, 9, 8


def empty(kind):
    return ts.TuckerSketch(SHAPE, 3, seed=1) if kind == "tucker" else ts.TTSketch(SHAPE, 2, seed=1)


def sums(sketch):
    return np.concatenate([a.ravel() for a in sketch.__getstate__()["arrays"].values()])


def of_sparse(kind, x):
    """Sparse blocks never wait."""
    sketch = empty(kind)
    sketch.update(ts.SparseTensor(np.nonzero(x), x[x != 0], x.shape))
    return sums(sketch)


@pytest.mark.parametrize("kind", ["tucker", "train"])
@pytest.mark.parametrize("seed", range(6))
def test_any_sequence_of_blocks_gives_the_sketch_of_their_sum(kind, seed):
    rng, sketch, x = np.random.default_rng(seed), empty(kind), np.zeros(SHAPE)
    for step in range(120):
        sides = (1, 9, 8) if seed % 2 else rng.integers(1, 6, 3)
        start = [step % 40, 0, 0] if seed % 2 else rng.integers(np.subtract(SHAPE, sides) + 1)
        block = rng.integers(-9, 9, sides).astype(rng.choice(["i2", "f4", "f8"]))
        scale, decay = rng.choice([1, -1, 0.25, 0]), rng.choice([1, 1, 1, 0.9, 1e-4, 1.5])
        sketch.update(block, start, scale=scale, decay=decay)
        x *= decay
        x[tuple(map(slice, start, np.add(start, sides)))] += scale * block
        block[...] = 77  # the caller's array is its own again
        if rng.random() < 0.03:
            sketch = pickle.loads(pickle.dumps(sketch))
        elif rng.random() < 0.03:
            sketch = empty(kind) + sketch
    expected = of_sparse(kind, x)
    np.testing.assert_allclose(sums(sketch), expected, atol=1e-11 * np.abs(expected).max())


@pytest.mark.parametrize("kind", ["tucker", "train"])
def test_a_refused_block_loses_none_that_wait(kind):
    sketch, x = empty(kind), np.zeros(SHAPE)
    x[:3] = np.random.default_rng(0).random((3, 9, 8))
    for at in range(3):
        sketch.update(x[at : at + 1], (at, 0, 0))
        with pytest.raises(ValueError, match="NaN"):
            sketch.update(np.full((1, 9, 8), np.nan), (at + 1, 0, 0), decay=0.5)
        with pytest.raises(OverflowError):
            sketch.update(np.full((1, 9, 8), 1e300), (at + 1, 0, 0), scale=1e300)
    np.testing.assert_allclose(sums(sketch), of_sparse(kind, x), atol=1e-11)


def test_a_mode_has_grown_before_its_slices_are_sketched():
    sketch = ts.TuckerSketch((None, 9, 8), 3, seed=0)
    for length in range(1, 5):
        sketch.update(np.full((9, 8), length, np.float32))
        assert sketch.shape == (length, 9, 8)
    model = sketch.recover(1)
    assert model.dtype == np.float32
    np.testing.assert_allclose(model[:, 0, 0], [1, 2, 3, 4], rtol=1e-5)
