import itertools
import pickle
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tensketch as ts
from plain import assert_close, random_sparse, random_train, sparse_from, train_dense, with_noise
from tensketch._sketching.tuning import NodeSums, TreeSizes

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
    maps = data.draw(
        st.sampled_from([{"paired": False}, {"width": 18, "outer_size": 300}, {"inner_width": 12}])
    )
    a, b = (ts.TTSketch(SHAPE, 2, size=50, seed=5, **maps) for _ in range(2))
    a.update(
        data.draw(st.sampled_from([np.asarray, sparse_from]))(second),
        [cut * (m == mode) for m in range(4)],
    )
    b.update(np.asfortranarray(first) / 2, scale=2)
    assert_same_sketch(a + b, sketch_of(dense, **maps))


def test_it_is_the_sketch_of_the_method(form, rng):
    dense = with_noise(rng, train_dense(random_train(rng, SHAPE, 2).cores), 0.05)
    expected = sketch_of(dense, size=300, paired=True).recover()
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
    saved = ts.load(Path(__file__).parents[1] / "fixtures" / "tt_sketch_v1.npz")
    old = {"size": 9, "paired": False}
    assert_same_sketch(saved + sketch_of(dense, 1, **old), sketch_of(2 * dense, 1, **old))
    with pytest.raises(ValueError, match="paired is False in one and True in the other"):
        saved + sketch_of(dense, 1, size=9)
    saved.update(dense)
    assert_same_sketch(saved, sketch_of(2 * dense, 1, **old))


def test_a_paired_sketch_of_format_2_still_merges():
    dense = (np.arange(4 * 70 * 61) ** 3 % 101 - 50.0).reshape(4, 70, 61)
    saved = ts.load(Path(__file__).parents[1] / "fixtures" / "tt_sketch_paired_v2.npz")
    old = {"width": (2, 18), "size": 18, "outer_size": 99}
    twice = sketch_of(2 * dense, 1, signed=False, **old)
    assert_same_sketch(saved + sketch_of(dense, 1, signed=False, **old), twice)
    with pytest.raises(ValueError, match="signed is False in one and True in the other"):
        saved + sketch_of(dense, 1, **old)
    saved.update(dense)
    assert_same_sketch(saved, twice)


def test_the_paired_maps_are_pinned(tmp_path):
    """Saved sketches merge only while every release draws these numbers."""
    dense = (np.arange(4 * 70 * 61) ** 3 % 101 - 50.0).reshape(4, 70, 61)
    sketch_of(dense, 1, width=(4, 40), size=44, outer_size=99, signed=False).save(
        tmp_path / "s.npz"
    )
    saved = ts.load(tmp_path / "s.npz")
    assert (saved.paired, saved.outer_size) == (True, 99)
    sums = [array.ravel() @ np.cos(np.arange(array.size)) for array in saved._arrays()]
    assert sums == pytest.approx(
        [14483.6473445, -11954.9855232, 787.585403874, -1875.03397848], rel=1e-9
    )
    with pytest.raises(ValueError, match="paired is True in one and False in the other"):
        saved + sketch_of(dense, 1, width=(4, 40), size=44, outer_size=99, paired=False)


def test_smooth_data_comes_near_the_best_train(form, rng):
    x = with_noise(rng, 1 / (30 + np.indices((30, 30, 30)).sum(axis=0)), 0.002)
    errors = [ts.tt(form(x), 3, method="sketch", seed=seed).report.error for seed in range(5)]
    assert max(errors) < 1.25 * ts.tt(x, 3).report.error


def lone_entries(count, side, order):
    """Their train has rank `count`, and no two may share a bucket."""
    rng = np.random.default_rng(0)
    coords = [rng.choice(side, count, replace=False) for _ in range(order)]
    return ts.SparseTensor(coords, 1 + rng.random(count), (side,) * order)


def misses(x, fit):
    """In 20 seeds, counted up to 5."""
    missed = (s for s in range(20) if np.abs(fit(s).at(x.coords) - x.values).max() > 1e-6)
    return len(list(itertools.islice(missed, 5)))


@pytest.mark.filterwarnings("ignore::tensketch.AccuracyWarning")
def test_paired_sketches_keep_lone_entries_apart():
    x = lone_entries(10, 70, 5)

    def recovered(**options):
        return lambda seed: sketch_of(x, 10, size=320, seed=seed, **options).recover()

    assert misses(x, recovered()) <= 1
    assert misses(x, recovered(inner_width=40)) <= 1
    assert misses(x, recovered(paired=False)) > 4
    assert misses(x, recovered(outer_size=100)) > 4


