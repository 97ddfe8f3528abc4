import pickle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tensketch as ts
from plain import (
    assert_close,
    assert_well_formed,
    decaying,
    low_rank,
    random_sparse,
    sparse_from,
    true_error,
    unfold,
)
from tensketch._sketching.accumulators.tucker_maps import MAP_KINDS

SHAPE = (23, 19, 17)


@pytest.fixture(params=MAP_KINDS)
def maps(request):
    return request.param


def sketch_of(x, k=4, shape=None, **options):
    sketch = ts.TuckerSketch(shape or x.shape, k, **{"seed": 0, **options})
    sketch.update(x)
    return sketch


def assert_same_sketch(found, expected):
    assert found.shape == expected.shape
    for ours, theirs in zip(found._arrays(), expected._arrays(), strict=True):
        assert_close(ours, theirs)


def pieces(dense, cuts):
    edges = [sorted({0, side, *cut}) for side, cut in zip(dense.shape, cuts, strict=True)]
    for numbers in np.ndindex(*(len(edge) - 1 for edge in edges)):
        box = tuple(slice(edge[n], edge[n + 1]) for edge, n in zip(edges, numbers, strict=True))
        yield [part.start for part in box], dense[box]


@given(data=st.data(), k=st.sampled_from([3, (2, 19, 9), (9, 10, 8)]))
def test_any_split_gives_the_same_sketch(data, k, maps):
    rng = np.random.default_rng(0)
    dense = rng.standard_normal(SHAPE) * (rng.random(SHAPE) < 0.05)
    cuts = [data.draw(st.lists(st.integers(0, side), max_size=2)) for side in SHAPE]
    sketch = ts.TuckerSketch(SHAPE, k, maps=maps, seed=0)
    for offset, block in data.draw(st.permutations(list(pieces(dense, cuts)))):
        sketch.update(
            data.draw(st.sampled_from([np.asarray, np.asfortranarray, sparse_from]))(block), offset
        )
    assert_same_sketch(sketch, sketch_of(dense, k, maps=maps))


def test_sparse_entries_in_any_order_and_streams(maps, rng):
    x = random_sparse(rng, SHAPE, 300)
    parts = [
        ts.SparseTensor(x.coords[:, chosen], x.values[chosen], SHAPE)
        for chosen in np.array_split(rng.permutation(x.nnz), 7)
    ]
    expected = sketch_of(x.to_dense(), maps=maps)
    assert_same_sketch(sketch_of(ts.Stream(SHAPE, iter(parts)), maps=maps), expected)
    assert_same_sketch(sum(sketch_of(part, maps=maps) for part in parts), expected)


def test_scale_and_decay(rng):
    sketch, total = ts.TuckerSketch(SHAPE, 4, seed=0), np.zeros(SHAPE)
    for scale, decay in [(2, 0.5), (-1, 1), (1, 0), (3, 1.5), (0, 0.9), *[(1, 0.1)] * 20, (1, -1)]:
        block = rng.standard_normal((2, 19, 17))
        sketch.update(block, (5, 0, 0), scale=scale, decay=decay)
        total *= decay
        total[5:7] += scale * block
        assert_same_sketch(sketch, sketch_of(total))


@pytest.mark.parametrize("maps", MAP_KINDS[:3])
def test_a_mode_that_grows(maps, rng):
    dense = low_rank(rng, (19, 40, 17), 3)
    sketch = ts.TuckerSketch((19, None, 17), 16, maps=maps, seed=0)
    sketch.update(dense[:, 0])
    assert true_error(dense[:, :1], sketch.recover()) < 1e-10
    sketch.update(dense[:, 1:12])
    later = ts.TuckerSketch((19, None, 17), 16, maps=maps, seed=0)
    later.update(sparse_from(dense[:, 30:]), (0, 30, 0))
    later.update(dense[:, 12:30], (0, 12, 0))
    assert (sketch.shape, (sketch + later).shape) == ((19, 12, 17), (19, 40, 17))
    assert_same_sketch(sketch + later, sketch_of(dense, 16, maps=maps))
    assert true_error(dense, (later + sketch).recover(3)) < 1e-10


def test_a_block_costs_nothing_for_the_rest_of_the_tensor():
    sketch = ts.TuckerSketch((2_000_000, 2_000_000, None), 1, seed=0)
    for step in range(300):
        sketch.update(np.ones((2, 2, 1)), (7, 7, step), decay=0.99)
    # The decay is a common weight, so the rows of the other slices were never written.
    assert sketch._settled()._weight == pytest.approx(0.99**300)
    assert np.flatnonzero(sketch._arrays()[0]).tolist() == [7, 8]
    assert not any(len(rows) > 1000 for rows in sketch._maps._kept.values())


