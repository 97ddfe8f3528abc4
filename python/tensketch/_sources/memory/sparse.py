"""The source for a sparse tensor in memory."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ... import _core
from ..._base.checks import MAX_AXES
from ..._base.memory import require_memory
from ..._base.ranks import core_shape
from ..._base.types import Array, Factors, Ranks, Shape
from ..._data.labels.labelling import labelling_in
from ..._data.sparse_tensor import SparseTensor, coo_of, tensor_of
from ..._numerics.blocks import Cells, corner, largest_of, largest_places, row_major_boxes
from ..._numerics.entries import Entries
from ..._numerics.hashing import Hash, TensorHash, sketch_sparse
from ..._numerics.linalg import compressed, energy, precision_of, ranks_of, unit_scale
from ..._numerics.row_kronecker import Sample
from ..._numerics.tree import Tree
from ..._runtime.checkpoint import entries_fingerprint
from ..._runtime.processes import ALONE, Processes
from ..._runtime.steps import count_work, one_pass
from ..._runtime.threads import thread_count
from ..distributed.division import Halo
from ..linear_sketches import HashedUnfolding, StoredUnfolding, Unfolding
from ..protocol import (
    BLOCK_CELLS,
    FibreRows,
    Input,
    ModelBlocks,
    PassCost,
    Piece,
    Source,
    SupportsHeavyPart,
    SupportsLargest,
    entry_count,
    other_factors,
)
from .csf_order import plan_levels, plan_paths, tree_cost
from .tuning import Heavy, Sparse


def sparse_cost(nnz: int, extents: Shape, sends_answers: bool = False) -> PassCost:
    """An entry takes its indices and a value. With so many numbers, it may as well be dense."""
    numbers = nnz * (len(extents) + 1)
    return PassCost(numbers, numbers >= math.prod(extents), sends_answers)


def has_few_cells(source: Input) -> bool:
    """Whether a sparse source's residual can be taken cell by cell."""
    most = Sparse.residual_cells_per_entry * entry_count(source) + Sparse.residual_spare_cells
    return len(source.shape) <= MAX_AXES and math.prod(source.extents) <= most


