"""TensorLy's decompositions, with its signatures and return types, computed by tensketch.

Change `from tensorly.decomposition import parafac` to `from tensketch.compat.tensorly import
parafac`. Each function solves the same problem as TensorLy's, by its own steps, so the factors may
be those of another optimum. An option that would change the problem and is not supported raises
NotImplementedError. `svd`, `svd_mask_repeats`, `linesearch`, `exact` and `cvg_criterion` only steer
TensorLy's steps, so any valid value gives the same result here.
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
    """A CPTensor, and with `return_errors` also the error after each sweep.

    `orthogonalise`, `sparsity` and `callback` are not supported.

    Example:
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
    """A non-negative CPTensor, and with `return_errors` also the error after each sweep."""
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
    """A CPTensor that is non-negative in `nn_modes`, and with `return_errors` also the errors.

    `sparsity_coefficients` is not supported: see the `l1` of `ts.cp`.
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
    """A TuckerTensor, and with `return_errors` also the error after each sweep.

    `fixed_factors` is not supported.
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
    """`(core, factors), errors`, with a factor for each of `modes`, in their order."""
    check_steering(svd)
    return fit_tucker(tensor, rank, modes, mask, (n_iter_max, init, tol, random_state, verbose))


def tensor_train(
    input_tensor: Any,
    rank: Any,
    svd: Any = "truncated_svd",
    verbose: bool = False,
    random_state: Any = None,
) -> Any:
    """A TTTensor. `rank` includes the bonds of size 1 at both ends, as in TensorLy."""
    check_steering(svd)
    return fit_train(input_tensor, rank, random_state, verbose)
