"""The tall algebra on one mode's factor, whose rows may be divided among processes.

A tall matrix has a row for each slice that this process owns. Whatever treats each row by itself
(products with small matrices, row solves, random rows keyed by `source.slices`) needs nothing from
here. Whatever looks across the rows goes through `Rows`, and is then the same on every process.
"""

import contextlib
import math
import mmap
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .. import _core
from .._base.types import Array
from .._runtime.processes import Processes
from .._runtime.random import Random
from .._runtime.threads import thread_count
from . import linalg
from .tuning import Solves

# With this many rows for each one that is set, the zeros are never written.
_MOSTLY_EMPTY = 1000


def _as_matrix(tall: Array) -> Array:
    return tall if tall.ndim == 2 else tall.reshape(len(tall), math.prod(tall.shape[1:]))


def take_rows(tall: Array, numbers: Array, pads: bool = False) -> Array:
    """tall[numbers]. With `pads`, they are padded if those of `tall` are, as kernels take them."""
    part = None, _as_matrix(tall), numbers.astype(np.int32, copy=False)
    rows = _core.joined_rows([part], len(numbers), pads, thread_count())
    return rows.reshape(len(numbers), *tall.shape[1:])


def joined_rows(parts: Sequence[tuple[Array, Array]], count: int, pads: bool = False) -> Array:
    """`count` rows of zeros, with the rows of each part at its numbers, which must all differ."""
    first = parts[0][1]
    is_mostly_empty = count > _MOSTLY_EMPTY * max(sum(len(rows) for _, rows in parts), 1)
    if is_mostly_empty or first.dtype.kind != "f" or count >> 31:  # the core takes 32-bit numbers
        whole = np.zeros((count, *first.shape[1:]), first.dtype)
        for numbers, rows in parts:
            whole[numbers] = rows
        return whole
    moves = [(at.astype(np.int32, copy=False), _as_matrix(rows), None) for at, rows in parts]
    return _core.joined_rows(moves, count, pads, thread_count()).reshape(count, *first.shape[1:])


def add_rows(tall: Array, numbers: Array, rows: Array) -> None:
    """tall[numbers] += rows. The numbers must differ from each other."""
    if rows.size:
        _core.add_rows(_as_matrix(tall), numbers, _as_matrix(rows), thread_count())


def _untouched_zeros(shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
    """Zeros of which few will be written. NumPy's use huge pages, so a write would clear 2 MB."""
    pages = mmap.mmap(-1, math.prod(shape) * dtype.itemsize, access=mmap.ACCESS_COPY)
    return np.frombuffer(pages, dtype).reshape(shape)


def with_empty_slices(array: Array, rows: Array, side: int, axis: int) -> Array:
    """The array's slices placed at the rising `rows`, among `side` slices of zeros."""
    if array.shape[axis] == side:
        return array
    is_mostly_empty = side > _MOSTLY_EMPTY * len(rows)
    if axis == 0 and not is_mostly_empty:
        matrix = array.reshape(len(rows), -1)
        return _core.place_rows(matrix, rows, side, thread_count()).reshape(side, *array.shape[1:])
    zeros = _untouched_zeros if is_mostly_empty else np.zeros
    whole = zeros((*array.shape[:axis], side, *array.shape[axis + 1 :]), array.dtype)
    whole[(slice(None),) * axis + (rows,)] = array
    return whole


class Rows:
    """All the rows are here, so this is plain NumPy and the core."""

    is_divided = False

    def total(self, mine: Array) -> Array:
        """A sum over all the rows, from the sum over those that are here."""
        return mine

    def largest(self, mine: Array) -> Array:
        """A maximum over all the rows, from the maximum over those that are here."""
        return mine

    def cross(self, left: Array, right: Array) -> Array:
        """left.T @ right, in float64."""
        return self.total(linalg.cross(left, right))

    def column_sums(self, tall: Array) -> Array:
        return self.total(linalg.column_sums(tall))

    def column_lengths(self, tall: Array, scale: float = 1.0) -> Array:
        return linalg.column_lengths(tall, scale)

    def column_peaks(self, tall: Array) -> Array:
        """Each column's entry of largest magnitude."""
        return linalg.column_peaks(tall)

    def qr(self, tall: Array) -> tuple[Array, Array]:
        return linalg.qr(tall)

    def principal_axes(self, tall: Array) -> tuple[Array, Array]:
        return linalg.principal_axes(tall)

    def numbers(self, count: int) -> Array:
        """The place of each of the `count` rows that are here, among all the rows."""
        return np.arange(count)

    def take(self, tall: Array, numbers: Array) -> Array:
        """A few of all the rows, on every process."""
        return tall[numbers]

    def placed(self, tall: Array, numbers: Array, count: int) -> Array:
        """`count` rows of zeros, with those of `tall` at the rising `numbers`, on any process."""
        return with_empty_slices(tall, numbers, count, 0)

    def mine(self, whole: Array) -> Array:
        """Those of all the rows that belong here."""
        return whole

    def whole(self, tall: Array) -> Array:
        """All the rows, on every process. This is the costly one: keep it out of sweeps."""
        return tall

    def assembled(self, tall: Array, slices: Array, side: int) -> Array:
        """A finished factor, with its empty slices. Other processes than the first get zeros."""
        return with_empty_slices(tall, slices, side, 0)


ALL_ROWS = Rows()
# From a mode to its rows, as `Source.rows` is.
RowsOf = Callable[[int], Rows]


def undivided(mode: int) -> Rows:
    return ALL_ROWS


def is_divided(source: Any) -> bool:
    return any(source.rows(mode).is_divided for mode in range(len(source.shape)))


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

    def take(self, tall: Array, numbers: Array) -> Array:
        is_here = np.isin(numbers, self._owned)
        taken = np.zeros((*np.shape(numbers), *tall.shape[1:]), tall.dtype)
        taken[is_here] = tall[np.searchsorted(self._owned, np.asarray(numbers)[is_here])]
        return self._processes.sum(taken)

    def placed(self, tall: Array, numbers: Array, count: int) -> Array:
        # Each process keeps a range of the rows, which their owners ask it for.
        processes = self._processes
        bounds = count * np.arange(processes.count + 1) // processes.count
        first, end = bounds[processes.number : processes.number + 2]
        cuts = np.searchsorted(numbers, bounds[1:-1])
        owned = np.split(self._owned, np.searchsorted(self._owned, bounds[1:-1]))
        sent = zip(np.split(numbers, cuts), np.split(tall, cuts), owned, strict=True)
        given = processes.exchange(list(sent))
        kept = joined_rows([(theirs - first, rows) for theirs, rows, _ in given], end - first)
        answers = [take_rows(kept, asked - first) for *_, asked in given]
        return np.concatenate(processes.exchange(answers))

    def mine(self, whole: Array) -> Array:
        return whole[self._owned]

    def whole(self, tall: Array) -> Array:
        return joined_rows(self._processes.gather((self._owned, tall)), self._count)

    def assembled(self, tall: Array, slices: Array, side: int) -> Array:
        if parts := self._processes.collect((slices, tall)):
            return joined_rows(parts, side)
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
