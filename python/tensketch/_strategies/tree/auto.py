"""The default method: exact sweeps from a wider, sketched start.

On skewed data a wider train is fitted to the heaviest fifth of the entries. On dense data it
comes from quick steps of TT-SVD instead, and needs no sweeps.
"""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from ..._base.memory import release_freed_memory
from ..._base.types import Array, Shape
from ..._models.error import DIRECT_BELOW
from ..._models.tree.algebra import Cores, centres, normalised, orthogonalized, placed_sum
from ..._models.tree.truncation import truncated
from ..._numerics.linalg import energy, fibres, principal_axes
from ..._problem.call import Fit
from ..._problem.tree import Job, TreeFit
from ..._sketching.accumulators.tree_maps import Design
from ..._solvers.loop import Schedule
from ..._sources.protocol import Source, SupportsHeavyPart, heavy_part
from .sketch import sketched_fit
from .svd import suits_svd, svd
from .sweeps import SWEEPS, finished, in_starting_precision, refine, sweeps, with_best_root

_WIDE_SWEEPS = SWEEPS.but(max_sweeps=3, tol=3e-2)
# The sweeps mend a rough start, so it gets fewer buckets than a sketch that stands alone.
_SIZE_PER_WIDTH = 32
# The sketch suits data if it explains this share, and its spare directions are so much weaker
# than the others. Real counts and images have no such gap.
_NEARLY_ALL, _GAP = 0.8, 4
_LIGHT_RANK = 2
_HEAVY_SWEEPS = SWEEPS.but(max_sweeps=8, tol=5e-3)
_LIGHT_SWEEPS = SWEEPS.but(max_sweeps=4, tol=0.0)
# The first sweep after a heavy start fills in the light slices, which happens only once.
_AFTER_HEAVY = SWEEPS.but(first_ratio=0.04)


def _wide_ranks(job: Job) -> Shape:
    return job.tree.attainable([rank + max(6, rank // 3) for rank in job.ranks], job.source.extents)


def auto(job: Job, options: None = None) -> TreeFit:
    wide = dataclasses.replace(job, ranks=_wide_ranks(job))
    if job.init is not None and job.init.ranks == job.ranks:
        return refine(job, job.init)
    # A list of non-zeros has no Gram matrices, and is quicker to sweep even where it is full.
    if suits_svd(wide) and (
        job.rel_error is not None or not isinstance(job.source, SupportsHeavyPart)
    ):
        if job.rel_error is not None:
            return svd(job)
        start = svd(wide, is_quick=True).model
        if energy(start.arrays[-1]) > (1 - 100 * DIRECT_BELOW**2) * job.source.energy:
            start = svd(wide).model  # float32 steps would limit the error
        start = truncated(start, job.ranks)[0]
        asks_for_sweeps = job.tol is not None or job.max_sweeps is not None
        return refine(job, start) if asks_for_sweeps else Fit(start, [], True, False)
    wide = wide.as_start()
    # A cut of the data's projection is nearly a projection itself, so it needs no pass of its own.
    if (joint := _heavy_start(wide)) is None:
        return finished(job, in_starting_precision(_sketched_start(job, wide)), SWEEPS)
    # Each form of a wide model may be as large as the data, so each step replaces the one before.
    joint = in_starting_precision(orthogonalized(joint))
    release_freed_memory(always=True)
    joint = orthogonalized(with_best_root(wide, joint))
    joint = in_starting_precision(truncated(joint, job.ranks)[0])
    release_freed_memory(always=True)
    return finished(job, joint, _AFTER_HEAVY)


def _rough(job: Job, ranks: Shape) -> Cores:
    """A projection at the job's ranks, from a sketch that is sized for the lower `ranks`."""
    design = Design(ranks, job.ranks, _SIZE_PER_WIDTH * max(job.ranks))
    return with_best_root(job, sketched_fit(job, design).model)


def _sketched_start(job: Job, wide: Job) -> Cores:
    """Where the data is close to the rank, the sketch has found it and needs no wide sweeps."""
    start = _rough(wide, job.ranks)
    if energy(start.arrays[-1]) > _NEARLY_ALL * job.source.energy:
        exact = orthogonalized(start)
        if _has_gaps(exact, job.ranks):
            return truncated(exact, job.ranks)[0]
    return truncated(orthogonalized(sweeps(wide, start, _WIDE_SWEEPS).model), job.ranks)[0]


def _heavy_start(job: Job) -> Cores | None:
    """A few columns come from a sample of the light entries, in case they hide some structure."""
    # In a tree that branches, those columns missed a faint block of mixed signs in 8 runs of 20.
    is_train = all(mode is not None and len(children) < 2 for mode, children in job.tree.nodes)
    if not is_train or (split := heavy_part(job.source)) is None:
        return None
    if job.tree.attainable(job.ranks, split.heavy.extents) != job.ranks:
        return None
    heavy = _part_job(job, split.heavy, [max(rank - _LIGHT_RANK, 1) for rank in job.ranks])
    terms = [_part_model(heavy, _rough(heavy, heavy.ranks), _HEAVY_SWEEPS)]
    if not (sample := split.light()).is_known_zero:
        light = _part_job(job, sample, [_LIGHT_RANK] * len(job.ranks))
        terms.append(_part_model(light, _spread(light), _LIGHT_SWEEPS))
    return placed_sum(terms, job.source.extents)


def _part_job(job: Job, part: Source, ranks: Sequence[int]) -> Job:
    own = job.tree.attainable(ranks, part.extents)
    return dataclasses.replace(job, source=part, ranks=own, random=job.random.named("part"))


def _part_model(job: Job, start: Cores, schedule: Schedule) -> tuple[Cores, list[Array]]:
    """The model of a part of the data, and the data's slices that it has."""
    slices = [job.source.slices(mode) for mode in range(len(job.source.shape))]
    return sweeps(job, start, schedule).model, slices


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
            if energies[ranks[v] :].sum() * _GAP > energies[: ranks[v]].min():
                return False
    return True
