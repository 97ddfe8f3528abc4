"""Between a user's models, of all the slices, and a job's terms, of the non-empty ones."""

from collections.abc import Mapping

import numpy as np

from ..._base.types import Array
from ..._fitting.constraints import Constraints
from ..._models.cp import CP, at_true_scale
from ..._models.cp_algebra import Terms, canonical
from ..._numerics.empty_slices import with_empty_slices
from ..._numerics.linalg import column_peaks
from ..._sources.protocol import Source
from .job import Job


def oriented(init: CP, rank: int, constraints: Constraints) -> Terms:
    """Its heaviest terms, with each one's sign moved out of the non-negative modes."""
    if constraints.fixed_modes and rank != init.rank:
        raise ValueError(
            f"fixed keeps whole factors of init, so rank must be its {init.rank}, not {rank}"
        )
    kept = np.sort(np.argsort(-init.weights, kind="stable")[:rank])
    factors = [f if rank >= init.rank else f[:, kept] for f in init.factors]
    signed = [mode for mode, has_sign in enumerate(constraints.nonnegative) if not has_sign]
    carrier = max(signed, key=lambda mode: (not constraints.fixed[mode], mode), default=None)
    for mode in constraints.free_modes:
        if carrier is not None and constraints.nonnegative[mode]:
            signs = np.where(column_peaks(factors[mode]) < 0, -1, 1).astype(init.dtype)
            factors[mode], factors[carrier] = factors[mode] * signs, factors[carrier] * signs
    return Terms(init.weights[kept].astype(np.float64), factors)


def restricted(
    terms: Terms | None, source: Source, constraints: Constraints
) -> tuple[Terms | None, dict[int, Array]]:
    """The terms on the source's slices and at its scale, and the fixed rows on its empty slices."""
    if terms is None or source.is_known_zero:
        return None, {}
    factors = [factor[source.slices(mode)] for mode, factor in enumerate(terms.factors)]
    outside = {
        mode: np.delete(terms.factors[mode], source.slices(mode), axis=0).astype(np.float64)
        for mode in constraints.fixed_modes
        if source.extents[mode] < source.shape[mode]
    }
    # Reading the scale would spend a stream's only pass.
    scale = source.scale if source.can_reread else 0.0
    start = Terms(terms.weights * scale, factors)
    return canonical(start, constraints.sign_mode, constraints.fixed_modes), outside


def energy_outside(terms: Terms, job: Job) -> float:
    """The model's energy on the data's empty slices, as a sum with no cancellation."""
    factors, total = list(terms.factors), 0.0
    for mode, rows in job.outside.items():
        total += Terms(terms.weights, [*factors[:mode], rows, *factors[mode + 1 :]]).energy()
        factors[mode] = np.vstack([factors[mode], rows])
    return total


def expanded(terms: Terms, source: Source, held: Mapping[int, Array]) -> Terms:
    """At the data's scale, with the empty slices put back, and with the `held` factors whole."""
    if source.energy == 0:
        weights = terms.weights.astype(source.dtype)
        factors = [np.zeros((side, len(weights)), source.dtype) for side in source.shape]
        for factor in factors:
            factor[0] = 1
    else:
        weights, inside = at_true_scale(terms, source.scale, source.dtype)
        factors = [
            with_empty_slices(f, source.slices(m), source.shape[m], 0) for m, f in enumerate(inside)
        ]
    for mode, factor in held.items():
        factors[mode] = factor.astype(source.dtype)
    return Terms(weights, factors)
