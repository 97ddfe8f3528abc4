"""Data that a finished model is compared with, or fitted to.

A model's error, its best rows for new slices and its best core are found in one way from complete
data and in another from observations. A model asks a `Target`, and never which kind it has.
Factors here have all their rows, and results are at the source's scale.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from .._base.checks import MAX_AXES
from .._base.types import Array, Factors
from .._data.sparse_tensor import SparseTensor
from .._numerics import linalg
from .._numerics.balancing import balanced_columns, balanced_model
from .._numerics.linalg import column_lengths, cross, fibres, from_fibres, khatri_rao, multi_product
from .._numerics.row_solves import RowPenalty, exact_rows, pseudo_inverse
from .._runtime.processes import ALONE, Processes
from .adapt import as_observations, as_source
from .memory.observed import Observations
from .memory.observed_rows import CpRows, tucker_rows
from .memory.sparse import SparseSource
from .protocol import Data, Source

# Past this condition number the normal equations keep under six digits, so the design is factored.
_WORST_CONDITION = 1e10
# That is done only if the design and the compressed slices fit in this many numbers.
_MOST_COMPRESSED = 1 << 24

Values = Callable[[Array], Array]  # a model's values at some coordinates, in the data's units


class CoreFit(NamedTuple):
    """How a Tucker model was fitted."""

    precision: float  # the rounding of its numbers
    ridge: float  # on the balanced factors, if its data had gaps
    norm: float  # of that data, at the scale of the core
    is_nonnegative: bool = False  # if so, new rows are too, and the factors are not orthonormal


class Complete:
    def __init__(self, source: Source) -> None:
        self.source = source

    def error(self, values: Values, of_complete: Callable[[Source], float]) -> float:
        """A model's relative error, from its values or from its own way with complete data."""
        return of_complete(self.source)

    def cp_rows(self, factors: Sequence[Array], mode: int, penalty: RowPenalty) -> Array:
        """The least-squares row of each slice, for the other factors' unit or zero columns."""
        others = [factor for other, factor in enumerate(factors) if other != mode]
        normal = cast(Array, math.prod(cross(factor, factor) for factor in others))
        rank, is_live = len(normal), normal.diagonal() > 0
        numbers = math.prod(min(len(f), rank) for f in others) * (self.source.extents[mode] + rank)
        is_small = numbers <= _MOST_COMPRESSED and len(factors) <= MAX_AXES
        may_factor = is_small and is_live.any() and not (penalty.ridge.any() or penalty.l1.any())
        live = normal[is_live][:, is_live]
        if may_factor and pseudo_inverse(live, live.dtype)[1] > _WORST_CONDITION:
            return self._rows_by_qr(factors, mode, penalty.nonnegative)
        taken = _cp_on_slices(factors, self.source, mode)
        return exact_rows(self.source.mttkrp(taken, mode), normal, penalty)

    def _rows_by_qr(self, factors: Sequence[Array], mode: int, nonnegative: bool) -> Array:
        """With A_n = Q_n R_n, the design is the Kronecker product of the Q times that of the R."""
        pairs = {m: np.linalg.qr(f) for m, f in enumerate(factors) if m != mode}
        bases = [
            None if m == mode else pairs[m].Q[self.source.slices(m)] for m in range(len(factors))
        ]
        basis, design = np.linalg.qr(khatri_rao([pair.R for pair in pairs.values()]))
        targets = fibres(self.source.project(bases), mode).T @ basis
        if not nonnegative:
            return np.linalg.lstsq(design, targets.T, 1e-13)[0].T
        from scipy.optimize import nnls

        return np.array([nnls(design, row, maxiter=100 * design.shape[1])[0] for row in targets])

    def tucker_rows(self, core: Array, factors: Factors, mode: int, fit: CoreFit) -> Array:
        """The least-squares row of each slice, for a core and its factors."""
        if fit.is_nonnegative:
            grams = [None if f is None or m == mode else cross(f, f) for m, f in enumerate(factors)]
            normal = fibres(core, mode).T @ fibres(multi_product(core, grams), mode)
            core, taken = on_slices(core, factors, self.source, mode)
            penalty = RowPenalty.none(len(normal), nonnegative=True)
            return exact_rows(self.source.contract(taken, core, mode), normal, penalty)
        dual = np.linalg.pinv(fibres(core, mode), 16 * fit.precision).T
        dual, taken = on_slices(from_fibres(dual, core.shape, mode), factors, self.source, mode)
        return self.source.contract(taken, dual, mode)

    def project(self, factors: Sequence[Array], values: Values, own: Callable[[], Array]) -> Array:
        """The data times the factors' transposes."""
        if self.source.energy == 0:
            return np.zeros([factor.shape[1] for factor in factors])
        return self.source.project([f[self.source.slices(m)] for m, f in enumerate(factors)])

    def exposure(self, of_every_cell: Array) -> Array:
        """A sum over every cell of a slice, or an empty array if only listed entries count."""
        return of_every_cell

    def weights(self) -> Array | None:
        """Those of the source's entries, if they have any."""
        return None


