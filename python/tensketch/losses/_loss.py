"""What every loss provides."""

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np

from .._base.checks import check_choice, check_real
from .._base.types import Array

LOSS_NAMES = "squares", "poisson", "huber", "bernoulli", "negative-binomial", "gamma"


class Loss(ABC):
    """The cost of modelling a value x by m. Subclass it to fit CP under a loss of your own.

    Each method takes two float64 arrays of one shape, the data and the sum of the model's terms,
    and works cell by cell. The fit takes Newton steps on each factor, and halves a step that
    raises the loss. If that sum is not in the data's units, define `link` and `mean` too.

    Attributes:
        name: What `model.report.loss` says. By default it is the name of the class.
        lower: The least m that the loss allows. If it is 0, every factor is kept non-negative.
        domain: The values that `allows` accepts, in words, for the message that refuses others.
        prior: Unless `ridge` is given, the precision of a normal prior on the factors' entries.

    Example:
        >>> class LogCosh(ts.losses.Loss):
        ...     value = staticmethod(lambda x, m: np.logaddexp(m - x, x - m))
        ...     gradient = staticmethod(lambda x, m: np.tanh(m - x))
        ...     curvature = staticmethod(lambda x, m: 1 / np.hypot(1, m - x))
        >>> ts.cp(np.ones((3, 4, 5)), 1, loss=LogCosh()).report.loss
        'LogCosh'
    """

    name: ClassVar[str]
    lower: ClassVar[float] = -math.inf
    domain: ClassVar[str] = "other values"
    prior: ClassVar[float] = 0.0

    def __init_subclass__(cls) -> None:
        cls.name = vars(cls).get("name", cls.__name__)

    @abstractmethod
    def value(self, x: Array, m: Array) -> Array:
        """The loss.

        Args:
            x: The data.
            m: The model.

        Returns:
            A number for each cell.
        """

    @abstractmethod
    def gradient(self, x: Array, m: Array) -> Array:
        """The derivative of the loss with respect to m.

        Args:
            x: The data.
            m: The model.

        Returns:
            A number for each cell.
        """

    @abstractmethod
    def curvature(self, x: Array, m: Array) -> Array:
        """The second derivative, or what stands in for it: its expectation, or a bound on it.

        Args:
            x: The data.
            m: The model.

        Returns:
            A number for each cell, which is never negative.
        """

    def mean(self, m: Array) -> Array:
        """The inverse of the link. A model gives its values through it.

        Args:
            m: The model.

        Returns:
            The values in the data's units. By default they are m.
        """
        return m

    def link(self, x: Array) -> Array:
        """The model that fits some values best. It must be finite.

        Args:
            x: Values in the data's units.

        Returns:
            A number for each cell. By default it is x.
        """
        return x

    def allows(self, x: Array) -> Array:
        """Which values the loss can take. A fit refuses data that has any other.

        Args:
            x: The data.

        Returns:
            A flag for each cell.
        """
        return np.ones(x.shape, bool)

    def working_values(self, x: Array) -> Array:
        """What the start fits by least squares, in place of the data.

        Args:
            x: The data.

        Returns:
            A number for each cell. By default it is `link(x)`.
        """
        return self.link(x)

    def estimated(self, x: Array, m: Array, weights: Array) -> Self:
        """The loss with the parameters that were not given taken from a fit in progress.

        Args:
            x: A sample of the data.
            m: The model there.
            weights: The weight of each cell.

        Returns:
            A new loss, or by default this one. The start goes on until its numbers settle.
        """
        return self

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and repr(other) == repr(self)

    def __hash__(self) -> int:
        return hash(repr(self))

    def __repr__(self) -> str:
        options = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({options})"


class _Lost(Loss):
    """Stands for a user's own loss in a model that was saved, since a file holds no code."""

    def __init__(self, name: str) -> None:
        vars(self)["name"] = name

    def _refuse(self, *_: Any, **__: Any) -> Any:
        raise ValueError(
            f"the model was fitted under the loss {self.name}, whose code a file or a pickle does "
            "not hold; give it back with model.with_loss(loss)"
        )

    value = gradient = curvature = allows = _refuse


class _LostLink(_Lost):
    mean = link = _Lost._refuse


def saved_loss(loss: Loss) -> dict[str, Any]:
    if not is_built_in(loss):
        return {"loss": loss.name, "own_loss": {"has_link": has_link(loss)}}
    return {"loss": loss.name} | ({"loss_options": dict(vars(loss))} if vars(loss) else {})


def restored_loss(settings: Mapping[str, Any]) -> Loss:
    name = settings.get("loss", "squares")
    if own := settings.get("own_loss"):
        return (_LostLink if own["has_link"] else _Lost)(str(name))
    return type(as_loss(name))(**settings.get("loss_options", {}))


def _class_named(name: str) -> Any:
    return getattr(sys.modules[__package__], name.title().replace("-", ""))


def as_loss(loss: object) -> Loss:
    if isinstance(loss, type) and issubclass(loss, Loss):
        raise TypeError(f"loss must be an object, so write {loss.__name__}()")
    if isinstance(loss, Loss):
        return loss
    return _class_named(check_choice(loss, "loss", LOSS_NAMES))()


def is_built_in(loss: Loss) -> bool:
    return loss.name in LOSS_NAMES and type(loss) is _class_named(loss.name)


def has_link(loss: Loss) -> bool:
    return type(loss).mean is not Loss.mean


def deviances(loss: Loss, x: Array, m: Array) -> Array:
    """Twice the loss, counted from the least that it can be."""
    return 2 * np.maximum(loss.value(x, m) - loss.value(x, loss.link(x)), 0)


def positive_or_none(value: float | None, name: str) -> float | None:
    if value is not None and not 1e-100 < check_real(value, name) < 1e100:
        raise ValueError(f"{name} must be positive, or None to take it from the data, not {value}")
    return None if value is None else float(value)


def known(value: float | None, name: str) -> float:
    if value is None:
        raise ValueError(f"the {name} is not known before a fit; give one, or use model.loss")
    return value
