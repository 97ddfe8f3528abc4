"""What this machine can do, measured in the same process as the kernel that is held against it."""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from harness import best_time


def read_bandwidth() -> float:
    """Bytes a second: the better of two NumPy reductions over 512 MB, on all threads."""
    threads = int(os.environ["OMP_NUM_THREADS"])
    matrix = np.ones((1 << 16, 1 << 10))
    with ThreadPoolExecutor(threads) as pool:
        maxima = best_time(lambda: list(pool.map(np.max, np.array_split(matrix, threads))))[1]
    return matrix.nbytes / min(maxima, best_time(lambda: matrix @ matrix[0])[1])


def dgemm_rate() -> float:
    """Floating-point operations a second."""
    matrix = np.ones((2000, 2000))
    return 2 * 2000**3 / best_time(lambda: matrix @ matrix, repeats=3)[1]
