"""What a Tucker model asks of observed entries. All of it is in float64."""

from collections.abc import Sequence

import numpy as np

from ... import _core
from ..._base.types import Array, Factors
from ..._numerics.linalg import compressed
from ..._runtime.steps import one_pass
from ..._runtime.threads import thread_count
from .observed import Observations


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
) -> Array:
    """Each row solves (HᵀH + ridge) a = Hᵀx, where H has a row for each observation x of its slice:
    the core times the other factors' rows."""
    matrix, modes = _ordered(core, factors, mode)
    ridges = np.full(core.shape[mode], ridge)
    rows = _core.solve_tucker_slices(
        source.lists(mode),
        matrix,
        modes,
        source.local(factors, mode),
        ridges,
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
