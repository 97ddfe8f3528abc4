import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy._core.multiarray import get_handler_name

import tensketch as ts
from tensketch._runtime.threads import using_threads

has_pool = pytest.mark.skipif(
    sys.platform != "linux" or "ASAN_OPTIONS" in os.environ, reason="this build has no pool"
)


def churn(seed):
    """Arrays of many sizes come and go, and each must keep what was written to it."""
    rng, held = np.random.default_rng(seed), {}
    with using_threads(1):
        for mark in range(1, 200):
            held[mark] = np.full(int(2 ** rng.uniform(10, 22)), mark, np.uint8)
            if len(held) > 12:
                assert (held.pop(gone := rng.choice(list(held))) == gone).all()
    return held


def test_blocks_never_overlap():
    with ThreadPoolExecutor(3) as threads:
        for held in list(threads.map(churn, range(6))):
            assert all((array == mark).all() for mark, array in held.items())


@pytest.mark.parametrize("size", [0, 7, 100_003, 3_000_001])
def test_an_array_from_a_call_can_be_resized(size):
    with using_threads(1):
        array = np.arange(200_003)
    array.resize(size, refcheck=False)
    np.testing.assert_array_equal(array[:200_003], np.arange(min(size, 200_003)))
    assert not array[200_003:].any()


def test_numpy_has_its_own_allocator_back_after_a_call():
    before, seen = get_handler_name(), []

    def interrupt(_):
        seen.append(get_handler_name())
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ts.cp(ts.datasets.flights(), 2, progress=interrupt)
    assert seen == ["tensketch"]
    assert get_handler_name() == before != "tensketch"


def test_an_impossible_array_is_a_memory_error():
    with using_threads(1), pytest.raises(MemoryError):
        np.empty(2**50, np.uint8)


_GROWTH = """
import numpy as np
from tensketch._runtime.threads import using_threads

def resident():
    return int(open("/proc/self/status").read().split("VmRSS:")[1].split()[0]) >> 10

start = resident()
with using_threads(1):
    for size in range(1, 16):
        np.ones(size << 20, np.uint8)
    print(resident() - start)
    held = [np.ones(size << 19, np.uint8) for size in range(1, 30)]
    del held
    print(resident() - start)
"""


@has_pool
def test_freed_pages_are_reused_and_few_are_kept():
    printed = subprocess.run([sys.executable, "-c", _GROWTH], capture_output=True, check=True)
    after_rising_sizes, after_many = map(int, printed.stdout.split())
    assert after_rising_sizes <= 24  # MB, where the largest array had 15 and all of them 120
    assert 20 <= after_many <= 52


_SCATTERED = """
with using_threads(1):
    start = resident()
    held = [np.ones(320_000, np.uint8) for _ in range(600)][::6]
    print(resident() - start, all(array.all() for array in held))
"""


@has_pool
def test_freed_pages_between_kept_arrays_are_given_back():
    program = _GROWTH.partition("start =")[0] + _SCATTERED
    printed = subprocess.run([sys.executable, "-c", program], capture_output=True, check=True)
    grown, is_intact = printed.stdout.split()
    assert int(grown) <= 31 + 52  # MB, where 183 were taken and 31 are held
    assert is_intact == b"True"
