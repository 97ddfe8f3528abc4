"""TensorLy's Tucker functions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorly

from .._base.checks import check_choice, check_int, check_modes
from .._base.types import Array, Shape
from .._data.observed import Observed
from .._decompose.fit_tucker import tucker
from .._models.tucker.algebra import attainable
from .._models.tucker.model import Tucker
from .._numerics.linalg import complete_basis, multi_product
from ._options import Steps, as_array, as_data, converter_like, errors_of, with_their_words


def fit_tucker(
    tensor: Any, rank: Any, modes: Any, mask: Any, options: tuple[Any, ...]
) -> tuple[tuple[Any, list[Any]], list[float]]:
    steps, data = Steps(*options), as_data(tensor, mask)
    chosen = check_modes(modes, data.ndim)
    asked = _ranks_by_mode(rank, chosen, data.shape)
    ranks = attainable(tuple(map(asked.get, range(data.ndim))), data.shape)
    own: dict[str, Any] = {"modes": sorted(chosen), "init": _start(steps, data, asked)}
    sizes = [ranks[mode] for mode in sorted(chosen)]
    model = with_their_words(tucker, data, sizes, **own, **steps.keywords(1.0))
    # TensorLy gives each mode the rank that was asked for, even where the core cannot use it.
    padding = [(0, asked.get(mode, side) - side) for mode, side in enumerate(model.rank)]
    core = np.pad(model.core, padding) if any(map(any, padding)) else model.core
    factors: list[Any] = model.factors
    convert = converter_like(tensor, model.dtype)
    widened = [convert(complete_basis(factors[mode], asked[mode])) for mode in chosen]
    return (convert(core), widened), errors_of(model)


def _ranks_by_mode(rank: Any, modes: Sequence[int], shape: Shape) -> dict[int, int]:
    if rank is None:
        return {mode: shape[mode] for mode in modes}
    listed = list(rank) if np.iterable(rank) else [rank] * len(modes)
    if len(listed) != len(modes):
        raise ValueError(f"rank has {len(listed)} numbers, but there are {len(modes)} modes")
    pairs = zip(modes, listed, strict=True)
    return {mode: min(check_int(r, "rank", least=1), shape[mode]) for mode, r in pairs}


def _start(steps: Steps, data: Array | Observed, ranks: dict[int, int]) -> Tucker | None:
    """From a name, a core with its factors, or the factors alone."""
    init = steps.init
    if isinstance(init, str):
        if check_choice(init, "init", ("svd", "random")) == "svd":
            return None
        random = tensorly.check_random_state(steps.random_state)
        init = [random.standard_normal((data.shape[mode], r)) for mode, r in ranks.items()]
    elif isinstance(list(init)[-1], list | tuple):
        init = list(init)[-1]
    given = [as_array(factor) for factor in init]
    wanted = [(data.shape[mode], rank) for mode, rank in ranks.items()]
    if (shapes := [factor.shape for factor in given]) != wanted:
        raise ValueError(f"init has factors of shapes {shapes}, not {wanted}")
    bases = {mode: np.linalg.qr(factor)[0] for mode, factor in zip(ranks, given, strict=True)}
    array = np.nan_to_num(data.to_dense()) if isinstance(data, Observed) else data
    factors = [bases.get(mode) for mode in range(data.ndim)]
    transposed = [None if basis is None else basis.T for basis in factors]
    return Tucker(multi_product(array.astype(np.float64, copy=False), transposed), factors)
