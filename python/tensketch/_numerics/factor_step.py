"""One step of alternating least squares on a whole factor, in a single pass over its rows."""

import contextlib
import math
from typing import Any, NamedTuple

import numpy as np

from .. import _core
from .._base.types import Array
from .._runtime.threads import thread_count
from .row_solves import RowPenalty
from .tuning import Solves

# A solve in float32 may lose this many times its precision, at most.
WORST_SINGLE_CONDITION = 1e4


class Solved(NamedTuple):
    factor: Array
    gram: Array
    inner: Array  # of each column with the right-hand side's
    condition: float


def _pseudo_inverse(gram: Array, dtype: np.dtype[Any]) -> tuple[Array, float]:
    """Also the condition number, or a bound on it where that is small."""
    with contextlib.suppress(np.linalg.LinAlgError):
        inverse = np.linalg.inv(gram)
        bound = math.sqrt(float(np.vdot(gram, gram)) * float(np.vdot(inverse, inverse)))
        if bound < WORST_SINGLE_CONDITION:
            return inverse, bound
    values, vectors = np.linalg.eigh(gram)
    kept = values > 16 * np.finfo(dtype).eps * values[-1]
    vectors = vectors[:, kept]
    return vectors / values[kept] @ vectors.T, values[-1] / max(values[0], 1e-300)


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
        roots = np.sqrt(inverse)
        solution, condition = _pseudo_inverse(normal * roots * roots[:, None], dtype)
        solution *= roots[:, None] * (roots / unit)
    thresholds = penalty.l1 * inverse / unit
    small = [np.ascontiguousarray(a, dtype) for a in (old_scales, solution, coupling, thresholds)]
    factor, gram, inner = _core.update_factor(
        product,
        old,
        small[0],
        small[1],
        small[2],
        small[3],
        penalty.nonnegative,
        rounds,
        relaxation,
        thread_count(),
    )
    return Solved(factor, gram, inner[0], condition)
