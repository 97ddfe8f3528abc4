"""Least squares for trains and trees: each core in turn becomes the best one, given the others."""

import numpy as np

from .._models.tree.algebra import Cores, orthogonalized, orthonormal_along
from .._numerics.linalg import energy
from .._problem.tree import Job, TreeFit
from .._sources.protocol import Environments
from .convergence import Score
from .loop import Objective, Schedule, Sweep, run_sweeps, sweeps_step

# Sweeps start in float32 up to this order. A vector along a longer chain of cores can underflow.
_MOST_FLOAT32_MODES = 8


def projected(source: Environments, form: Cores) -> Cores:
    """The best root for the other cores, which must be orthonormal."""
    tree, arrays = form
    return Cores(tree, [*arrays[:-1], source.environment(tree, arrays, tree.root)])


class TreeSquares(Objective[Cores]):
    """A sweep goes round the tree and back to its root, an edge at each update."""

    def __init__(self, job: Job) -> None:
        self.job, self._source, self._tour = job, job.source, list(job.tree.tour())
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


def in_starting_precision(form: Cores) -> Cores:
    return form.cast(np.float32 if len(form.shape) <= _MOST_FLOAT32_MODES else np.float64)


def with_best_root(job: Job, form: Cores) -> Cores:
    """In the precision that the sweeps start in."""
    return projected(job.source, in_starting_precision(form))


def refine(
    job: Job, start: Cores, schedule: Schedule, kind: type[TreeSquares] = TreeSquares
) -> TreeFit:
    """Sweeps that end on an exact root. The start is `with_best_root`, or nearly."""
    swept = run_sweeps(kind(job), start, schedule, job)
    if swept.history and swept.model.arrays[0].dtype == np.float64:
        return swept.fit(swept.model)
    job.source.forget()  # in float64 the vectors that sweeps keep would take twice the memory
    with sweeps_step(job):
        return swept.fit(projected(job.source, orthogonalized(swept.model)))
