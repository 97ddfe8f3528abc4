"""The entropy code of integers."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from tensketch._numerics.integer_code import decoded, encoded


@settings(max_examples=50)
@given(
    arrays.arrays(
        np.int64,
        arrays.array_shapes(max_dims=4, max_side=30).filter(lambda shape: np.prod(shape) < 3000),
        elements=st.integers(-(2**58), 2**58) | st.integers(-3, 3),
    ),
    st.booleans(),
)
def test_integers_come_back(integers, is_smooth):
    integers = (integers >> 12).cumsum(0).cumsum(0) if is_smooth else integers
    np.testing.assert_equal(decoded(encoded(integers, is_smooth), integers.shape), integers)


def test_the_code_is_near_the_entropy_of_numbers_that_decay_along_each_axis(rng):
    deviations = 3 * np.einsum("i,j,k", *(np.geomspace(30, 1, side) for side in (40, 50, 30)))
    integers = np.rint(rng.normal(0, deviations)).astype(np.int64)
    entropy = np.log2(deviations * np.sqrt(2 * np.pi * np.e)).sum() / 8
    assert entropy < len(encoded(integers)) < 1.015 * entropy


def known_arrays():
    mixed = (np.arange(1, 200_001, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)).view(np.int64)
    decaying = mixed[:6000].reshape(5, 40, 30) >> (20 + np.arange(40)[:, None] // 2 + np.arange(30))
    return {
        "decaying": decaying,
        "smooth": (mixed[:900] >> 61).reshape(100, 9).cumsum(0).cumsum(0),
        "sparse": np.where(mixed % 2003 == 0, mixed >> 58, 0).reshape(50, -1),
    }


@pytest.mark.parametrize("name", known_arrays())
def test_stored_codes_keep_their_meaning(name):
    with np.load(Path(__file__).parents[1] / "fixtures" / "integer_codes.bin") as codes:
        code, integers = codes[name].tobytes(), known_arrays()[name]
    np.testing.assert_equal(decoded(code, integers.shape), integers)
    with pytest.raises(ValueError, match="its code"):
        decoded(b"\1\2\3\4" + code, integers.shape)
