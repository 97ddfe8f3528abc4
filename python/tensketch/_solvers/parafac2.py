"""PARAFAC2: slice k is P_k H diag(a_k) Cᵀ, where P_k has orthonormal columns.

The direct fit is that of Kiers, ten Berge and Bro. Non-negative profiles B_k = P_k H need the ADMM
of Roald and others, "An AO-ADMM Approach to Constraining PARAFAC2 on All Modes".
"""

import math

import numpy as np

from .. import _core
from .._base.types import Array
from .._numerics.linalg import cross
from .._numerics.row_solves import RowPenalty, exact_rows
from .._sources.memory.ragged import Ragged, projections
from .loop import Moving, WithMomentum

_ADMM_ROUNDS = 3  # on the profiles, in each sweep


def solved(product: Array, normal: Array, nonnegative: bool) -> Array:
    return exact_rows(product, normal, RowPenalty.none(len(normal), nonnegative))


class Direct(WithMomentum):
    """Its arrays are the amounts A, the blueprint H and C. `signs` says if A and C have none,
    and `of_blueprint` if H has none."""

    def __init__(
        self, source: Ragged, signs: tuple[bool, bool], of_blueprint: bool = False
    ) -> None:
        self._source, self._signs, self._of_blueprint = source, signs, of_blueprint
        self.nonnegative = [place for place, sign in zip((0, 2), signs, strict=True) if sign]

    def swept(self, arrays: list[Array]) -> Moving:
        (amounts, blueprint, columns), layout = arrays, self._source.layout
        # With each P_k at its best, the rest is CP of the small tensor with the slices P_kᵀ X_k.
        scores, gram = self._source.times(columns), cross(columns, columns)
        turns = projections(layout, scores, amounts, blueprint)
        product = cross(turns, scores * amounts[layout.owners])
        blueprint = solved(product, cross(amounts, amounts) * gram, self._of_blueprint)
        blueprint /= np.linalg.norm(blueprint, axis=0) + 1e-300
        amounts, columns, squares = self.with_profiles(turns @ blueprint, blueprint, scores, gram)
        return Moving([amounts, blueprint, columns], squares, squares)

    def with_profiles(
        self, profiles: Array, blueprint: Array, scores: Array, gram: Array
    ) -> tuple[Array, Array, float]:
        """The best amounts, then the best C with unit columns, and the squared relative error."""
        source, layout = self._source, self._source.layout
        normal = cross(blueprint, blueprint) * gram
        amounts = solved(layout.sums(profiles * scores), normal, self._signs[0])
        # A term that has vanished keeps next to no size, so that it can come back.
        amounts = np.where(amounts.any(axis=0), amounts, 1e-9 * math.sqrt(source.energy))
        tall = profiles * amounts[layout.owners]
        product, normal = source.transposed_times(tall), cross(tall, tall)
        columns = solved(product, normal, self._signs[1])
        squares = 1 - float(np.vdot(columns, 2 * product - columns @ normal)) / source.energy
        columns = np.where(columns.any(axis=0), columns, 1e-9)
        lengths = np.linalg.norm(columns, axis=0)
        return amounts * lengths, columns / lengths, squares

    def with_best_signs(self, arrays: list[Array]) -> list[Array] | None:
        """Each amount is negated where that suits its slice, as no sweep would. None if none is."""
        (amounts, blueprint, columns), layout = arrays, self._source.layout
        scores = self._source.times(columns)
        normal = cross(blueprint, blueprint) * cross(columns, columns)

        def explained(own: Array) -> Array:
            sums = layout.sums(projections(layout, scores, own, blueprint) @ blueprint * scores)
            return np.sum(own * (2 * sums - own @ normal), axis=1, keepdims=True)

        for signs in 1 - 2 * np.eye(len(normal)):
            gains = explained(amounts * signs) > (1 + 1e-9) * explained(amounts)
            amounts = np.where(gains, amounts * signs, amounts)
        return None if np.array_equal(amounts, arrays[0]) else [amounts, blueprint, columns]

    def profiles(self, arrays: list[Array]) -> Array:
        amounts, blueprint, columns = arrays
        scores = self._source.times(columns)
        return projections(self._source.layout, scores, amounts, blueprint) @ blueprint


class NonnegativeProfiles(Direct):
    """Three more arrays: the clipped profiles, and the multipliers of both constraints on them.

    The profiles are exactly non-negative, and have one cross product as nearly as ADMM converges.
    """

    def start(self, arrays: list[Array], profiles: Array) -> Moving:
        zeros = np.zeros_like(profiles)
        return Moving([*arrays, np.maximum(profiles, 0), zeros, zeros])

    def update(self, model: Moving, mode: int, sweep: object) -> Moving:
        return self.swept(list(model.arrays))  # the loss of ADMM need not fall, so no momentum

    def swept(self, arrays: list[Array]) -> Moving:
        amounts, blueprint, columns, clipped, of_signs, of_shape = arrays
        layout, rank = self._source.layout, len(blueprint)
        scores, gram = self._source.times(columns), cross(columns, columns)
        normals = amounts[:, :, None] * gram * amounts[:, None]
        strengths = np.einsum("krr->k", normals) / rank
        strengths += 1e-6 * strengths.mean()
        inverses = _core.invert_definite(normals + 2 * strengths[:, None, None] * np.eye(rank))[0]
        right, pulls = scores * amounts[layout.owners], strengths[layout.owners, None]
        shaped = clipped
        for _ in range(_ADMM_ROUNDS):
            target = right + pulls * (clipped - of_signs + shaped - of_shape)
            free = layout.times(target, inverses)
            clipped = np.maximum(free + of_signs, 0)
            turns = layout.polar((free + of_shape) @ blueprint.T)
            blueprint = cross(turns, pulls * (free + of_shape)) / strengths.sum()
            shaped = turns @ blueprint
            of_signs, of_shape = of_signs + free - clipped, of_shape + free - shaped
        scales = 1 / (np.linalg.norm(blueprint, axis=0) + 1e-300)
        blueprint, *rest = (part * scales for part in (blueprint, clipped, of_signs, of_shape))
        amounts, columns, squares = self.with_profiles(rest[0], blueprint, scores, gram)
        # The fit has not settled while the profiles are far from sharing their cross product.
        apart = np.square((clipped - shaped) * scales * amounts[layout.owners]).sum()
        loss = squares + float(apart) / self._source.energy
        return Moving([amounts, blueprint, columns, *rest], loss, squares)

    def profiles(self, arrays: list[Array]) -> Array:
        return arrays[3]
