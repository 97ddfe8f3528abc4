"""TensorLy's decompositions, with its signatures and return types, computed by tensketch.

Change `from tensorly.decomposition import parafac` to `from tensketch.compat.tensorly import
parafac`. Each function solves the same problem as TensorLy's, by its own steps, so the factors may
be those of another optimum. An option that would change the problem and is not supported raises
NotImplementedError. `svd`, `svd_mask_repeats`, `linesearch`, `exact` and `cvg_criterion` only steer
TensorLy's sweeps, so any valid value gives the same sweeps here.
"""

from typing import Any

from ._cp import fit_cp
from ._options import check_steering, refuse
from ._train import fit_train
from ._tucker import fit_tucker

__all__ = [
    "non_negative_parafac",
    "non_negative_parafac_hals",
    "parafac",
    "partial_tucker",
    "tensor_train",
    "tucker",
]


def parafac(
    tensor: Any,
    rank: Any,
    n_iter_max: int = 100,
    init: Any = "svd",
    svd: Any = "truncated_svd",
    normalize_factors: bool = False,
    orthogonalise: Any = False,
    tol: float | None = 1e-8,
    random_state: Any = None,
    verbose: int = 0,
    return_errors: bool = False,
    sparsity: Any = None,
    l2_reg: float = 0,
    mask: Any = None,
    cvg_criterion: str = "abs_rec_error",
    fixed_modes: Any = None,
    svd_mask_repeats: int = 5,
    linesearch: bool = False,
    callback: Any = None,
) -> Any:
    """Fit a CP model, as TensorLy's `parafac` does.

    Cost: That of `ts.cp`: a sweep takes O(rank) for each cell, or with a mask O(rank²) for each
    observed cell and mode.

    Args:
        tensor: An array of TensorLy's backend.
        rank: The number of terms, a share of the tensor's size as a float, or "same".
        n_iter_max: The most sweeps to make.
        init: "svd" for tensketch's own start, "random" for TensorLy's, or a CPTensor.
        svd: The name of one of TensorLy's SVDs. The sweeps here do not use it.
        normalize_factors: Return unit columns, with their lengths in the weights. Otherwise the
            weights are ones.
        orthogonalise: Not supported.
        tol: The threshold at which sweeps stop, which is about as strict as TensorLy's.
        random_state: An int or a RandomState. With None, a start from "svd" always gives the same
            result.
        verbose: Print the error after each sweep.
        return_errors: Also return the relative error after each sweep.
        sparsity: Not supported.
        l2_reg: Adds this times the factors' sum of squares to the squared error.
        mask: An array with 1 for each observed cell and 0 for each gap.
        cvg_criterion: Either of TensorLy's names. It has no effect here.
        fixed_modes: Modes whose factors stay as they are at the start.
        svd_mask_repeats: It has no effect here, since gaps are never filled in.
        linesearch: It has no effect here, since the steps are always accelerated.
        callback: Not supported.

    Returns:
        A CPTensor, or with `return_errors` a pair of it and the list of errors.

    Example:
        >>> from tensketch.compat.tensorly import parafac
        >>> weights, factors = parafac(np.arange(24.0).reshape(2, 3, 4), 2)
        >>> weights, [factor.shape for factor in factors]
        (array([1., 1.]), [(2, 2), (3, 2), (4, 2)])
    """
    refuse(orthogonalise=orthogonalise, sparsity=sparsity, callback=callback)
    check_steering(svd, cvg_criterion)
    steps = n_iter_max, init, tol, random_state, verbose
    found = fit_cp(tensor, rank, mask, steps, normalize_factors, fixed_modes, l2_reg=l2_reg)
    return found if return_errors else found[0]


