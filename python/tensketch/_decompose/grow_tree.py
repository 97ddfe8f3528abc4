"""Meeting `rel_error`: double the ranks until it is met, then cut back to the lowest that do."""

import dataclasses
import functools
from collections.abc import Callable

from .._models.error import error_on_slices
from .._models.tree.algebra import Cores
from .._models.tree.truncation import trimmed
from .._problem.tree import Fit, Job
from .._sources.error_sketch import ESTIMATE_MARGIN
from .._sources.protocol import Source
from .._strategies.tree.sizes import number_count, working_bytes
from .growth import obstacle

FIRST_RANK = 4


def error_of(source: Source, fit: Fit, form: Cores) -> float:
    return error_on_slices(source, form) if fit.estimate is None else fit.estimate(form)


def grow(job: Job, solve: Callable[[Job], Fit], rel_error: float) -> tuple[Fit, str | None]:
    """Returns the fit, and the reason why it misses `rel_error` if it does."""
    source, tree, history = job.source, job.tree, list[float]()
    while True:
        fit = solve(job)
        history += fit.history
        if source.energy == 0:
            return fit, None
        error = error_of(source, fit, fit.form)
        margin = 1 - 1e-6 if source.error_sketch is None else ESTIMATE_MARGIN
        target = margin * rel_error - (2e-7 if source.dtype.itemsize == 4 else 0)
        if error <= rel_error or fit.remedy is not None:
            form = trimmed(fit.form, functools.partial(error_of, source, fit), target, error)
            fit, error = fit._replace(form=form, is_projection=False), error_of(source, fit, form)
        if error <= rel_error:
            return fit._replace(history=history, converged=True), None
        ranks = tree.attainable([2 * rank for rank in job.ranks], source.extents)
        sizes = (
            number_count(tree, ranks, source.extents),
            working_bytes(tree, ranks, source.extents),
        )
        if reason := obstacle(source, ranks != job.ranks, *sizes, error, fit.remedy):
            return fit._replace(history=history, converged=False), reason
        job = dataclasses.replace(job, ranks=ranks, init=None, random=job.random.named("wider"))
