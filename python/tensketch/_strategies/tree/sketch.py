"""Algorithms 1 and 3 of Mahankali, Woodruff and Zhang. See `methods.Sketch`."""

import functools
import math

from ..._base.types import Array, Shape
from ..._models.tree.algebra import truncated
from ..._problem.call import Fit
from ..._problem.tree import Job, TreeFit, require_room
from ..._sketching.accumulators.tree_maps import (
    Design,
    checked_widths,
    from_stored,
    planned_maps,
    require_room_for,
)
from ..._sketching.accumulators.tree_sketches import ChainSketch, NodeSketch, stored_sketches
from ..._sketching.tuning import TreeSizes
from ...methods import Sketch


def sketch(job: Job, options: Sketch) -> TreeFit:
    widths = checked_widths(options.width, job.ranks, job.tree)
    design = Design(job.ranks, widths, options.size, options.outer_size, bool(options.paired))
    if options.bicriteria or job.rel_error is not None:
        return sketched_fit(job, design)
    if widths is None and (crowded := _crowded(job)):
        usual, wider = TreeSizes.width_per_rank, TreeSizes.crowded_width_per_rank
        wanted = tuple((wider if u in crowded else usual) * r for u, r in enumerate(job.ranks))
        design = design._replace(widths=wanted)
    fit = sketched_fit(job, design, job.ranks)
    return fit._replace(model=truncated(fit.model, job.ranks)[0])


def _crowded(job: Job) -> list[int]:
    """The nodes whose columns a non-zero multiplies in pairs, unless the sketch is stored."""
    nodes = job.tree.nodes if job.source.can_reread else ()
    return [u for mode, below in nodes if len(below) + (mode is not None) > 2 for u in below]


def sketched_fit(job: Job, design: Design, ranks: Shape | None = None) -> TreeFit:
    """The model of the full width, or a narrower one if that is large and will be cut to `ranks`.

    Sketches are stored only if they are small beside the data, or that can be read only once.
    """
    source, nodes, estimate = job.source, range(len(job.tree.nodes)), None
    maps = planned_maps(
        job.tree, source.shape, design, not source.can_reread, job.random, source.extents
    )
    kept = maps.kept_ranks(ranks, source.extents, _crowded(job))
    require_room(job.tree, kept, source.extents)
    slices = [source.slices(m) for m in range(len(source.shape))]
    numbers = maps.numbers(source.extents)
    if not source.can_reread or numbers <= min(
        source.cost.numbers // 8, TreeSizes.stored_bytes // 8
    ):
        require_room_for(maps, source.extents, "lower rank, or width or size of methods.Sketch")
        extra = [] if source.can_reread else [ChainSketch(maps.error_chain)]
        sketches = source.answer([*stored_sketches(maps), *extra])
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
    return Fit(maps.recover(slices, solved, kept), [], True, False, remedy, estimate=estimate)
