"""The default method: exact sweeps from a wider, sketched start.

On dense data the wider model comes from quick steps of TT-SVD instead, and needs no sweeps.
"""

import dataclasses

from ..._accumulators.tree_maps import Design
from ..._base.types import Shape
from ..._models.error import DIRECT_BELOW
from ..._models.tree_algebra import orthogonalized
from ..._models.tree_truncation import truncated
from ..._numerics.linalg import energy
from .job import Fit, Job
from .sketch import sketched_fit
from .svd import suits_svd, svd
from .sweeps import SWEEPS, refine, sweeps

_WIDE_SWEEPS = SWEEPS.but(max_sweeps=3, tol=3e-2)
# The sweeps mend a rough start, so it gets fewer buckets than a sketch that stands alone.
_SIZE_PER_WIDTH = 32


def _wide_ranks(job: Job) -> Shape:
    return job.tree.attainable([rank + max(6, rank // 3) for rank in job.ranks], job.source.extents)


def auto(job: Job, options: None = None) -> Fit:
    wide = dataclasses.replace(job, ranks=_wide_ranks(job))
    if job.init is not None and job.init.ranks == job.ranks:
        return refine(job, job.init)
    if suits_svd(wide):
        if job.rel_error is not None:
            return svd(job)
        start = svd(wide, is_quick=True).form
        if energy(start.arrays[-1]) > (1 - 100 * DIRECT_BELOW**2) * job.source.energy:
            start = svd(wide).form  # float32 steps would limit the error
        start = truncated(start, job.ranks)[0]
        asks_for_sweeps = job.tol is not None or job.max_sweeps is not None
        return refine(job, start) if asks_for_sweeps else Fit(start, [], True, False)
    quiet = wide.as_start()
    start = sketched_fit(
        quiet, Design(job.ranks, wide.ranks, _SIZE_PER_WIDTH * max(wide.ranks))
    ).form
    start = orthogonalized(sweeps(quiet, start, _WIDE_SWEEPS).form)
    return refine(job, truncated(start, job.ranks)[0])
