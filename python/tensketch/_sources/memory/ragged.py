"""The source of PARAFAC2: matrices that have the same columns, and any numbers of rows."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence, ValuesView
from typing import Any

import numpy as np

from ... import _core
from ..._base.checks import model_dtype, place_of
from ..._base.types import TEXT, Array
from ..._data.foreign import as_real_array, is_a, is_scipy_sparse, labelling_of
from ..._data.labels.labelling import Labelling, check_labelling, label_places
from ..._data.observed import Observed
from ..._data.sparse_tensor import SparseTensor
from ..._numerics.linalg import largest_magnitude, unit_scale
from ..._numerics.rows import ALL_ROWS, Rows
from ..._runtime.checkpoint import digest
from ..._runtime.steps import one_pass
from ..._runtime.threads import run_parallel, thread_count
from ..adapt import as_tensor
from ..protocol import PassCost

# Smaller slices are joined into blocks of about this many numbers, which stay in the cache.
_BLOCK_NUMBERS = 1 << 16

_Slices = tuple[list[Any], Labelling, list[Array | None]]  # last, the labels of each one's own rows
# A thread is started only for blocks that hold this many numbers together.
_THREAD_NUMBERS = 1 << 19


class Layout:
    """Where each slice's rows lie in a tall matrix that has them all, one slice after another."""

    def __init__(self, lengths: Array) -> None:
        self.lengths, self.ends = lengths, np.cumsum(lengths)
        self.owners = np.repeat(np.arange(len(lengths)), lengths)  # the slice of each row

    def polar(self, tall: Array) -> Array:
        """For each slice, the nearest matrix with orthonormal columns."""
        found, singular = _core.polar_slices(tall, self.ends, thread_count())
        for number in singular:
            rows = slice(self.ends[number] - self.lengths[number], self.ends[number])
            found[rows] = np.matmul(*np.linalg.svd(tall[rows], full_matrices=False)[::2])
        return found

    def times(self, tall: Array, squares: Array) -> Array:
        """Each slice times its own matrix of a stack."""
        stacked = squares.reshape(-1, tall.shape[1])
        return _core.multiply_slices(tall, self.ends, stacked, thread_count())

    def sums(self, tall: Array) -> Array:
        """Of each slice's rows."""
        return np.add.reduceat(tall, self.ends - self.lengths)

    def split(self, tall: Array) -> list[Array]:
        return np.split(tall, self.ends[:-1])


def projections(layout: Layout, scores: Array, amounts: Array, blueprint: Array) -> Array:
    """The P_k that suit X_k C, which `scores` has one above the other."""
    return layout.polar((scores * amounts[layout.owners]) @ blueprint.T)


