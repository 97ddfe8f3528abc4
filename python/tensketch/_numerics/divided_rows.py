"""The tall algebra where each row of a factor has one owner among the processes."""

import contextlib
import math

import numpy as np

from .._base.types import Array
from .._runtime.processes import Processes
from .._runtime.random import Random
from . import linalg
from .rows import Rows
from .tuning import Solves


class DividedRows(Rows):
    """`owned` has the rising places of this process's rows, among `count` in all."""

    is_divided = True

    def __init__(self, owned: Array, count: int, processes: Processes) -> None:
        self._owned, self._count, self._processes = owned, count, processes

    def total(self, mine: Array) -> Array:
        return self._processes.sum(np.array(mine))

    def largest(self, mine: Array) -> Array:
        return self._processes.largest(np.array(mine))

    def column_lengths(self, tall: Array, scale: float = 1.0) -> Array:
        return np.sqrt(self.total(linalg.column_lengths(tall, scale) ** 2))

    def column_peaks(self, tall: Array) -> Array:
        peaks = linalg.column_peaks(tall)
        above, below = self.largest(np.array([peaks, -peaks]))
        return np.where(below > above, -below, above)

    def qr(self, tall: Array) -> tuple[Array, Array]:
        return self._cholesky_qr(tall) or self._householder_qr(tall)

    def principal_axes(self, tall: Array) -> tuple[Array, Array]:
        return linalg.principal_axes(self.qr(tall)[1])

    def numbers(self, count: int) -> Array:
        return self._owned.astype(np.int64)

    def places(self, numbers: Array) -> Array:
        return np.searchsorted(self._owned, numbers)

    def take(self, tall: Array, numbers: Array) -> Array:
        is_here = np.isin(numbers, self._owned)
        taken = np.zeros((*np.shape(numbers), *tall.shape[1:]), tall.dtype)
        taken[is_here] = tall[self.places(np.asarray(numbers)[is_here])]
        return self._processes.sum(taken)

    def placed(self, tall: Array, numbers: Array, count: int) -> Array:
        return _joined([(self.places(numbers), tall)], len(self._owned))

    def mine(self, whole: Array) -> Array:
        return whole[self._owned]

    def whole(self, tall: Array) -> Array:
        return _joined(self._processes.gather((self._owned, tall)), self._count)

    def assembled(self, tall: Array, slices: Array, side: int) -> Array:
        parts = self._processes.collect((slices, tall))
        if parts:
            return _joined(parts, side)
        return np.broadcast_to(np.zeros((), tall.dtype), (side, *tall.shape[1:]))

    def _cholesky_qr(self, tall: Array) -> tuple[Array, Array] | None:
        """As in the core, with each Gram matrix summed over the processes."""
        limits, triangle = np.finfo(tall.dtype), np.eye(tall.shape[1])
        for _ in range(Solves.qr_passes):
            # RᵀR = AᵀA, and Q = A R⁻¹.
            gram, magnification = self.cross(tall, tall), math.inf
            if np.isfinite(gram).all() and gram.diagonal().min() > math.sqrt(limits.tiny):
                lengths = np.sqrt(gram.diagonal())
                with contextlib.suppress(np.linalg.LinAlgError):
                    upper = np.linalg.cholesky(gram / lengths / lengths[:, None]).T
                    inverse = np.triu(np.linalg.inv(upper))
                    magnification = linalg.energy(inverse) / len(gram)
            if not magnification * float(limits.eps) < 1e-3:
                break
            tall = linalg.times(tall, inverse / lengths[:, None])
            triangle = (upper * lengths) @ triangle
            if magnification < Solves.qr_last_magnification:
                return tall, triangle
        return None

    def _householder_qr(self, tall: Array) -> tuple[Array, Array]:
        """A QR on each process, and one of their triangles. See `linalg.qr` for the noise."""
        exponents = np.frexp(self.column_peaks(tall))[1]
        unit = np.ldexp(tall, -exponents, dtype=np.float64)
        lengths = np.maximum(self.column_lengths(unit), 0.5)
        noisy = Random(0, self._processes.number).uniform(tall.size).reshape(tall.shape) - 0.5
        noisy *= lengths * (4 * float(np.finfo(tall.dtype).eps) / math.sqrt(self._count))
        own, triangle = np.linalg.qr(noisy + unit)
        triangles = self._processes.gather(triangle)
        first = sum(map(len, triangles[: self._processes.number]))
        basis = own @ np.linalg.qr(np.vstack(triangles))[0][first : first + len(triangle)]
        return basis.astype(tall.dtype, copy=False), np.ldexp(self.cross(basis, unit), exponents)


def _joined(parts: list[tuple[Array, Array]], count: int) -> Array:
    """`count` rows of zeros, with the rows of each part at its numbers."""
    first = parts[0][1]
    whole = np.zeros((count, *first.shape[1:]), first.dtype)
    for numbers, rows in parts:
        whole[numbers] = rows
    return whole
