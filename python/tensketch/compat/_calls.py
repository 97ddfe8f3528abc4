"""How a call of TensorLy comes to tensketch, how its result goes back, and how it is handed on."""

import functools
import inspect
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np
import tensorly
from tensorly import decomposition

from .._base.checks import check_choice, noting_warnings
from .._base.types import Array
from .._data.observed import Observed
from .._models.base import Model
from .._models.report import warn_again
from .._runtime.steps import Progress

M = TypeVar("M")

HOME = f"{__package__}.tensorly"
ORIGINALS: dict[str, Callable[..., Any]] = {}  # TensorLy's functions, for those with a stand-in

# Arrays of the other back ends may be traced for a gradient, with no sign of it.
_BACKENDS = "numpy", "pytorch", "cupy"
# A warning's remedy must name options that TensorLy's functions have.
_THEIR_WORDS = {
    "max_sweeps": "n_iter_max",
    "give ridge= or nonnegative=": "use parafac's l2_reg or non_negative_parafac",
}
# TensorLy's functions call each other, and must not come back to a stand-in that is installed.
_is_handed_on = ContextVar("is_handed_on", default=False)


class Declined(Exception):
    """The call is for TensorLy. It is raised before anything is drawn, printed or called back."""


class Call:
    """The arguments as attributes, by TensorLy's names. One that the function lacks is None."""

    def __init__(self, arguments: dict[str, Any]) -> None:
        vars(self).update(arguments)
        self._context: dict[str, Any] = {}

    def __getattr__(self, name: str) -> Any:
        return None

    def array(self, tensor: Any) -> Array:
        """The first tensor to come in sets the device and the type of the results."""
        if not tensorly.is_tensor(tensor):
            tensor = np.asarray(tensor) if isinstance(tensor, list | tuple) else tensor
            if not isinstance(tensor, np.ndarray) and not hasattr(tensor, "dims"):
                raise Declined
            array, context = np.asarray(tensor), {}
        elif getattr(tensor, "requires_grad", False) and (tensor[:0] * 1).requires_grad:
            raise Declined  # the product shows whether gradients are being recorded
        else:
            try:
                array, context = tensorly.to_numpy(tensor), tensorly.context(tensor)
            except TypeError:  # a type or a layout that NumPy lacks
                raise Declined from None
        if array.dtype.kind not in "biuf" or array.size == 0:
            raise Declined
        if not self._context:
            context.pop("requires_grad", None)
            is_kept = context and array.dtype.kind == "f"
            name = "float32" if array.dtype == np.float32 else "float64"
            self._context = context if is_kept else context | {"dtype": getattr(tensorly, name)}
        return array

    def data(self, tensor: Any) -> Array | Observed:
        """With the call's mask, whose values are weights."""
        array = self.array(tensor)
        if array.ndim < 2:
            raise Declined
        if self.mask is None:
            return array
        mask = self.array(self.mask)
        try:
            weights = np.broadcast_to(mask, array.shape)
        except ValueError:
            raise ValueError(f"mask has shape {mask.shape}, but the tensor {array.shape}") from None
        if (mask == 1).all():
            return array
        if ((mask == 0) | (mask == 1)).all():
            return Observed.from_array(array, weights == 1)
        return Observed.from_array(array, weights=weights)

    def tensors(self, arrays: Any) -> Any:
        """New tensors like the input, from an array or from lists and tuples of them."""
        if isinstance(arrays, list | tuple):
            return type(arrays)(map(self.tensors, arrays))
        return tensorly.tensor(np.ascontiguousarray(arrays), **self._context)

    def start_name(self) -> str | None:
        """None if `init` is a model."""
        is_named = isinstance(self.init, str)
        return check_choice(self.init, "init", ("svd", "random")) if is_named else None

    def seed(self) -> int:
        """Only a random start depends on `random_state`."""
        if not (isinstance(self.init, str) and self.init == "random"):
            return 0
        return int(tensorly.check_random_state(self.random_state).randint(2**31))

    def fit(self, function: Callable[..., M], *arguments: Any, **keywords: Any) -> M:
        """Call one of tensketch's fits, and reword its warnings."""
        shown = _print_progress if self.verbose else False
        keywords = {"max_sweeps": self.n_iter_max, "seed": 0, "progress": shown} | keywords
        with noting_warnings() as notes:
            model = function(*arguments, **keywords)
        for message, kind in notes:
            for ours, theirs in _THEIR_WORDS.items():
                message = message.replace(ours, theirs)
            warn_again(message, kind)
        return model

    def tol_times(self, factor: float) -> float:
        """TensorLy's `tol` bounds one sweep's gain in error, and ours all the gains to come."""
        return factor * max(self.tol or 0.0, 0.0)

    def errors(self, model: Model) -> list[Any]:
        """NumPy numbers, on which TensorLy's clients call `item`. The last is the model's."""
        assert model.report is not None
        return list(np.array(model.report.history or [model.report.error][: self.n_iter_max]))

    def has_settled(self, errors: list[Any]) -> bool:
        """TensorLy's rule, for sweeps that are made one at a time. It prints the last if asked."""
        if self.verbose and errors:
            _print_sweep(len(errors) - 1, errors[-1])
        if not self.tol or len(errors) < 2:
            return False
        # Under "rec_error" too: a constraint can raise our error in the first sweeps.
        return bool(abs(errors[-2] - errors[-1]) < self.tol)

    def with_errors(self, result: Any, errors: list[Any]) -> Any:
        return (result, errors) if self.return_errors else result


def _print_sweep(number: int, error: float) -> None:
    print(f"iteration {number}, reconstruction error: {error}")


def _print_progress(progress: Progress) -> None:
    if progress.stage == "sweep":
        _print_sweep(progress.sweep - 1, progress.error)


def stand_in(name: str, fit: Callable[[Call], Any]) -> Callable[..., Any]:
    """With the signature and the help of TensorLy's function, and calls that if `fit` declines."""
    original = ORIGINALS[name] = getattr(decomposition, name)
    signature = inspect.signature(original)
    defaults = {key: parameter.default for key, parameter in signature.parameters.items()}

    @functools.wraps(original)
    def function(*arguments: Any, **keywords: Any) -> Any:
        if not _is_handed_on.get() and tensorly.get_backend() in _BACKENDS:
            try:
                return fit(Call(defaults | signature.bind(*arguments, **keywords).arguments))
            except Declined:
                pass
        token = _is_handed_on.set(True)
        try:
            return ORIGINALS[name](*arguments, **keywords)
        finally:
            _is_handed_on.reset(token)

    function.__module__ = HOME  # where pickle looks for it
    return function


def estimator(base: type, function: Callable[..., Any], has_errors: bool = True) -> type:
    """TensorLy's class, whose attributes are the arguments of `function`."""
    taken = inspect.signature(function).parameters

    def fit_transform(self: Any, tensor: Any) -> Any:
        options = {name: value for name, value in vars(self).items() if name in taken}
        if has_errors:
            self.decomposition_, self.errors_ = function(
                tensor, **options | {"return_errors": True}
            )
        else:
            self.decomposition_ = function(tensor, **options)
        return self.decomposition_

    members = {"fit_transform": fit_transform, "__doc__": base.__doc__, "__module__": HOME}
    return type(base.__name__, (base,), members)
