"""A Tucker model first, and then CP of its core. See `methods.ViaTucker`."""

from ..._base.types import Shape
from ..._problem.cp import CpFit, Job
from ..._sketching.accumulators.sizes import checked_sizes
from ...methods import OnePass, ViaTucker
from ..tucker.registry import TUCKER
from .sketched import finished
from .sweeps import RELAXED, of_core

_SWEEPS = RELAXED.but(tol=1e-4)
_SMALL_SKETCH = 1 << 22


def via_tucker(job: Job, options: ViaTucker) -> CpFit:
    job.refuse_regularizers("via-tucker", "it fits a Tucker core and not the data")
    method = TUCKER.suited(
        TUCKER.resolve(options.tucker), job.source, False, job.processes.is_mpi, {}
    )
    if options.tucker == "auto" and not job.source.can_reread:
        method = TUCKER.resolve(_generous_one_pass(job.source.shape, options.rank or job.rank))
    tucker = method.solve(job.as_tucker(options.rank or job.rank).as_start())
    fit = of_core(job, tucker.model, _SWEEPS)
    return finished(job, fit, options.exact_sweeps, tucker.remedy)


def _generous_one_pass(shape: Shape, rank: int) -> OnePass:
    """Twice the usual k, if that is still a small sketch: the core's noise goes into every term."""
    k = 4 * rank + 1
    return OnePass(k=k) if checked_sizes(shape, k).numbers(shape) <= _SMALL_SKETCH else OnePass()
