"""What a fit asks of its factors beside a small loss, and what that means for one row.

The penalties are relative: they are stated for the data divided by its norm |X|, which is taken
over the observations of data with gaps. With term r of a CP model written as w_r times the outer
product of unit columns u_nr, a fit minimises

    |X - M|^2 / (2 |X|^2) + ridge * F/2 * sum_r (w_r / |X|)^(2/F)
                          + sum_r (w_r / |X|) * sum_n l1[n] * |u_nr|_1 / sqrt(I_n)

for F modes that are not fixed, of lengths I_n. The second part is the usual ridge/2 * sum_n |A_n|^2
with each weight split evenly over the free factors A_n, which is its least value. So neither
penalty can be dodged by moving a column's scale to another mode, and a solver may keep its
columns at any length. For a Tucker model the ridge is ridge/2 * (|G|^2 + sum_n |A_n|^2), on the
core G and the factors of the data divided by its norm.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._base.checks import check_mode, check_real
from .._base.types import Array, Shape
from .._numerics.row_solves import RowPenalty
from .._numerics.rows import RowsOf, undivided
from ..constraints import Constraint, Nonnegative
from ..constraints._constraint import as_constraint
from .factor_constraints import FactorConstraints

Modes: TypeAlias = int | str | Sequence[int | str]
Strengths: TypeAlias = float | Sequence[float] | Mapping[Any, float]

# A term below this fraction of the data's norm is charged as if it were this large, to stay finite.
_LEAST_FRACTION = 1e-12


class ColumnNorms(NamedTuple):
    """A row for each mode and a column for each term. The weights are part of some factor."""

    lengths: Array
    sums: Array  # of absolute values; read only in the modes that have an L1 penalty

    def weighted(self, mode: int, weights: Array) -> "ColumnNorms":
        """With the weights as part of this mode's factor."""
        lengths, sums = self.lengths.copy(), self.sums.copy()
        lengths[mode] *= weights
        sums[mode] *= weights
        return ColumnNorms(lengths, sums)


