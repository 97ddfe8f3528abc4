"""Plans the products of a dense array with matrices: their order, tiles, and fusion."""

import functools
import math
from collections.abc import Callable, Container, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .. import _core
from .._base.checks import as_plain
from .._base.types import Array, Shape
from .._runtime.random import Random
from .._runtime.threads import load_blas, thread_count
from .linalg import memory_order, small_product
from .tuning import Tiles

# Is given an array's largest magnitude and sum of squares, from a pass that reads it anyway.
OnMeasured = Callable[[float, float], None]


class _Step(NamedTuple):
    axis: int
    matrix: Array
    tied: int = -1

    @property
    def rank(self) -> int:
        return self.matrix.shape[1] if self.tied < 0 else 1


def spare_bytes(cells: int) -> int:
    """What a partial product may take: an eighth of the tensor's size in float64."""
    return max(cells, 8 << 20)


def step_cost(shape: Shape, axis: int, rank: int) -> float:
    """The multiply-adds for each entry of an array with this memory order."""
    after = math.prod(shape[axis + 1 :])
    turning = Tiles.transpose_cost if 1 < after < Tiles.shortest_run else 0
    return rank + Tiles.read_cost + turning + Tiles.read_cost * rank / shape[axis]


def dense_chain(
    array: Array,
    matrices: Mapping[int, Array],
    scale: float = 1.0,
    on_measured: OnMeasured | None = None,
    is_spare: bool = False,
) -> Array:
    """The array times the transpose of a (side, rank) matrix along some axes, in its precision.

    If the array `is_spare`, it is an unscaled result of this function, and may be overwritten.
    """
    if array.size <= Tiles.least_planned and scale == 1 and on_measured is None:
        turned = [matrices[axis].T if axis in matrices else None for axis in range(array.ndim)]
        if matrices and (product := small_product(array, turned)) is not None:
            return product
    order = memory_order(array)
    shape = tuple(array.shape[axis] for axis in order)
    if list(matrices) == order[-1:] and (rows := _joined_fibres(array, order[-1])) is not None:
        matrix = matrices[order[-1]]
        blocks = np.kron(np.eye(rows.shape[1] // len(matrix), dtype=matrix.dtype), matrix)
        result = _run(rows, [_Step(1, blocks)], scale, on_measured, is_spare)
        return result.reshape(*shape[:-1], -1).transpose(_undoing(order))

    def priority(step: _Step) -> tuple[bool, float]:
        # Swapping two neighbouring steps shows that this order costs least.
        shrink = 1 - step.rank / shape[step.axis]
        return shrink <= 0, step_cost(
            shape, step.axis, step.rank
        ) / shrink if shrink > 0 else -shrink

    steps = sorted(
        (_Step(order.index(axis), matrix) for axis, matrix in matrices.items()), key=priority
    )
    result = _run(array.transpose(order), steps, scale, on_measured, is_spare)
    return result.transpose(_undoing(order))


def checked_product(array: Array, axis: int, matrix: Array) -> tuple[Array, bool]:
    """A chain of one step, and whether its result is sure to be finite."""
    load_blas()
    order = memory_order(array)
    view, steps = as_plain(array).transpose(order), [_Step(order.index(axis), matrix)]
    tile, _ = _plan(view.shape, steps)
    result, is_finite, *_ = _core.multiply_dense(
        view, steps, tile, 1.0, True, False, thread_count()
    )
    return result.transpose(_undoing(order)), is_finite


def khatri_rao_dense(
    array: Array, matrices: Mapping[int, Array], scale: float = 1.0, first: int | None = None
) -> Array:
    """The product with the matrices' Khatri-Rao product, whose columns become the first axis.

    Axis `first`, by default the longest, takes the one true matrix product. The rest are cheap.
    """
    if array.size == 0:
        sides = [side for axis, side in enumerate(array.shape) if axis not in matrices]
        return np.zeros((next(iter(matrices.values())).shape[1], *sides))
    order = memory_order(array)
    axes = sorted(
        matrices, key=lambda axis: (axis != first, -array.shape[axis], -order.index(axis))
    )
    first = axes[0]
    steps = [
        _Step(order.index(axis), matrices[axis], -1 if axis == first else order.index(first))
        for axis in axes
    ]
    result = _run(array.transpose(order), steps, scale)
    kept = [first, *(axis for axis in range(array.ndim) if axis not in matrices)]
    places = [order.index(axis) for axis in (*kept, *axes[1:])]
    return result.transpose(places).squeeze(tuple(range(len(kept), array.ndim)))


def dense_gram(
    array: Array,
    axis: int,
    basis: Array | None,
    dtype: type,
    scale: float,
    symmetric: bool = True,
    on_measured: OnMeasured | None = None,
) -> Array:
    """For the unfolding X on `axis`, and Y = basis.T @ X: Y @ Y.T, or X @ Y.T if asymmetric."""
    if basis is None and (rows := _joined_fibres(array, axis)) is not None:
        gram = dense_gram(rows, 1, None, dtype, scale, symmetric, on_measured)
        side = array.shape[axis]
        return np.einsum("kikj->ij", gram.reshape(-1, side, len(gram) // side, side))
    view, place, tile = _in_whole_fibres(array, axis)
    steps: list[tuple[int, Array, int]] = (
        [] if basis is None else [(place, np.ascontiguousarray(basis, dtype), -1)]
    )
    kernel = _core.gram_dense_float32 if dtype == np.float32 else _core.gram_dense_float64
    gram, largest, squares = kernel(
        view, steps, tile, scale, place, symmetric, on_measured is not None, thread_count()
    )
    if on_measured is not None:
        on_measured(largest, squares)
    return gram


def sampled_gram(array: Array, axis: int, fibres: Array, scale: float) -> Array:
    """X @ X.T for some columns of the unfolding on `axis`, given by their row-major numbers."""
    load_blas()
    return _core.sampled_gram(as_plain(array), axis, fibres, scale, thread_count())


def sketched_gram(
    array: Array,
    axis: int,
    merged: int,
    random: Random,
    scale: float,
    on_measured: OnMeasured | None = None,
) -> Array:
    """An estimate of X @ X.T in float32, from signed sums of up to `merged` distant fibres."""
    view, place, tile = _in_whole_fibres(array, axis)
    gram, largest, squares = _core.sketched_gram(
        view, place, tile, merged, *random, scale, on_measured is not None, thread_count()
    )
    if on_measured is not None:
        on_measured(largest, squares)
    return gram


def _joined_fibres(array: Array, axis: int) -> Array | None:
    """Several fibres to a row, if they are contiguous and too short to fill a vector register."""
    order, side = memory_order(array), array.shape[axis]
    view = array.transpose(order)
    is_short = 1 < side <= Tiles.longest_joined and array.size >= Tiles.cells
    if not (is_short and order[-1] == axis and view.flags.c_contiguous):
        return None
    count = max(n for n in range(1, Tiles.joined + 1) if array.size // side % n == 0)
    return view.reshape(-1, count * side) if count > Tiles.longest_joined else None


def _in_whole_fibres(array: Array, axis: int) -> tuple[Array, int, list[int]]:
    """The array in its memory order, the place of the axis there, and a tile for a Gram matrix."""
    load_blas()
    order = memory_order(array)
    view, place = as_plain(array).transpose(order), order.index(axis)
    tile = [1] * view.ndim
    tile[place] = view.shape[place]
    _fill(
        tile, view.shape, max(Tiles.cells, min(Tiles.run_cells * tile[place], Tiles.forced_cells))
    )
    return view, place, tile


def _undoing(order: list[int]) -> list[int]:
    return sorted(range(len(order)), key=order.__getitem__)


def _fill(tile: list[int], shape: Shape, cells: int, held: Container[int] = ()) -> None:
    """Grow the tile from its last axis on, but for the `held`, in even portions, up to `cells`."""
    for axis in (axis for axis in reversed(range(len(shape))) if axis not in held):
        most = max(min(cells * tile[axis] // math.prod(tile), shape[axis]), tile[axis])
        portions = max(round(shape[axis] / most), 1)
        tile[axis] = min(-(-shape[axis] // portions), shape[axis])
        if tile[axis] < shape[axis]:
            if axis == len(shape) - 1:  # whole cache lines
                tile[axis] = min(-(-tile[axis] // 16) * 16, shape[axis])
            break


def _plan(shape: Shape, steps: Sequence[_Step]) -> tuple[list[int], int]:
    """A tile, and how many of the steps to make on it."""
    sizes = tuple((step.axis, step.rank, step.tied >= 0) for step in steps)
    return _plan_for_sizes(shape, sizes, steps[0].matrix.itemsize)


@functools.lru_cache(256)
def _plan_for_sizes(
    shape: Shape, steps: tuple[tuple[int, int, bool], ...], itemsize: int
) -> tuple[list[int], int]:
    tile, (first, first_rank, _) = [1] * len(shape), steps[0]
    _fill(tile, shape, Tiles.run_cells, range(first + 1))
    tile[first] = min(
        shape[first], max(Tiles.fused_cells // max(math.prod(tile), Tiles.shortest_run), 1)
    )
    long = {
        axis
        for axis, rank, is_tied in steps
        if not is_tied
        and shape[axis] > Tiles.depth
        and shape[axis] * rank * itemsize > Tiles.cached_matrix_bytes
    }
    deepest = [Tiles.depth if axis in long else side for axis, side in enumerate(shape)]
    tile[first] = min(tile[first], deepest[first])
    cells, fused = math.prod(shape) // shape[first] * first_rank, 1
    for axis, rank, is_tied in steps[1:]:
        rest = math.prod(tile) // tile[axis]
        if is_tied:  # it is as quick on a few rows as on all
            if axis > first or first_rank < shape[first]:  # else whole rows are read in place
                tile[axis] = max(min(Tiles.cells // rest, shape[axis]), tile[axis])
        elif rank > shape[axis] and first_rank > shape[first]:  # one tile would become everything
            break
        elif cells * itemsize > spare_bytes(math.prod(shape)):
            tile[axis] = max(min(Tiles.forced_cells // rest, deepest[axis]), tile[axis])
        elif rest * shape[axis] <= Tiles.fused_cells:
            tile[axis] = shape[axis]
        else:
            break
        cells, fused = cells // shape[axis] * rank, fused + 1
    # A matrix with more columns than rows makes the result larger than the tile.
    growth = max(first_rank / tile[first], 1)
    held = long.intersection(axis for axis, _, _ in steps[:fused])
    _fill(tile, shape, int(Tiles.cells / growth), held)
    if held and 2 * math.prod(tile) * growth < Tiles.cells:  # there are few fibres
        _fill(tile, shape, int(Tiles.cells / growth))
    return tile, fused


def _run(
    array: Array,
    steps: Sequence[_Step],
    scale: float,
    on_measured: OnMeasured | None = None,
    is_spare: bool = False,
) -> Array:
    load_blas()
    while steps:
        tile, fused = _plan(array.shape, steps)
        if is_spare and fused == 1 and _suits_place(array, steps[0], tile):
            _core.shorten_dense(array, steps[:1], tile, thread_count())
            shape = [
                *array.shape[: steps[0].axis],
                steps[0].rank,
                *array.shape[steps[0].axis + 1 :],
            ]
            array = array.reshape(-1)[: math.prod(shape)].reshape(shape)
        else:
            array, _, largest, squares = _core.multiply_dense(
                as_plain(array),
                steps[:fused],
                tile,
                scale,
                False,
                bool(on_measured),
                thread_count(),
            )
            if on_measured is not None:
                on_measured(largest, squares)
        steps, scale, on_measured, is_spare = steps[fused:], 1.0, None, True
    return array


def _suits_place(array: Array, step: _Step, tile: list[int]) -> bool:
    """Whether a result should overwrite the array. It keeps that memory, so it must be large."""
    side, held = array.shape[step.axis], getattr(array.base, "size", array.size)
    is_large = 2 * array.size // side * step.rank >= max(held, Tiles.least_overwritten)
    is_plain = step.tied < 0 and array.dtype == step.matrix.dtype and array.flags.c_contiguous
    return is_large and is_plain and step.rank < side == tile[step.axis]
