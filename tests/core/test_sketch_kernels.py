import numpy as np
import pytest

from plain import assert_close, random_sparse
from tensketch import _core


def buckets_and_signed_values(x, modes, size):
    tables = [_core.signed_buckets(3, mode, x._coo.slices[mode], size, 1) for mode in modes]
    cells = np.array(
        [table[x._coo.ids[m]] for m, table in zip(modes, tables, strict=True)], np.int64
    )
    return (
        tables,
        (cells % 2**31).sum(axis=0) % size,
        x.values * (-1.0) ** (cells >> 31).sum(axis=0),
    )


@pytest.mark.parametrize(
    ("shape", "width"), [((501, 703), 1), ((61, 43, 59), 13), ((9, 31, 17, 23), 70)]
)
def test_sketch_of_every_unfolding(shape, width, cpu_level, dtype, threads, rng):
    x = random_sparse(rng, shape, 100_003)
    matrix = rng.standard_normal((101, width)).astype(dtype)
    for mode, side in enumerate(shape):
        others = [other for other in range(len(shape)) if other != mode]
        tables, buckets, values = buckets_and_signed_values(x, others, 101)
        sketch = np.zeros((side, 101))
        np.add.at(sketch, (x.coords[mode], buckets), 2 * values)
        found = _core.sketch_times(x._coo, others, tables, mode, 2.0, matrix, threads)
        assert found.dtype == dtype
        assert_close(found, sketch @ matrix, dtype)
