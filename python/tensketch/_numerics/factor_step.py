"""One step of alternating least squares on a whole factor, in a single pass over its rows."""

from typing import NamedTuple

import numpy as np

from .. import _core
from .._base.types import Array
from .._runtime.threads import thread_count
from .row_solves import RowPenalty, pseudo_inverse
from .tuning import Solves

WORST_SINGLE_CONDITION = Solves.well_conditioned


class Solved(NamedTuple):
    factor: Array
    gram: Array
    inner: Array  # of each column with the right-hand side's
    condition: float


def solve_factor(
    product: Array,
    normal: Array,
    old: Array,
    old_scales: Array,
    unit: Array,
    penalty: RowPenalty,
    relaxation: float = 1.0,
    rounds: int = Solves.hals_rounds,
) -> Solved:
    """Solve B @ normal = product for B, under the rows' penalty, and return B / unit.

    `normal` may be singular. A sign or an L1 term is met by some `rounds` of HALS (Cichocki and
    Phan) from old * old_scales * unit. `relaxation` lengthens the step from there.
    """
    normal, has_l1 = normal + np.diag(penalty.ridge), penalty.l1.any()
    if not penalty.nonnegative:
        # With an L1 term, a longer step would carry each new zero on to the other sign.
        rounds, relaxation = (rounds, 1.0) if has_l1 else (0, relaxation)
    dtype, diagonal = product.dtype, normal.diagonal()
    inverse = np.divide(1, diagonal, np.zeros_like(diagonal), where=diagonal > 0)
    coupling, condition = normal * unit * (inverse / unit)[:, None], 1.0
    np.fill_diagonal(coupling, 0)
    if rounds:
        solution = np.diag(inverse / unit)
    else:
        solution, condition = pseudo_inverse(normal, dtype)
        solution /= unit
    thresholds = penalty.l1 * inverse / unit
    old_scales, solution, coupling, thresholds = (
        np.ascontiguousarray(a, dtype) for a in (old_scales, solution, coupling, thresholds)
    )
    step = solution, coupling, thresholds, penalty.nonnegative, rounds, relaxation
    factor, gram, inner = _core.update_factor(product, old, old_scales, *step, thread_count())
    return Solved(factor, gram, inner[0], condition)
