"""CP on samples, under tensor-network embeddings or on a Tucker core. See `methods`."""

import functools
import math

import numpy as np

from ..._base.memory import require_memory
from ..._base.types import Array, Shape
from ..._models.cp.algebra import Kruskal
from ..._numerics.linalg import cross, matmul, times
from ..._numerics.row_kronecker import random_rows
from ..._problem.call import Fit
from ..._problem.cp import CpFit, Job
from ..._problem.terms import CpState, SketchedProblem, SketchedSquares
from ..._sketching.accumulators.tucker_maps import checked_sizes
from ..._sketching.embedding.executor import Gaussians, Labelled, Partials, evaluate
from ..._sketching.embedding.layout import Layout
from ..._sketching.embedding.network import Network, Tree, index_name
from ..._sketching.embedding.plain import embed_dense, embed_entries
from ..._sketching.embedding.planners import PLANNERS, Problem
from ..._solvers.als import Als
from ..._solvers.convergence import Steady
from ..._solvers.loop import Schedule, run_sweeps
from ..._sources.linear_sketches import Term
from ..._sources.protocol import Piece
from ...methods import LeverageALS, NetworkALS, OnePass, ViaTucker
from ...methods._shared import Sketched
from ..tucker.auto import TUCKER
from .sweeps import RELAXED, of_core, refine, starting_terms

# Ma and Solomonik's experiments make 30 sweeps.
_SWEEPS = Schedule(30, 1e-6, Steady())


def sketch_size(job: Job, oversampling: float, rows_per_unit: int) -> int:
    size = math.ceil(oversampling * rows_per_unit)
    if size < job.rank:
        raise ValueError(
            f"oversampling={oversampling:g} gives a sketch of {size} rows, too few for this rank; "
            f"the smallest size that works is {job.rank}, "
            f"at oversampling={job.rank / rows_per_unit:.3g}"
        )
    return size


def sketched_sweeps(job: Job, start: Kruskal, problem: SketchedProblem, options: Sketched) -> CpFit:
    term = SketchedSquares(job.source, job.outside, problem)
    swept = run_sweeps(Als(term, job.regularizers), term.start(start, np.float64), _SWEEPS, job)
    remedy = f"raise oversampling (now {options.oversampling:g})"
    return _finished(job, swept.fit(swept.model.model), options.exact_sweeps, remedy)


def _finished(job: Job, fit: CpFit, exact_sweeps: int, remedy: str | None) -> CpFit:
    if exact_sweeps == 0:
        return fit._replace(remedy=remedy and f"{remedy}, or set exact_sweeps")
    exact = refine(job.with_sweeps(exact_sweeps), fit.model, RELAXED.but(tol=0.0))
    return Fit(exact.model, fit.history + exact.history, fit.converged or exact.converged)


def _basis(factor: Array) -> Array:
    """An orthonormal basis of the columns, which may be dependent."""
    values, vectors = np.linalg.eigh(cross(factor, factor))
    kept = values > 1e-12 * values[-1]
    return times(factor, vectors[:, kept] / np.sqrt(values[kept]))


def leverage_als(job: Job, options: LeverageALS) -> CpFit:
    size = sketch_size(job, options.oversampling, job.rank**2)
    require_memory(
        8 * size * job.rank * (len(job.source.shape) + 1), "the sample", "lower oversampling"
    )
    bases: dict[int, Array] = {}

    def problem(number: int, mode: int, model: CpState) -> tuple[Array, Array]:
        bases.pop(mode, None)  # it is about to change
        others = {other: factor for other, factor in enumerate(model.factors) if other != mode}
        bases.update({other: _basis(others[other]) for other in others.keys() - bases})
        random = job.random.named("rows").child(number, mode)
        sample = random_rows([bases[other] for other in others], size, random)
        design = math.prod(sample.design(list(others.values())), start=np.ones(1))
        return design, job.source.sample_fibres(mode, sample).times(design)

    start = starting_terms(job, options.start, options.oversampling)[0]
    return sketched_sweeps(job, start, problem, options)


_CORE_SWEEPS = RELAXED.but(tol=1e-4)
_SMALL_SKETCH = 1 << 22


