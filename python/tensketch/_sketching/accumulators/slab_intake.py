"""Taking slabs into a summary: how many at a time, and how wide the summary must be."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._base.memory import require_memory
from ..._base.ranks import core_shape, given_ranks, with_ranks
from ..._base.types import Array, Ranks, Shape
from ..._models.tucker.algebra import number_count, ordered_ranks_within
from ..._sources.memory.partials import Magnitude
from ..tuning import Slabs
from .slab_update import GrowingRows, Slab, Summary, absorbed


class Goal(NamedTuple):
    mode: int  # the one that grows
    ranks: Ranks  # with `rel_error`, those to try first
    rel_error: float | None


class Intake(NamedTuple):
    """Thin slabs wait in a buffer as large as the summary, since each step rewrites all of that."""

    summary: Summary
    ranks: Ranks  # the goal's, or those that met `rel_error` last
    buffer: Array  # the growing mode comes first
    waiting: int = 0  # slices
    is_float32: bool = True  # whether every slab was float32

    @property
    def length(self) -> int:
        return self.summary.length + self.waiting


def empty_intake(goal: Goal, shape: Shape) -> Intake:
    """`shape` is that of any slab."""
    mode, given = goal.mode, given_ranks(goal.ranks)
    core = np.zeros([0 if m == mode or m in given else side for m, side in enumerate(shape)])
    bases = {m: np.zeros((shape[m], 0)) for m in given if m != mode}
    buffer = np.zeros((0, *shape[:mode], *shape[mode + 1 :]))
    return Intake(Summary(core, bases, GrowingRows()), goal.ranks, buffer)


def appended(intake: Intake, goal: Goal, array: Array) -> Intake:
    """The given intake stays as it was."""
    slices = np.moveaxis(array, goal.mode, 0)
    intake = intake._replace(is_float32=intake.is_float32 and array.dtype == np.float32)
    step = min(
        max(Slabs.most_cells // math.prod(slices.shape[1:]), len(intake.buffer), 1),
        Slabs.most_slices,
    )
    while len(slices):
        if intake.waiting == 0 and len(slices) >= len(intake.buffer):
            count = min(step, len(slices))
            intake = _stepped(intake, goal, slices[:count])
        else:
            count = min(len(intake.buffer) - intake.waiting, len(slices))
            _measured(np.moveaxis(slices[:count], 0, goal.mode), goal.mode, intake.length)
            intake.buffer[intake.waiting : intake.waiting + count] = slices[:count]
            intake = intake._replace(waiting=intake.waiting + count)
            if intake.waiting == len(intake.buffer):
                intake = flushed(intake, goal)
        slices = slices[count:]
    return intake


def flushed(intake: Intake, goal: Goal) -> Intake:
    return _stepped(intake, goal, intake.buffer[: intake.waiting]) if intake.waiting else intake


def model_dtype(intake: Intake) -> np.dtype[Any]:
    return np.dtype(np.float32 if intake.is_float32 else np.float64)


def spare_energy(summary: Summary, rel_error: float, dtype: np.dtype[Any]) -> float:
    """What truncation may still drop. Below zero, `rel_error` is missed already."""
    target = max(rel_error * (1 - Slabs.margin) - 2 * float(np.finfo(dtype).eps), rel_error / 2)
    return target**2 * summary.energy - summary.lost


def _measured(array: Array, mode: int, start: int) -> Magnitude:
    """Refuses NaN and infinity, by their place in the whole tensor."""
    return Magnitude(array, tuple(start * (axis == mode) for axis in range(array.ndim)))


def _stepped(intake: Intake, goal: Goal, slices: Array) -> Intake:
    array, old, ranks = np.moveaxis(slices, 0, goal.mode), intake.summary, intake.ranks
    size = _measured(array, goal.mode, old.length)
    if size.energy > 0 and (size.scale < old.scale or old.energy == 0):
        old = old.at_scale(size.scale)
    ratio = old.scale / size.scale if size.energy else 0.0
    slab = Slab(array, old.scale, size.energy * ratio**2)
    if goal.rel_error is None:
        summary = absorbed(old, slab, goal.mode, _widths(ranks, old, array, goal.mode))
    else:
        summary, ranks = _within_error(intake, old, slab, goal.mode, goal.rel_error)
    numbers = summary.core.size + sum(basis.size for basis in summary.bases.values())
    buffer = np.zeros((min(numbers // slices[0].size, Slabs.most_slices), *slices.shape[1:]))
    return Intake(summary, ranks, buffer, 0, intake.is_float32)


def _widths(ranks: Ranks, old: Summary, array: Array, mode: int) -> dict[int, int]:
    """Twice the ranks and a few more columns, or less where the order would blow up the core."""
    given, sides = given_ranks(ranks), list(array.shape)
    sides[mode] += old.core.shape[mode]
    growth, extra = (2, 6) if len(given) <= 4 else (1.5, 2) if len(given) <= 8 else (1.25, 0)
    widths = {m: min(math.ceil(growth * rank) + extra, sides[m]) for m, rank in given.items()}
    wide = tuple(widths.get(axis) for axis in range(array.ndim))
    needed = 5 * number_count(wide, tuple(sides))
    require_memory(8 * needed, "the model of the slabs", "lower rank, or raise rel_error")
    return widths


def _within_error(
    intake: Intake, old: Summary, slab: Slab, mode: int, rel_error: float
) -> tuple[Summary, Ranks]:
    """A step that is wide enough for the ranks that meet `rel_error`, and those ranks."""
    ranks, shape = intake.ranks, list(slab.array.shape)
    shape[mode] += old.length
    widths = _widths(ranks, old, slab.array, mode)
    while True:
        summary = absorbed(old, slab, mode, widths)
        spare = spare_energy(summary, rel_error, model_dtype(intake))
        if spare >= 0 or summary.lost <= Slabs.roundoff * summary.energy:
            ranks = ordered_ranks_within(summary.core, {m: shape[m] for m in widths}, spare)
        else:
            ranks = with_ranks(ranks, {m: width + 1 for m, width in widths.items()})
        wider = _widths(ranks, old, slab.array, mode)
        needed = core_shape(ranks, tuple(shape))
        if not any(needed[m] > Slabs.fullest * widths[m] and wider[m] > widths[m] for m in widths):
            return summary, ranks
        widths = {m: max(width, wider[m]) for m, width in widths.items()}
