"""The TensorSketch of a Khatri-Rao product: each column is a convolution of CountSketches."""

import math
from collections.abc import Mapping
from contextlib import ExitStack

import numpy as np

from ..._base.types import Array
from ..._numerics import fft
from ..._numerics.hashing import Tables, TensorHash, sketch_dense, split_cells
from ..._runtime.threads import run_parallel

_BATCHES_PER_TASK = 16


def _compact_hash(hash: TensorHash, mode: int, rows: int) -> tuple[Array, Tables]:
    """The buckets in use, and a hash to their places. A short mode leaves most buckets empty."""
    cells = hash.cells(mode, np.arange(rows))
    buckets = split_cells(cells)[0]
    used, places = np.unique(buckets, return_inverse=True)
    return used.astype(np.intp), ([1], [cells - buckets + places.astype(np.uint32)], len(used))


def convolved_columns(hash: TensorHash, matrices: Mapping[int, Array]) -> Array:
    """A batch of columns goes through every step while it is in cache."""
    first = next(iter(matrices.values()))
    size, dtype, batch = hash.size, first.dtype, fft.batch_rows(hash.size)
    hashes = {mode: _compact_hash(hash, mode, len(matrix)) for mode, matrix in matrices.items()}
    # Flat places are filled row by row. Going down a column would keep hitting one cache set.
    places = [(size * np.arange(batch)[:, None] + used).ravel() for used, _ in hashes.values()]
    result = np.empty((first.shape[1], size), dtype)
    step = batch * _BATCHES_PER_TASK

    def work(number: int) -> None:
        chosen = slice(number * step, (number + 1) * step)
        out = result[chosen]
        sketches = [sketch_dense(matrices[m].T[chosen], hashes[m][1]).T for m in matrices]
        sketches[0] /= size
        with ExitStack() as stack:
            plans = [stack.enter_context(fft.borrowed("rfft", size, dtype)) for _ in matrices]
            inverse = stack.enter_context(fft.borrowed("irfft", size, dtype))
            for plan in plans:
                plan.input_array[:] = 0  # a forward transform leaves its input as it is
            for start in range(0, len(out), batch):
                count = min(batch, len(out) - start)
                for plan, flat, sketch in zip(plans, places, sketches, strict=True):
                    values = sketch[start : start + count].ravel()
                    plan.input_array.reshape(-1)[flat[: len(values)]] = values
                    plan.execute()
                product, *others = (plan.output_array for plan in plans)
                for other in others or [1]:
                    product = np.multiply(product, other, out=inverse.input_array)
                inverse.execute()
                out[start : start + count] = inverse.output_array[:count]

    run_parallel(work, math.ceil(len(result) / step))
    return result.T
