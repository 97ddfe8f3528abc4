"""The subspace embedding of a tensor train."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._base.checks import check_int, check_shape
from ..._base.memory import require_memory
from ..._base.pickling import State, public, rebuild
from ..._base.types import Array, Shape
from ..._data.foreign import as_real_array
from ..._models.tree.algebra import Cores
from ..._models.tree.base import checked_cores, form_of, real_cores
from ..._models.tree.train import TensorTrain
from ..._numerics.chain_hash import ChainHash
from ..._numerics.hashing import MAX_BUCKETS, SignMatrix
from ..._numerics.tree import Tree
from ..._runtime.random import Random, Seed, resolve_seed
from ..._runtime.threads import using_threads
from ..._sources.adapt import as_source
from ..accumulators.tree_sketches import ChainSketch
from ..operators.base import finite_result


@public
class TrainEmbedding:
    """A chain of CountSketches that is applied to a train's cores, without forming its tensor.

    Each takes the last one's buckets and one more mode. The variance of ‖Sx‖² grows with the order
    as 11 order / size, where a TensorSketch's grows as 3^order / size. So a size of O(order k² /
    ε²) keeps all the norms in a k-dimensional subspace within 1 ± ε.

    Cost: O(l r (length + size log size)) for a core of ranks (l, r), and O(order) for each non-zero
    of a sparse tensor.

    Mahankali, Woodruff and Zhang, "Near-Linear Time and Fixed-Parameter Tractable Algorithms for
    Tensor Decompositions", section 1.1.1.

    Args:
        shape: The shape of the tensors that are sketched.
        size: The length of a sketch.
        seed: An int, a NumPy Generator or None. The same seed always gives the same map.

    Example:
        >>> train = ts.TensorTrain([np.ones((1, 10, 1))] * 30)
        >>> (ts.TrainEmbedding(train.shape, 500, seed=0) @ train).shape
        (500,)
    """

    __array_ufunc__ = None

    def __init__(self, shape: Sequence[int], size: int, *, seed: Seed = None) -> None:
        self._shape, self._seed = check_shape(shape), resolve_seed(seed)
        if len(self._shape) < 2:
            raise ValueError(f"shape needs two or more modes, not {self._shape}")
        size = check_int(size, "size", least=1, most=MAX_BUCKETS)
        random = Random(self._seed).named("train embedding")
        self._chain = ChainHash(Tree.path(len(self._shape)), self._shape, size, random)

    @property
    def shape(self) -> Shape:
        """The shape of the tensors that are sketched."""
        return self._shape

    @property
    def size(self) -> int:
        """The length of a sketch. A tensor with fewer entries than was asked for is kept whole."""
        return self._chain.sizes[-1]

    @property
    def seed(self) -> int:
        """The seed that fixes the map."""
        return self._seed

    def __matmul__(self, x: Any) -> Array:
        """The sketch of a TensorTrain, or of any tensor that `ts.tt` takes."""
        if isinstance(x, TensorTrain):
            self._check(x.shape)
            return self._of_cores(form_of(x))[:, 0]
        with using_threads():
            source = as_source(x)
            self._check(source.shape)
            (sketch,) = source.answer([ChainSketch(self._chain)])
            return finite_result(sketch / source.scale, dtype=source.dtype)

    def apply_to_cores(self, cores: Sequence[Any]) -> Array:
        """Sketch k trains that differ only in their last core.

        Args:
            cores: An array of shape (left, length, right) for each mode. The first left bond has
                size 1, and the last right bond has size k.

        Returns:
            An array of shape (size, k).
        """
        arrays = [as_real_array(core, f"core {v}") for v, core in enumerate(cores)]
        if not arrays or any(core.ndim != 3 for core in arrays) or len(arrays[0]) != 1:
            raise ValueError(
                "cores must be shaped (left, length, right), with 1 for the first left"
            )
        self._check(tuple(core.shape[1] for core in arrays))
        inner = [arrays[0][0], *(core.transpose(1, 0, 2) for core in arrays[1:])]
        try:
            return self._of_cores(checked_cores(self._chain.tree, inner))
        except OverflowError as error:
            overflow = error
        real_cores(arrays)  # names a number that is not finite, which any sketch shows
        raise overflow

    def to_matrix(self) -> Array:
        """Write the map out as a matrix.

        Returns:
            A dense array with `size` rows, and a column for each of the tensor's cells in row-major
            order.
        """
        cells = math.prod(self.shape)
        require_memory(8 * (self.size + 8) * cells, "the matrix", "apply the operator with @")
        grid = self._chain.grid_cells(len(self.shape) - 1, list(map(np.arange, self.shape)))
        return SignMatrix(grid[:, None], self.size).to_dense()

    def __getstate__(self) -> State:
        return {"_shape": self.shape, "_size": self.size, "_seed": self.seed}

    def __setstate__(self, state: State) -> None:
        size = state["_size"] if "_size" in state else state["_chain"].sizes[-1]  # version 0.1
        rebuild(self, state["_shape"], size, seed=state["_seed"])

    def __repr__(self) -> str:
        return f"TrainEmbedding(shape={self.shape}, size={self.size}, seed={self.seed})"

    def _of_cores(self, form: Cores) -> Array:
        cores = form.cast(np.float64).arrays
        require_memory(64 * self.size * max(c.shape[-1] for c in cores), "the sketch", "lower size")
        with using_threads(), np.errstate(over="ignore", invalid="ignore"):
            sketch = self._chain.of_cores(cores, list(map(np.arange, self.shape)))
            return finite_result(sketch, dtype=form.arrays[0].dtype)

    def _check(self, shape: Shape) -> None:
        if shape != self.shape:
            raise ValueError(f"the embedding has shape {self.shape}, but the input {shape}")