@pytest.mark.parametrize(
    ("block", "options", "error", "message"),
    [
        (np.ones((3, 19, 18)), {}, ValueError, "reaches index 17 in mode 2, which has length 17"),
        (np.ones((3, 3, 3)), {"offset": (0, 17, 0)}, ValueError, "reaches index 19 in mode 1"),
        (np.ones((3, 3, 3)), {"offset": (0, -1, 0)}, ValueError, "the offset in mode 1"),
        (np.ones((3, 3, 3)), {"offset": (0, 0)}, ValueError, "each of the 3 modes"),
        (np.ones(17), {}, ValueError, "the tensor has 3 modes"),
        (np.full((2, 2, 2), np.nan), {"offset": (40, 1, 2)}, ValueError, r"NaN at \(40, 1, 2\)"),
        (np.ones((2, 2, 2), complex), {}, TypeError, "complex"),
        (np.ones((2, 2, 2)), {"scale": np.inf}, ValueError, "scale must be finite"),
        (np.full((2, 2, 2), 1e300), {"scale": 1e300}, OverflowError, "infinite"),
        (ts.Stream(SHAPE, [((0, 0, 0), np.ones(SHAPE)), "text"]), {}, TypeError, "block 1"),
    ],
)
def test_a_rejected_update_changes_nothing(block, options, error, message, rng):
    sketch = sketch_of(rng.standard_normal(SHAPE), shape=(None, 19, 17))
    before = pickle.dumps(sketch)
    with pytest.raises(error, match=message):
        sketch.update(block, decay=0.5, **options)
    assert pickle.dumps(sketch) == before


@pytest.mark.parametrize(
    "change", [{"shape": (23, 19, 18)}, {"k": 5}, {"s": 11}, {"maps": "gaussian"}, {"seed": 1}]
)
def test_merging_names_the_setting_that_differs(change):
    settings = {"shape": SHAPE, "k": 4, "s": 10, "seed": 0}
    with pytest.raises(ValueError, match=f"cannot be merged: {next(iter(change))} is"):
        ts.TuckerSketch(**settings) + ts.TuckerSketch(**settings | change)


def test_a_saved_sketch_continues_and_merges(maps, tmp_path, rng):
    a, b = rng.standard_normal((2, *SHAPE))
    sketch_of(a, maps=maps).save(tmp_path / "a.npz")
    loaded = ts.load(tmp_path / "a.npz")
    assert_same_sketch(loaded + sketch_of(b, maps=maps), sketch_of(a + b, maps=maps))
    loaded.update(b)
    assert_same_sketch(loaded, sketch_of(a + b, maps=maps))
    assert eval(repr(loaded), {name: getattr(ts, name) for name in ts.__all__}).k == loaded.k


def test_format_version_1_still_merges(maps):
    """This also pins every random map that a sketch uses."""
    dense = (np.arange(9 * 8 * 7) ** 3 % 101 - 50.0).reshape(9, 8, 7)  # the same bits on any CPU
    saved = ts.load(Path(__file__).parents[1] / "fixtures" / f"sketch_v1_{maps}.npz")
    assert_same_sketch(
        saved + sketch_of(dense, 2, maps=maps, seed=5), sketch_of(2 * dense, 2, maps=maps, seed=5)
    )


@pytest.mark.parametrize(
    ("shape", "rank"),
    [((40, 30), (3, 3)), (SHAPE, (2, 4, 3)), ((14, 3, 15, 1, 13), (2, 3, 2, 1, 2))],
)
@pytest.mark.parametrize("scale", [1, 1e-250, 1e250])
def test_exact_low_rank_is_recovered(shape, rank, scale, maps, rng):
    dense = low_rank(rng, shape, rank)
    sketch = ts.TuckerSketch(shape, 12, s=13, maps=maps, seed=0)
    sketch.update(dense * scale)
    for model in (
        sketch.recover(rank),
        sketch.recover(rel_error=1e-6),
        sketch.recover(rank, second_pass=dense * scale),
    ):
        assert_well_formed(model)
        assert model.rank == rank
        assert true_error(dense, (model.core / scale, model.factors)) < 1e-9
        assert model.report.error < 1e-9


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.filterwarnings("ignore::tensketch.AccuracyWarning")
def test_the_error_estimate_is_within_a_tenth(seed, maps, rng):
    spiky = random_sparse(rng, (30, 31, 32), 12).to_dense()
    for dense in (low_rank(rng, (30, 31, 32), 3, 0.05), decaying(rng, (30, 31, 32), 0.6), spiky):
        sketch = sketch_of(dense, 7, maps=maps, seed=seed)
        for model in (sketch.recover(), sketch.recover(3)):
            assert (model.report.error_is_estimate, model.report.method) == (True, "one-pass")
            assert model.report.error == pytest.approx(true_error(dense, model), rel=0.1)


