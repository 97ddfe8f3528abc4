"""Models from TensorLy and pyttb."""

from typing import Any

import numpy as np

from .._data.foreign import is_a
from .._models.cp.model import CP
from .._models.tree.train import TensorTrain
from .._models.tucker.model import Tucker


def from_tensorly(model: Any) -> Tucker | CP | TensorTrain:
    """The model of a TuckerTensor, a CPTensor or a TTTensor, in this library's form.

    Cost: in proportion to the size of the model. The tensor is not rebuilt.

    Args:
        model: What one of TensorLy's decompositions returned.

    Returns:
        A Tucker, a CP or a TensorTrain with the same entries. It has no report.

    Example:
        >>> from tensorly.cp_tensor import CPTensor
        >>> theirs = CPTensor((np.ones(1), [np.ones((2, 1)), np.ones((3, 1))]))
        >>> ts.from_tensorly(theirs).shape
        (2, 3)
    """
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
    """The model of a ttensor or a ktensor, in this library's form.

    Cost: in proportion to the size of the model. The tensor is not rebuilt.

    Args:
        model: What one of pyttb's decompositions returned.

    Returns:
        A Tucker or a CP with the same entries. It has no report.

    Example:
        >>> import pyttb
        >>> ts.from_pyttb(pyttb.ktensor([np.ones((2, 1)), np.ones((3, 1))])).shape
        (2, 3)
    """
    if is_a(model, "pyttb", "ttensor"):
        factors = [f.toarray() if hasattr(f, "toarray") else f for f in model.factor_matrices]
        return Tucker(np.asarray(model.core.double()), factors)
    if is_a(model, "pyttb", "ktensor"):
        return CP(model.weights, model.factor_matrices)
    raise TypeError(f"expected a ttensor or a ktensor, not {type(model).__name__}")