class Ragged:
    """The slices, one above the other, times `scale`. With a `basis`, they are `blocks` times its
    transpose, and stand in for data of the given `energy`."""

    can_reread, error_sketch = True, None
    row_labels: Array | None = None  # of all the slices' rows in turn, if any slice has some

    def __init__(
        self,
        blocks: Sequence[Any],
        layout: Layout,
        labelling: Labelling = Labelling(),  # noqa: B008 (it is immutable)
        basis: Array | None = None,
        energy: float | None = None,
    ) -> None:
        self._blocks, self.layout, self.labelling, self._basis = blocks, layout, labelling, basis
        self._edges = [0, *itertools.accumulate(block.shape[0] for block in blocks)]
        columns = blocks[0].shape[1] if basis is None else len(basis)
        self.shape = self.extents = len(layout.lengths), int(layout.lengths.max()), columns
        self._values = [block.data if is_scipy_sparse(block) else block for block in blocks]
        self.dtype = model_dtype(np.result_type(*{values.dtype for values in self._values}))
        self.cost = PassCost(sum(values.size for values in self._values), True)
        self._grain = 1 + int(_THREAD_NUMBERS * len(blocks) / (self.cost.numbers + 1))
        self.scale, self.energy = (1.0, energy) if energy is not None else self._measured()
        self.is_known_zero = self.energy == 0

    @one_pass
    def times(self, matrix: Array) -> Array:
        matrix = self.scale * (matrix if self._basis is None else self._basis.T @ matrix)
        return np.concatenate(self._of_blocks(lambda block, _: block @ matrix))

    @one_pass
    def transposed_times(self, tall: Array) -> Array:
        product = self.scale * sum(self._of_blocks(lambda block, rows: block.T @ tall[rows]))
        return np.asarray(product if self._basis is None else self._basis @ product)

    @one_pass
    def gram_times(self, matrix: Array) -> Array:
        products = self._of_blocks(lambda block, _: block.T @ (block @ (matrix * self.scale)))
        return np.asarray(self.scale * sum(products))

    @one_pass
    def residual(self, tall: Array, columns: Array) -> float:
        """The squared distance to `tall` times the transpose of `columns`, cell by cell."""

        def of_block(block: Any, rows: slice) -> float:
            return float(np.square(tall[rows] @ columns.T - block * self.scale).sum())

        return math.fsum(self._of_blocks(of_block))

    def taken(self, is_kept: Array) -> "Ragged":
        """Some of the rows, without the slices that then have none."""
        pairs = zip(self._blocks, np.split(is_kept, self._edges[1:-1]), strict=True)
        lengths = np.bincount(self.layout.owners[is_kept])
        return Ragged([block[kept] for block, kept in pairs], Layout(lengths[lengths > 0]))

    def rows(self, mode: int) -> Rows:
        return ALL_ROWS

    def fingerprint(self) -> str:
        return f"{digest([self.layout.lengths, *self._values]):08x}"

    def forget(self) -> None:
        """No partial product is kept."""

    def _of_blocks(self, work: Callable[[Any, slice], Any]) -> list[Any]:
        def task(number: int) -> Any:
            return work(self._blocks[number], slice(*self._edges[number : number + 2]))

        return run_parallel(task, len(self._blocks), self._grain)

    @one_pass
    def _measured(self) -> tuple[float, float]:
        def energy(scale: float) -> float:
            def task(number: int) -> float:
                values = self._values[number].astype(np.float64, copy=False).ravel("K")
                values = values if scale == 1 else values * scale
                with np.errstate(over="ignore"):
                    return float(values @ values)

            return math.fsum(run_parallel(task, len(self._values), self._grain))

        if 1e-100 < (plain := energy(1.0)) < 1e100:
            return 1.0, plain
        for block, values, first in zip(self._blocks, self._values, self._edges, strict=False):
            if not np.isfinite(values).all():
                dense = block.toarray() if is_scipy_sparse(block) else block
                row, column = place_of(~np.isfinite(dense), (first, 0))
                owner = self.layout.owners[row]
                row -= self.layout.ends[owner] - self.layout.lengths[owner]
                raise ValueError(
                    f"slice {owner} has NaN or infinity at ({row}, {column}), but PARAFAC2 needs "
                    "every cell; leave that row out, or fill the gaps with ts.complete"
                )
        scale = unit_scale(max(largest_magnitude(values) for values in self._values))
        return scale, energy(scale)


def as_ragged(x: Any, like: Labelling | None = None) -> Ragged:
    """Labelled columns are lined up with those of `like`, or else with those of the first slice."""
    if isinstance(x, Ragged):
        return x
    listed = x.values() if isinstance(x, Mapping) else x if isinstance(x, list | tuple) else [x]
    if any(isinstance(own, Observed) or np.ma.is_masked(own) for own in listed):
        raise TypeError("PARAFAC2 needs every cell; fill the gaps with ts.complete first")
    x = list(x) if isinstance(x, Iterator | ValuesView) else x
    slices, labelling, texts = (
        _of_list(x) if isinstance(x, list | tuple | Mapping) else _of_tensor(x)
    )
    if like is not None:
        places = _column_places(labelling, like, "the data")
        slices = slices if places is None else [matrix[:, places] for matrix in slices]
    lengths = np.array([matrix.shape[0] for matrix in slices])
    if not (lengths.all() and slices[0].shape[1]):
        raise ValueError(f"slice {lengths.argmin()} is empty")
    is_sparse = any(map(is_scipy_sparse, slices))
    sizes = np.cumsum([matrix.size + matrix.shape[0] for matrix in slices]) // _BLOCK_NUMBERS
    runs = [list(run) for _, run in itertools.groupby(range(len(slices)), sizes.__getitem__)]
    blocks: list[Any]
    if is_sparse:
        from scipy.sparse import csr_array, vstack

        blocks = [csr_array(vstack([csr_array(slices[k]) for k in run])) for run in runs]
        for block in blocks:
            block.sum_duplicates()
    else:
        blocks = [
            np.vstack([slices[k] for k in run]) if run[1:] else slices[run[0]] for run in runs
        ]
    source = Ragged(blocks, Layout(lengths), labelling)
    if any(own is not None for own in texts):
        pairs = zip(texts, lengths, strict=True)
        source.row_labels = np.concatenate(
            [numbered(n) if own is None else own for own, n in pairs]
        )
    return source


