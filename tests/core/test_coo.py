import collections

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tensketch as ts
from plain import assert_close, random_sparse
from tensketch import _core


@pytest.mark.parametrize(
    "sides",
    [
        (17,),
        (40, 1, 900),
        (70_001, 3, 5000),
        (2**40, 11, 2**62),  # numbered by sorting
        (60_000,) * 5,  # more bits than one key has
    ],
)
def test_entries_are_sorted_and_summed(sides, dtype, threads, rng):
    distinct = np.array([rng.integers(side, size=60_000) for side in sides])
    coords = distinct[:, rng.integers(60_000, size=100_003)]
    values = rng.integers(-2, 3, size=100_003).astype(dtype)
    coo = _core.Coo(list(coords), values, sides, threads)

    order = np.lexsort(coords[::-1])
    is_new = np.diff(coords[:, order], prepend=-1).any(axis=0)
    expected, sums = coords[:, order[is_new]], np.bincount(np.cumsum(is_new) - 1, values[order])
    assert coo.values.dtype == dtype
    np.testing.assert_array_equal(coo.values, sums[sums != 0])
    for slices, ids, indices in zip(coo.slices, coo.ids, expected[:, sums != 0], strict=True):
        np.testing.assert_array_equal(slices[ids], indices)
        np.testing.assert_array_equal(slices, np.unique(indices))


@pytest.mark.parametrize("side", [3001, 70_001, 2**40])
@pytest.mark.parametrize("skew", [1, 12])
def test_many_entries_are_sorted_one_leading_digit_at_a_time(side, skew, threads, rng):
    coords = (side * rng.random((3, 200_003)) ** skew).astype(np.int64)
    values = rng.random(coords.shape[1]) + 1
    coo = _core.Coo(list(coords), values, (side,) * 3, threads)
    order = np.lexsort(coords[::-1])
    is_new = np.diff(coords[:, order], prepend=-1).any(axis=0)
    # Repeats are summed in the order given, so equal bits show that the sort is stable.
    np.testing.assert_array_equal(coo.values, np.bincount(np.cumsum(is_new) - 1, values[order]))
    for slices, ids, indices in zip(coo.slices, coo.ids, coords[:, order[is_new]], strict=True):
        np.testing.assert_array_equal(slices[ids], indices)


@given(
    st.lists(
        st.tuples(st.tuples(st.integers(0, 3), st.sampled_from([0, 1, 2**33])), st.integers(-2, 2))
    )
)
def test_any_entries_match_a_dictionary(entries):
    sums = collections.Counter()
    for place, value in entries:
        sums[place] += value
    coords = np.array([place for place, _ in entries], np.int64).reshape(-1, 2).T
    x = ts.SparseTensor(coords, [value for _, value in entries], (4, 2**34))
    found = list(zip(map(tuple, x.coords.T.tolist()), x.values, strict=True))
    assert found == sorted((place, value) for place, value in sums.items() if value)


@pytest.mark.parametrize("place", [1, 2047, 2048, 70_000])
@pytest.mark.parametrize("fault", ["zero", "minus zero", "repeat", "swap", "tiny"])
def test_one_fault_in_sorted_entries_is_found(place, fault, dtype, threads):
    shape = 7, 103, 101
    cells, values = np.arange(70_001), np.arange(1, 70_002, dtype=dtype)
    if fault == "repeat":
        cells[place] -= 1
    elif fault == "swap":
        cells[[place - 1, place]] = place, place - 1
    else:
        values[place] = {"zero": 0, "minus zero": -0.0}.get(
            fault, np.finfo(dtype).smallest_subnormal
        )
    coo = _core.Coo(list(np.unravel_index(cells, shape)), values, shape, threads)
    sums = np.bincount(cells, values)
    np.testing.assert_array_equal(np.ravel_multi_index(coo.ids, shape), np.flatnonzero(sums))
    np.testing.assert_array_equal(coo.values, sums[sums != 0])


def test_energies_of_slices_that_fill_whole_blocks(dtype, threads, rng):
    x = random_sparse(rng, (3, 5, 9001), 70_001, dtype)
    for mode, ids in enumerate(x._coo.ids):
        found = _core.slice_energies(x._coo, [mode], 1.0, threads)
        assert_close(found, np.bincount(ids, x.values.astype(float) ** 2))


def test_reweighted_entries(dtype, threads, rng):
    x = random_sparse(rng, (301, 77, 53), 120_001, dtype)
    coo, squares = x._coo, (0.5 * x.values.astype(float)) ** 2
    weights = [rng.choice(np.float32([0, 1, 3]), side) for side in x.shape]
    scores = squares * np.prod([w[ids] for w, ids in zip(weights, coo.ids, strict=True)], axis=0)
    part, kept = _core.reweighted_entries(coo, weights, 0.5, 0.7, threads), scores > 0
    raised = np.sign(x.values) * np.sqrt(np.maximum(np.minimum(scores, 0.7), squares)) / 0.5
    assert_close(part.values, raised[kept], dtype)
    for slices, ids, before in zip(part.slices, part.ids, coo.ids, strict=True):
        np.testing.assert_array_equal(slices[ids], before[kept])


def test_spikes_are_counted_and_clipped(dtype, threads, rng):
    x = random_sparse(rng, (301, 77, 53), 120_001, dtype)
    coo, squares = x._coo, (0.5 * x.values.astype(float)) ** 2
    weights = [rng.choice(np.float32([0, 1, 1.1]), side) for side in x.shape]
    held = np.prod([w[ids].astype(float) for w, ids in zip(weights, coo.ids, strict=True)], axis=0)
    is_spike = squares > np.maximum(held, 0.2)
    assert 0 < is_spike.sum() < (squares > 0.2).sum()
    for only_counts, lowered in (True, x.values), (False, np.sign(x.values) * 0.2**0.5 / 0.5):
        clipped, count = _core.clip_spikes(coo, weights, 0.5, 0.2, only_counts, threads)
        assert count == is_spike.sum()
        assert_close(clipped.values, np.where(is_spike, lowered, x.values), dtype)


def test_energies_and_heavy_entries(dtype, threads, rng):
    x = random_sparse(rng, (301, 77, 53), 120_001, dtype)
    coo, squares = x._coo, (0.5 * x.values.astype(float)) ** 2
    assert _core.largest_magnitude(coo, threads) == np.abs(x.values).max()
    assert _core.sum_of_squares(coo, 0.5, threads) == pytest.approx(squares.sum(), rel=1e-14)

    energies, scores = _core.slice_energies(coo, range(3), 0.5, threads), squares.copy()
    weights = np.split(energies, np.cumsum(x.shape)[:-1])
    for mode, ids in enumerate(coo.ids):
        assert_close(_core.slice_energies(coo, [mode], 0.5, threads), np.bincount(ids, squares))
        assert_close(weights[mode], np.bincount(ids, squares))
        weights[mode] = weights[mode].astype(np.float32)
        scores *= weights[mode][ids]
    bins, counts = _core.bin_scores(coo, weights, 0.5, threads)
    floors = (np.arange(len(counts) - 3, dtype=np.uint64) << np.uint64(50)).view(np.float64)
    np.testing.assert_array_equal(counts[:-4], np.histogram(scores, floors)[0])
    threshold = floors[first := int(np.quantile(bins, 0.999))]
    heavy = _core.entries_from_bin(coo, bins, first, threads)
    np.testing.assert_array_equal(heavy.values, x.values[scores >= threshold])
    for mode in range(3):
        np.testing.assert_array_equal(
            heavy.slices[mode][heavy.ids[mode]], coo.ids[mode][scores >= threshold]
        )
