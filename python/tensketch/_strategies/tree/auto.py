"""The default method, as a table of routes. Most are exact sweeps from a wider start."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from ..._base.memory import release_freed_memory
from ..._base.types import Shape
from ..._models.error import DIRECT_BELOW
from ..._models.tree.algebra import (
    Cores,
    centres,
    normalised,
    orthogonalized,
    placed_sum,
    truncated,
)
from ..._numerics.linalg import energy, fibres, principal_axes
from ..._problem.call import Fit
from ..._problem.tree import Job, TreeFit
from ..._sketching.accumulators.tree_maps import Design
from ..._solvers.loop import Schedule
from ..._solvers.sthosvd import estimated_tails
from ..._solvers.tree_squares import in_starting_precision, refine, sweeps, with_best_root
from ..._sources.protocol import SupportsGram, SupportsHeavyPart
from ..initializers import as_found, heavy_start
from ..table import Route, always, follow
from ..tuning import HEAVY, TREE, TREE_SWEEPS
from .sketch import sketched_fit
from .svd import edge_bonds, suits_svd, svd

# A spectrum is steep if the wider rank leaves at most this fraction of what the given one does.
_STEEP = 0.01
# A longer mode's spectrum takes too long to estimate just to choose a route.
_LONGEST_PROBED = 512


def auto(job: Job, options: None = None) -> TreeFit:
    return follow(ROUTES, job)


def _wide(job: Job) -> Job:
    ranks = [rank + max(6, rank // 3) for rank in job.ranks]
    return dataclasses.replace(job, ranks=job.tree.attainable(ranks, job.source.extents))


def _continues_init(job: Job) -> bool:
    return job.init is not None and job.init.ranks == job.ranks


def _warm_start(job: Job) -> Cores | None:
    return job.init and with_best_root(job, job.init)


def _svd_can_choose_ranks(job: Job) -> bool:
    return job.rel_error is not None and suits_svd(_wide(job))


def _is_dense(job: Job) -> bool:
    """A list of non-zeros has no Gram matrices, and is quicker to sweep even where it is full."""
    is_here = not job.source.cost.sends_answers  # else the first compression would be sent
    return is_here and not isinstance(job.source, SupportsHeavyPart) and suits_svd(_wide(job))


def _svd_start(job: Job) -> Cores:
    start = svd(_wide(job), is_quick=True).model
    if energy(start.arrays[-1]) > (1 - 100 * DIRECT_BELOW**2) * job.source.energy:
        start = svd(_wide(job)).model  # float32 steps would limit the error
    return truncated(start, job.ranks)[0]


def _smooth_start(job: Job) -> TreeFit | None:
    """A wider TT-SVD finds nothing more where the spectra of all the modes fall steeply."""
    source = job.source
    assert isinstance(source, SupportsGram)
    bonds = edge_bonds(job)
    for v, mode in bonds.items():
        tails, rank = estimated_tails(source, [mode], job.random)[mode], job.ranks[v]
        beyond = tails[min(_wide(job).ranks[v], len(tails)) - 1]
        if rank < len(tails) and beyond > _STEEP * tails[rank - 1] + 1e-14 * source.energy:
            return None
    return svd(job)


def _may_be_smooth(job: Job) -> bool:
    """Only if every bond is at an edge do the modes' spectra tell of them all."""
    source, bonds = job.source, edge_bonds(job)
    is_known = len(bonds) == job.tree.root and max(source.extents) <= _LONGEST_PROBED
    return is_known and isinstance(source, SupportsGram)


def _svd_sweeps(job: Job, start: TreeFit, schedule: Schedule) -> TreeFit:
    is_asked = job.tol is not None or job.max_sweeps is not None
    return refine(job, start.model, schedule) if is_asked else start


def _sweeps_if_asked(job: Job, start: Cores, schedule: Schedule) -> TreeFit:
    """The cut of a wider TT-SVD has little to gain, so by default it gets no sweeps."""
    if job.tol is None and job.max_sweeps is None:
        return Fit(start, [], True, is_projection=False)
    return refine(job, with_best_root(job, start), schedule)


def _rough(job: Job, ranks: Shape) -> Cores:
    """A projection at the job's ranks, from a sketch that is sized for the lower `ranks`."""
    design = Design(ranks, job.ranks, TREE.buckets_per_column * max(job.ranks))
    return with_best_root(job, sketched_fit(job, design).model)


