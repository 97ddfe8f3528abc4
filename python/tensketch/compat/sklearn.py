"""Transformers for scikit-learn. The first axis of `X` is its samples."""

from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np

from .._base.checks import check_int, from_extra
from .._base.types import Array
from .._data.observed import Observed
from .._decompose.fit_cp import cp
from .._decompose.fit_tucker import tucker
from .._models.components import FactorModel
from .._numerics.linalg import khatri_rao, multi_product
from .._numerics.row_solves import pseudo_inverse
from .._sketching.operators.tensor_sketch import TensorSketch
from ..losses import Squares

from_extra("sklearn", "sklearn", "tensketch.compat.sklearn")

from sklearn.base import (  # noqa: E402
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    TransformerMixin,
)
from sklearn.utils.validation import (  # noqa: E402
    assert_all_finite,
    check_array,
    check_is_fitted,
    check_random_state,
    validate_data,
)

__all__ = ["CPTransformer", "TensorSketchFeatures", "TuckerTransformer"]


class _Transformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator, ABC):  # type: ignore[misc]
    random_state: Any
    _takes_gaps = True

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn from some samples.

        Args:
            X: An array with a sample along its first axis.
            y: Not used.

        Returns:
            The transformer itself.
        """
        x, state = self._checked(X, reset=True), check_random_state(self.random_state)
        self._n_features_out = self._fit(x, int(state.randint(2**31 - 1)))
        self.sample_shape_ = x.shape[1:]
        return self

    def transform(self, X: Any) -> Array:
        """The features of some samples. Each is found by itself, whatever the others are.

        Args:
            X: An array of samples, each shaped like those of the fit.

        Returns:
            A row for each sample.
        """
        check_is_fitted(self)
        x = self._checked(X, reset=False)
        if x.shape[1:] != self.sample_shape_:
            raise ValueError(
                f"a sample has shape {x.shape[1:]}, but had {self.sample_shape_} in fit"
            )
        return self._features(x).astype(x.dtype, copy=False)

    def _checked(self, given: Any, reset: bool) -> Array:
        if np.ma.isMaskedArray(given):  # whose mask scikit-learn would drop
            given = np.ma.filled(given.astype(np.result_type(given, np.float32)), np.nan)
        finite = "allow-nan" if self._takes_gaps and reset else not self._takes_gaps
        floats = [np.float64, np.float32]
        return validate_data(
            self, given, reset=reset, allow_nd=True, dtype=floats, ensure_all_finite=finite
        )

    @abstractmethod
    def _fit(self, x: Array, seed: int) -> int:
        """Returns the number of features."""

    @abstractmethod
    def _features(self, x: Array) -> Array: ...

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array, tags.input_tags.allow_nan = True, self._takes_gaps
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


class _Factors(_Transformer):
    """A sample's features are its row of the first factor, times the sizes of the columns."""

    model_: FactorModel

    def _keep(self, model: FactorModel, sizes: Array, components: Array, is_linear: bool) -> int:
        """`components` has a row for each feature: the sample that one unit of it stands for."""
        self.model_, self._sizes, self._components = model, sizes, components
        self._mixing = None  # from a complete sample's products with those, to its features
        if is_linear:
            samples = components.astype(np.float64)
            own = model.transform(samples.reshape(-1, *model.shape[1:]), 0) * sizes
            self._mixing = pseudo_inverse(samples @ samples.T, np.dtype(float))[0] @ own
        return len(sizes)

    def _features(self, x: Array) -> Array:
        features = np.full((len(x), len(self._sizes)), np.nan)
        if self._mixing is not None:  # a gap makes the products NaN
            with np.errstate(all="ignore"):
                features = (self._components @ x.reshape(len(x), -1).T).T @ self._mixing
        if (is_left := ~np.isfinite(features).all(axis=1)).any():
            features[is_left] = self._rows(x if is_left.all() else x[is_left]) * self._sizes
        return features

    def _rows(self, x: Array) -> Array:
        assert_all_finite(x, allow_nan=True, input_name="X")
        has_gaps = np.isnan(x).reshape(len(x), -1).any(axis=1)
        rows = np.zeros((len(x), len(self._sizes)))
        for some in (has_gaps, ~has_gaps):  # apart, since a Tucker ridge acts only beside gaps
            if some.any() and not np.isnan(part := x if some.all() else x[some]).all():
                rows[some] = self.model_.transform(_tensor(part), 0)
        return rows

    def inverse_transform(self, X: Any) -> Array:
        """The samples that some features stand for.

        Args:
            X: A row of features for each sample.

        Returns:
            The model's values, with a sample along the first axis.
        """
        check_is_fitted(self)
        features, components = check_array(X), self._components
        if features.shape[1] != len(components):
            raise ValueError(f"X has {features.shape[1]} features, but needs {len(components)}")
        values = features.astype(components.dtype, copy=False) @ components
        loss = getattr(self.model_, "loss", Squares())
        return loss.mean(values).reshape(-1, *self.sample_shape_)


