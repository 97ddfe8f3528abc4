import numpy as np
import pytest
from scipy import stats

from tensketch import _core

PRIME = 2**61 - 1


def words(*parts):
    return sum(part << (32 * place) for place, part in enumerate(parts))


@pytest.mark.parametrize(
    ("counter", "key", "expected"),
    [  # the known answers for philox4x32-10 that its authors publish with Random123
        ((0, 0, 0, 0), (0, 0), (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)),
        ((0xFFFFFFFF,) * 4, (0xFFFFFFFF,) * 2, (0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD)),
        (
            (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344),
            (0xA4093822, 0x299F31D0),
            (0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1),
        ),
    ],
)
def test_philox_known_answers(counter, key, expected):
    found = _core.philox(words(*key), words(*counter[2:]), words(*counter[:2]))
    assert found == [words(*expected[:2]), words(*expected[2:])]


def unit(bits):
    return ((bits >> 12) + 0.5) / 2**52


def test_uniforms_follow_from_the_generator(threads):
    found = _core.uniform(5, 9, 20_001, threads)
    assert found.tolist() == [unit(_core.philox(5, 9, index)[0]) for index in range(20_001)]


@pytest.mark.parametrize("width", [1, 5, 131, 1031])
def test_normals_follow_from_the_generator(width, cpu_level, threads):
    rows = [*range(0, 111, 3), 2**62 + 1]
    drawn = _core.normal_rows(5, 9, np.array(rows), 0, width, threads)
    for row, found in zip(rows, drawn, strict=True):
        key = _core.philox(5, 9, row)
        pairs = np.array([list(map(unit, _core.philox(*key, j))) for j in range(width // 2 + 1)])
        points = np.sqrt(-2 * np.log(pairs[:, 0])) * np.exp(2j * np.pi * pairs[:, 1])
        np.testing.assert_allclose(found, points.view(float)[:width], rtol=0, atol=1e-14)
    later = _core.normal_rows(5, 9, np.array(rows), 1, width - 1, threads)
    np.testing.assert_array_equal(later, drawn[:, 1:])


@pytest.mark.parametrize("size", [1001, 2**30 - 1])
@pytest.mark.parametrize(
    "last", [[2**32 - 1], [2**32], [2**60 - 1, 2**60, PRIME, 2**63 - 1]], ids=str
)
def test_hash_is_a_cubic_modulo_a_prime(size, last, cpu_level, threads):
    indices = [*range(4500), *range(2**32 - 1, 0, -954_437), *last]
    coefficients = [_core.philox(5, 9, draw)[0] % PRIME for draw in range(32)]
    expected = []
    for index in indices:
        part, point = divmod(index, 2**60)
        value = sum(coefficients[4 * part + 3 - power] * point**power for power in range(4)) % PRIME
        expected.append(((value >> 1) * size >> 60) | (value & 1) << 31)
    assert _core.signed_buckets(5, 9, np.array(indices), size, threads).tolist() == expected


def test_normals_are_normal_and_independent(threads):
    # Each of the two checks fails by chance with probability under 1e-3.
    matrix = _core.normal_rows(1, 2, np.arange(20_000), 0, 7, threads)
    assert stats.kstest(matrix.ravel(), "norm").pvalue > 1e-3
    assert np.abs(matrix.T @ matrix / 20_000 - np.eye(7)).max() < 5 * np.sqrt(2 / 20_000)
    np.testing.assert_array_equal(
        matrix[11:, 1:5], _core.normal_rows(1, 2, np.arange(11, 20_000), 1, 4, 1)
    )


@pytest.mark.parametrize("indices", [[0, 1, 2, 3], [7, 7 + 2**60, 7 + PRIME, 2**62]])
def test_hashes_of_four_indices_are_independent(indices):
    # Two buckets and a sign for each make 256 outcomes. Fails by chance with probability 1e-3.
    cells = np.array(
        [_core.signed_buckets(seed, 0, np.array(indices), 2, 1) for seed in range(8000)]
    )
    outcomes = ((cells & 1) + 2 * (cells >> 31)) @ 4 ** np.arange(4)
    assert stats.chisquare(np.bincount(outcomes, minlength=256)).pvalue > 1e-3
