"""The best factor rows for observed entries, of a CP or a Tucker model, and a core's gradient."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ... import _core
from ..._base.checks import MAX_AXES
from ..._base.types import Array, Factors
from ..._numerics.linalg import compressed, cross, weighed
from ..._numerics.row_solves import RowPenalty
from ..._runtime.steps import one_pass
from ..._runtime.threads import thread_count
from .dense import DenseSource
from .observed import Observations
from .tuning import Gaps


class Solved(NamedTuple):
    factor: Array  # with unit columns
    weights: Array  # the lengths that they had
    explained: float  # the energy
    gross: float  # the sum of the terms' own energies, which is far more if they cancel


class _Gaps(NamedTuple):
    array: Array  # with zeros in the gaps
    lists: list[_core.SliceLists]


class CpRows:
    """One fit's use of the observations. It keeps partial products, so it serves one thread."""

    def __init__(self, source: Observations) -> None:
        self._source, cells = source, math.prod(source.extents)
        self._gaps: _Gaps | None = source.kept("gaps", lambda: _gaps_if_few(source))
        self._dense = None if self._gaps is None else DenseSource(self._gaps.array)
        self.allows_float32 = cells <= Gaps.most_cells_in_float32 and not source.is_weighted
        if self._gaps is not None:
            for mode, extent in enumerate(source.extents):
                counts = source.counts(mode)
                thinnest = counts[counts > 0].min() * extent / cells
                self.allows_float32 &= bool(thinnest >= Gaps.least_observed_in_float32)

    @one_pass
    def solve(
        self,
        weights: Array,
        factors: Sequence[Array],
        mode: int,
        penalty: RowPenalty,
        rounds: int = 0,
        relaxation: float = 1.0,
        posterior: tuple[Array, Array] | None = None,
    ) -> Solved:
        """Each row solves (HᵀH + ridge) a = Hᵀx, where H has a row for each observation x of its
        slice: the product of the other factors' rows.

        Where a sign or an L1 term binds, the rows take `rounds` of coordinate descent from the
        present ones, or are exact if that is 0.

        `posterior` has a Gaussian prior, as a matrix that is added to HᵀH with a last row that is
        added to Hᵀx, and normals at the level of the noise. Each row is then a draw.
        """
        source, whole = self._source, None
        if self._gaps is None or self._dense is None:
            lists = source.lists(mode)
        else:
            # HᵀH is the same sum over every cell, less that over the gaps.
            grams = (cross(f, f) for m, f in enumerate(factors) if m != mode)
            product = np.divide(self._dense.mttkrp(factors, mode), self._dense.scale, dtype=float)
            lists, whole = self._gaps.lists[mode], (functools.reduce(np.multiply, grams), product)
        factor, squares, _, explained, gross = _core.solve_cp_slices(
            lists,
            source.local(factors, mode),
            weights,
            penalty,
            rounds,
            relaxation,
            whole,
            source.sum_over(mode),
            thread_count(),
            posterior,
        )
        if (rows := source.rows(mode)).is_divided:  # each rank has normalised its own rows
            mine = np.sqrt(squares)
            squares, (explained, gross) = np.split(
                rows.total(np.r_[squares, explained, gross]), [-2]
            )
            is_lost = squares == 0
            scales = np.where(is_lost, 1, mine) / np.sqrt(squares + is_lost)
            factor = weighed(factor[: len(factors[mode])], scales)
        return Solved(factor, np.sqrt(squares), explained, gross)


def _gaps_if_few(source: Observations) -> _Gaps | None:
    extents, cells = source.extents, math.prod(source.extents)
    is_nearly_complete = Gaps.least_observed * cells <= source.count <= cells
    is_worthwhile = cells >= Gaps.least_cells and len(extents) <= MAX_AXES
    if not (is_nearly_complete and is_worthwhile) or source.processes.is_mpi or source.is_weighted:
        return None
    array, is_gap = np.zeros(cells), np.ones(cells, bool)
    for ids, values in source.blocks():
        places = ids[0].astype(np.intp)
        for column, extent in zip(ids[1:], extents[1:], strict=True):
            places *= extent
            places += column
        array[places], is_gap[places] = values, False
    gaps = np.flatnonzero(is_gap)
    if len(gaps) != cells - source.count:  # some cells were observed more than once
        return None
    columns = [indices.astype(np.uint32) for indices in np.unravel_index(gaps, extents)]
    lists = [
        _core.SliceLists(columns, extents, np.zeros(len(gaps)), None, mode, 1.0, thread_count())
        for mode in range(len(extents))
    ]
    return _Gaps(array.reshape(extents), lists)


def _ordered(core: Array, factors: Factors, last: int) -> tuple[Array, list[int]]:
    """The core as the kernels read it. Whole modes come first: they only pick a part of it."""
    modes = sorted(range(core.ndim), key=lambda mode: (mode == last, factors[mode] is not None))
    return np.ascontiguousarray(core.transpose(modes)).reshape(-1, core.shape[last]), modes


@one_pass
def tucker_rows(
    source: Observations,
    core: Array,
    factors: Sequence[Array | None],
    mode: int,
    ridge: float,
    relaxation: float = 1.0,
    nonnegative_rounds: int = 0,
) -> Array:
    """Each row solves (HᵀH + ridge) a = Hᵀx, where H has a row for each observation x of its slice:
    the core times the other factors' rows. `nonnegative_rounds` of HALS keep the rows so."""
    matrix, modes = _ordered(core, factors, mode)
    ridges = np.full(core.shape[mode], ridge)
    rows = _core.solve_tucker_slices(
        source.lists(mode),
        matrix,
        modes,
        source.local(factors, mode),
        ridges,
        nonnegative_rounds,
        relaxation,
        source.sum_over(mode),
        thread_count(),
    )
    return rows[: len(source.slices(mode))]


@one_pass
def core_gradient(
    source: Observations, core: Array, factors: Sequence[Array | None], data_weight: float
) -> tuple[float, Array]:
    """‖r‖² and Pᵀr for r = data_weight * x − P core, where P maps a core to its predictions."""
    matrix, modes = _ordered(core, factors, max(mode for mode, _ in compressed(factors)))
    lists, factors = source.lists(modes[0]), source.local(factors, modes[0])
    squares, found = _core.core_gradient(lists, matrix, modes, factors, data_weight, thread_count())
    gradient = source.processes.sum(found).reshape([core.shape[mode] for mode in modes])
    return source.processes.total(squares), gradient.transpose(np.argsort(modes))


def tucker_error(source: Observations, core: Array, factors: Sequence[Array | None]) -> float:
    return float(np.sqrt(core_gradient(source, core, factors, 1.0)[0] / source.energy))
