"""Algorithms 1 and 3 of Mahankali, Woodruff and Zhang. See `methods.Sketch`."""

import functools
import math

from ..._base.memory import require_memory
from ..._base.types import Array
from ..._models.tree.truncation import truncated
from ..._problem.call import Fit
from ..._problem.tree import Job, TreeFit, require_room
from ..._sketching.accumulators.tree_maps import (
    STORED_BYTES,
    Design,
    TreeMaps,
    from_stored,
    planned_maps,
)
from ..._sketching.accumulators.tree_questions import ChainSketch, NodeSketch
from ..._sketching.accumulators.tt_sketch import checked_widths
from ...methods import Sketch


def sketch(job: Job, options: Sketch) -> TreeFit:
    widths = checked_widths(options.width, job.ranks, job.tree)
    design = Design(job.ranks, widths, options.size, options.outer_size, bool(options.paired))
    fit = sketched_fit(job, design)
    if options.bicriteria or job.rel_error is not None:
        return fit
    return fit._replace(model=truncated(fit.model, job.ranks)[0])


def maps_for(job: Job, design: Design, is_stored: bool) -> TreeMaps:
    widths = job.tree.attainable(design.widths, job.source.extents)
    require_room(job.tree, widths, job.source.extents)
    return planned_maps(
        job.tree, job.source.shape, design._replace(widths=widths), is_stored, job.random
    )


def sketched_fit(job: Job, design: Design) -> TreeFit:
    """The model of the full width. Sketches are stored only if they are small beside the data."""
    source, nodes = job.source, range(len(job.tree.nodes))
    maps, estimate = maps_for(job, design, not source.can_reread), None
    slices = [source.slices(m) for m in range(len(source.shape))]
    numbers = maps.numbers(source.extents)
    if not source.can_reread or numbers <= min(source.cost.numbers // 8, STORED_BYTES // 8):
        require_memory(24 * numbers, "the sketch", "lower rank, or width or size of methods.Sketch")
        extra = [] if source.can_reread else [ChainSketch(maps.error_chain)]
        sketches = source.answer([*(NodeSketch(maps, v) for v in nodes), *extra])
        solved = from_stored(sketches)
        if extra:
            estimate = functools.partial(
                maps.estimated_error, slices=slices, error_sketch=sketches[-1]
            )
    else:

        def solved(v: int, duals: list[Array], /) -> Array:
            (core,) = source.answer([NodeSketch(maps, v, duals)])
            job.monitor.sweep_done("mode", math.nan, len(nodes) - v - 1)
            return core

    remedy = f"raise width (now {max(maps.widths)}) and size (now {maps.size}) of methods.Sketch"
    remedy += ", or use method='auto'" * source.can_reread
    return Fit(maps.recover(slices, solved), [], True, False, remedy, estimate=estimate)