@dataclass(frozen=True)
class Regularizers:
    """Each tuple has an entry for each mode."""

    shape: Shape
    nonnegative: tuple[bool, ...]
    fixed: tuple[bool, ...]
    l1: tuple[float, ...]  # zero in a fixed mode
    ridge: float | None  # None is 0 on complete data, and is still to be chosen on data with gaps
    others: tuple[tuple[Constraint, ...], ...]  # the constraints that the fused kernels lack

    @classmethod
    def parse(
        cls,
        shape: Shape,
        mode_names: Sequence[str] | None = None,
        *,
        nonnegative: Any = False,
        ridge: Any = None,
        l1: Any = 0.0,
        fixed: Any = None,
        constraints: Any = None,
        has_init: bool = False,
    ) -> "Regularizers":
        """From the keywords of `ts.cp`. With none of them, nothing is constrained."""
        order = len(shape)
        if isinstance(nonnegative, bool | np.bool_):
            signs = (bool(nonnegative),) * order
        elif isinstance(nonnegative, str) or np.iterable(nonnegative):
            signs = _flags(nonnegative, "nonnegative", order, mode_names)
        else:  # a bare 0 or 1 could mean a flag or a mode
            raise TypeError(
                f"nonnegative must be True or False, or a list of modes, not {nonnegative!r}"
            )
        held = _flags(() if fixed is None else fixed, "fixed", order, mode_names)
        if any(held) and not has_init:
            raise ValueError("fixed keeps factors as they are in init, so give a model as init=")
        if all(held):
            raise ValueError("fixed names every mode, which leaves nothing to fit")
        strengths = _strengths(l1, order, mode_names)
        given: list[list[Constraint]] = [[] for _ in shape]
        for mode, constraint in listed_constraints(constraints):
            given[_numbered(mode, "constraints", order, mode_names)].append(constraint)
        # Smoothing would undo any shape, and clipping keeps most, so they come first and last.
        others = tuple(
            tuple(sorted((c for c in own if type(c) is not Nonnegative), key=_turn))
            for own in given
        )
        if any(map(all, zip(held, others, strict=True))):
            raise ValueError("a fixed mode stays as it is in init, so it takes no constraints")
        return cls(
            tuple(shape),
            tuple(signs[mode] or len(others[mode]) < len(given[mode]) for mode in range(order)),
            held,
            tuple(0.0 if is_held else s for is_held, s in zip(held, strengths, strict=True)),
            None if ridge is None else check_penalty(ridge, "ridge"),
            others,
        )

    @property
    def free_modes(self) -> tuple[int, ...]:
        return tuple(mode for mode, is_held in enumerate(self.fixed) if not is_held)

    @property
    def fixed_modes(self) -> tuple[int, ...]:
        return tuple(mode for mode, is_held in enumerate(self.fixed) if is_held)

    @property
    def sign_mode(self) -> int:
        """The mode whose columns take the signs of the terms: the last that is free to."""
        return max(self.free_modes, key=lambda mode: (not self.nonnegative[mode], mode))

    def constraints_of(self, mode: int) -> tuple[Constraint, ...]:
        """In the order in which they are met."""
        return self.others[mode] + (Nonnegative(),) * self.nonnegative[mode]

    def checked(self, rank: int, names: Sequence[str] | None) -> "Regularizers":
        """Refuses constraints that cannot hold, and notes the modes that they keep non-negative."""
        if not any(self.others):
            return self
        signs = list(self.nonnegative)
        for mode in itertools.compress(range(len(signs)), self.others):
            name = repr(names[mode]) if names else str(mode)
            constraints = FactorConstraints(self.constraints_of(mode))
            signs[mode] = constraints.check((self.shape[mode], rank), name)
        return self.but(nonnegative=tuple(signs))

    @property
    def keywords(self) -> list[str]:
        """Those of `ts.cp` that are in force."""
        given = any(self.nonnegative), self.ridge, any(self.l1), any(self.fixed), any(self.others)
        names = "nonnegative", "ridge", "l1", "fixed", "constraints"
        return list(itertools.compress(names, given))

    def but(self, **changes: Any) -> "Regularizers":
        return Regularizers(**vars(self) | changes)

    def without_penalty(self) -> "Regularizers":
        return self.but(l1=(0.0,) * len(self.shape), ridge=0.0)

    @property
    def has_penalty(self) -> bool:
        return bool(self.ridge) or any(self.l1)

    def column_norms(self, factors: Sequence[Array]) -> ColumnNorms:
        lengths = np.sqrt([np.einsum("ir,ir->r", f, f, dtype=np.float64) for f in factors])
        return ColumnNorms(lengths, self.column_sums(factors))

    def column_sums(self, factors: Sequence[Array], rows: RowsOf = undivided) -> Array:
        sums = np.zeros((len(factors), factors[0].shape[1]))
        for mode in (mode for mode, strength in enumerate(self.l1) if strength):
            sums[mode] = rows(mode).column_sums(np.abs(factors[mode]))
        return sums

    def penalty(self, columns: ColumnNorms, norm: float, unit: float | None = None) -> float:
        """What is added to the loss, for data of this `norm`.

        `unit` grows with the data as the loss does. The default, norm^2, suits half the sum of
        squares; the sum of the counts suits a negative log-likelihood.
        """
        sizes, free = columns.lengths.prod(axis=0) / norm, len(self.free_modes)
        ridge = (self.ridge or 0.0) * free / 2 * sizes ** (2 / free)
        total = np.sum(ridge + sizes * self._l1_costs(columns).sum(axis=0))
        return float(total) * (norm**2 if unit is None else unit)

    def row_penalty(
        self, mode: int, columns: ColumnNorms, norm: float, unit: float | None = None
    ) -> RowPenalty:
        """For new rows of the factor of `mode`, with the other factors as they were measured.

        It bounds `penalty` from above and touches it at the present model, so a step that lowers
        one lowers the other. Both drive a small term to zero: begin with a sweep that has none.
        """
        unit = norm**2 if unit is None else unit
        is_other = np.arange(len(self.shape)) != mode
        others = columns.lengths[is_other].prod(axis=0) / norm
        sizes = np.maximum(others * columns.lengths[mode], _LEAST_FRACTION)
        others = np.where(others > 0, others, 1 / norm)
        # All but this mode's L1 term is concave in a column's squared length, so below its tangent.
        l1_cost = self._l1_costs(columns)[is_other].sum(axis=0) if any(self.l1) else 0.0
        slope = (self.ridge or 0.0) * sizes ** (2 / len(self.free_modes)) + sizes * l1_cost
        l1 = self.l1[mode] / self.shape[mode] ** 0.5 * others
        return RowPenalty(self.nonnegative[mode], unit * slope * (others / sizes) ** 2, unit * l1)

    def for_transform(
        self, weights: Array, factors: Sequence[Array], norm: float, unit: float | None = None
    ) -> tuple[RowPenalty, ...]:
        """What a fitted model with unit columns keeps, so that new rows are found as its own were.

        Each mode's penalty is for rows with no weight, and is divided by the squared weights.
        """
        if not self.has_penalty or norm == 0:
            return tuple(RowPenalty.none(len(weights), sign) for sign in self.nonnegative)
        columns, penalties = self.column_norms(factors), []
        for mode in range(len(self.shape)):
            found = self.row_penalty(mode, columns.weighted(mode, weights), norm, unit)
            penalties.append(found._replace(l1=found.l1 / np.where(weights > 0, weights, np.inf)))
        return tuple(penalties)

    def _l1_costs(self, columns: ColumnNorms) -> Array:
        """l1[n] * |u_nr|_1 / sqrt(I_n)."""
        strengths = np.array(self.l1) / np.sqrt(np.array(self.shape, np.float64))
        lengths = np.where(columns.lengths > 0, columns.lengths, 1)
        return strengths[:, None] * columns.sums / lengths


