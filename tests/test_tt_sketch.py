import pickle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tensketch as ts
from plain import assert_close, random_train, sparse_from, train_dense, with_noise

SHAPE = (21, 30, 23, 11)


def sketch_of(x, rank=2, **options):
    sketch = ts.TTSketch(x.shape, rank, **{"seed": 5, "size": 50} | options)
    sketch.update(x)
    return sketch


def assert_same_sketch(found, expected):
    for mine, theirs in zip(found._arrays(), expected._arrays(), strict=True):
        assert_close(mine, theirs)


@given(data=st.data())
def test_any_split_gives_the_same_sketch(data):
    dense = np.random.default_rng(0).standard_normal(SHAPE)
    mode = data.draw(st.integers(0, 3))
    cut = data.draw(st.integers(1, SHAPE[mode] - 1))
    first, second = np.split(dense, [cut], mode)
    a, b = (ts.TTSketch(SHAPE, 2, size=50, seed=5) for _ in range(2))
    a.update(
        data.draw(st.sampled_from([np.asarray, sparse_from]))(second),
        [cut * (m == mode) for m in range(4)],
    )
    b.update(np.asfortranarray(first) / 2, scale=2)
    assert_same_sketch(a + b, sketch_of(dense))


def test_it_is_the_sketch_of_the_method(form, rng):
    dense = with_noise(rng, train_dense(random_train(rng, SHAPE, 2).cores), 0.05)
    expected = sketch_of(dense, size=300).recover()
    found = ts.tt(form(dense), 2, method=ts.methods.Sketch(size=300), seed=5)
    assert_close(found.to_dense(), expected.to_dense(), np.float32)


@pytest.mark.parametrize("noise", [1e-6, 0.1])
@pytest.mark.parametrize("shape", [SHAPE, (3,) * 11])
def test_the_error_estimate_is_within_a_tenth(shape, noise, rng):
    dense = with_noise(rng, train_dense(random_train(rng, shape, 2).cores), noise)
    sketch = sketch_of(dense, size=None)
    for model in (sketch.recover(), sketch.recover(rel_error=2 * noise)):
        assert model.report.error_is_estimate
        assert model.report.error == pytest.approx(model.error(dense), rel=0.1)
        assert model.error(dense) < 2 * noise


def test_decay_warnings_and_rejections(rng):
    noise = rng.standard_normal(SHAPE)
    sketch = sketch_of(noise)
    sketch.update(noise, decay=0.5)
    with pytest.raises(ValueError, match="NaN"):
        sketch.update(noise * np.nan, decay=0.1)
    assert_same_sketch(sketch, sketch_of(1.5 * noise))
    with pytest.warns(ts.AccuracyWarning, match="raise width"):
        sketch.recover()
    with pytest.raises(ValueError, match="size is 50 in one and 60 in the other"):
        sketch + sketch_of(noise, size=60)
    assert ts.TTSketch(SHAPE, 2).recover().norm() == 0


def test_a_saved_sketch_continues(rng, tmp_path):
    dense = rng.standard_normal(SHAPE)
    sketch_of(dense).save(tmp_path / "s.npz")
    for copy in (ts.load(tmp_path / "s.npz"), pickle.loads(pickle.dumps(sketch_of(dense)))):
        copy.update(dense)
        assert_same_sketch(copy, sketch_of(2 * dense))


def test_format_version_1_still_merges():
    """This also pins every random map that the sketch uses."""
    dense = (np.arange(4 * 70 * 61) ** 3 % 101 - 50.0).reshape(4, 70, 61)
    saved = ts.load(Path(__file__).parent / "fixtures" / "tt_sketch_v1.npz")
    assert_same_sketch(saved + sketch_of(dense, 1, size=9), sketch_of(2 * dense, 1, size=9))