def _tensor(x: Array) -> Any:
    return Observed.from_array(x) if np.isnan(x).any() else x


class CPTransformer(_Factors):
    """How much of each CP component a sample holds. NaN is a gap. `model_` is the fitted `ts.CP`.

    Cost: One `ts.cp` to fit, and one pass to transform.

    Args:
        rank: The number of components.
        nonnegative: As for `ts.cp`, and so are the next five.
        ridge: A penalty that shrinks the terms.
        constraints: For some modes, by number, their constraints.
        loss: A name, or an object from `ts.losses`.
        restarts: How many more times to run.
        tol: The threshold at which the sweeps stop.
        random_state: An int, a `RandomState` or None.

    Example:
        >>> from tensketch.compat.sklearn import CPTransformer
        >>> CPTransformer(2, random_state=0).fit_transform(np.arange(60.0).reshape(5, 4, 3)).shape
        (5, 2)
    """

    def __init__(
        self,
        rank: int = 2,
        *,
        nonnegative: Any = False,
        ridge: float | None = None,
        constraints: Any = None,
        loss: Any = "squares",
        restarts: int = 0,
        tol: float | None = None,
        random_state: Any = None,
    ) -> None:
        self.rank, self.nonnegative, self.ridge = rank, nonnegative, ridge
        self.constraints, self.loss, self.restarts, self.tol = constraints, loss, restarts, tol
        self.random_state = random_state

    def _fit(self, x: Array, seed: int) -> int:
        options = self.get_params(deep=False)
        del options["random_state"]
        model = cp(_tensor(x), seed=seed, progress=False, **options)
        columns = khatri_rao(model.factors[1:]) * (model.weights > 0)
        components = np.ascontiguousarray(columns.T)
        is_free = self.nonnegative is False and not self.constraints
        return self._keep(model, model.weights, components, is_free and type(model.loss) is Squares)


class TuckerTransformer(_Factors):
    """A sample's scores under a Tucker model, as in PCA. NaN is a gap. `model_` is the `ts.Tucker`.

    Cost: One `ts.tucker` to fit, and one pass to transform.

    Args:
        rank: An int, or one for each axis of `X`. The first is the number of features.
        ridge: As for `ts.tucker`.
        tol: The threshold at which the sweeps stop.
        random_state: An int, a `RandomState` or None.

    Example:
        >>> from tensketch.compat.sklearn import TuckerTransformer
        >>> x = np.random.default_rng(0).random((9, 5, 4))
        >>> TuckerTransformer((3, 2, 2), random_state=0).fit_transform(x).shape
        (9, 3)
    """

    def __init__(
        self,
        rank: Any = 2,
        *,
        ridge: float | None = None,
        tol: float | None = None,
        random_state: Any = None,
    ) -> None:
        self.rank, self.ridge, self.tol, self.random_state = rank, ridge, tol, random_state

    def _fit(self, x: Array, seed: int) -> int:
        options: dict[str, Any] = {"ridge": self.ridge, "tol": self.tol, "progress": False}
        model = tucker(_tensor(x), self.rank, seed=seed, **options)
        if model.factors[0] is None:
            raise ValueError("the first rank is the number of features, so it cannot be None")
        sizes = np.linalg.norm(model.core.reshape(len(model.core), -1), axis=1)
        units = np.diag(1 / np.where(sizes > 0, sizes, np.inf))
        components = multi_product(model.core, [units, *model.factors[1:]])
        return self._keep(model, sizes, components.reshape(len(sizes), -1), True)


class TensorSketchFeatures(_Transformer):
    """Random features whose inner products estimate those of the samples, by `ts.TensorSketch`.

    Cost: Nothing to fit. One pass to transform, and with a `degree` some FFTs for each sample.

    Args:
        size: The number of features.
        degree: The power of the inner product. Above 1, it gives a polynomial kernel.
        random_state: An int, a `RandomState` or None.

    Example:
        >>> from tensketch.compat.sklearn import TensorSketchFeatures
        >>> TensorSketchFeatures(16, random_state=0).fit_transform(np.ones((5, 40, 30))).shape
        (5, 16)
    """

    _takes_gaps = False

    def __init__(self, size: int = 256, *, degree: int = 1, random_state: Any = None) -> None:
        self.size, self.degree, self.random_state = size, degree, random_state

    def _fit(self, x: Array, seed: int) -> int:
        degree = check_int(self.degree, "degree", least=1)
        shape = x.shape[1:] if degree == 1 else (x[0].size,) * degree
        self.sketch_ = TensorSketch(shape, self.size, seed=seed)
        return self.sketch_.size

    def _features(self, x: Array) -> Array:
        if self.degree == 1:
            return self.sketch_.apply(x, range(1, x.ndim)).T
        return self.sketch_.khatri_rao([x.reshape(len(x), -1).T] * self.degree).T
