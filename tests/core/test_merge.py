import numpy as np
import pytest

from tensketch import _core


def coo_of(coords, values, side):
    return _core.Coo(list(coords), values, [side] * len(coords), 1)


def listed(coo):
    return np.array([slices[ids] for slices, ids in zip(coo.slices, coo.ids, strict=True)])


# The orders give keys of one word, of two, and of more.
@pytest.mark.parametrize(("order", "side"), [(1, 500), (3, 9), (3, 2**40), (8, 2**40), (15, 2**40)])
@pytest.mark.parametrize("sizes", [(700,), (601, 599), (0, 900, 3, 250, 700)])
def test_merged_runs_are_the_sum_of_the_tensors(order, side, sizes, dtype, threads):
    rng = np.random.default_rng(order)
    cells = rng.integers(side, size=(order, 1000))
    coords = [cells[:, rng.integers(1000, size=size)] for size in sizes]
    values = [rng.choice([-1, 1, 2], size).astype(dtype) for size in sizes]  # some sums are zero
    tensors = [coo_of(*pair, side) for pair in zip(coords, values, strict=True)]
    splitters = np.unique(cells.T[:4], axis=0)
    cuts = [[0, *x.positions(splitters), len(x.values)] for x in tensors]
    runs = [
        [
            ([ids[at[n] : at[n + 1]] for ids in x.ids], x.values[at[n] : at[n + 1]])
            for x, at in zip(tensors, cuts, strict=True)
        ]
        for n in range(len(splitters) + 1)
    ]
    count = sum(len(x.values) for x in tensors)
    merger = _core.Merger([x.slices for x in tensors], count, dtype == np.float32)
    merger.add(runs[:1], threads)
    merger.add(runs[1:], threads)
    merged = merger.finish(threads)

    distinct, places = np.unique(np.hstack(coords), axis=1, return_inverse=True)
    sums = np.bincount(places.ravel(), np.concatenate(values))
    np.testing.assert_array_equal(listed(merged), distinct[:, sums != 0])
    np.testing.assert_array_equal(merged.values, sums[sums != 0].astype(dtype), strict=True)
    for slices, column in zip(merged.slices, distinct[:, sums != 0], strict=True):
        np.testing.assert_array_equal(slices, np.unique(column))


def test_a_position_counts_the_entries_before_a_coordinate():
    x = coo_of(np.array([[2, 2, 7], [1, 5, 0]]), np.ones(3), 9)
    wanted = np.array([[0, 8], [2, 1], [2, 2], [5, 0], [7, 0], [8, 0]])
    assert x.positions(wanted).tolist() == [0, 0, 1, 2, 2, 3]
    renamed = x.with_slices([np.array([0, 1]), np.array([3, 4, 8])])
    assert listed(renamed).tolist() == [[0, 0, 1], [4, 8, 3]]


def test_entries_that_were_not_announced_are_refused():
    merger, one = _core.Merger([[np.arange(2)]], 1, False), np.ones(1)
    with pytest.raises(ValueError, match="still to come"):
        merger.finish(1)
    with pytest.raises(ValueError, match="do not match their slices"):
        merger.add([[([np.array([2], np.uint32)], one)]], 1)
    with pytest.raises(ValueError, match="announced"):
        merger.add([[([np.zeros(1, np.uint32)], one)]] * 2, 1)
