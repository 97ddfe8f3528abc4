"""TensorLy's PARAFAC2 and coupled factorization."""

import math
from typing import Any

import numpy as np
from tensorly.cp_tensor import CPTensor, validate_cp_rank
from tensorly.decomposition._parafac2 import initialize_decomposition
from tensorly.parafac2_tensor import Parafac2Tensor

from .._base.checks import warn
from .._base.types import Array
from .._decompose import fit_coupled, fit_parafac2
from .._runtime.threads import using_threads
from .._solvers.loop import Moving, Sweep
from .._solvers.parafac2 import Direct
from .._sources.memory.ragged import Layout, Ragged, projections
from ._calls import Call, Declined
from ._terms import TOL_FACTOR, in_their_form, weights_shared

# A `tol` above this stops TensorLy after a few sweeps, which cost less than tensketch's start.
_LOOSE_TOL = 1e-4
# Slices of up to this many cells gain nothing from that start, which reduces them to small squares.
_SMALL_SLICE = 128


def parafac2(call: Call) -> Any:
    """One `ts.parafac2` if it can be, and otherwise its sweeps, one at a time."""
    slices, rank = [call.array(matrix) for matrix in call.tensor_slices], call.rank
    masks = None if call.mask is None else [call.array(mask) for mask in call.mask]
    if {matrix.shape[1:] for matrix in slices} != {slices[0].shape[-1:]} or call.n_iter_max == 0:
        raise Declined
    signs = (0, 1, 2) if isinstance(call.nn_modes, str) else tuple(call.nn_modes or ())
    if 1 in signs:
        warn("mode 1 keeps only the blueprint non-negative; for the profiles, use ts.parafac2")
    # A slice with fewer rows than the rank is fitted with rows of zeros below it.
    layout = Layout(np.array([max(len(matrix), rank) for matrix in slices]))
    tall, weights = _stacked(slices, layout), None
    if masks is not None:
        masks = [np.broadcast_to(m, matrix.shape) for m, matrix in zip(masks, slices, strict=True)]
        weights = _stacked(masks, layout, 1.0)
        tall = np.where(weights > 0, tall, tall[weights > 0].mean())

    is_quick = _is_loose(call) or tall.size <= len(slices) * _SMALL_SLICE
    if is_quick or masks or 1 in signs or not call.start_name():
        given = call.tensors(layout.split(tall))
        random = 0 if call.start_name() == "svd" else call.random_state
        sizes, theirs, _ = initialize_decomposition(given, rank, call.init, random_state=random)
        factors = [call.array(factor).astype(np.float64) for factor in theirs]
        factors[0] *= call.array(sizes)
        factors, turns, errors = _swept(call, tall, weights, layout, factors, signs)
    else:
        tol = call.tol_times(TOL_FACTOR)
        options = {"nonnegative": list(signs), "tol": tol, "seed": call.seed()}
        model = call.fit(fit_parafac2.parafac2, layout.split(tall), rank, **options)
        amounts, _, columns = model.factors
        factors = weights_shared((model.weights, [amounts, model.blueprint, columns]), [0])
        turns, errors = model.projections, call.errors(model)
    turns = [turn[: len(matrix)] for turn, matrix in zip(turns, slices, strict=True)]
    found = Parafac2Tensor((*in_their_form(call, factors), call.tensors(turns)))
    return call.with_errors(found, errors)


def coupled(call: Call) -> Any:
    """TensorLy adds up the two blocks' squared errors as they are."""
    blocks = call.array(call.tensor_3d), call.array(call.matrix)
    if not (call.start_name() and call.n_iter_max and all(block.any() for block in blocks)):
        raise Declined
    rank = validate_cp_rank(blocks[0].shape, rank=call.rank)
    equation = "".join(chr(ord("b") + mode) for mode in range(blocks[0].ndim)) + ",ba"
    options = {"weights": (1, 1), "tol": call.tol_times(4.0), "seed": call.seed()}
    models: Any = call.fit(fit_coupled.coupled, equation, *blocks, rank=rank, **options)
    found = [CPTensor(in_their_form(call, weights_shared(m, range(1, m.ndim)))) for m in models]
    norms = (np.linalg.norm(block) for block in blocks)
    return *found, [sum((m.report.error * n) ** 2 for m, n in zip(models, norms, strict=True))]


def _is_loose(call: Call) -> bool:
    return bool(call.tol and call.tol > _LOOSE_TOL)


def _stacked(slices: list[Array], layout: Layout, fill: float = 0.0) -> Array:
    dtype = np.result_type(np.float32, *{matrix.dtype for matrix in slices})
    tall = np.full((layout.ends[-1], slices[0].shape[1]), fill, dtype)
    for part, matrix in zip(layout.split(tall), slices, strict=True):
        part[: len(matrix)] = matrix
    return tall


def _swept(
    call: Call, tall: Array, weights: Any, layout: Layout, factors: list[Array], signs: Any
) -> tuple[list[Array], list[Array], list[Any]]:
    """The factors, the projections and the errors. Each sweep fills the gaps from the model."""
    source, errors = Ragged([tall], layout), list[Any]()
    energy = source.energy if weights is None else np.sum(weights * (tall * source.scale) ** 2)
    scale, state = source.scale, Moving([factors[0] * source.scale, *factors[1:]])
    # TensorLy makes several CP sweeps for each update of the projections, and here each sweep has
    # its own, so half as many gain as much. A loose `tol` is meant for one such update.
    repeats = 1 if _is_loose(call) else max(call.n_iter_parafac // 2, 1)
    with using_threads():
        while len(errors) < call.n_iter_max and not call.has_settled(errors) and energy:
            solver = Direct(source, (0 in signs, 2 in signs), of_blueprint=1 in signs)
            for _ in range(repeats):
                state.streak *= len(errors) > 5  # momentum begins where TensorLy's line search does
                state = solver.update(state, 0, Sweep())
            if weights is not None:
                amounts, _, columns = state.arrays
                fitted = solver.profiles(state.arrays) * amounts[layout.owners] @ columns.T
                residual = tall * scale - fitted
                state.squares = np.sum(weights * residual**2) / energy
                filled = fitted + residual * (weights / weights.max())
                source = Ragged([filled / scale], layout)
            errors.append(np.float64(math.sqrt(max(state.squares, 0.0))))
        amounts, blueprint, columns = state.arrays
        turns = projections(layout, source.times(columns), amounts, blueprint)
    amounts = amounts / scale if energy else 0 * amounts
    return [amounts, blueprint, columns], layout.split(turns), errors or [np.float64(0)]
