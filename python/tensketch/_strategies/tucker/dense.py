"""The default's starts for a dense array: an HOSVD if it is small, and else a wider ST-HOSVD."""

import dataclasses
import math

import numpy as np

from ..._base.ranks import core_shape
from ..._base.types import Array, Ranks
from ..._models.tucker.algebra import TuckerFactors, has_empty_slice, rotated, truncated
from ..._numerics.linalg import cast, cross, energy, falling_eigh, fibres, multi_product
from ..._problem.tucker import Job
from ..._runtime.steps import count_work
from ..._solvers.convergence import FLOAT32_EPS, Convergence, Score
from ..._solvers.tucker_squares import in_float64, power_step, projected, swept
from ..._sources.memory.dense import DenseSource
from ..._sources.protocol import SupportsSketchedGram
from ..tuning import FAINT, FLAT, SMALL, SWEEPS
from .hosvd import cheapest_first, hosvd, quick_sthosvd
from .start import Start, wide_ranks


def is_small(job: Job) -> bool:
    """Whether the array fits in the cache, so that Python would take most of the time."""
    if not isinstance(job.source, DenseSource) or job.init is not None or job.rel_error is not None:
        return False
    shape, rank_of = job.source.shape, job.rank_of
    work = math.prod(shape) * max(8, *rank_of.values())
    return work <= SMALL.most_work and max(shape[mode] for mode in rank_of) <= SMALL.longest_mode


def small_start(job: Job) -> tuple[Array, list[Array]] | None:
    """The cells in float64 and their HOSVD's factors. None if they are nearly of this rank, or if
    the modes may have chosen unrelated parts of the data, which power steps would never leave."""
    assert isinstance(job.source, DenseSource)
    cells = np.multiply(job.source.array, job.source.scale, dtype=np.float64)
    factors, lost, least = [], 0.0, SMALL.least_residual * job.source.energy
    for mode, rank in job.rank_of.items():
        unfolding = cells.swapaxes(0, mode).reshape(cells.shape[mode], -1)
        energies, vectors = np.linalg.eigh(unfolding @ unfolding.T)
        factors.append(vectors[:, : -rank - 1 : -1])
        lost = max(lost, energies[:-rank].sum())
        if rank < len(energies) and energies[-rank] - energies[-rank - 1] < least < energies[-rank]:
            return None
    count_work(passes=len(factors) + 1)
    turned = {mode: factor.T for mode, factor in zip(job.rank_of, factors, strict=True)}
    core = multi_product(cells, list(map(turned.get, range(cells.ndim))))
    is_sound = lost > least and not has_empty_slice(core, turned, job.source.energy)
    return (cells, factors) if is_sound else None


def has_grams(job: Job) -> bool:
    return isinstance(job.source, SupportsSketchedGram) and job.init is None


def hosvd_start(job: Job) -> Start:
    assert isinstance(job.source, SupportsSketchedGram)
    widths = wide_ranks(job)
    wide = quick_sthosvd(job, job.source, widths)
    shrinks = FAINT.least_shrinking * math.prod(core_shape(job.ranks, job.source.extents))
    is_faint = energy(wide.core) < FAINT.most_explained * job.source.energy
    if is_faint and shrinks < math.prod(job.source.extents):
        return _exact_start(job, widths, is_faint)
    return _cut_if_flat(job, wide) or _cut_and_probed(job, wide, widths)


def _exact_start(job: Job, widths: Ranks, is_faint: bool = False) -> Start:
    wide = dataclasses.replace(job.as_start(), ranks=widths)
    factors = cast(hosvd(wide, None).model.factors, np.float32)
    found = swept(wide, projected(job.source, factors), FAINT.wide_sweeps).model.parts
    core, factors = truncated(found, job.ranks)
    return Start(
        TuckerFactors(core.astype(np.float32), factors), FAINT.sweeps, needs_probe=is_faint
    )


def _cut_and_probed(job: Job, wide: TuckerFactors, widths: Ranks) -> Start:
    """The mode that was compressed first has the most to gain. The float64 pass that the core needs
    anyway also updates that mode, and so shows what a whole sweep would bring."""
    source, tol, rough = job.source, SWEEPS.asked(job).tol, wide
    if wide.ranks != job.ranks:
        negligible = tol / 20 * Score.of_energy(energy(wide.core), source.energy).scale
        rough = truncated(wide, job.ranks, negligible)
    before = Convergence(Score.of_energy(energy(rough.core), source.energy), tol)
    job.monitor.sweep_done("start", before.score.error, 0)
    first = cheapest_first(widths, source.extents)[0]
    factors = power_step(
        source, TuckerFactors(rough.core, in_float64(rough.factors)), first
    ).factors
    exact = projected(source, factors)
    if not before.resolves(FLOAT32_EPS):
        return Start(exact)
    gain = energy(exact.core) - before.score.value
    if gain > FAINT.unsettled_gain * before.score.value and widths != job.ranks:
        return _exact_start(job, widths)
    if gain * len(job.modes) <= 2 * before.threshold:
        return Start(exact, is_settled=True)
    return Start(TuckerFactors(exact.core, cast(factors, np.float32)))


def _cut_if_flat(job: Job, wide: TuckerFactors) -> Start | None:
    """If the ranks cut through a flat spectrum, as in a neural network's weights.

    Each sweep then gains little, but the gains go on for long and cross plateaus. So the sweeps
    get longer steps and a finer `tol`.
    """
    total = job.source.energy
    residual, is_flat = total - energy(wide.core), False
    axes: list[Array | None] = [None] * len(job.ranks)
    for mode, rank in job.rank_of.items():
        columns = fibres(wide.core, mode)
        energies, vectors = falling_eigh(cross(columns, columns))
        axes[mode], left_out = vectors[:, :rank], job.source.extents[mode] - rank
        if rank > 2 and left_out > 0:
            lost = residual + energies[rank:].sum()
            least = max(FLAT.of_middle * energies[rank // 2], FLAT.of_residual * lost / rank)
            is_flat |= least < energies[rank - 1] < FLAT.of_dropped * lost / left_out
    if not is_flat or residual < FLAT.least_residual * total:
        return None
    core, factors = rotated(wide, axes)
    start = TuckerFactors(core.astype(np.float32), factors)
    score = Score.of_energy(energy(start.core), total)
    fraction = float(np.interp(max(job.rank_of.values()), FLAT.ranks, FLAT.tols))
    tol = min(fraction * (total - score.value) / score.scale, SWEEPS.tol)
    return Start(start, FLAT.sweeps.but(tol=tol))
