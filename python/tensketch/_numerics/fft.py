"""Real transforms by FFTW. This is the only module that imports pyFFTW, on first use.

Plans are made with FFTW_ESTIMATE. Measuring takes longer than it saves on these batches, and could
choose differently from run to run, which would change the last bits of the results.
"""

import functools
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Literal

import numpy as np

from .._base.types import Array
from .._runtime.threads import run_parallel
from .tuning import Fft

Kind = Literal["rfft", "irfft"]


def fast_size(size: int) -> int:
    """The next even length with only small prime factors."""
    import pyfftw

    return 2 * pyfftw.next_fast_len(math.ceil(size / 2))


def batch_rows(length: int, count: int) -> int:
    """How many of `count` rows to transform at once. Few values occur, so that plans are reused."""
    return min(max(Fft.batch_numbers // length, 1), 64, 1 if count < 4 else 8 if count < 64 else 64)


def _new_plan(kind: Kind, length: int, dtype: np.dtype[Any], batch: int) -> Any:
    import pyfftw

    def buffer(is_spectrum: bool) -> Array:
        shape = batch, length // 2 + 1 if is_spectrum else length
        return pyfftw.zeros_aligned(shape, np.result_type(dtype, 1j) if is_spectrum else dtype)

    direction = "FFTW_FORWARD" if kind == "rfft" else "FFTW_BACKWARD"
    given, result = buffer(kind == "irfft"), buffer(kind == "rfft")
    # An inverse that had to keep its input would copy it first.
    flags = ["FFTW_ESTIMATE", *["FFTW_DESTROY_INPUT"] * (kind == "irfft")]
    return pyfftw.FFTW(given, result, direction=direction, flags=flags)


@functools.lru_cache(maxsize=16)
def _idle_plans(kind: Kind, length: int, dtype: np.dtype[Any], batch: int) -> list[Any]:
    return []


@contextmanager
def reserved_plan(kind: Kind, length: int, dtype: np.dtype[Any], batch: int) -> Iterator[Any]:
    """A plan for `batch` rows, whose buffers no other thread uses meanwhile."""
    idle = _idle_plans(kind, length, dtype, batch) if length <= Fft.longest_kept else []
    try:
        plan = idle.pop()
    except IndexError:
        plan = _new_plan(kind, length, dtype, batch)
    yield plan
    idle.append(plan)


def transform(
    kind: Kind, length: int, dtype: Any, count: int, rows: Callable[[slice], Array]
) -> Array:
    """The unnormalised transforms of `count` rows, which `rows` supplies a batch at a time."""
    if count * length <= Fft.few_numbers:
        given = rows(slice(0, count))
        if kind == "rfft":
            return np.fft.rfft(given.astype(dtype, copy=False))
        return np.fft.irfft(given, length, norm="forward").astype(dtype, copy=False)
    real, batch = np.dtype(dtype), batch_rows(length, count)
    if kind == "rfft":
        result = np.empty((count, length // 2 + 1), np.result_type(real, 1j))
    else:
        result = np.empty((count, length), real)

    def work(number: int) -> None:
        chosen = slice(number * batch, min((number + 1) * batch, count))
        with reserved_plan(kind, length, real, batch) as plan:
            given = rows(chosen)
            plan.input_array[: len(given)] = given
            plan.input_array[len(given) :] = 0
            plan.execute()
            result[chosen] = plan.output_array[: len(given)]

    run_parallel(work, math.ceil(count / batch), grain=8)
    return result


def rfft(rows: Array) -> Array:
    return transform("rfft", rows.shape[1], rows.dtype, len(rows), rows.__getitem__)
