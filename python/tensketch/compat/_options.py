"""TensorLy's arrays and options, in tensketch's terms."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import tensorly

from .._base.checks import check_choice, noting_warnings
from .._base.types import Array
from .._data.observed import Observed
from .._models.base import Model
from .._models.report import warn_again
from .._runtime.steps import Progress

M = TypeVar("M", bound=Model)

# A warning's remedy must name options that these functions have.
_THEIR_WORDS = {
    "max_sweeps": "n_iter_max",
    "give ridge= or nonnegative=": "use parafac's l2_reg or non_negative_parafac",
}


class Steps(NamedTuple):
    """The options that all the iterative decompositions have."""

    n_iter_max: int
    init: Any
    tol: float | None
    random_state: Any
    verbose: int

    def keywords(self, tol_factor: float) -> dict[str, Any]:
        """TensorLy's `tol` bounds one sweep's gain in error, and ours all the gains to come."""
        return {
            "max_sweeps": self.n_iter_max,
            "tol": tol_factor * (self.tol or 0.0),
            "seed": seed_of(self.random_state),
            "progress": _print_sweep if self.verbose else False,
        }


def with_their_words(fit: Callable[..., M], *arguments: Any, **keywords: Any) -> M:
    """Call `fit`, and reword its warnings."""
    with noting_warnings() as notes:
        model = fit(*arguments, **keywords)
    for message, kind in notes:
        for ours, theirs in _THEIR_WORDS.items():
            message = message.replace(ours, theirs)
        warn_again(message, kind)
    return model


def _print_sweep(progress: Progress) -> None:
    if progress.stage == "sweep":
        print(f"iteration {progress.sweep - 1}, reconstruction error: {progress.error}")


def seed_of(random_state: Any) -> int:
    """With no state a call repeats, as TensorLy's does from its default start."""
    if random_state is None or isinstance(random_state, int | np.integer):
        return int(random_state or 0)
    return int(tensorly.check_random_state(random_state).randint(2**31))


def refuse(**options: Any) -> None:
    for name, value in options.items():
        if any(item for item in (value if np.iterable(value) else [value])):
            raise NotImplementedError(
                f"tensketch does not support TensorLy's option {name}; leave it out, or use "
                "TensorLy's own function for this call"
            )


def check_steering(svd: Any, cvg_criterion: str = "rec_error") -> None:
    if callable(svd):
        raise NotImplementedError("tensketch takes the name of an svd, not a function")
    check_choice(svd, "svd", ("truncated_svd", "symeig_svd", "randomized_svd"))
    check_choice(cvg_criterion, "cvg_criterion", ("abs_rec_error", "rec_error"))


def as_array(tensor: Any) -> Array:
    return np.asarray(tensorly.to_numpy(tensor) if tensorly.is_tensor(tensor) else tensor)


def as_data(tensor: Any, mask: Any) -> Array | Observed:
    array = as_array(tensor)
    if mask is None:
        return array
    weights = as_array(mask)
    is_seen = weights == 1
    if not (is_seen | (weights == 0)).all():
        raise NotImplementedError("mask must hold only 0 and 1: tensketch has no weights for cells")
    try:
        is_seen = np.broadcast_to(is_seen, array.shape)
    except ValueError:
        raise ValueError(f"mask has shape {weights.shape}, but the tensor {array.shape}") from None
    return array if is_seen.all() else Observed.from_array(array, is_seen)


def converter_like(tensor: Any, dtype: np.dtype[Any]) -> Callable[[Array], Any]:
    """To a new array of TensorLy's backend, on the device of `tensor`."""
    context = tensorly.context(tensor) if tensorly.is_tensor(tensor) else {}
    context["dtype"] = getattr(tensorly, dtype.name)
    return lambda array: tensorly.tensor(np.array(array, dtype), **context)


def errors_of(model: Model) -> list[Any]:
    """NumPy numbers, on which TensorLy's clients call `item`."""
    return list(np.array(model.report.history if model.report else ()))