def numbered(count: int) -> Array:
    """The labels that pandas gives by default."""
    return np.arange(count).astype(TEXT)


def _of_tensor(x: Any) -> _Slices:
    tensor = as_tensor(x)
    if len(tensor.shape) != 3 or not tensor.shape[0]:
        raise ValueError(f"PARAFAC2 takes a list of matrices or three modes, not {tensor.shape}")
    labelling = labelling_of(x) or labelling_of(tensor) or Labelling()
    if not isinstance(tensor, SparseTensor):
        return list(as_real_array(tensor, "the tensor")), labelling, []
    from scipy.sparse import csr_array

    (count, rows, columns), (k, i, j) = tensor.shape, tensor.coords.astype(np.int64)
    tall = csr_array((tensor.values, (k * rows + i, j)), (count * rows, columns))
    return [tall[k * rows : (k + 1) * rows] for k in range(count)], labelling, []


def _of_list(x: Any) -> _Slices:
    slices: list[Any] = []
    first, texts = Labelling(), []
    for name, given in x.items() if isinstance(x, Mapping) else enumerate(x):
        what, own = f"slice {name!r}", labelling_of(given) or Labelling()
        given = _as_scipy(given) if isinstance(given, SparseTensor) and given.ndim == 2 else given
        cells = given.to_numpy() if is_a(given, "pandas", "DataFrame") else given
        matrix = given.tocsr() if is_scipy_sparse(given) else as_real_array(cells, what)
        as_real_array(matrix.data if is_scipy_sparse(given) else matrix, what)
        if matrix.ndim != 2:
            raise ValueError(f"{what} must be a matrix, but has shape {matrix.shape}")
        if is_a(given, "pandas", "DataFrame"):
            own = check_labelling(matrix.shape, None, given.axes)
        texts.append(own.texts(0))
        own = Labelling().with_modes([None, None, (own, 1)])
        first = first if slices else own
        if (places := _column_places(own, first, what)) is not None:
            matrix = matrix[:, places]
        if slices and matrix.shape[1] != slices[0].shape[1]:
            raise ValueError(
                f"{what} has {matrix.shape[1]} columns, but the first has {slices[0].shape[1]}; "
                "only the rows may differ, so transpose the slices if it is their columns that do"
            )
        slices.append(matrix)
    if not slices:
        raise ValueError("there are no slices")
    keys = check_labelling((len(slices),), None, [list(x) if isinstance(x, Mapping) else None])
    return slices, Labelling().with_modes([(keys, 0), None, (first, 2)]), texts


def _as_scipy(x: SparseTensor) -> Any:
    from scipy.sparse import coo_array

    return coo_array((x.values, tuple(x.coords)), x.shape)


def _column_places(own: Labelling, wanted: Labelling, what: str) -> Array | None:
    if (places := label_places(own, wanted, 2)) is None:
        return None
    if (places < 0).any() or len(places) != len(np.asarray(own.texts(2))):
        raise ValueError(f"the labels of the columns of {what} are not those of the others")
    return None if (places == np.arange(len(places))).all() else places
