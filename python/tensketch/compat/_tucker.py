"""TensorLy's Tucker functions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from tensorly.tucker_tensor import TuckerTensor, validate_tucker_rank

from .._base.checks import check_int, check_modes
from .._base.types import Array, Shape
from .._data.observed import Observed
from .._decompose import fit_tucker
from .._models.tucker.algebra import TuckerFactors, attainable
from .._models.tucker.model import Tucker, tucker_of
from .._numerics.linalg import complete_basis, multi_product
from ._calls import Call, Declined
from ._terms import TOL_FACTOR, order_like


def partial_tucker(call: Call) -> Any:
    data = call.data(call.tensor)
    ranks = _ranks_by_mode(call.rank, check_modes(call.modes, data.ndim), data.shape)
    parts, errors = _orthogonal(call, data, ranks, _given(call, data.shape, ranks)[1])
    return call.tensors(parts), errors


def tucker(call: Call) -> Any:
    data = call.data(call.tensor)
    if call.fixed_factors:
        return TuckerTensor(call.tensors(_beside_fixed(call, data)))
    ranks = _all_ranks(call, data.shape)
    parts, errors = _orthogonal(call, data, ranks, _given(call, data.shape, ranks)[1])
    return call.with_errors(TuckerTensor(call.tensors(parts)), errors)


def non_negative_tucker(call: Call) -> Any:
    data, l1 = call.data(call.tensor), call.sparsity_coefficients
    has_l1 = any(l1 if np.iterable(l1) else [l1]) or call.core_sparsity_coefficient
    if has_l1 or call.fixed_modes or call.n_iter_max == 0:
        raise Declined
    asked = _all_ranks(call, data.shape)
    core, given = _given(call, data.shape, asked)
    init = None
    if given is not None:
        given = [np.abs(factor) for factor in given]
        core = (
            multi_product(np.asarray(data, float), [f.T for f in given]) if core is None else core
        )
        init = tucker_of(TuckerFactors(np.abs(core), list(given)))
    options = {"nonnegative": True, "init": init, "seed": call.seed()}
    ranks = attainable(tuple(asked.values()), data.shape)
    model = call.fit(fit_tucker.tucker, data, ranks, tol=call.tol_times(TOL_FACTOR), **options)
    core, factors = _widened(model.core, model.factors, asked)
    for mode, start in enumerate(given or ()):
        order = order_like([start], [factors[mode]])
        core, factors[mode] = core.take(order, mode), factors[mode][:, order]
    return call.with_errors(TuckerTensor(call.tensors((core, factors))), call.errors(model))


def _orthogonal(
    call: Call, data: Array | Observed, asked: dict[int, int], given: list[Array] | None
) -> tuple[tuple[Array, list[Array]], list[Any]]:
    """The core and the factors of the modes in `asked`, and the errors."""
    modes, shape = sorted(asked), data.shape
    ranks = attainable(tuple(map(asked.get, range(data.ndim))), shape)
    options: dict[str, Any] = {"modes": modes, "tol": call.tol_times(TOL_FACTOR)}
    if call.n_iter_max == 0 and not isinstance(data, Observed):
        if call.start_name() != "svd" or any(ranks[m] != min(asked[m], shape[m]) for m in modes):
            raise Declined  # the result is TensorLy's start
        options = {"modes": modes, "method": "hosvd", "max_sweeps": None}
    elif given is not None:
        bases = {mode: np.linalg.qr(f)[0] for mode, f in zip(asked, given, strict=True)}
        array = np.nan_to_num(data.to_dense()) if isinstance(data, Observed) else data
        factors = [bases.get(mode) for mode in range(data.ndim)]
        core = multi_product(np.asarray(array, float), [f if f is None else f.T for f in factors])
        options["init"] = Tucker(core, factors)
    model = call.fit(
        fit_tucker.tucker, data, [ranks[m] for m in modes], seed=call.seed(), **options
    )
    bases = {m: f for m, f in enumerate(model.factors) if f is not None}
    completed = [complete_basis(bases[m], min(rank, shape[m])) for m, rank in asked.items()]
    return _widened(model.core, completed, asked), call.errors(model)


def _widened(core: Array, factors: Any, ranks: dict[int, int]) -> tuple[Array, list[Array]]:
    """TensorLy gives each mode the rank that was asked for, even where the core cannot use it."""
    shape = tuple(ranks.get(mode, side) for mode, side in enumerate(core.shape))
    pairs = zip(factors, ranks.values(), strict=True)
    return _padded(core, shape), [_padded(factor, (len(factor), rank)) for factor, rank in pairs]


def _padded(array: Array, shape: Shape) -> Array:
    if array.shape == shape:
        return array
    return np.pad(array, [(0, new - old) for new, old in zip(shape, array.shape, strict=True)])


def _beside_fixed(call: Call, data: Array | Observed) -> tuple[Array, list[Array]]:
    """The other modes are fitted to the data's projection on the fixed factors."""
    fixed = check_modes(list(call.fixed_factors), data.ndim)
    if isinstance(data, Observed) or call.start_name() or len(fixed) == data.ndim:
        raise Declined
    factors = [call.array(factor) for factor in _core_and_factors(call.init)[1]]
    if tuple(map(len, factors)) != data.shape:
        raise Declined
    splits = [np.linalg.qr(f) if mode in fixed else None for mode, f in enumerate(factors)]
    projection = multi_product(np.asarray(data, float), [s and s[0].T for s in splits])
    ranks = {mode: f.shape[1] for mode, f in enumerate(factors) if mode not in fixed}
    (core, found), _ = _orthogonal(call, projection, ranks, [factors[mode] for mode in ranks])
    for mode, factor in zip(ranks, found, strict=True):
        factors[mode] = factor
    return multi_product(core, [s and np.linalg.pinv(s[1]) for s in splits]), factors


def _all_ranks(call: Call, shape: Shape) -> dict[int, int]:
    return _ranks_by_mode(validate_tucker_rank(shape, rank=call.rank), range(len(shape)), shape)


def _ranks_by_mode(rank: Any, modes: Sequence[int], shape: Shape) -> dict[int, int]:
    if rank is None:
        return {mode: shape[mode] for mode in modes}
    listed = list(rank) if np.iterable(rank) else [rank] * len(modes)
    if len(listed) < len(modes):
        raise ValueError(f"rank has {len(listed)} numbers, but there are {len(modes)} modes")
    return {mode: check_int(r, "rank", least=1) for mode, r in zip(modes, listed, strict=False)}


def _core_and_factors(init: Any) -> tuple[Any, Any]:
    """From a core with its factors, or from the factors alone."""
    parts = list(init)
    return (parts[0], parts[-1]) if isinstance(parts[-1], list | tuple) else (None, parts)


def _given(call: Call, shape: Shape, ranks: dict[int, int]) -> tuple[Array | None, Any]:
    if call.start_name():
        return None, None
    core, theirs = _core_and_factors(call.init)
    factors = [call.array(factor).astype(np.float64) for factor in theirs]
    if [f.shape for f in factors] != [(shape[mode], rank) for mode, rank in ranks.items()]:
        raise Declined  # TensorLy takes some starts of other ranks
    return None if core is None else call.array(core).astype(np.float64), factors
