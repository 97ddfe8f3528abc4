"""TensorLy's CP functions, which differ only in their options."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorly
from tensorly.cp_tensor import CPTensor, validate_cp_rank
from tensorly.decomposition._cp import initialize_cp
from tensorly.random import random_cp

from .._analysis.compare import best_match, pair_scores
from .._base.checks import check_choice, check_modes
from .._base.types import Array
from .._data.observed import Observed
from .._decompose.fit_cp import cp
from .._models.cp.model import CP
from .._problem.regularizers import check_penalty
from ._options import Steps, as_array, as_data, converter_like, errors_of, with_their_words

# An error e falls by tol when its square falls by 2·e·tol, and CP expects at least four times
# its last gain to come. So with this factor it stops no sooner than TensorLy's rule would.
_TOL_FACTOR = 8.0


def fit_cp(
    tensor: Any,
    rank: Any,
    mask: Any,
    options: tuple[Any, ...],
    normalizes: bool,
    fixed_modes: Any,
    *,
    nonnegative: bool | list[int] = False,
    l2_reg: float = 0.0,
) -> tuple[Any, list[float]]:
    steps, data = Steps(*options), as_data(tensor, mask)
    rank = validate_cp_rank(data.shape, rank=rank)
    has_fixed = fixed_modes is not None and len(fixed_modes) > 0
    fixed = check_modes(list(fixed_modes), data.ndim) if has_fixed else ()
    given = _starting_factors(steps, data, rank, fixed, bool(nonnegative))
    init = None if given is None else CP(None, given)
    if given is not None and init is not None and len(fixed) == data.ndim:
        model, factors = init, given
    else:
        held = {mode: given[mode] for mode in fixed} if given else {}
        ridge = _relative_ridge(check_penalty(l2_reg or 0.0, "l2_reg"), data, list(held.values()))
        own: dict[str, Any] = {
            "nonnegative": nonnegative,
            "ridge": ridge or None,
            "fixed": fixed or None,
        }
        model = with_their_words(cp, data, rank, init=init, **own, **steps.keywords(_TOL_FACTOR))
        factors = _weighted_factors(model, held, _order_of_terms(given, init) if held else None)
    weights = np.ones(rank)
    if normalizes:
        lengths = [np.linalg.norm(factor, axis=0) for factor in factors]
        weights = np.prod(lengths, axis=0)
        factors = [f / np.where(n > 0, n, 1) for f, n in zip(factors, lengths, strict=True)]
    convert = converter_like(tensor, model.dtype)
    return CPTensor((convert(weights), list(map(convert, factors)))), errors_of(model)


def _starting_factors(
    steps: Steps, data: Array | Observed, rank: int, fixed: Sequence[int], nonnegative: bool
) -> list[Array] | None:
    """The weights go to a mode that is not fixed. None leaves the start to tensketch."""
    init, shape = steps.init, data.shape
    if isinstance(init, str):
        if check_choice(init, "init", ("svd", "random")) == "random":
            init = random_cp(shape, rank, normalise_factors=False, random_state=steps.random_state)
        elif fixed:
            init = _their_svd_start(steps, data, rank, nonnegative)
        else:
            return None
    weights, theirs = init
    factors = [as_array(factor) for factor in theirs]
    if (shapes := [f.shape for f in factors]) != [(side, rank) for side in shape]:
        raise ValueError(
            f"init has factors of shapes {shapes}, which do not suit shape {shape} at rank {rank}"
        )
    if weights is not None:
        free = max(set(range(len(shape))) - set(fixed), default=-1)
        factors[free] = factors[free] * as_array(weights)
    return factors


def _their_svd_start(steps: Steps, data: Array | Observed, rank: int, nonnegative: bool) -> Any:
    """Factors that are to stay fixed define the problem, so they must be TensorLy's own."""
    if isinstance(data, Observed):
        raise NotImplementedError(
            "fixed_modes with a mask and init='svd' is not supported; give the factors as init"
        )
    array = tensorly.tensor(np.asarray(data, np.result_type(data, np.float32)))
    return initialize_cp(array, rank, non_negative=nonnegative, random_state=steps.random_state)


def _relative_ridge(l2_reg: float, data: Array | Observed, held: Sequence[Array]) -> float:
    """l2_reg Σ‖Aₙ‖² over the F free factors, as a ridge for the data divided by its norm."""
    if l2_reg == 0:
        return 0.0
    norm = data.norm() if isinstance(data, Observed) else float(np.linalg.norm(data))
    lengths = math.prod((np.linalg.norm(factor, axis=0) for factor in held), start=np.ones(1))
    if not 0 < lengths.max() <= (1 + 1e-6) * lengths.min():
        raise NotImplementedError(
            "l2_reg with fixed_modes is supported only if the fixed columns are of equal length; "
            "normalise them in init"
        )
    # At the optimum each free column has the length (w / fixed length)^(1/F).
    return l2_reg * float(norm / lengths[0]) ** (2 / (data.ndim - len(held))) / (norm**2 or 1.0)


def _order_of_terms(given: Any, init: Any) -> Array:
    """Where each given term lies in `init`, which has sorted them by weight."""
    lengths = [np.linalg.norm(factor, axis=0) for factor in given]
    units = [f / np.where(n > 0, n, 1) for f, n in zip(given, lengths, strict=True)]
    pairs = list(zip(units, init.factors, strict=True))
    return best_match(sum(pair_scores([pair]) for pair in pairs) + np.zeros(1)).permutation


def _weighted_factors(model: CP, held: dict[int, Array], order: Array | None) -> list[Array]:
    """The fixed factors as they were given, and the weights shared evenly by the others."""
    chosen = slice(None) if order is None else order
    weights = model.weights[chosen].astype(np.float64)
    factors = [factor[:, chosen] for factor in model.factors]
    for mode, factor in held.items():
        scales = np.einsum("ir,ir->r", factor, factors[mode])
        weights = np.divide(weights, scales, out=np.zeros_like(weights), where=scales != 0)
    free = [mode for mode in range(model.ndim) if mode not in held]
    shares = np.abs(weights) ** (1 / len(free))
    factors[free[-1]] = factors[free[-1]] * np.where(weights < 0, -1, 1)
    return [held[mode] if mode in held else f * shares for mode, f in enumerate(factors)]