def non_negative_parafac(
    tensor: Any,
    rank: Any,
    n_iter_max: int = 100,
    init: Any = "svd",
    svd: Any = "truncated_svd",
    tol: float | None = 10e-7,
    random_state: Any = None,
    verbose: int = 0,
    normalize_factors: bool = False,
    return_errors: bool = False,
    mask: Any = None,
    cvg_criterion: str = "abs_rec_error",
    fixed_modes: Any = None,
) -> Any:
    """Fit a CP model with no negative entry, as TensorLy's `non_negative_parafac` does.

    Cost: That of `parafac`.

    Args:
        tensor: An array of TensorLy's backend.
        rank: The number of terms, a share of the tensor's size as a float, or "same".
        n_iter_max: The most sweeps to make.
        init: "svd" for tensketch's own start, "random" for TensorLy's, or a CPTensor.
        svd: The name of one of TensorLy's SVDs. The sweeps here do not use it.
        tol: The threshold at which sweeps stop, which is about as strict as TensorLy's.
        random_state: An int or a RandomState. With None, a start from "svd" always gives the same
            result.
        verbose: Print the error after each sweep.
        normalize_factors: Return unit columns, with their lengths in the weights. Otherwise the
            weights are ones.
        return_errors: Also return the relative error after each sweep.
        mask: An array with 1 for each observed cell and 0 for each gap.
        cvg_criterion: Either of TensorLy's names. It has no effect here.
        fixed_modes: Modes whose factors stay as they are at the start.

    Returns:
        A CPTensor, or with `return_errors` a pair of it and the list of errors.

    Example:
        >>> from tensketch.compat.tensorly import non_negative_parafac
        >>> x = np.random.default_rng(0).random((4, 5, 6))
        >>> weights, factors = non_negative_parafac(x, 2, mask=x > 0.1)
        >>> all(factor.min() >= 0 for factor in factors)
        True
    """
    check_steering(svd, cvg_criterion)
    steps = n_iter_max, init, tol, random_state, verbose
    found = fit_cp(tensor, rank, mask, steps, normalize_factors, fixed_modes, nonnegative=True)
    return found if return_errors else found[0]


def non_negative_parafac_hals(
    tensor: Any,
    rank: Any,
    n_iter_max: int = 100,
    init: Any = "svd",
    svd: Any = "truncated_svd",
    tol: float | None = 10e-8,
    random_state: Any = None,
    sparsity_coefficients: Any = None,
    fixed_modes: Any = None,
    nn_modes: Any = "all",
    exact: bool = False,
    normalize_factors: bool = False,
    verbose: bool = False,
    return_errors: bool = False,
    cvg_criterion: str = "abs_rec_error",
) -> Any:
    """Fit a CP model that is non-negative in some modes, as TensorLy's function does.

    Cost: That of `ts.cp`: a sweep takes O(rank) for each cell.

    Args:
        tensor: An array of TensorLy's backend.
        rank: The number of terms, a share of the tensor's size as a float, or "same".
        n_iter_max: The most sweeps to make.
        init: "svd" for tensketch's own start, "random" for TensorLy's, or a CPTensor.
        svd: The name of one of TensorLy's SVDs. The sweeps here do not use it.
        tol: The threshold at which sweeps stop, which is about as strict as TensorLy's.
        random_state: An int or a RandomState. With None, a start from "svd" always gives the same
            result.
        sparsity_coefficients: Not supported: see the `l1` of `ts.cp`.
        fixed_modes: Modes whose factors stay as they are at the start.
        nn_modes: The modes to keep non-negative, or "all".
        exact: It has no effect here.
        normalize_factors: Return unit columns, with their lengths in the weights. Otherwise the
            weights are ones.
        verbose: Print the error after each sweep.
        return_errors: Also return the relative error after each sweep.
        cvg_criterion: Either of TensorLy's names. It has no effect here.

    Returns:
        A CPTensor, or with `return_errors` a pair of it and the list of errors.

    Example:
        >>> from tensketch.compat.tensorly import non_negative_parafac_hals
        >>> x = np.random.default_rng(0).random((4, 5, 6))
        >>> weights, factors = non_negative_parafac_hals(x, 2)
        >>> all(factor.min() >= 0 for factor in factors)
        True
    """
    refuse(sparsity_coefficients=sparsity_coefficients)
    check_steering(svd, cvg_criterion)
    signs = True if isinstance(nn_modes, str) and nn_modes == "all" else list(nn_modes or ())
    steps = n_iter_max, init, tol, random_state, verbose
    found = fit_cp(tensor, rank, None, steps, normalize_factors, fixed_modes, nonnegative=signs)
    return found if return_errors else found[0]


