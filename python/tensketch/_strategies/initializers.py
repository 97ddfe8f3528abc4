"""Starts that serve every kind of model."""

import dataclasses
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

from .._base.types import Array, Factors
from .._problem.call import Call, Fit
from .._runtime.steps import step
from .._sources.protocol import Source, heavy_part

J = TypeVar("J", bound=Call)
M = TypeVar("M")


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


def heavy_start(
    job: J,
    fit_heavy: Callable[[J], M | None],
    fit_light: Callable[[J], M] | None = None,
    count: int | None = None,
) -> list[Part[M]]:
    """A model of the heaviest entries, and with `fit_light` one of a sample of the others.

    The sample shows any structure that the light entries hide. The list is empty if the data is
    not skewed, or if `fit_heavy` gives None. `count` asks for about so many heavy entries. The
    entries are freed on return, before the caller joins the models.
    """
    if (split := heavy_part(job.source, count)) is None:
        return []

    def on(source: Source) -> J:
        return dataclasses.replace(job.as_start(), source=source)

    def part(model: M, source: Source) -> Part[M]:
        return Part(model, [source.slices(mode) for mode in range(len(source.shape))])

    if (model := fit_heavy(on(split.heavy))) is None:
        return []
    parts = [part(model, split.heavy)]
    if fit_light is not None and not (sample := split.light()).is_known_zero:
        with step("light sample"):
            parts.append(part(fit_light(on(sample)), sample))
    return parts