@pytest.mark.parametrize("structure", ["train", "balanced"])
def test_the_method_finds_lone_entries(structure):
    x = lone_entries(6, 1000, 8)
    method = ts.methods.Sketch(size=200)
    assert misses(x, lambda seed: ts.tree(x, structure, 6, method=method, seed=seed)) <= 1


def test_the_outer_size_grows_as_the_squared_rank():
    sizes = [ts.TTSketch((50, 50, 50), rank, size=50, paired=True).outer_size for rank in (5, 10)]
    assert sizes[1] == 4 * sizes[0]
    with pytest.raises(ValueError, match="outer_size=7 is too small"):
        ts.TTSketch(SHAPE, 2, outer_size=7)


@pytest.mark.parametrize("maps", [{"paired": False}, {}, {"inner_width": 140}])
def test_a_few_entries_touch_only_their_rows(maps, rng):
    x = random_sparse(rng, (200, 210, 220), 60)
    sketch, whole = (ts.TTSketch((300,) * 3, 6, size=150, seed=0, **maps) for _ in range(2))
    sketch.update(x, (5, 6, 7))
    tracemalloc.start()
    sketch.update(x, (5, 6, 7), scale=3, decay=0.5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < sketch.nbytes / 20
    whole.update(x.to_dense(), (5, 6, 7), scale=3.5)
    assert_same_sketch(sketch, whole)


def test_a_long_side_takes_a_small_multiple_of_the_model(monkeypatch):
    monkeypatch.setattr(TreeSizes, "stored_bytes", 1 << 20)
    monkeypatch.setattr(TreeSizes, "most_stored_bytes", 1 << 20)
    x = lone_entries(5, 2000, 5)
    sketch = sketch_of(x, 5, size=None)
    model = sketch.recover()
    assert sketch.nbytes < 7 * sum(core.nbytes for core in model.cores)
    assert_close(model.at(x.coords), x.values)
    assert pickle.loads(pickle.dumps(sketch)).inner_width == sketch.inner_width == 15
    assert sketch.recover(rel_error=1e-6).rank == (5,) * 4


@pytest.mark.parametrize("structure", ["train", "balanced", {0: (1, (2, 3))}, ((0, 1, 2), 3)])
def test_a_stream_of_small_blocks_gives_the_same_tree(structure, monkeypatch, rng):
    x = sparse_from(train_dense(random_train(rng, (9, 40, 41, 10), 2).cores))
    cuts = np.split(np.arange(x.nnz), [x.nnz - 9, x.nnz - 4])
    blocks = [((0,) * 4, ts.SparseTensor(x.coords[:, c], x.values[c], x.shape)) for c in cuts]
    for budget in 1 << 28, 1 << 10:
        monkeypatch.setattr(TreeSizes, "stored_bytes", budget)
        monkeypatch.setattr(TreeSizes, "most_stored_bytes", budget)
        stream = ts.Stream(x.shape, iter(blocks))
        assert ts.tree(stream, structure, 4, seed=0).error(x) < 1e-7


@pytest.mark.parametrize("structure", [((0, 1, 2), 3), ({0: (1, 2)}, 3)])
def test_nodes_with_three_inputs(structure, monkeypatch, rng):
    x = lone_entries(4, 300, 4)
    assert ts.tree(x, structure, 4, method="sketch", seed=0).error(x) < 1e-7
    noisy = with_noise(rng, np.einsum("ir,jr,kr,lr->ijkl", *rng.standard_normal((4, 20, 2))), 0.1)

    def errors():
        return sum(
            ts.tree(noisy, structure, 2, method="sketch", seed=s).report.error for s in range(8)
        )

    cut = errors()
    for name in "crowded_width_per_rank", "crowded_kept_per_rank":
        monkeypatch.setattr(TreeSizes, name, TreeSizes.width_per_rank)
    assert cut < 1.05 * errors()


def test_sums_by_bucket_and_in_parts_change_nothing(monkeypatch, rng):
    x = sparse_from(with_noise(rng, train_dense(random_train(rng, (9, 10, 11, 12), 2).cores), 0.01))
    method = ts.methods.Sketch(width=24, size=60)
    found = []
    for work, numbers in (1 << 30, 1 << 30), (0, 1 << 30), (0, 2000):
        monkeypatch.setattr(NodeSums, "most_ungrouped_work", work)
        monkeypatch.setattr(NodeSums, "partial_numbers", numbers)
        monkeypatch.setattr(NodeSums, "block_entries", max(work, 100))
        monkeypatch.setattr(NodeSums, "least_entries_per_row", 1 << 30)
        found.append(ts.tree(x, "balanced", 4, method=method, seed=0).to_dense())
    assert_close(found[1], found[0], np.float32)
    assert_close(found[2], found[0], np.float32)
