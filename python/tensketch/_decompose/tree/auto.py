"""The default method: exact sweeps from a wider, sketched start.

On dense data the wider model comes from quick steps of TT-SVD instead, and needs no sweeps.
"""

import dataclasses

from ..._accumulators.tree_maps import Design
from ..._base.types import Shape
from ..._models.error import DIRECT_BELOW
from ..._models.tree_algebra import Cores, centres, orthogonalized
from ..._models.tree_truncation import truncated
from ..._numerics.linalg import energy, fibres, principal_axes
from ..._sources.protocol import Skewed
from .job import Fit, Job
from .sketch import sketched_fit
from .svd import suits_svd, svd
from .sweeps import SWEEPS, refine, sweeps, with_best_root

_WIDE_SWEEPS = SWEEPS.but(max_sweeps=3, tol=3e-2)
# The sweeps mend a rough start, so it gets fewer buckets than a sketch that stands alone.
_SIZE_PER_WIDTH = 32
# The sketch suits data if it explains this share, and its spare directions are so much weaker
# than the others. Real counts and images have no such gap.
_NEARLY_ALL, _GAP = 0.8, 4


def _wide_ranks(job: Job) -> Shape:
    return job.tree.attainable([rank + max(6, rank // 3) for rank in job.ranks], job.source.extents)


def auto(job: Job, options: None = None) -> Fit:
    wide = dataclasses.replace(job, ranks=_wide_ranks(job))
    if job.init is not None and job.init.ranks == job.ranks:
        return refine(job, job.init)
    # A list of non-zeros has no Gram matrices, and is quicker to sweep even where it is full.
    if suits_svd(wide) and (job.rel_error is not None or not isinstance(job.source, Skewed)):
        if job.rel_error is not None:
            return svd(job)
        start = svd(wide, is_quick=True).form
        if energy(start.arrays[-1]) > (1 - 100 * DIRECT_BELOW**2) * job.source.energy:
            start = svd(wide).form  # float32 steps would limit the error
        start = truncated(start, job.ranks)[0]
        asks_for_sweeps = job.tol is not None or job.max_sweeps is not None
        return refine(job, start) if asks_for_sweeps else Fit(start, [], True, False)
    return refine(job, _sketched_start(job, wide.as_start()))


def _sketched_start(job: Job, wide: Job) -> Cores:
    """Where the data is close to the rank, the sketch has found it and needs no wide sweeps."""
    design = Design(job.ranks, wide.ranks, _SIZE_PER_WIDTH * max(wide.ranks))
    start = with_best_root(wide, sketched_fit(wide, design).form)
    if energy(start.arrays[-1]) > _NEARLY_ALL * job.source.energy:
        exact = orthogonalized(start)
        if _has_gaps(exact, job.ranks):
            return truncated(exact, job.ranks)[0]
    return truncated(orthogonalized(sweeps(wide, start, _WIDE_SWEEPS).form), job.ranks)[0]


def _has_gaps(form: Cores, ranks: Shape) -> bool:
    """Whether each bond's last direction within its rank is far stronger than those after it."""
    for v, core in centres(form):
        if v != form.tree.root:
            energies = principal_axes(fibres(core, core.ndim - 1))[1]
            if energies[ranks[v] :].sum() * _GAP > energies[: ranks[v]].min():
                return False
    return True
