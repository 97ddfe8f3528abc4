"""What every loss provides."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar

from .._base.checks import check_choice
from .._base.types import Array

_BY_NAME: dict[str, type["Loss"]] = {}


class Loss(ABC):
    """The cost of modelling a value x by m. Subclass it to fit CP under a loss of your own.

    Each method takes two float64 arrays of one shape, the data and the model in the data's units,
    and works cell by cell. The fit takes Newton steps on each factor, and halves a step that
    raises the loss.

    Attributes:
        name: What `model.report.loss` says. By default it is the name of the class.
        lower: The least m that the loss allows. If it is 0, every factor is kept non-negative.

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

    def __init_subclass__(cls) -> None:
        cls.name = vars(cls).get("name", cls.__name__)
        if cls.__module__.startswith(f"{__package__}._"):
            _BY_NAME[cls.name] = cls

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

    def __repr__(self) -> str:
        options = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({options})"


def loss_names() -> list[str]:
    """Those of the library's own losses."""
    return sorted(_BY_NAME)


def as_loss(loss: object) -> Loss:
    if isinstance(loss, type) and issubclass(loss, Loss):
        raise TypeError(f"loss must be an object, so write {loss.__name__}()")
    return loss if isinstance(loss, Loss) else _BY_NAME[check_choice(loss, "loss", loss_names())]()
