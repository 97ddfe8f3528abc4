"""From a method's fit to the model that the user gets."""

import math

import numpy as np

from .._base.ranks import core_shape
from .._base.types import Array, Ranks
from .._models.error import DIRECT_BELOW
from .._models.report import warn_if_sketch_was_small
from .._models.tucker.algebra import TuckerFactors
from .._models.tucker.error import relative_error
from .._models.tucker.model import Origin, Tucker, at_true_scale, tucker_of
from .._numerics.linalg import cast, complete_basis, energy
from .._numerics.rows import with_empty_slices
from .._problem.tucker import TuckerFit
from .._sources.memory.observed import Observations
from .._sources.memory.observed_rows import tucker_error
from .._sources.protocol import Source


def zero_model(source: Source, ranks: Ranks, face_mode: int | None) -> Tucker:
    factors = [
        None if rank is None else np.eye(side, rank, dtype=source.dtype)
        for rank, side in zip(ranks, source.shape, strict=True)
    ]
    core = np.zeros(core_shape(ranks, source.shape), source.dtype)
    faces = None if face_mode is None else np.zeros(source.shape[face_mode])
    return tucker_of(TuckerFactors(core, factors), Origin(0.0, True), faces)


def finished_model(source: Source, fit: TuckerFit, ranks: Ranks) -> tuple[Tucker, float]:
    """A canonical fit at the data's scale, on all slices and at the given ranks, and its error."""
    parts = fit.model
    small = at_true_scale(parts, source.scale, source.dtype)
    explained = energy(parts.core) / source.energy
    origin, faces = Origin(math.sqrt(explained), fit.is_projection), None
    if isinstance(source, Observations):
        error = tucker_error(source, *_as_rounded(small, source))
        # The model's norm is over every cell, and so is no measure of its part of the data's.
        norm = math.sqrt(source.energy) / source.scale
        origin = Origin(math.sqrt(max(1 - error**2, 0.0)), False, norm)
    elif fit.is_projection and 1 - explained > DIRECT_BELOW**2:
        error = relative_error(source, parts, parts.core)
    else:  # the rounding to the model's own precision may be part of the error
        error = relative_error(source, _as_rounded(small, source))
    if fit.face_residuals is not None:
        mode, norms = fit.face_residuals
        faces = with_empty_slices(norms / source.scale, source.slices(mode), source.shape[mode], 0)
    if fit.remedy is not None:
        warn_if_sketch_was_small(error, explained, fit.remedy, fit.noise)
    return tucker_of(_expanded(small, source, ranks), origin, faces), error


def _as_rounded(parts: TuckerFactors, source: Source) -> TuckerFactors:
    return TuckerFactors(
        parts.core.astype(np.float64) * source.scale, cast(parts.factors, np.float64)
    )


def _expanded(parts: TuckerFactors, source: Source, ranks: Ranks) -> TuckerFactors:
    """Put the empty slices back, and pad ranks that the non-empty slices could not fill."""
    core = parts.core
    factors: list[Array | None] = []
    for mode, (factor, side) in enumerate(
        zip(parts.factors, core_shape(ranks, source.shape), strict=True)
    ):
        if core.shape[mode] < side:
            rows = source.slices(mode) if factor is None else np.arange(core.shape[mode])
            core = with_empty_slices(core, rows, side, mode)
        if factor is not None:
            whole = source.rows(mode).assembled(factor, source.slices(mode), source.shape[mode])
            factor = complete_basis(whole, side)
        factors.append(factor)
    return TuckerFactors(core, factors)