def listed_constraints(constraints: Any) -> list[tuple[Any, Constraint]]:
    """Each constraint of the keyword `constraints`, with its mode as the user named it."""
    if not isinstance(constraints, Mapping | None):
        raise TypeError(
            "constraints must map modes to constraints, as in {0: 'nonnegative'}, "
            f"not {constraints!r}"
        )
    return [
        (mode, as_constraint(constraint))
        for mode, own in (constraints or {}).items()
        for constraint in (own if isinstance(own, list | tuple) else [own])
    ]


def _turn(constraint: Constraint) -> tuple[bool, bool]:
    return constraint.fixes_scale, constraint.fixes_sign


def check_penalty(value: Any, name: str) -> float:
    strength = check_real(value, name)
    if strength < 0:
        raise ValueError(f"{name} is a penalty, and must not be negative, but it is {value}")
    return strength


def _numbered(mode: Any, keyword: str, order: int, names: Sequence[str] | None) -> int:
    if isinstance(mode, bool | np.bool_):
        raise TypeError(f"{keyword} takes the numbers or names of modes, not {mode!r}")
    if not isinstance(mode, str):
        return check_mode(mode, order)
    if names is None or mode not in names:
        known = "have no names" if names is None else f"are {', '.join(map(repr, names))}"
        raise ValueError(f"{keyword} names the mode {mode!r}, but the modes {known}")
    return list(names).index(mode)


def _flags(modes: Any, keyword: str, order: int, names: Sequence[str] | None) -> tuple[bool, ...]:
    listed = [modes] if isinstance(modes, str) or not np.iterable(modes) else modes
    numbers = {_numbered(mode, keyword, order, names) for mode in listed}
    return tuple(mode in numbers for mode in range(order))


def _strengths(l1: Any, order: int, names: Sequence[str] | None) -> list[float]:
    """From one number for all modes, one for each, or a dict from some modes to theirs."""
    if isinstance(l1, Mapping):
        given = {_numbered(mode, "l1", order, names): value for mode, value in l1.items()}
        values = [given.get(mode, 0.0) for mode in range(order)]
    else:
        values = list(l1) if np.iterable(l1) and not isinstance(l1, str) else [l1] * order
    if len(values) != order:
        raise ValueError(f"l1 has {len(values)} numbers, but the tensor has {order} modes")
    return [check_penalty(value, "l1") for value in values]
