"""The stand-ins beside TensorLy itself, and the transformers beside those that users write."""

import functools
import importlib
import sys
from typing import Any

import numpy as np

from calls import Pair, times
from calls.fits import (
    blocks_no_worse,
    clip,
    dense,
    no_worse,
    planted,
    seen_cells,
    shifting,
    two_blocks,
    words,
)

TIGHT = {"tol": 1e-12, "n_iter_max": 5000}
# For each case: its keywords, and its ranks on the small and on the large input.
CP, TUCKER = (3, 10), ([3, 3, 3], [8, 12, 12, 3])
FUNCTIONS: dict[str, tuple[dict[str, Any], tuple[Any, Any]]] = {
    "parafac": ({}, CP),
    "parafac, callback": ({"callback": lambda *_: None}, CP),
    "parafac, tight": (TIGHT, (3, 3)),
    "parafac, mask": ({}, CP),
    "non_negative_parafac": ({}, CP),
    "non_negative_parafac_hals": ({}, (3, 4)),
    "constrained_parafac": ({"non_negative": True}, CP),
    "constrained_parafac, l1": ({"l1_reg": 0.01, "init": "random", "random_state": 0}, CP),
    "tucker": ({}, TUCKER),
    "tucker, tight": (TIGHT, TUCKER),
    "tucker, mask": ({}, TUCKER),
    "partial_tucker": ({"modes": [0, 1]}, ([3, 3], [8, 12])),
    "non_negative_tucker": ({}, TUCKER),
    "non_negative_tucker_hals": ({"n_iter_max": 20}, ([2, 2, 2], [3, 3, 3, 2])),
    "tensor_train": ({}, (3, [1, 8, 20, 3, 1])),
    "tensor_train_matrix": ({}, (3, 10)),
    "parafac2": ({"random_state": 0}, (2, 4)),
}
CLASSES = {
    "CP": "parafac",
    "CP_NN": "non_negative_parafac",
    "CP_NN_HALS": "non_negative_parafac_hals",
    "ConstrainedCP": "constrained_parafac",
    "Tucker": "tucker",
    "Tucker_NN": "non_negative_tucker",
    "Tucker_NN_HALS": "non_negative_tucker_hals",
    "TensorTrain": "tensor_train",
    "TensorTrainMatrix": "tensor_train_matrix",
    "Parafac2": "parafac2",
}


def _both(name: str) -> tuple[Any, Any]:
    from tensorly import decomposition

    from tensketch.compat import tensorly

    theirs = getattr(decomposition, name, None) or getattr(decomposition._tucker, name)
    return getattr(tensorly, name), theirs


def _pair(case: str, large: bool, estimator: str | None = None) -> Pair:
    from tensorly.tenalg import multi_mode_dot

    name, (options, ranks) = case.partition(",")[0], FUNCTIONS[case]
    x, rank, cells = (
        clip()[:20, :36, :44] if large else np.abs(planted((5, 6, 7), 3)),
        ranks[large],
        ...,
    )
    if name == "parafac2":
        x = shifting(large)[0]
        options = options | ({"return_errors": True} if estimator else {})
    elif name.startswith("tensor_train"):
        x = clip() if large else planted((4, 5, 6, 7), 3)
    elif case.endswith("mask"):
        options = {"mask": (cells := seen_cells(x, 0.2))}

    def call(fit: Any) -> Any:
        return fit(rank, **options).fit_transform(x) if estimator else fit(x, rank, **options)

    def rebuilt(model: Any) -> np.ndarray:
        return multi_mode_dot(*model[0], [0, 1]) if name == "partial_tucker" else dense(model)

    ours, plain = (functools.partial(call, fit) for fit in _both(estimator or name))
    return Pair(words(x, rank), ours, plain, "TensorLy", no_worse(x, cells, rebuilt))


@times("tensorly.{}", of=list(FUNCTIONS))
def function(case: str, large: bool) -> Pair:
    return _pair(case, large)


@times("tensorly.{}.fit_transform", of=list(CLASSES))
def fit_transform(name: str, large: bool) -> Pair:
    return _pair(CLASSES[name], large, name)


@times("tensorly.tucker, kernel")
def kernel(large: bool) -> Pair:
    """A convolution kernel has a flat spectrum."""
    x = np.random.default_rng(0).standard_normal((64, 64, 3, 3) if large else (16, 16, 3, 3))
    ours, plain = (functools.partial(fit, x, 0.5) for fit in _both("tucker"))
    return Pair(words(x, 0.5), ours, plain, "TensorLy", no_worse(x))


