"""What every model of data with gaps gets at the end of its fit."""

from collections.abc import Collection
from typing import TypeVar

import numpy as np

from .._base.checks import warn
from .._base.types import Array
from .._models.base import with_forecast
from .._models.components import FactorModel, thin_widths_of, with_mean_slices
from .._models.report import AccuracyWarning
from .._problem.call import Choice
from .._sources.memory.observed import Observations

M = TypeVar("M", bound=FactorModel)


def for_prediction(
    model: M, source: Observations, choice: Choice | None, held: Collection[int] = ()
) -> M:
    """With the mean row in each empty slice of a mode that is not `held`, and with its forecast."""

    def whole(mode: int, vector: Array) -> Array:
        rows = source.rows(mode).assembled(vector[:, None], source.slices(mode), model.shape[mode])
        return rows[:, 0]

    modes = [mode for mode in range(model.ndim) if mode not in held]
    source.warn_of_empty_slices(modes, "the mean of the others")
    empty = {m: whole(m, source.counts(m)) == 0 for m in modes if source.empty_slices(m)}
    forecast = choice.forecast if choice else None
    if forecast is not None:
        widths, counts = (
            [whole(mode, vector).astype(np.float32) for mode, vector in enumerate(vectors)]
            for vectors in (forecast.log_widths, forecast.counts)
        )
        forecast = forecast._replace(log_widths=widths, counts=counts)
    if choice and choice.doubt:
        warn(choice.doubt, AccuracyWarning)
    never_negative = source.least >= 0
    if source.processes.number > 0:  # only the first has assembled the factors
        return model
    model = with_forecast(with_mean_slices(model, empty, bool(held)), forecast, never_negative)
    if forecast is None:
        return model
    widths = [w + thin_widths_of(model, mode, counts[mode]) for mode, w in enumerate(widths)]
    return with_forecast(model, forecast._replace(log_widths=widths))
