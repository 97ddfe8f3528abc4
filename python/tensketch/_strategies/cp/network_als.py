"""ALS under tensor-network embeddings. See `methods.NetworkALS`."""

import functools

import numpy as np

from ..._base.memory import require_memory
from ..._base.types import Array, Shape
from ..._numerics.linalg import matmul
from ..._problem.cp import CpFit, Job
from ..._problem.terms import CpState
from ..._sketching.embedding.executor import Gaussians, Labelled, Partials, evaluate
from ..._sketching.embedding.layout import Layout
from ..._sketching.embedding.network import Network, Tree, index_name
from ..._sketching.embedding.plain import embed_dense, embed_entries
from ..._sketching.embedding.planners import PLANNERS, Problem
from ..._sources.linear_sketches import Term
from ..._sources.protocol import Piece
from ...methods import NetworkALS
from .sketched import sketch_size, sketched_sweeps
from .sweeps import starting_terms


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
