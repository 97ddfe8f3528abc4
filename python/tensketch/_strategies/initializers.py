"""Starts that serve every kind of model."""

from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from .._base.types import Array, Factors
from .._numerics.linalg import weighed
from .._problem.call import Call, Fit
from .._runtime.random import Random
from .._sources.protocol import Source, SupportsHeavyPart

J = TypeVar("J", bound=Call)
M = TypeVar("M")

# A random factor's rows are picked from this many, which is far quicker than drawing each.
_DISTINCT_ROWS = 4096


class Part(NamedTuple, Generic[M]):
    """A model of some of the data's entries."""

    model: M
    slices: list[Array]  # for each mode, the places of its rows among the data's slices

    def on_all_rows(self, factors: Factors, whole: Source) -> list[Any]:
        """Factors that have the part's rows, with zeros on the slices that it lacks."""
        return [
            None if f is None else whole.rows(mode).placed(f, self.slices[mode], side)
            for mode, (f, side) in enumerate(zip(factors, whole.extents, strict=True))
        ]


def as_found(job: Call, fit: Fit[M], schedule: object) -> Fit[M]:
    """The solver of a route whose start needs no sweeps."""
    return fit


def if_asked(refine: Callable[[J, M, Any], Fit[M]]) -> Callable[[J, Fit[M], Any], Fit[M]]:
    """The solver of a route whose start is swept only if the user has set a limit."""
    return lambda job, fit, schedule: refine(job, fit.model, schedule) if job.has_limits else fit


def heavy_start(job: J, fit: Callable[[J], M | None], count: int | None = None) -> Part[M] | None:
    """A model of the heaviest entries, or of about `count` of them.

    None if the data is not skewed, or if `fit` gives None.
    """
    heavy = job.source.heavy_part(count) if isinstance(job.source, SupportsHeavyPart) else None
    if heavy is None:
        return None
    if (model := fit(job.as_start().but(source=heavy))) is None:
        return None
    return Part(model, [heavy.slices(mode) for mode in range(len(heavy.shape))])


def random_columns(
    source: Source, random: Random, count: int, nonnegative: Sequence[bool]
) -> list[Array]:
    """Normal entries, since uniform ones make columns alike. A row depends only on its index."""
    factors = []
    for mode, side in enumerate(source.shape):
        draws, slices = random.child(mode), source.slices(mode)
        if side > _DISTINCT_ROWS:
            slices = draws.child(0).signed_buckets(slices, _DISTINCT_ROWS) % _DISTINCT_ROWS
        rows = draws.normal(min(side, _DISTINCT_ROWS), count)
        factor = (np.abs(rows) if nonnegative[mode] else rows).astype(np.float32).take(slices, 0)
        lengths = source.rows(mode).column_lengths(factor)
        factors.append(weighed(factor, 1 / np.where(lengths > 0, lengths, 1)))
    return factors
