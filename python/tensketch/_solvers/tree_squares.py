"""Least squares for trains and trees: each core in turn becomes the best one, given the others."""

from typing import Any

import numpy as np

from .._models.tree.algebra import Cores, orthogonalized, orthonormal_along
from .._numerics.linalg import energy
from .._numerics.tree import Tree
from .._sources.protocol import Environments
from .convergence import Score
from .loop import Objective, Sweep


def projected(source: Environments, form: Cores, dtype: Any = np.float64) -> Cores:
    """The best root for the other cores, which must be orthonormal."""
    tree, arrays = form.cast(dtype)
    return Cores(tree, [*arrays[:-1], source.environment(tree, arrays, tree.root)])


class TreeSquares(Objective[Cores]):
    """A sweep goes round the tree and back to its root, an edge at each update."""

    def __init__(self, source: Environments, tree: Tree) -> None:
        self._source, self._tour = source, list(tree.tour())
        self.modes = range(len(self._tour))

    def update(self, model: Cores, mode: int, step: Sweep) -> Cores:
        tree, arrays, (u, v) = model.tree, list(model.arrays), self._tour[mode]
        arrays[u] = np.ascontiguousarray(orthonormal_along(arrays[u], tree.axis(u, v))[0])
        # With every other core orthonormal towards v, the best Uᵥ is X contracted with them all.
        arrays[v] = self._source.environment(tree, arrays, v)
        return Cores(tree, arrays)

    def score(self, model: Cores) -> Score:
        return Score.of_energy(energy(model.arrays[-1]), self._source.energy)

    def is_float32(self, model: Cores) -> bool:
        return model.arrays[0].dtype == np.float32

    def in_float64(self, model: Cores) -> Cores:
        return projected(self._source, orthogonalized(model))