def via_tucker(job: Job, options: ViaTucker) -> CpFit:
    job.refuse_regularizers("via-tucker", "it fits a Tucker core and not the data")
    method = TUCKER.suited(
        TUCKER.resolve(options.tucker), job.source, False, job.processes.is_mpi, {}
    )
    if options.tucker == "auto" and not job.source.can_reread:
        method = TUCKER.resolve(_generous_one_pass(job.source.shape, options.rank or job.rank))
    tucker = method.solve(job.as_tucker(options.rank or job.rank).as_start())
    fit = of_core(job, tucker.model, _CORE_SWEEPS)
    return _finished(job, fit, options.exact_sweeps, tucker.remedy)


def _generous_one_pass(shape: Shape, rank: int) -> OnePass:
    """Twice the usual k, if that is still a small sketch: the core's noise goes into every term."""
    k = 4 * rank + 1
    return OnePass(k=k) if checked_sizes(shape, k).numbers(shape) <= _SMALL_SKETCH else OnePass()


def _layout(shape: Shape, rank: int, mode: int, size: int) -> Layout:
    """The embedding for one mode's solve, on the tree of Appendix F.2.

    The modes before it are merged from the left, and those after it from the right. So the modes'
    embeddings share their Gaussian tensors, and their partial sketches.
    """
    *letters, column = map(index_name, range(len(shape) + 1))
    sketched = "".join(letters[:mode] + letters[mode + 1 :])
    # The mode's own factor is in no contraction, but keeps its place so that numbers agree.
    inputs = tuple("" if other == mode else letter + column for other, letter in enumerate(letters))
    sizes = dict(zip(letters, shape, strict=True)) | {column: rank}
    leaves = [Tree(frozenset([other])) for other in range(len(shape))]
    tree = _chain([_chain(run) for run in (leaves[:mode], leaves[:mode:-1]) if run])
    problem = Problem(Network(inputs, sketched + column, sizes), sketched, tree)
    return Layout.of(problem, PLANNERS["network"](problem, size))


def _chain(trees: list[Tree]) -> Tree:
    return functools.reduce(lambda a, b: Tree(a.tensors | b.tensors, (a, b)), trees)


def _right_hand_side(layout: Layout, gaussians: Gaussians, mode: int, slices: list[Array]) -> Term:
    """The unfolding along `mode` times the transposed embedding, which acts on slice numbers."""
    labels = [*layout.raw]
    labels.insert(mode, layout.kept[0])
    known = [(m, label, slices[m]) for m, label in enumerate(labels) if m != mode]

    def apply(piece: Piece) -> Array:
        if piece.array is not None:
            ids = {label: np.searchsorted(whole, piece.slices(m)) for m, label, whole in known}
            block = Labelled(piece.array, tuple(labels))
            return embed_dense(layout, gaussians, block, ids, np.dtype(float), piece.scale).T
        coords, values = piece.entries()
        ids = {label: np.searchsorted(whole, coords[m]) for m, label, whole in known}
        places = np.searchsorted(piece.slices(mode), coords[mode])
        scaled = np.multiply(values, piece.scale, dtype=np.float64)
        return embed_entries(layout, gaussians, ids, places, scaled, piece.extents[mode])

    return Term({0: mode}, apply)


def network_als(job: Job, options: NetworkALS) -> CpFit:
    source, modes = job.source, range(len(job.source.shape))
    size = sketch_size(job, options.oversampling, len(modes) * job.rank)
    layouts = [_layout(source.extents, job.rank, mode, size) for mode in modes]
    needed = 16 * size * sum(source.extents) + sum(layout.peak_memory for layout in layouts) // 2
    require_memory(needed, "the sketches", "lower rank or oversampling")
    gaussians = Gaussians(job.random.named("network").stream)
    slices = [source.slices(m) for m in modes]
    asked = [_right_hand_side(layouts[mode], gaussians, mode, slices) for mode in modes]
    start, sketches = starting_terms(job, options.start, options.oversampling, asked)
    partials: Partials = {}

    def problem(_: int, mode: int, model: CpState) -> tuple[Array, Array]:
        design = evaluate(layouts[mode], dict(enumerate(model.factors)), gaussians, partials)
        for parts in [parts for parts in partials if mode in parts]:
            del partials[parts]  # this factor is about to change
        return design, matmul(sketches[mode], design)

    return sketched_sweeps(job, start, problem, options)
