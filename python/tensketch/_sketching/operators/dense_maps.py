"""The Gaussian map, and the scrambled subsampled Fourier transform."""

import math
from typing import NamedTuple

import numpy as np

from ..._base.checks import check_finite, model_dtype
from ..._base.memory import require_memory
from ..._base.pickling import public
from ..._base.types import Array
from ..._data.sparse_tensor import SparseTensor
from ..._numerics import fft
from ..._numerics.dense_chain import khatri_rao_dense
from ..._runtime.random import Seed
from .base import MAP_BLOCK, Operator, check_length, finite_result
from .products import column_ranges, khatri_rao_sparse


class DenseOperator(Operator):
    def _times_sparse(self, tensor: SparseTensor) -> Array:
        self._require_room(tensor.shape[1:])
        sketch = khatri_rao_sparse(tensor, [0], self.size, lambda _, *block: self._columns(*block))
        return finite_result(sketch, tensor.values)


@public
class Gaussian(DenseOperator):
    """A (size, n) matrix of independent normals with variance 1 / size.

    The matrix is not stored, but generated in blocks as it is applied. ‖Sx‖² is ‖x‖² times a chi-
    squared variable with `size` degrees of freedom, over `size`.

    Cost: one pass, with O(size) for each non-zero of the input.

    Halko, Martinsson and Tropp, "Finding Structure with Randomness".

    Args:
        n: The length of the vectors that are sketched.
        size: The length of a sketch.
        seed: An int, a NumPy Generator or None. The same seed always gives the same map.

    Example:
        >>> (ts.Gaussian(1000, 50, seed=0) @ np.ones(1000)).shape
        (50,)
    """

    _STREAM = 3

    def __init__(self, n: int, size: int, *, seed: Seed = None) -> None:
        self._fix(size, seed, n=check_length(n))

    def _columns(self, indices: Array, rows: range) -> Array:
        return self._random.normal(indices, rows) / math.sqrt(self.size)

    def _times_dense(self, array: Array) -> Array:
        self._require_room(array.shape[1:])
        result = np.zeros((self.size, *array.shape[1:]))
        for chosen, columns in self._column_blocks():
            result += khatri_rao_dense(array[chosen], {0: columns})
        return result


class Scramble(NamedTuple):
    """The O(n) numbers of an SSRFT: two signed permutations, and the coordinates that are kept."""

    rounds: list[tuple[Array, Array]]
    kept: Array

    @classmethod
    def of(cls, operator: "SSRFT") -> "Scramble":
        return operator._draw()

    def of_rows(self, rows: Array) -> Array:
        # Ξ x = √(n / size) R F Π F Π' x
        for order, signs in self.rounds:
            rows = fft.dct(rows.take(order, axis=1) * signs)
        return rows[:, self.kept] * math.sqrt(rows.shape[1] / len(self.kept))


@public
class SSRFT(DenseOperator):
    """Two rounds of a signed permutation and a cosine transform, then `size` of the coordinates.

    This is the scrambled subsampled randomized Fourier transform. Its rows are orthogonal, and
    scaled so that ‖Sx‖² has mean ‖x‖².

    Cost: O(n log n) time for each column of the input, and O(n) memory.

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

    def _draw(self) -> Scramble:
        require_memory(
            96 * self.n, "an SSRFT of this length", "use SparseSign, which stores nothing"
        )
        draws = [self._random.child(number).uniform(self.n) for number in range(5)]
        orders = [np.argsort(draw, kind="stable") for draw in draws[:3]]
        signs = [np.where(draw < 0.5, -1, 1).astype(np.int8) for draw in draws[3:]]
        return Scramble(list(zip(orders, signs, strict=False)), orders[2][: self.size].copy())

    def _times_dense(self, array: Array) -> Array:
        self._require_room(array.shape[1:])
        scramble = self._draw()
        dtype, sides = model_dtype(array.dtype), array.shape[1:] or (1,)
        result = np.empty((math.prod(sides), self.size), dtype)
        step = max(MAP_BLOCK // self.n, 1)
        for start in range(0, len(result), step):
            places = np.unravel_index(np.arange(start, min(start + step, len(result))), sides)
            rows = np.moveaxis(array.reshape(self.n, *sides), 0, -1)[places].astype(dtype)
            if not np.isfinite(rows).all():
                check_finite(array, "the input")
            result[start : start + step] = scramble.of_rows(rows)
        return result.T.reshape(self.size, *array.shape[1:])

    def _adjoint(self, sketches: Array) -> Array:
        rounds, kept = self._draw()
        rows = np.zeros((sketches.shape[1], self.n))
        rows[:, kept] = sketches.T * math.sqrt(self.n / self.size)
        for order, signs in reversed(rounds):
            rows[:, order] = fft.dct(rows, inverse=True) * signs
        return rows.T

    def _columns(self, indices: Array, rows: range) -> Array:
        portions = [
            rows[portion.start : portion.stop] for portion in column_ranges(len(rows), self.n)
        ]
        units = (np.eye(self.size, len(portion), -portion.start) for portion in portions)
        return np.hstack([self._adjoint(unit)[indices] for unit in units])

    def _matrix(self) -> Array:
        return self._columns(np.arange(self.n), range(self.size)).T
