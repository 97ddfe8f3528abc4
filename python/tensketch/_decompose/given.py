"""Between a user's models, of all the slices, and a job's terms, of the non-empty ones."""

import math
from collections.abc import Mapping

import numpy as np

from .._base.types import Array
from .._models.cp.algebra import Kruskal, canonical
from .._models.cp.model import CP, at_true_scale
from .._models.error import DIRECT_BELOW, error_on_slices
from .._numerics.linalg import column_peaks, cross
from .._numerics.rows import is_divided
from .._problem.cp import Job
from .._problem.regularizers import Regularizers
from .._sources.distributed.division import with_whole_factors
from .._sources.memory.observed import Observations, cp_values
from .._sources.protocol import Source


def oriented(init: CP, rank: int, regularizers: Regularizers) -> Kruskal:
    """Its heaviest terms, with each one's sign moved out of the non-negative modes."""
    if regularizers.fixed_modes and rank != init.rank:
        raise ValueError(
            f"fixed keeps whole factors of init, so rank must be its {init.rank}, not {rank}"
        )
    kept = np.sort(np.argsort(-init.weights, kind="stable")[:rank])
    factors = [f if rank >= init.rank else f[:, kept] for f in init.factors]
    signed = [mode for mode, has_sign in enumerate(regularizers.nonnegative) if not has_sign]
    carrier = max(signed, key=lambda mode: (not regularizers.fixed[mode], mode), default=None)
    for mode in regularizers.free_modes:
        if carrier is not None and regularizers.nonnegative[mode]:
            signs = np.where(column_peaks(factors[mode]) < 0, -1, 1).astype(init.dtype)
            factors[mode], factors[carrier] = factors[mode] * signs, factors[carrier] * signs
    return Kruskal(init.weights[kept].astype(np.float64), factors)


def restricted(
    terms: Kruskal | None, source: Source, regularizers: Regularizers
) -> tuple[Kruskal | None, dict[int, Array]]:
    """The terms on the source's slices and at its scale, and the fixed rows on its empty slices."""
    if terms is None or source.is_known_zero:
        return None, {}
    factors = [factor[source.slices(mode)] for mode, factor in enumerate(terms.factors)]
    outside = rows_outside({m: terms.factors[m] for m in regularizers.fixed_modes}, source)
    # Reading the scale would spend a stream's only pass.
    scale = source.scale if source.can_reread else 0.0
    start = Kruskal(terms.weights * scale, factors)
    return canonical(start, regularizers.sign_mode, regularizers.fixed_modes, source.rows), outside


def rows_outside(factors: Mapping[int, Array], source: Source) -> dict[int, Array]:
    """The rows of whole factors on the data's empty slices, for the modes that have any."""
    return {
        mode: np.delete(f, source.rows(mode).whole(source.slices(mode)), axis=0).astype(np.float64)
        for mode, f in factors.items()
        if source.extents[mode] < source.shape[mode]
    }


def error_of(terms: Kruskal, job: Job, inner: float | None = None) -> float:
    """`inner` is the terms' inner product with the data, if that is known."""
    source, weights, outside = job.source, terms.weights, 0.0
    if isinstance(source, Observations):
        return source.error(cp_values(weights, source.local(terms.factors)))
    if job.outside or is_divided(source):
        grams = [source.rows(mode).cross(f, f) for mode, f in enumerate(terms.factors)]
        own = float(weights @ math.prod(grams) @ weights)
        # The model's energy on the data's empty slices, as a sum with no cancellation.
        for mode, rows in job.outside.items():
            gram = cross(rows, rows)
            others = math.prod(grams[:mode] + grams[mode + 1 :])
            outside += max(float(weights @ (gram * others) @ weights), 0.0)
            grams[mode] += gram
    if is_divided(source):
        inner = terms.inner(source) if inner is None else inner
        share = 1 + (own + outside - 2 * inner) / source.energy
        if share >= DIRECT_BELOW**2:
            return math.sqrt(share)
    source, factors = with_whole_factors(source, terms.factors)
    return error_on_slices(
        source, Kruskal(weights, factors), outside, inner, float(weights @ weights)
    )


def expanded(terms: Kruskal, source: Source, held: Mapping[int, Array]) -> Kruskal:
    """At the data's scale, with the empty slices put back, and with the `held` factors whole."""
    if source.energy == 0:
        weights = terms.weights.astype(source.dtype)
        factors = [np.zeros((side, len(weights)), source.dtype) for side in source.shape]
        for factor in factors:
            factor[0] = 1
    else:
        weights, inside = at_true_scale(terms, source.scale, source.dtype)
        factors = [
            source.rows(m).assembled(f, source.slices(m), source.shape[m])
            for m, f in enumerate(inside)
        ]
    for mode, factor in held.items():
        factors[mode] = factor.astype(source.dtype)
    return Kruskal(weights, factors)
