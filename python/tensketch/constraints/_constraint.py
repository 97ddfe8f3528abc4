"""What every constraint provides."""

from abc import ABC, abstractmethod
from typing import ClassVar

from .._base.checks import check_choice
from .._base.types import Array

_BY_NAME: dict[str, type["Constraint"]] = {}


class Constraint(ABC):
    """A set in which a factor must lie, or a penalty on it. Subclass it to add your own.

    It sees a factor with a row for each slice, and a column for each term. Unless it fixes the
    scale, each column has the size of its term, for the data divided by its norm, and a column
    that meets it must do so at any positive multiple.

    Attributes:
        name: By default, the name of the class.
        by_column: Whether it acts on each column alone. It is then given one column at a time,
            which makes the fit of complete data faster.
        fixes_scale: Whether it sets the size of a column, as bounds do. The model's factor is then
            just as the constraint left it, and does not have columns of unit length.
        fixes_sign: Whether a column that meets it may fail to once it is negated.

    Example:
        >>> class Centred(ts.constraints.Constraint):
        ...     def prox(self, factor, step):
        ...         return factor - factor.mean(axis=0)
        >>> x = np.random.default_rng(0).random((6, 5, 4))
        >>> factor = ts.cp(x, 1, constraints={0: Centred()}, seed=0).factors[0]
        >>> bool(abs(factor.sum()) < 1e-12)
        True
    """

    name: ClassVar[str]
    by_column: ClassVar[bool] = False
    fixes_scale: ClassVar[bool] = False
    fixes_sign: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        cls.name = vars(cls).get("name", cls.__name__)
        if cls.__module__.startswith(f"{__package__}._"):
            _BY_NAME[cls.name] = cls

    @abstractmethod
    def prox(self, factor: Array, step: float) -> Array:
        """The proximal step: the A that minimises step · value(A) + ‖A − factor‖² / 2.

        Args:
            factor: A float64 matrix, which must not be changed.
            step: A positive number. It has no effect on a projection.

        Returns:
            A matrix of the same shape. For a set, it is the nearest one in the set.
        """

    def value(self, factor: Array) -> float:
        """The penalty, which is added to half the squared relative error.

        Args:
            factor: One that `prox` returned.

        Returns:
            0, unless a subclass says otherwise.
        """
        return 0.0

    def adapted(self, factor: Array, step: float) -> "Constraint":
        """Choose any option that was left to the data. It is called once, before the sweeps.

        Args:
            factor: That of the fit without this constraint.
            step: About the one that `prox` will be given.

        Returns:
            The constraint to use, which is this one unless a subclass says otherwise.
        """
        return self

    def __repr__(self) -> str:
        options = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({options})"


def as_constraint(constraint: object) -> Constraint:
    if isinstance(constraint, type) and issubclass(constraint, Constraint):
        raise TypeError(f"a constraint must be an object, so write {constraint.__name__}()")
    if isinstance(constraint, Constraint):
        return constraint
    return _BY_NAME[check_choice(constraint, "a constraint", sorted(_BY_NAME))]()