@times("tensorly.coupled_matrix_tensor_3d_factorization")
def coupled(large: bool) -> Pair:
    x, y, rank = two_blocks(large)
    fits = _both("coupled_matrix_tensor_3d_factorization")
    ours, plain = (functools.partial(fit, x, y, rank) for fit in fits)
    return Pair(words(x, rank), ours, plain, "TensorLy", blocks_no_worse(x, y))


@times("tensorly.{}", of=["install", "uninstall"])
def install(_: str, large: bool) -> Pair:
    """Each is timed with the other. Both look in every module, since one may come between them."""
    from tensorly import decomposition

    from tensketch.compat import tensorly

    names = [n for n in tensorly.__all__ if n.islower() and hasattr(decomposition, n)]
    swaps = {n: both for n in names if len(set(both := _both(n))) == 2}
    for package in ("scipy.stats", "sklearn.ensemble", "pandas") if large else ():
        importlib.import_module(package)

    def ours() -> Any:
        tensorly.install()
        found = decomposition.parafac
        tensorly.uninstall()
        return found, decomposition.parafac

    def swapped(old: int) -> Any:
        for space in [vars(m) for m in list(sys.modules.values()) if hasattr(m, "__dict__")]:
            for name in swaps.keys() & space.keys():
                if space[name] is swaps[name][old] and space is not vars(tensorly):
                    space[name] = swaps[name][1 - old]
        return decomposition.parafac

    def plain() -> Any:
        return swapped(1), swapped(0)

    return Pair(f"{len(sys.modules):,} modules", ours, plain, "Python", lambda a, b: a == b)


def _transformer(name: str, method: str, large: bool) -> Pair:
    """The plain transformer checks its input as scikit-learn asks, and regresses on a basis."""
    from sklearn.utils import check_array
    from tensorly import decomposition, tenalg

    from tensketch.compat import sklearn

    is_cp, rank = name == "CPTransformer", 8 if large else 3
    x = planted(((200 if method == "fit" else 2000), 40, 30) if large else (10, 6, 7), rank)
    ours = getattr(sklearn, name)(rank, random_state=0)

    def fit() -> Any:
        checked = check_array(x, allow_nd=True)
        return (decomposition.parafac if is_cp else decomposition.tucker)(checked, rank)

    if method == "fit":
        return Pair(words(x, rank), lambda: ours.fit(x).model_, fit, "TensorLy", no_worse(x))
    middle, (_, *factors) = ours.fit(x[:200]).model_
    if is_cp:
        basis = tenalg.khatri_rao(factors).T
    else:
        basis = tenalg.multi_mode_dot(middle, factors, [1, 2]).reshape(rank, -1)
        basis /= np.linalg.norm(basis, axis=1, keepdims=True)

    def transform() -> np.ndarray:
        rows = check_array(x, allow_nd=True).reshape(len(x), -1)
        return np.linalg.solve(basis @ basis.T, basis @ rows.T).T

    if method == "transform":
        return Pair(words(x, rank), lambda: ours.transform(x), transform)
    features = transform()
    inverse = functools.partial(ours.inverse_transform, features)
    return Pair(words(x, rank), inverse, lambda: (check_array(features) @ basis).reshape(x.shape))


@times("sklearn.CPTransformer.{}", of=["fit", "transform", "inverse_transform"])
def cp_transformer(method: str, large: bool) -> Pair:
    return _transformer("CPTransformer", method, large)


@times("sklearn.TuckerTransformer.{}", of=["fit", "transform", "inverse_transform"])
def tucker_transformer(method: str, large: bool) -> Pair:
    return _transformer("TuckerTransformer", method, large)


@times("sklearn.TensorSketchFeatures.{}", of=["fit", "transform"])
def sketch_features(method: str, large: bool) -> Pair:
    """The maps are random, so the two agree if each estimates the kernel about as well."""
    from sklearn.kernel_approximation import PolynomialCountSketch

    from tensketch.compat.sklearn import TensorSketchFeatures

    shape = ((20_000 if method == "fit" else 2000), 500) if large else (10, 20)
    x = np.random.default_rng(0).random(shape)
    ours = TensorSketchFeatures(1024, degree=2, random_state=0).fit(x)
    theirs = PolynomialCountSketch(degree=2, n_components=1024, random_state=0).fit(x)

    def agree(*found: Any) -> bool:
        rows = [each.transform(x[:10]) if method == "fit" else each[:10] for each in found]
        return all(np.allclose(r @ r.T, (x[:10] @ x[:10].T) ** 2, rtol=0.3) for r in rows)

    both = (functools.partial(getattr(each, method), x) for each in (ours, theirs))
    return Pair(f"{shape[0]:,} x {shape[1]}, degree 2", *both, "scikit-learn", agree)