class Incomplete:
    """The same answers, from observations."""

    def __init__(self, source: Observations) -> None:
        self.source = source

    def error(self, values: Values, of_complete: Callable[[Source], float]) -> float:
        return self.source.error(lambda ids: values(self.source.cells(ids)) * self.source.scale)

    def cp_rows(self, factors: Sequence[Array], mode: int, penalty: RowPenalty) -> Array:
        taken = _cp_on_slices(factors, self.source, mode)
        solved = CpRows(self.source).solve(np.ones(len(penalty.l1)), taken, mode, penalty)
        return solved.factor * solved.weights

    def tucker_rows(self, core: Array, factors: Factors, mode: int, fit: CoreFit) -> Array:
        """The ridge is on rows in the basis in which the fit had its own."""
        if fit.is_nonnegative:
            core, scaled = core / fit.norm, list(factors)
            for _ in range(8):  # each mode's balance upsets the others'
                core, scaled = balanced_columns(core, scaled)
            taken = on_slices(core, scaled, self.source, mode)
            rows = tucker_rows(self.source, *taken, mode, fit.ridge, nonnegative_rounds=2000)
            return rows / (fit.norm * column_lengths(cast(Array, scaled[mode])) + 1e-300)
        core, balanced = balanced_model(core / fit.norm, factors)
        rows = tucker_rows(
            self.source, *on_slices(core, balanced, self.source, mode), mode, fit.ridge
        )
        turn = cross(cast(Array, factors[mode]), cast(Array, balanced[mode]))
        return rows / fit.norm @ np.linalg.pinv(turn, 1e-5)

    def project(self, factors: Sequence[Array], values: Values, own: Callable[[], Array]) -> Array:
        """Gaps take a model's `values`, whose own product with the factors is `own()`."""
        source, entries = self.source, self.source.entry_list()
        coords = source.cells(list(entries.ids))
        residuals = (entries.values - values(coords)) * source.scale
        if SparseTensor(coords, np.ones(source.count), source.shape).nnz < source.count:
            # A cell that was observed several times counts once, with its weighted mean.
            cells, weights = np.unique(coords, axis=1, return_inverse=True)[1], self.weights()
            residuals *= (1 if weights is None else weights) / np.bincount(cells, weights)[cells]
        rest = Complete(SparseSource(SparseTensor(coords, residuals, source.shape), 1.0))
        return own() + rest.project(factors, values, own)

    def exposure(self, of_every_cell: Array) -> Array:
        return np.zeros(0)

    def weights(self) -> Array | None:
        return self.source.entry_weights()


Target = Complete | Incomplete


def as_target(x: Any, processes: Processes = ALONE) -> Target:
    observations = as_observations(x, processes)
    return Incomplete(observations) if observations else Complete(as_source(x, processes=processes))


def _cp_on_slices(factors: Sequence[Array], source: Data, unknown: int) -> list[Array]:
    zeros = np.zeros((source.extents[unknown], factors[unknown].shape[1]))
    return [zeros if m == unknown else f[source.slices(m)] for m, f in enumerate(factors)]


def on_slices(
    core: Array, factors: Factors, source: Data, unknown: int | None = None
) -> tuple[Array, list[Array | None]]:
    """A Tucker model on the source's slices, in float64. The `unknown` factor becomes zeros."""
    taken: list[Array | None] = []
    for mode, factor in enumerate(factors):
        is_whole = source.extents[mode] == source.shape[mode] and not source.rows(mode).is_divided
        if mode == unknown:
            factor, is_whole = np.zeros((source.extents[mode], core.shape[mode])), True
        if factor is None and not is_whole:
            core = core.take(source.slices(mode), axis=mode)
        taken.append(factor if factor is None or is_whole else factor[source.slices(mode)])
    return core.astype(np.float64, copy=False), linalg.cast(taken, np.float64)