def test_mean_errors_are_under_the_bounds_of_theorems_5_1_and_5_2(maps, rng):
    dense, k, s = decaying(rng, (30, 31, 32), 0.6), 7, 15
    tails = [
        np.cumsum(np.linalg.svd(unfold(dense, m), compute_uv=False)[::-1] ** 2)[::-1]
        for m in range(3)
    ]
    bound = sum(
        min((1 + rho / (k - rho - 1)) * tail[rho] for rho in range(1, k - 1)) for tail in tails
    )
    sketches = [sketch_of(dense, k, s=s, maps=maps, seed=seed) for seed in range(10)]
    two, one = (
        np.mean([true_error(dense, sketch.recover(second_pass=again)) ** 2 for sketch in sketches])
        * np.sum(dense**2)
        for again in (dense, None)
    )
    assert two < bound
    assert two < one < (1 + k / (s - k - 1)) * bound


def test_a_second_pass_gives_the_true_error(form, dtype, rng):
    dense = low_rank(rng, SHAPE, 3, 0.1).astype(dtype)
    dense[4] = 0
    sketch = sketch_of(dense, 7)
    assert sketch.recover(3).core.dtype == dtype
    for model in (
        sketch.recover(3, second_pass=form(dense)),
        sketch.recover(rel_error=0.3, second_pass=form(dense)),
    ):
        assert (model.report.error_is_estimate, model.report.method) == (False, "two-pass")
        assert model.report.error == pytest.approx(true_error(dense, model), rel=1e-5)
    with pytest.raises(ValueError, match=r"second_pass has shape \(22, 19, 17\)"):
        sketch.recover(second_pass=dense[1:])


def test_rel_error_picks_a_rank_or_says_that_the_sketch_is_small(rng):
    dense = decaying(rng, (40, 41, 42), 0.5)
    sketch = sketch_of(dense, 15)
    model = sketch.recover(rel_error=0.02)
    assert true_error(dense, model) <= 0.02
    assert max(model.rank) <= 7
    with pytest.warns(ts.AccuracyWarning, match="not reached.*raise k"):
        assert not sketch.recover(rel_error=1e-8).report.converged


def test_a_sketch_too_small_for_its_data_warns(rng):
    sketch = sketch_of(rng.standard_normal((40, 41, 42)), 5)
    with pytest.warns(ts.AccuracyWarning, match="worse than all zeros; raise k"):
        assert sketch.recover().report.error > 1


def test_an_empty_sketch_and_ranks_above_k():
    sketch = ts.TuckerSketch(SHAPE, 4)
    assert sketch.recover(2).norm() == sketch.recover(rel_error=0.1).report.error == 0
    assert sketch.recover(2, second_pass=ts.SparseTensor([], [], SHAPE)).report.error == 0
    with pytest.warns(UserWarning, match=r"5 to 4 in mode 0 \(the sketch's k\)"):
        assert sketch.recover(5).rank == (4, 4, 4)
    with pytest.raises(ValueError, match="no slices yet"):
        ts.TuckerSketch((None, 5), 2).recover()


def test_sizes_from_a_rank_or_a_budget():
    sketch = ts.TuckerSketch.for_rank((100, 3, None), (4, 3, 2))
    assert (sketch.k, sketch.s) == ((9, 3, 5), (19, 3, 11))
    sketch = ts.TuckerSketch.for_memory((500, 600, 700), 10**6)
    assert sketch.nbytes <= 10**6 < ts.TuckerSketch(sketch.shape, sketch.k[0] + 1).nbytes
    with pytest.raises(ValueError, match="the smallest sketch of this shape takes"):
        ts.TuckerSketch.for_memory(SHAPE, 1000)


@pytest.mark.parametrize(
    ("shape", "options", "error", "message"),
    [
        ((None, None, 4), {}, ValueError, "at most one of length None"),
        (SHAPE, {"s": 3}, ValueError, "the smallest size that works is 4"),
        (SHAPE, {"maps": "fft"}, ValueError, "maps must be one of"),
        ((None, 9, 9), {"maps": "ssrft"}, ValueError, "cannot sketch one that grows"),
        ((10**6,) * 3, {"maps": "ssrft"}, MemoryError, "khatri-rao"),
        ((100,) * 14, {}, MemoryError, "lower k or s"),
    ],
)
def test_impossible_sketches_are_refused(shape, options, error, message):
    with pytest.raises(error, match=message):
        ts.TuckerSketch(shape, 4, **options)


def test_an_ssrft_of_whole_slices_needs_no_matrix(dtype, rng):
    dense = rng.standard_normal((9, 60, 50)).astype(dtype)
    whole, slabs, sparse = (ts.TuckerSketch(dense.shape, 4, maps="ssrft", seed=1) for _ in range(3))
    whole.update(np.asfortranarray(dense))
    slabs.update(dense[:4])
    slabs.update(dense[4:], (4, 0, 0))
    sparse.update(sparse_from(dense))
    for sketch, modes in (whole, []), (slabs, [1, 2]), (sparse, [0, 1, 2]):
        assert [mode for role, mode in sketch._maps._kept if role == "factor"] == modes
        for found, expected in zip(sketch._arrays(), sparse._arrays(), strict=True):
            assert_close(found, expected, dtype)
