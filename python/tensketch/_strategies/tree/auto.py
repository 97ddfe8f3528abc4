"""The default method, as a table of routes. Most are exact sweeps from a wider start."""

import functools

import numpy as np

from ..._base.memory import release_freed_memory
from ..._base.types import Array, Shape
from ..._models.cp.algebra import Kruskal
from ..._models.error import DIRECT_BELOW
from ..._models.tree.algebra import (
    Cores,
    centres,
    orthogonalized,
    placed_sum,
    truncated,
)
from ..._numerics.linalg import energy, fibres, khatri_rao, principal_axes
from ..._problem.call import Fit
from ..._problem.tree import Job, TreeFit
from ..._sketching.accumulators.tree_maps import Design
from ..._solvers.loop import Schedule, run_sweeps
from ..._solvers.sthosvd import estimated_tails
from ..._solvers.tree_squares import (
    TreeSquares,
    in_starting_precision,
    projected,
    refine,
    with_best_root,
)
from ..._sources.protocol import SupportsGram, SupportsHeavyPart
from ..initializers import as_found, heavy_start, if_asked
from ..probe import Multilinear, Probing, without_spikes
from ..registry import Route, always, follow
from ..tuning import FAINT, HEAVY, PROBE, TREE, TREE_SWEEPS
from .sketch import sketched_fit
from .svd import edge_bonds, is_small, suits_svd, svd

# A spectrum is steep if the wider rank leaves at most this fraction of what the given one does.
_STEEP = 0.01
# A longer mode's spectrum takes too long to estimate just to choose a route.
_LONGEST_PROBED = 512


def auto(job: Job, options: None = None) -> TreeFit:
    return follow(ROUTES, job)


def _wide(job: Job) -> Job:
    ranks = [rank + max(6, rank // 3) for rank in job.ranks]
    return job.but(ranks=job.tree.attainable(ranks, job.source.extents))


def swept(job: Job, start: Cores, schedule: Schedule) -> Cores:
    """The model may still be in float32."""
    return run_sweeps(TreeSquares(job), start, schedule, job).model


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


def _is_faint(job: Job, form: Cores) -> bool:
    return energy(form.arrays[-1]) < FAINT.most_explained * job.source.energy


def _svd_start(job: Job) -> Cores:
    start = svd(_wide(job), is_quick=True).model
    if _is_faint(job, start):
        wide = _wide(job).as_start()
        start = orthogonalized(
            swept(wide, with_best_root(wide, svd(wide).model), FAINT.wide_sweeps)
        )
    elif energy(start.arrays[-1]) > (1 - 100 * DIRECT_BELOW**2) * job.source.energy:
        start = svd(_wide(job)).model  # float32 steps would limit the error
    return truncated(start, job.ranks)[0]


def _small_start(job: Job) -> TreeFit | None:
    found = svd(job)
    return None if _is_faint(job, found.model) else found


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


def _sweeps_if_asked(job: Job, start: Cores, schedule: Schedule) -> TreeFit:
    """The cut of a wider TT-SVD has little to gain, unless the signal is faint."""
    if _is_faint(job, start):
        return _probing(job, with_best_root(job, start), FAINT.sweeps)
    if not job.has_limits:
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
        exact = orthogonalized(swept(wide, start, TREE.wide_sweeps))
    # A cut of the data's projection is nearly a projection itself, so it needs no pass of its own.
    return in_starting_precision(truncated(exact, job.ranks)[0])


def _heavy_start(job: Job) -> Cores | None:
    """None unless the data is sparse and skewed."""
    ranks = [
        max(wide - HEAVY.narrower, rank)
        for wide, rank in zip(_wide(job).ranks, job.ranks, strict=True)
    ]
    wide = job.but(ranks=job.tree.attainable(ranks, job.source.extents))
    if (part := heavy_start(wide, _heavy_fit)) is None:
        return None
    # Each form of a wide model may be as large as the data, so each step replaces the one before.
    form = in_starting_precision(placed_sum([part], job.source.extents))
    del part
    release_freed_memory(always=True)
    form = orthogonalized(with_best_root(wide, form))
    form = in_starting_precision(truncated(form, job.ranks)[0])
    release_freed_memory(always=True)
    return form


def _heavy_fit(job: Job) -> Cores | None:
    if job.tree.attainable(job.ranks, job.source.extents) != job.ranks:
        return None
    job = job.but(random=job.random.named("part"))
    return swept(job, _rough(job, job.ranks), TREE.heavy_sweeps)


class _ProbingSweeps(Probing[Cores], TreeSquares):
    def multilinear(self, model: Cores) -> Multilinear:
        tree, cores = model

        def mixing(overlaps: list[Array], mode: int) -> Array:
            sent, end = dict[int, Array](), tree.holders[mode]
            for u, v in tree.towards(end):
                own = tree.nodes[u].mode
                part = cores[u].reshape(-1, 1) if own is None else overlaps[own]
                sides = [cores[u].shape[tree.axis(u, w)] for w in tree.neighbours(u)]
                part = np.moveaxis(part.reshape(*sides, -1), tree.axis(u, v) - 1, 0)
                others = khatri_rao([ones, *(sent[w] for w in tree.neighbours(u) if w != v)])
                sent[u] = (part.reshape(len(part), len(others), -1) * others).sum(axis=1)
            return khatri_rao([sent[w] for w in tree.neighbours(end)])

        ones = np.ones((1, PROBE.terms))
        factors = [cores[v].reshape(len(cores[v]), -1) for _, v in sorted(tree.holders.items())]
        return Multilinear(factors, mixing)

    def weakest(self, model: Cores) -> float:
        return float(principal_axes(fibres(model.arrays[-1], 1))[1][-1])

    def joined(self, model: Cores, terms: Kruskal) -> Cores:
        tree, shape, rows = model.tree, model.shape, [slice(None)] * len(model.shape)
        parts = [(model, rows)]
        for term, weight in enumerate(terms.weights):
            columns = [
                np.ones(1) if mode is None else terms.factors[mode][:, term]
                for mode, _ in tree.nodes
            ]
            arrays = list(map(np.reshape, columns, tree.core_shapes((1,) * tree.root, shape)))
            parts.append((Cores(tree, arrays).scaled(weight), rows))
        dtype = model.arrays[0].dtype
        form = projected(self.job.source, orthogonalized(placed_sum(parts, shape)).cast(dtype))
        return truncated(orthogonalized(form), model.ranks)[0].cast(dtype)


_probing = functools.partial(refine, kind=_ProbingSweeps)


def _after_sketch(job: Job, start: Cores, schedule: Schedule) -> TreeFit:
    """A sketch of very many large entries may show nothing else, so such a start is probed."""
    solver = _ProbingSweeps(job)
    is_spiky = isinstance(job.source, SupportsHeavyPart) and without_spikes(
        job.source, solver.multilinear(start), solver.weakest(start)
    )
    return (_probing if is_spiky else refine)(job, start, schedule)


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
    Route("small array", is_small, _small_start, if_asked(refine), TREE_SWEEPS),
    Route("tt-svd of smooth data", _may_be_smooth, _smooth_start, if_asked(refine), TREE_SWEEPS),
    Route("tt-svd", _is_dense, _svd_start, _sweeps_if_asked, TREE_SWEEPS),
    Route("heavy part", always, _heavy_start, _probing, _AFTER_HEAVY),
    Route("sketch", always, _sketched_start, _after_sketch, TREE_SWEEPS),
)