def _sketched_start(job: Job) -> Cores:
    """Where the data is close to the rank, the sketch has found it and needs no wide sweeps."""
    wide = _wide(job).as_start()
    start = _rough(wide, job.ranks)
    is_close = energy(start.arrays[-1]) > TREE.nearly_all * job.source.energy
    if not (is_close and _has_gaps(exact := orthogonalized(start), job.ranks)):
        exact = orthogonalized(sweeps(wide, start, TREE.wide_sweeps).model)
    # A cut of the data's projection is nearly a projection itself, so it needs no pass of its own.
    return in_starting_precision(truncated(exact, job.ranks)[0])


def _may_be_skewed(job: Job) -> bool:
    """In a tree that branches, the light sample missed a faint block in 8 runs of 20."""
    is_train = all(mode is not None and len(children) < 2 for mode, children in job.tree.nodes)
    return is_train and isinstance(job.source, SupportsHeavyPart)


def _heavy_start(job: Job) -> Cores | None:
    wide = _wide(job)
    if not (parts := heavy_start(wide, _heavy_fit, _light_fit)):
        return None
    # Each form of a wide model may be as large as the data, so each step replaces the one before.
    joint = placed_sum(parts, job.source.extents)
    del parts
    joint = in_starting_precision(orthogonalized(joint))
    release_freed_memory(always=True)
    joint = orthogonalized(with_best_root(wide, joint))
    joint = in_starting_precision(truncated(joint, job.ranks)[0])
    release_freed_memory(always=True)
    return joint


def _heavy_fit(job: Job) -> Cores | None:
    if job.tree.attainable(job.ranks, job.source.extents) != job.ranks:
        return None
    job = _at_ranks(job, [max(rank - HEAVY.light_columns, 1) for rank in job.ranks])
    return sweeps(job, _rough(job, job.ranks), TREE.heavy_sweeps).model


def _light_fit(job: Job) -> Cores:
    job = _at_ranks(job, [HEAVY.light_columns] * len(job.ranks))
    return sweeps(job, _spread(job), TREE.light_sweeps).model


def _at_ranks(job: Job, ranks: Sequence[int]) -> Job:
    own = job.tree.attainable(ranks, job.source.extents)
    return dataclasses.replace(job, ranks=own, random=job.random.named("part"))


def _spread(job: Job) -> Cores:
    """A start that touches every entry. A sketch of a thin sample would seize on lone ones."""
    arrays = []
    for v, shape in enumerate(job.tree.core_shapes(job.ranks, job.source.extents)):
        draws = job.random.child(v).normal(shape[0], math.prod(shape[1:]))
        draws[:, 0] = 1
        if (mode := job.tree.nodes[v].mode) is not None:
            draws *= np.sqrt(job.source.slice_energies(mode))[:, None]
        arrays.append(draws.reshape(shape))
    return with_best_root(job, normalised(Cores(job.tree, arrays)).form)


def _has_gaps(form: Cores, ranks: Shape) -> bool:
    """Whether each bond's last direction within its rank is far stronger than those after it."""
    for v, core in centres(form):
        if v != form.tree.root:
            energies = principal_axes(fibres(core, core.ndim - 1))[1]
            if energies[ranks[v] :].sum() * TREE.gap > energies[: ranks[v]].min():
                return False
    return True


# The first sweep after a heavy start fills in the light slices, which happens only once.
_AFTER_HEAVY = TREE_SWEEPS.but(first_ratio=HEAVY.first_ratio)
ROUTES = (
    Route("warm start", _continues_init, _warm_start, refine, TREE_SWEEPS),
    Route("tt-svd to the error", _svd_can_choose_ranks, svd, as_found, TREE_SWEEPS),
    Route("tt-svd of smooth data", _may_be_smooth, _smooth_start, _svd_sweeps, TREE_SWEEPS),
    Route("tt-svd", _is_dense, _svd_start, _sweeps_if_asked, TREE_SWEEPS),
    Route("heavy part", _may_be_skewed, _heavy_start, refine, _AFTER_HEAVY),
    Route("sketch", always, _sketched_start, refine, TREE_SWEEPS),
)
