"""What a model needs to predict, if its data had gaps or was standardized."""

import dataclasses
import math
from collections.abc import Collection
from typing import Any, TypeVar

import numpy as np

from .._base.checks import warn
from .._base.types import Array
from .._data.labels.labelling import labelling_in
from .._data.observed import Observed
from .._data.standardized import Scaling, Standardized
from .._models.base import described, forecast_of, with_forecast
from .._models.components import FactorModel, thin_widths_of, with_mean_slices, with_scaling
from .._models.report import AccuracyWarning
from .._problem.call import Choice
from .._sources.memory.observed import Observations
from ..losses._loss import as_loss, has_link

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


def check_standardized(kind: type, loss: Any, comm: Any) -> None:
    if not issubclass(kind, FactorModel):
        raise TypeError(f"a {kind.__name__} keeps no mean or scale; use ts.cp or ts.tucker")
    if (loss := as_loss(loss or "squares")).lower == 0 or has_link(loss):
        raise ValueError(
            f"the loss {loss.name!r} needs the data in its own units, not standardized"
        )
    if comm is not None:
        raise ValueError("each process would standardize its own shard, so comm cannot be given")


def in_data_units(model: Any, x: Standardized) -> Any:
    """`model` is a fit of the standardized values."""
    report, whole = model.report, with_scaling(model, Scaling(x.mean, x.scale))
    never_negative = isinstance(x.original, Observed) and bool(x.original.values.min() >= 0)
    forecast, error = forecast_of(whole), whole.error(x.original)
    own = {"error": error, "explained": 1 - report.error**2}
    if report.held_out_error is not None:
        excess = _excess_in_gaps(x)
        own["held_out_error"] = excess * report.held_out_error * error / (report.error or 1.0)
        forecast = forecast and forecast._replace(noise=excess * forecast.noise)
    whole = with_forecast(whole, forecast, never_negative)
    return described(whole, labelling_in(model), dataclasses.replace(report, **own))


def _excess_in_gaps(x: Standardized) -> float:
    """How much larger errors are in the gaps than in held-out cells, which the means have seen.

    A mean of k values leaves one of them 1 − 1/k of its variance, and a new value 1 + 1/k.
    """
    if not isinstance(x.tensor, Observed):
        return 1.0
    means = np.ravel_multi_index(tuple(x.tensor.coords), x.mean.shape, mode="clip")
    count = int(np.count_nonzero(np.bincount(means)))
    return math.sqrt((x.tensor.nnz + count) / max(x.tensor.nnz - count, 1))
