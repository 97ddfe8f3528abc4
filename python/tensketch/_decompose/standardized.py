"""What a fit of standardized data adds: the way back to the data's units, and the error there."""

import dataclasses
from typing import Any

from .._data.labels.labelling import labelling_in
from .._data.observed import Observed
from .._data.standardized import Scaling, Standardized
from .._models.base import described, forecast_of, with_forecast
from .._models.components import FactorModel, with_scaling
from ..losses._loss import as_loss, has_link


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
    whole = with_forecast(whole, forecast_of(whole), never_negative)
    own = {"error": whole.error(x.original), "explained": 1 - report.error**2}
    return described(whole, labelling_in(model), dataclasses.replace(report, **own))
