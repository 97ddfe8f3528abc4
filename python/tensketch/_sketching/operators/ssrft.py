"""The scrambled subsampled randomized Fourier transform."""

import math
from typing import Any

import numpy as np

from ..._base.checks import model_dtype
from ..._base.memory import require_memory
from ..._base.pickling import public
from ..._base.types import Array
from ..._data.sparse_tensor import SparseTensor, coo_of
from ..._numerics import fft
from ..._numerics.hashing import MAX_BUCKETS, SignMatrix
from ..._runtime.random import Random, Seed
from ..._runtime.threads import run_parallel
from ..tuning import Operators
from .base import check_length, finite_result
from .gaussian import DenseOperator, column_ranges


class Scramble:
    """The O(n) numbers of Ξ x = √(n / size) R F Π F Π' x, where F is the cosine transform.

    F is a reordering, a real FFT, and a rotation of each frequency, whose two parts are then two
    of the results (Makhoul). So one signed gather before each FFT does Π and both reorderings.
    """

    def __init__(self, n: int, size: int, random: Random, dtype: np.dtype[Any]) -> None:
        self.n, self.size, self.dtype = n, size, dtype
        orders = [_ranking(random.child(number).uniform(n)) for number in range(3)]
        signs = [_sign_bits(random.child(number).uniform(n) < 0.5) for number in (3, 4)]
        index = np.arange(n, dtype=np.uint32)
        folded = np.concatenate([index[::2], index[1::2][::-1]])
        # Result k is the real part of frequency k, or minus the imaginary part of frequency n − k.
        places = np.where(2 * index <= n, 2 * index, (2 * (n - index) + 1) | _sign_bits(True))
        parts = 2 * (n // 2 + 1)
        self._gathers = [
            SignMatrix((orders[0] | signs[0])[folded, None], n),
            SignMatrix((places[orders[1]] ^ signs[1])[folded, None], parts),
            SignMatrix(places[orders[2][:size], None], parts, math.sqrt(n / size)),
        ]
        rotations = np.exp(np.arange(n // 2 + 1) * (-0.5j * math.pi / n)) * math.sqrt(2 / n)
        rotations[0] = math.sqrt(1 / n)
        self._rotations = rotations.astype(np.result_type(dtype, 1j))

    def of_rows(self, rows: Array) -> Array:
        """The transform of each row of a matrix, which may lie in any order."""
        result = np.empty((len(rows), self.size), self.dtype)
        batch = fft.batch_rows(self.n, len(rows))
        step = max(batch, min(Operators.columns_per_task, Operators.block_numbers // self.n))

        def work(number: int) -> None:
            chosen = slice(number * step, (number + 1) * step)
            with (
                np.errstate(over="ignore", invalid="ignore"),
                fft.reserved_plan("rfft", self.n, self.dtype, batch) as plan,
            ):
                block, out = np.ascontiguousarray(rows[chosen], self.dtype), result[chosen]
                for start in range(0, len(block), batch):
                    values = block[start : start + batch]
                    for gather in self._gathers[:2]:
                        gather.adjoint_times(values[:, :, None], plan.input_array[: len(values)])
                        plan.execute()
                        spectra = plan.output_array[: len(values)]
                        spectra *= self._rotations
                        values = spectra.view(self.dtype)
                    self._gathers[2].adjoint_times(values[:, :, None], out[start : start + batch])

        run_parallel(work, math.ceil(len(rows) / step))
        return result

    def adjoint_of_rows(self, rows: Array) -> Array:
        # The inverse FFT counts each frequency twice, but for the first and that at n / 2.
        rotations = self._rotations.conj()
        rotations[1 : (self.n + 1) // 2] /= 2
        for gather in self._gathers[:0:-1]:
            spectra = np.ascontiguousarray(gather.times(rows.T).T).view(complex) * rotations
            rows = fft.transform("irfft", self.n, self.dtype, len(rows), spectra.__getitem__)
        return self._gathers[0].times(rows.T).T


def _ranking(draws: Array) -> Array:
    """A stable argsort. The unstable one is much quicker, and differs only on equal draws."""
    order = np.argsort(draws)
    has_ties = not np.diff(draws[order]).all()
    return (np.argsort(draws, kind="stable") if has_ties else order).astype(np.uint32)


def _sign_bits(is_negative: Any) -> Array:
    return np.asarray(is_negative, np.uint32) << np.uint32(31)


@public
class SSRFT(DenseOperator):
    """Two rounds of a signed permutation and a cosine transform, then `size` of the coordinates.

    This is the scrambled subsampled randomized Fourier transform. Its rows are orthogonal, and
    scaled so that ‖Sx‖² has mean ‖x‖².

    Cost: O(n log n) time for each column of the input, and O(n) memory. Sparse input takes a
    transform for each column that is not empty, and at most `size` of them.

    Sun, Guo, Luo, Tropp and Udell, "Low-Rank Tucker Approximation of a Tensor from Streaming Data",
    Algorithm G.1.

    Args:
        n: The length of the vectors that are sketched.
        size: The length of a sketch, which may not exceed `n`.
        seed: An int, a NumPy Generator or None. The same seed always gives the same map.

    Example:
        >>> matrix = ts.SSRFT(64, 16, seed=0).to_matrix()
        >>> np.allclose(matrix @ matrix.T, 4 * np.eye(16))
        True
    """

    _STREAM = 4

    def __init__(self, n: int, size: int, *, seed: Seed = None) -> None:
        self._fix(size, seed, n=check_length(n))
        if self.size > self.n:
            raise ValueError(f"an SSRFT picks coordinates, so size {size} cannot exceed n = {n}")

    def _scramble(self, dtype: np.dtype[Any]) -> Scramble:
        def draw() -> Scramble:
            remedy = "use SparseSign, which needs no table"
            require_memory(96 * self.n, "an SSRFT of this length", remedy)
            if self.n > MAX_BUCKETS:
                raise ValueError(f"an SSRFT takes lengths up to {MAX_BUCKETS}; {remedy}")
            return Scramble(self.n, self.size, self._random, dtype)

        return self._kept(dtype, 16 * self.n, draw)

    def _times_dense(self, array: Array) -> Array:
        scramble = self._scramble(model_dtype(array.dtype))
        if array.ndim <= 2 or array.flags.c_contiguous:
            sketch = scramble.of_rows(array.reshape(self.n, -1).T).T
            return sketch.reshape(self.size, *array.shape[1:])
        if array.flags.f_contiguous:
            sketch = scramble.of_rows(array.T.reshape(-1, self.n))
            return sketch.reshape(*array.shape[:0:-1], self.size).T
        return np.stack([self._times_dense(part) for part in array.swapaxes(0, 1)], axis=1)

    def _times_sparse(self, tensor: SparseTensor) -> Array:
        coo, sides = coo_of(tensor), tensor.shape[1:]
        self._require_room(sides)
        flat = np.ravel_multi_index(tuple(tensor.coords[1:]), sides) if sides else 0 * coo.ids[0]
        columns, places = np.unique(flat, return_inverse=True)
        if len(columns) > self.size:
            return super()._times_sparse(tensor)
        scramble, result = self._scramble(tensor.dtype), np.zeros((math.prod(sides), self.size))
        indices = coo.slices[0][coo.ids[0]]
        for portion in column_ranges(len(columns), self.n):
            chosen = (portion.start <= places) & (places < portion.stop)
            rows = np.zeros((len(portion), self.n), tensor.dtype)
            rows[places[chosen] - portion.start, indices[chosen]] = tensor.values[chosen]
            result[columns[portion.start : portion.stop]] = scramble.of_rows(rows)
        return finite_result(result.T.reshape(self.size, *sides), tensor.values)

    def _adjoint(self, sketches: Array) -> Array:
        return self._scramble(sketches.dtype).adjoint_of_rows(sketches.T).T

    def _columns(self, indices: Array, rows: range) -> Array:
        runs = column_ranges(len(rows), self.n)
        units = (np.eye(self.size, len(run), -rows[run.start]) for run in runs)
        return np.hstack([self._adjoint(unit)[indices] for unit in units])

    def _matrix(self) -> Array:
        return self._columns(np.arange(self.n), range(self.size)).T


def scramble_of(operator: SSRFT) -> Scramble:
    return operator._scramble(np.dtype(np.float64))