def tucker(
    tensor: Any,
    rank: Any,
    fixed_factors: Any = None,
    n_iter_max: int = 100,
    init: Any = "svd",
    return_errors: bool = False,
    svd: Any = "truncated_svd",
    tol: float | None = 10e-5,
    random_state: Any = None,
    mask: Any = None,
    verbose: bool = False,
) -> Any:
    """Fit a Tucker model, as TensorLy's `tucker` does.

    Cost: That of `ts.tucker`: without a mask, a sweep takes about O(rank) for each cell.

    Args:
        tensor: An array of TensorLy's backend.
        rank: An int, one for each mode, a share of the tensor's size as a float, or "same".
        fixed_factors: Not supported.
        n_iter_max: The most sweeps to make.
        init: "svd" for tensketch's own start, "random", or a core with its factors.
        return_errors: Also return the relative error after each sweep.
        svd: The name of one of TensorLy's SVDs. The sweeps here do not use it.
        tol: The threshold at which sweeps stop, which is about as strict as TensorLy's.
        random_state: An int or a RandomState. With None, a start from "svd" always gives the same
            result.
        mask: An array with 1 for each observed cell and 0 for each gap.
        verbose: Print the error after each sweep.

    Returns:
        A TuckerTensor, or with `return_errors` a pair of it and the list of errors.

    Example:
        >>> from tensketch.compat.tensorly import tucker
        >>> x = np.random.default_rng(0).random((4, 5, 6))
        >>> core, factors = tucker(x, [2, 3, 2])
        >>> core.shape
        (2, 3, 2)
    """
    from tensorly.tucker_tensor import TuckerTensor, validate_tucker_rank

    refuse(fixed_factors=None if fixed_factors is None else len(fixed_factors))
    check_steering(svd)
    ranks = validate_tucker_rank(tuple(tensor.shape), rank=rank)
    steps = n_iter_max, init, tol, random_state, verbose
    parts, errors = fit_tucker(tensor, ranks, None, mask, steps)
    return (TuckerTensor(parts), errors) if return_errors else TuckerTensor(parts)


def partial_tucker(
    tensor: Any,
    rank: Any,
    modes: Any = None,
    n_iter_max: int = 100,
    init: Any = "svd",
    tol: float | None = 10e-5,
    svd: Any = "truncated_svd",
    random_state: Any = None,
    verbose: bool = False,
    mask: Any = None,
    svd_mask_repeats: int = 5,
) -> Any:
    """Compress only some modes, as TensorLy's `partial_tucker` does.

    Cost: That of `tucker`.

    Args:
        tensor: An array of TensorLy's backend.
        rank: An int, or one for each of `modes`.
        modes: The modes to compress. By default, all.
        n_iter_max: The most sweeps to make.
        init: "svd" for tensketch's own start, "random", or a core with its factors.
        tol: The threshold at which sweeps stop, which is about as strict as TensorLy's.
        svd: The name of one of TensorLy's SVDs. The sweeps here do not use it.
        random_state: An int or a RandomState. With None, a start from "svd" always gives the same
            result.
        verbose: Print the error after each sweep.
        mask: An array with 1 for each observed cell and 0 for each gap.
        svd_mask_repeats: It has no effect here, since gaps are never filled in.

    Returns:
        `(core, factors), errors`, with a factor for each of `modes`, in their order.

    Example:
        >>> from tensketch.compat.tensorly import partial_tucker
        >>> x = np.random.default_rng(0).random((4, 5, 6))
        >>> (core, factors), errors = partial_tucker(x, [2, 3], modes=[0, 1])
        >>> core.shape
        (2, 3, 6)
    """
    check_steering(svd)
    return fit_tucker(tensor, rank, modes, mask, (n_iter_max, init, tol, random_state, verbose))


def tensor_train(
    input_tensor: Any,
    rank: Any,
    svd: Any = "truncated_svd",
    verbose: bool = False,
    random_state: Any = None,
) -> Any:
    """Fit a tensor train by TT-SVD, as TensorLy's `tensor_train` does.

    Cost: Two passes over the array, at O(length) for each cell.

    Args:
        input_tensor: An array of TensorLy's backend.
        rank: An int, a list that includes the bonds of size 1 at both ends, a share of the tensor's
            size as a float, or "same".
        svd: The name of one of TensorLy's SVDs. "randomized_svd" takes the default method of
            `ts.tt`, which may sketch a large array.
        verbose: Print the shape of each core.
        random_state: An int or a RandomState, for "randomized_svd".

    Returns:
        A TTTensor.

    Example:
        >>> from tensketch.compat.tensorly import tensor_train
        >>> x = np.random.default_rng(0).random((4, 5, 6))
        >>> tensor_train(x, [1, 2, 3, 1]).rank
        (1, 2, 3, 1)
    """
    check_steering(svd)
    return fit_train(input_tensor, rank, svd, random_state, verbose)
