"""All the constraints on one factor, met in turn."""

from collections.abc import Iterator, Sequence

import numpy as np

from .._base.types import Array
from ..constraints import Constraint, Nonnegative

EVERY_COLUMN = slice(None)


def _is_penalty(constraint: Constraint) -> bool:
    return type(constraint).value is not Constraint.value


class FactorConstraints:
    """A penalty that leaves the scale free sees the columns times their `sizes`."""

    def __init__(self, constraints: Sequence[Constraint]) -> None:
        self._given = constraints
        self.adapted: list[list[Constraint]] = []  # to each column, once `adapt` has run
        self.forbids_signs = any(isinstance(c, Nonnegative) for c in constraints)
        self.by_column = all(c.by_column for c in constraints)
        self.fixes_scale = any(c.fixes_scale for c in constraints)
        self.has_penalty = any(map(_is_penalty, constraints))

    def __bool__(self) -> bool:
        return bool(self._given)

    def prox(self, part: Array, steps: Array, sizes: Array, columns: slice = EVERY_COLUMN) -> Array:
        """`part` and `steps` are of some `columns`, and `sizes` of all."""
        if columns == EVERY_COLUMN and self.by_column and self.has_penalty:
            ones = [slice(r, r + 1) for r in range(len(sizes))]
            return np.hstack([self.prox(part[:, one], steps[one], sizes, one) for one in ones])
        for constraint in self._of(columns):
            unit = sizes[columns] if _is_penalty(constraint) and not constraint.fixes_scale else 1.0
            found = constraint.prox(part * unit, float((steps * unit**2).max()))
            if np.shape(found) != part.shape or not np.isfinite(found).all():
                raise ValueError(
                    f"the constraint {constraint.name} must return finite values in the shape "
                    f"that it is given, {part.shape}"
                )
            part = found / unit
        return part

    def projected(self, factor: Array) -> Array:
        """A step so short that only the hard constraints act."""
        ones = np.ones(factor.shape[1])
        return self.prox(factor, 1e-30 * ones, ones)

    def values(self, factor: Array, sizes: Array) -> Array:
        """The penalty, divided among the columns."""
        found, sized = np.zeros(len(sizes)), factor * sizes
        for some in self._groups(len(sizes)):
            value = sum(
                c.value((factor if c.fixes_scale else sized)[:, some]) for c in self._of(some)
            )
            found[some] = value if self.by_column else value * sizes**2 / (sizes @ sizes)
        return found

    def slopes(self, factor: Array, sizes: Array) -> Array:
        """The derivatives of the penalty in the logarithms of the sizes."""
        rise = self.values(factor, sizes * (1 + 1e-6)) - self.values(factor, sizes)
        return np.maximum(rise / 1e-6, 0)

    def adapt(self, factor: Array, sizes: Array, curvatures: Array) -> Array:
        """Let the constraints choose their options. Returns the factor, with the rows that the
        data says nothing of interpolated, so that they break no shape."""
        curvatures = np.broadcast_to(curvatures, factor.shape)
        places, known = np.arange(len(factor)), np.flatnonzero(curvatures.any(axis=1))
        if 0 < len(known) < len(factor):
            factor = np.array([np.interp(places, known, column[known]) for column in factor.T]).T
        steps = 1 / (curvatures.mean(axis=0) + 1e-300)
        self.adapted = [
            [c.adapted((factor * sizes)[:, some], float(steps[some].mean())) for c in self._given]
            for some in self._groups(len(sizes))
        ]
        return factor

    def nearest(self, factor: Array) -> tuple[Array, Array]:
        """Multiples of the columns, projected, and the multiples, which suit the constraints."""
        # A column that the projection would erase is given up for an even one.
        factor = np.where(self.projected(factor).any(axis=0), factor, len(factor) ** -0.5)
        scales, energies = np.ones(factor.shape[1]), np.square(factor).sum(axis=0)
        for _ in range(12 * self.fixes_scale):  # projections on the set and on the ray, in turn
            overlaps = (self.projected(factor * scales) * factor).sum(axis=0)
            scales = np.where(overlaps > 0, overlaps / energies, scales)
        return self.projected(factor * scales), scales

    def cost_of_negating(self, factor: Array) -> Array:
        """By how much further each column would lie from the constraints."""
        if not any(c.fixes_sign for c in self._given):
            return np.zeros(factor.shape[1])
        cosines = []
        for signed in factor, -factor:
            met = self.projected(signed)
            cosines.append((met * signed).sum(axis=0) / (np.linalg.norm(met, axis=0) + 1e-300))
        return cosines[0] - cosines[1]

    def check(self, shape: tuple[int, int], mode: str) -> bool:
        """Refuse constraints that undo each other. Returns whether they forbid negative entries."""
        trial = 3 * np.random.default_rng(0).normal(size=shape)
        met = [self.projected(trial), self.projected(-trial)]
        for constraint in self._given[:-1]:
            if not all(np.allclose(FactorConstraints([constraint]).projected(f), f) for f in met):
                names = " and ".join(c.name for c in self._given)
                raise ValueError(f"the constraints {names} cannot be met together in mode {mode}")
        return bool(np.min(met) >= 0)

    def _groups(self, rank: int) -> Iterator[slice]:
        return (slice(r, r + 1) for r in range(rank)) if self.by_column else iter([EVERY_COLUMN])

    def _of(self, columns: slice) -> Sequence[Constraint]:
        return self.adapted[columns.start or 0] if self.adapted else self._given
