"""Models from TensorLy and pyttb."""

from typing import Any

import numpy as np

from .._base.foreign import is_a
from .._models.cp import CP
from .._models.train import TensorTrain
from .._models.tucker import Tucker


def from_tensorly(model: Any) -> Tucker | CP | TensorTrain:
    """The model of a TuckerTensor, a CPTensor or a TTTensor, in this library's form."""
    if is_a(model, "tensorly.tucker_tensor", "TuckerTensor"):
        return Tucker(model.core, model.factors)
    if is_a(model, "tensorly.cp_tensor", "CPTensor"):
        return CP(model.weights, model.factors)
    if is_a(model, "tensorly.tt_tensor", "TTTensor"):
        return TensorTrain(model.factors)
    raise TypeError(
        f"expected a TuckerTensor, a CPTensor or a TTTensor, not {type(model).__name__}"
    )


def from_pyttb(model: Any) -> Tucker | CP:
    """The model of a ttensor or a ktensor, in this library's form."""
    if is_a(model, "pyttb", "ttensor"):
        factors = [f.toarray() if hasattr(f, "toarray") else f for f in model.factor_matrices]
        return Tucker(np.asarray(model.core.double()), factors)
    if is_a(model, "pyttb", "ktensor"):
        return CP(model.weights, model.factor_matrices)
    raise TypeError(f"expected a ttensor or a ktensor, not {type(model).__name__}")
