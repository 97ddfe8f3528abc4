import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tensketch as ts
from plain import assert_close, mttkrp, random_sparse, rebuild, unfold
from tensketch import _core


def check_chain(x, levels, ranks, kept, dtype, thread_counts, rng):
    """Both passes, for every target level, against the dense products."""
    dense = x.to_dense().astype(float)[np.ix_(*x._coo.slices)].transpose(levels) * 0.25
    trees = {threads: _core.Csf(x._coo, levels, threads) for threads in thread_counts}
    factors = [
        None if level < kept else rng.standard_normal((side, rank)).astype(dtype)
        for level, (side, rank) in enumerate(zip(dense.shape, ranks, strict=True))
    ]
    backwards = [None if factor is None else factor.T for factor in factors]
    expected = rebuild(dense, backwards)
    for threads, tree in trees.items():
        found = _core.project(tree, factors, kept, 0.25, expected.size, threads)
        assert found.dtype == dtype
        assert_close(found.reshape(expected.shape), expected, dtype)

    core = rng.standard_normal(expected.shape).astype(dtype)
    for target in range(kept, len(levels)):
        chain = rebuild(dense, [None if k == target else f for k, f in enumerate(backwards)])
        moved = np.ascontiguousarray(np.moveaxis(core, target, -1))
        expected = unfold(chain, target) @ unfold(core, target).T
        for threads, tree in trees.items():
            found = _core.contract(tree, factors, kept, 0.25, target, moved, threads)
            assert found.dtype == dtype
            assert_close(found, expected, dtype)


@pytest.mark.parametrize(
    ("shape", "levels", "ranks", "kept"),
    [
        ((37, 1301), [0, 1], (3, 7), 0),
        ((37, 1301), [0, 1], (1, 67), 1),
        ((701, 53), [1, 0], (13, 1), 0),
        ((31, 43, 29), [0, 1, 2], (10, 10, 10), 0),
        ((31, 43, 29), [0, 1, 2], (2, 2, 2), 0),
        ((131, 143, 129), [0, 1, 2], (9, 3, 3), 0),
        ((5, 7, 9001), [0, 1, 2], (3, 4, 8), 0),
        ((31, 43, 29), [2, 0, 1], (5, 17, 33), 0),
        ((311, 43, 9), [1, 0, 2], (1, 16, 8), 1),
        ((31, 43, 29), [2, 1, 0], (1, 1, 9), 2),
        ((13, 7, 19, 23), [3, 1, 0, 2], (7, 3, 5, 11), 0),
        ((13, 7, 19, 23), [1, 3, 0, 2], (1, 1, 4, 6), 2),
        ((5, 7, 1, 6, 9, 11), [0, 5, 2, 3, 1, 4], (2, 3, 1, 4, 2, 3), 0),
    ],
)
def test_chain_matches_dense(shape, levels, ranks, kept, cpu_level, dtype, thread_counts, rng):
    check_chain(random_sparse(rng, shape, 30_011), levels, ranks, kept, dtype, thread_counts, rng)


@pytest.mark.parametrize("kept", [0, 1])
@pytest.mark.parametrize("shape", [(9, 251, 257), (5, 3, 70_001), (5, 70_001)])
def test_one_slice_or_fibre_holds_most_entries(shape, kept, cpu_level, dtype, thread_counts, rng):
    coords = np.array([rng.integers(side, size=90_001) for side in shape])
    coords[: -2 if shape[-1] < 1000 else -1, 100:] = 2
    x = ts.SparseTensor(coords, rng.standard_normal(90_001).astype(np.float32), shape)
    check_chain(
        x, list(range(len(shape))), (3, 5, 6)[: len(shape)], kept, dtype, thread_counts, rng
    )