class SparseSource(Piece, SupportsLargest, SupportsHeavyPart):
    def __init__(
        self,
        tensor: SparseTensor,
        scale: float | None = None,
        offset: Shape | None = None,
    ) -> None:
        """`offset` moves the indices that key the random maps."""
        self._coo = coo_of(tensor)
        self._slices = list(self._coo.slices)
        self._is_block = offset is not None
        if offset is not None:
            self._slices = list(map(np.add, self._slices, offset))
        self._trees: dict[tuple[int, ...], tuple[list[int], _core.Csf]] = {}
        self._indexes: dict[int, _core.Csf] = {}
        self._paths: tuple[list[int], _core.CsfPaths] | None = None
        self.shape = tensor.shape
        self.labelling = labelling_in(tensor)
        self.dtype = tensor.dtype
        self.extents = tuple(map(len, self._slices))
        self._entries = Entries(self._coo.ids, self.extents, self._coo.values)
        self.notes = self._entries.notes
        if scale is None:
            scale = unit_scale(_core.largest_magnitude(self._coo, thread_count()))
        self.scale = scale
        self.energy = _core.sum_of_squares(self._coo, self.scale, thread_count())
        self.is_known_zero = tensor.nnz == 0
        self.cost = sparse_cost(tensor.nnz, self.extents)

    def slices(self, mode: int) -> Array:
        return self._slices[mode]

    @one_pass
    def project(self, factors: Factors) -> Array:
        ranks = ranks_of(factors)
        levels, tree = self._tree(ranks)
        sides = [core_shape(ranks, self.extents)[mode] for mode in levels]
        ordered = [factors[mode] for mode in levels]
        flat = _core.project(
            tree, ordered, ranks.count(None), self.scale, math.prod(sides), thread_count()
        )
        return flat.reshape(sides).transpose(np.argsort(levels))

    @one_pass
    def contract(self, factors: Factors, core: Array, mode: int) -> Array:
        ranks = ranks_of(factors)
        levels, tree = self._tree(ranks)
        axes = [other for other in levels if other != mode] + [mode]
        return _core.contract(
            tree,
            [factors[other] for other in levels],
            ranks.count(None),
            self.scale,
            levels.index(mode),
            np.ascontiguousarray(core.transpose(axes), precision_of(factors)),
            thread_count(),
        )

    def gram_times(self, factors: Factors, mode: int) -> Array:
        if other_factors(factors, mode):
            return super().gram_times(factors, mode)
        matrix = dict(compressed(factors))[mode]
        count_work(passes=1)
        return _core.leaf_gram_times(self._index(mode), self.scale, matrix, thread_count())

    @one_pass
    def mttkrp(self, factors: Sequence[Array], mode: int) -> Array:
        if self._paths is None:
            # The few passes of a Tucker fit's probe are not worth a tree of their own, nor the
            # paths to fibres of one or two entries.
            levels, tree = self._trees.get(()) or (plan_paths(self._coo), None)
            if tree and 2 * tree.nodes[-2] > tree.nodes[-1]:
                return _core.mttkrp(self._coo, factors, mode, self.scale, thread_count())
            self._paths = levels, _core.CsfPaths(tree or self._new_tree(levels), thread_count())
        levels, paths = self._paths
        ordered = [factors[other] for other in levels]
        return _core.mttkrp(paths, ordered, levels.index(mode), self.scale, thread_count())

    @one_pass
    def environment(self, tree: Tree, cores: Sequence[Array], node: int) -> Array:
        from .environment import sparse_environment

        return sparse_environment(self._entries, self.scale, tree, cores, node)

    def entry_list(self) -> Entries:
        return self._entries

    def khatri_rao_times(self, matrices: Mapping[int, Array], mode: int) -> Array:
        extent = self.extents[mode]
        operands = list(matrices), list(matrices.values()), [(mode, np.arange(extent))]
        return _core.khatri_rao_times(self._coo, *operands, self.scale, extent, thread_count())

    def unfolding_times(self, mode: int, rows: FibreRows, width: int) -> Array:
        from scipy.sparse import csc_array

        ids, values = self._coo.ids, self._coo.values
        result = np.zeros((self.extents[mode], width))
        for (part,) in row_major_boxes(values.shape, max(4 * BLOCK_CELLS // width, len(result))):
            matrix = rows([s[ids[m][part]] for m, s in enumerate(self._slices) if m != mode])
            columns = self._scaled(part), ids[mode][part], np.arange(len(matrix) + 1)
            result += csc_array(columns, (len(result), len(matrix))) @ matrix
        return result

    def entries(self) -> tuple[Array, Array]:
        pairs = zip(self._slices, self._coo.ids, strict=True)
        return np.array([slices[ids] for slices, ids in pairs]), self._coo.values

    def sketch_whole(self, hash: TensorHash) -> Array:
        return sketch_sparse(
            self._coo, hash.tables(dict(enumerate(self._slices))), {}, [], self.scale
        )

    def sketch_unfolding(self, hash: Hash, mode: int) -> Unfolding:
        """The sketch is stored only if it is no larger than the data."""
        hashed = self._hashed(hash, mode)
        is_small = self.extents[mode] * hash.size <= self.cost.numbers
        return StoredUnfolding(hashed.to_dense()) if is_small else hashed

    def sketch_times(self, hash: TensorHash, mode: int, matrix: Array) -> Array:
        return self._hashed(hash, mode).times(matrix)

    def sample_fibres(self, mode: int, sample: Sample) -> Unfolding:
        from scipy.sparse import csr_array

        values, ids, starts = _core.find_fibres(
            self._index(mode), sample.rows, self.scale, thread_count()
        )
        values *= np.repeat(sample.weights, np.diff(starts))
        return StoredUnfolding(
            csr_array((values, ids, starts), (len(starts) - 1, self.extents[mode])).T
        )

    def slice_energies(self, mode: int) -> Array:
        return self._slice_energies[mode].copy()

    @functools.cached_property
    @one_pass
    def _slice_energies(self) -> list[Array]:
        joined = _core.slice_energies(self._coo, range(len(self.shape)), self.scale, thread_count())
        return np.split(joined, np.cumsum(self.extents)[:-1])

    def residual(self, model: ModelBlocks) -> float | None:
        every_cell = range(math.prod(self.extents))
        return self.distance_on(model, [every_cell]) if has_few_cells(self) else None

    @one_pass
    def distance_on(self, model: ModelBlocks, runs: Sequence[range]) -> float:
        """The squared distance to a model, on some runs of the cells in row-major order."""
        cells, total = np.ravel_multi_index(self._coo.ids, self.extents), 0.0
        for box in row_major_boxes(self.extents, BLOCK_CELLS):
            first = int(np.ravel_multi_index(corner(box), self.extents))
            end = first + math.prod(part.stop - part.start for part in box)
            if met := [run for run in runs if first < run.stop and run.start < end]:
                difference = model(box).ravel()
                inside = slice(*np.searchsorted(cells, [first, end]))
                difference[cells[inside] - first] -= self._scaled(inside)
                for run in met:
                    total += energy(difference[max(run.start - first, 0) : run.stop - first])
        return total

    @one_pass
    def largest(self, count: int, positive: bool) -> Cells:
        places = largest_places(self._coo.values, count, positive)
        found = Cells(np.array([ids[places] for ids in self._coo.ids]), self._scaled(places))
        return largest_of([found], count, positive)

    def chain_cost(self, ranks: Ranks) -> float:
        levels, tree = self._tree(ranks)
        return tree_cost(levels, tree.nodes, ranks)

    def heavy_part(self, count: int | None = None) -> Source | None:
        return heaviest_entries(self, self, count, ALONE, lambda x: SparseSource(x, self.scale))

    def reweighted(self, weights: Sequence[Array], most: float) -> Source | None:
        part = self.reweighted_entries(weights, most)
        return SparseSource(part, self.scale) if part.nnz else None

    @one_pass
    def reweighted_entries(self, weights: Sequence[Array], most: float) -> SparseTensor:
        coo = _core.reweighted_entries(self._coo, weights, self.scale, most, thread_count())
        return tensor_of(coo, self.extents)

    def without_spikes(
        self, weights: Sequence[Array], limit: float, least: int, processes: Processes = ALONE
    ) -> "SparseSource | None":
        clip = functools.partial(_core.clip_spikes, self._coo, weights, self.scale)
        if processes.total(clip(limit, True, thread_count())[1]) < least:
            return None
        coo = clip(limit * Heavy.clipped, False, thread_count())[0]
        return SparseSource(tensor_of(coo, self.shape), self.scale)

    def fingerprint(self) -> str:
        return entries_fingerprint(self._slices, self._coo.ids, self._coo.values)

    def forget(self) -> None:
        """Trees change no result, but a sweep that keeps its vectors rounds differently."""
        self.notes.pop("network", None)
        self.notes.pop("halves", None)

    def _tree(self, ranks: Ranks) -> tuple[list[int], _core.Csf]:
        """One tree serves every mode. It is planned for the first ranks that it is used with."""
        kept = tuple(mode for mode, rank in enumerate(ranks) if rank is None)
        if kept not in self._trees:
            levels = plan_levels(self._coo, ranks, is_reused=not self._is_block)
            self._trees[kept] = levels, self._new_tree(levels)
        return self._trees[kept]

    def _index(self, mode: int) -> _core.Csf:
        """A tree with `mode` for its leaves, and the other modes in order."""
        if mode not in self._indexes:
            levels = [other for other in range(len(self.shape)) if other != mode]
            self._indexes[mode] = self._new_tree([*levels, mode])
        return self._indexes[mode]

    def _new_tree(self, levels: list[int]) -> _core.Csf:
        sorting = 0 if levels == sorted(levels) else 32
        size = len(self._coo.values) * (8 * len(levels) + sorting)
        require_memory(size, "a CSF tree", "use fewer non-zeros")
        return _core.Csf(self._coo, levels, thread_count())

    def _scaled(self, places: Array | slice) -> Array:
        return self._coo.values[places].astype(np.float64) * self.scale

    def _hashed(self, hash: Hash, mode: int) -> HashedUnfolding:
        others = {other: slices for other, slices in enumerate(self._slices) if other != mode}
        return HashedUnfolding(self._coo, hash.tables(others), mode, self.scale)


def heaviest_entries(
    source: Source,
    mine: SparseSource,
    count: int | None,
    processes: Processes,
    as_source: Callable[[SparseTensor], Source],
    halos: Sequence[Halo] = (),
) -> Source | None:
    """The heavy entries have the highest scores: the squared value times each slice's energy.

    A slice's energy bounds its row of any good factor, so low scores add little to a core.
    `halos` add what other processes hold to the energies in `mine`.
    """
    coo, nnz = mine._coo, entry_count(source)
    if count is None and nnz < Heavy.least_entries:
        return None
    own = map(mine.slice_energies, range(len(source.shape)))
    energies = [halos[m].completed(part) if halos else part for m, part in enumerate(own)]
    fractions = (part / processes.largest(part.max(keepdims=True)) for part in energies)
    weights = [fraction.clip(Heavy.least_weight).astype(np.float32) for fraction in fractions]
    # Unlike a sample, a count of all the scores gives the same part on any number of ranks.
    bin_of, counts = _core.bin_scores(coo, weights, source.scale, thread_count())
    count_work(passes=1)
    counts = processes.sum(counts)
    bins = np.flatnonzero(counts)[::-1]
    floors = (bins.astype(np.uint64) * np.uint64(2**63 // len(counts))).view(np.float64)
    above, scores = np.cumsum(counts[bins]), np.cumsum(counts[bins] * floors)
    wanted = min(count, above[-1]) if count else Heavy.fraction * nnz
    last = np.searchsorted(above, wanted)
    last -= above[last] > 2 * wanted  # so full a bin goes to the light entries
    if last < 0 or (count is None and scores[last] < Heavy.least_score * scores[-1]):
        return None
    entries = _core.entries_from_bin(coo, bin_of, int(bins[last]), thread_count())
    count_work(passes=1)
    return as_source(tensor_of(entries, source.extents))
