"""Exact sweeps: each core in turn becomes the best one, given the others."""

from typing import Any

import numpy as np

from ..._models.tree_algebra import Cores, orthogonalized, orthonormal_along
from ..._numerics.linalg import energy
from ..._sources.protocol import Source
from ..convergence import SINGLE_EPS, Convergence
from .job import Fit, Job

_MAX_SWEEPS = 50
# A vector along a longer chain of cores can underflow in float32.
_MOST_SINGLE_MODES = 8


def projected(source: Source, form: Cores, dtype: Any = np.float64) -> Cores:
    """The best root for the other cores, which must be orthonormal."""
    tree, arrays = form.cast(dtype)
    return Cores(tree, [*arrays[:-1], source.environment(tree, arrays, tree.root)])


def sweep(source: Source, form: Cores) -> Cores:
    """From a projection, round the tree and back to its root. The error never rises."""
    tree, arrays = form.tree, list(form.arrays)
    for u, v in tree.tour():
        arrays[u] = np.ascontiguousarray(orthonormal_along(arrays[u], tree.axis(u, v))[0])
        arrays[v] = source.environment(tree, arrays, v)
    return Cores(tree, arrays)


def sweeps(job: Job, start: Cores, tol: float) -> Fit:
    """In float32 while that resolves the gains, and in float64 after."""
    source, history = job.source, list[float]()
    form = projected(
        source, start, np.float32 if len(source.shape) <= _MOST_SINGLE_MODES else np.float64
    )
    progress, converged = Convergence(source.energy, energy(form.arrays[-1]), tol), False
    limit = _MAX_SWEEPS if job.max_sweeps is None else job.max_sweeps
    stage = job.stage()
    form, progress, history, converged = stage.resumed(form, progress, history, converged)
    while len(history) < limit and not converged:
        if form.arrays[0].dtype == np.float32 and not progress.resolves(SINGLE_EPS):
            form = projected(source, orthogonalized(form))
            progress.explained = energy(form.arrays[-1])
        before, form = progress.explained, sweep(source, form)
        converged = progress.settled(energy(form.arrays[-1])) or progress.explained <= before * (
            1 + 1e-14
        )
        converged &= form.arrays[0].dtype == np.float64 or progress.resolves(SINGLE_EPS)
        history.append(progress.error)
        stage.save(form, progress, history, converged)
        job.monitor.sweep_done("sweep", progress.error, limit - len(history))
    return Fit(form, history, converged)


def refine(job: Job, start: Cores, tol: float) -> Fit:
    """Sweeps that end on an exact root."""
    fit = sweeps(job, start, tol)
    if fit.form.arrays[0].dtype == np.float64:
        return fit
    return fit._replace(form=projected(job.source, orthogonalized(fit.form)))