@pytest.mark.parametrize("rank", [3, 7, 19])
def test_kept_fibre_sums_follow_their_factor(rank, cpu_level, dtype, threads, rng):
    """These fibres are long enough for the tree to keep their sums between passes."""
    x = random_sparse(rng, (13, 11, 701), 60_007)
    dense, tree = x.to_dense(), _core.Csf(x._coo, [0, 1, 2], threads)
    paths = _core.CsfPaths(tree, threads)
    factors = [rng.standard_normal((side, rank)).astype(dtype) for side in x.shape]
    for scale, change in [(1.0, 0), (1.0, 0), (1.0, 50), (0.25, 0)]:
        factors[-1][-1, -1] += change
        expected = rebuild(scale * dense, [factor.T for factor in factors]).ravel()
        found = _core.project(tree, factors, 0, scale, rank**3, threads)
        assert_close(found, expected, dtype)
        fresh = _core.Csf(x._coo, [0, 1, 2], threads)
        assert np.array_equal(found, _core.project(fresh, factors, 0, scale, rank**3, threads))
        product = _core.mttkrp(paths, factors, 1, scale, threads)
        assert_close(product, mttkrp(scale * dense, factors, 1), dtype)


def test_threads_share_a_slice_that_holds_every_entry(rng):
    x = random_sparse(rng, (1, 50_000, 500), 100_000)  # short fibres, whose sums are not kept
    tree = _core.Csf(x._coo, [0, 1, 2], 1)
    factors = [rng.standard_normal((len(slices), 4)) for slices in x._coo.slices]
    one, two, again = (_core.project(tree, factors, 0, 1.0, 64, count) for count in (1, 2, 2))
    # The sums can differ only if the slice was cut between the threads.
    assert not np.array_equal(one, two)
    assert np.array_equal(two, again)
    assert_close(two, one)


@given(data=st.data(), shape=st.lists(st.integers(1, 7), min_size=2, max_size=6))
def test_any_small_chain(data, shape):
    rng = np.random.default_rng(data.draw(st.integers(0, 1000)))
    x = random_sparse(rng, shape, data.draw(st.integers(1, 2 * math.prod(shape))))
    levels = data.draw(st.permutations(range(len(shape))))
    ranks = [data.draw(st.integers(1, 5)) for _ in shape]
    kept = data.draw(st.integers(0, len(shape) - 1))
    check_chain(x, levels, ranks, kept, np.float64, [data.draw(st.integers(1, 3))], rng)


def test_long_float32_sums_stay_accurate():
    count = 2_000_000
    x = ts.SparseTensor([np.zeros(count, int), np.arange(count)], np.full(count, 0.1, np.float32))
    factors = [np.ones((1, 1), np.float32), np.ones((count, 1), np.float32)]
    total = _core.project(_core.Csf(x._coo, [0, 1], 1), factors, 0, 1.0, 1, 1)
    assert total[0] == pytest.approx(0.1 * count, rel=1e-5)


@pytest.mark.parametrize("levels", [[0, 1, 2, 3], [2, 0, 1, 3], [3, 1, 2, 0], [1, 3, 0, 2]])
def test_tree_has_a_node_for_each_distinct_prefix(levels, threads, rng):
    x = random_sparse(rng, (50, 3000, 7, 9), 100_003)
    nodes = _core.Csf(x._coo, levels, threads).nodes
    prefixes = (levels[: depth + 1] for depth in range(4))
    distinct = [len(set(zip(*x.coords[p].tolist(), strict=True))) for p in prefixes]
    assert nodes[:2] == distinct[:2]
    assert distinct[2] <= nodes[2] <= distinct[2] + x.nnz // 256  # long fibres are split
    assert nodes[3] == x.nnz


def test_mismatched_operands_are_refused(rng):
    x = random_sparse(rng, (4, 5), 200)
    tree = _core.Csf(x._coo, [0, 1], 1)
    good = [np.ones((4, 2)), np.ones((5, 2))]
    with pytest.raises(ValueError, match="does not match"):
        _core.project(tree, good[::-1], 0, 1.0, 4, 1)
    with pytest.raises(ValueError, match="does not match"):
        _core.project(tree, good, 0, 1.0, 3, 1)
    with pytest.raises(ValueError, match="does not match"):
        _core.contract(tree, good, 0, 1.0, 0, np.ones((3, 2)), 1)
    with pytest.raises(ValueError, match="each of two or more modes once"):
        _core.Csf(x._coo, [0, 0], 1)
