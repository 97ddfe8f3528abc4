"""The random map that a plan and a seed fix."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._base.checks import check_finite, model_dtype
from ..._base.memory import require_memory
from ..._base.pickling import State, public, rebuild
from ..._base.types import Array
from ..._data.sparse_tensor import SparseTensor
from ..._runtime.threads import using_threads
from ..operators.base import as_operand, finite_result, has_finite_energy
from .executor import Gaussians, Labelled, evaluate
from .layout import Layout, layout_as_state, state_as_layout
from .plain import embed_dense, embed_entries


@public
class Embedding:
    """A random linear map, from `Plan.embedding`. Call it on the network's tensors.

    A result has the sketch's axis first, and then the output indices that are not sketched. The
    Gaussian tensors are drawn at the first use, and kept.

    Cost: a call takes the plan's `flops` and `peak_memory`.

    Example:
        >>> plan = ts.plan_embedding("i,j->ij", [(30,), (40,)], sketch="ij", size=16)
        >>> embed, a, b = plan.embedding(seed=0), np.ones(30), np.arange(40.0)
        >>> np.allclose(embed(a, b), embed.apply(np.outer(a, b)))
        True
    """

    def __init__(self, layout: Layout, seed: int) -> None:
        self._layout, self._seed, self._gaussians = layout, seed, Gaussians(seed)

    @property
    def seed(self) -> int:
        """The seed that fixes the map."""
        return self._seed

    @property
    def size(self) -> int:
        """The length of a sketch."""
        return self._layout.size

    def __call__(self, *tensors: ArrayLike) -> Array:
        """Sketch the tensor that a network stands for, without forming it.

        Args:
            *tensors: The network's tensors, in the order and with the shapes of the plan.

        Returns:
            An array with the sketch's axis first, and then the output indices that are not
            sketched.
        """
        network = self._layout.network
        if len(tensors) != len(network.inputs):
            raise ValueError(
                f"{network.equation!r} has {len(network.inputs)} tensors, but {len(tensors)} were "
                "given; pass each as an argument of its own"
            )
        arrays = []
        for number, (term, tensor) in enumerate(zip(network.inputs, tensors, strict=True)):
            data = as_operand(tensor, name := f"tensor {number}")
            arrays.append(data if isinstance(data, np.ndarray) else data.to_dense())
            self._check_shape(data.shape, term, name)
        require_memory(self._layout.peak_memory, "the plan", "lower size, or give another path")
        dtype = np.result_type(*map(model_dtype, {array.dtype for array in arrays}))
        with using_threads(), np.errstate(over="ignore", invalid="ignore"):
            for number, array in enumerate(arrays):
                if not has_finite_energy(array):
                    check_finite(array, f"tensor {number}")
            given = {n: array.astype(dtype, copy=False) for n, array in enumerate(arrays)}
            return finite_result(
                np.array(evaluate(self._layout, given, self._gaussians)), dtype=dtype
            )

    def apply(self, x: Any) -> Array:
        """Sketch a plain tensor with the same map.

        Args:
            x: A dense or sparse tensor of the network's output shape.

        Returns:
            An array with the sketch's axis first, and then the output indices that are not
            sketched.
        """
        layout, data = self._layout, as_operand(x, "the tensor")
        self._check_shape(data.shape, layout.network.output, "the tensor")
        with using_threads(), np.errstate(over="ignore", invalid="ignore"):
            if isinstance(data, SparseTensor):
                return finite_result(self._apply_sparse(data), data.values)
            block = Labelled(data, tuple(layout.output))
            sketch = embed_dense(layout, self._gaussians, block, {}, model_dtype(data.dtype))
            return finite_result(sketch, data)

    def __getstate__(self) -> State:
        return {"_layout": layout_as_state(self._layout), "_seed": self._seed}

    def __setstate__(self, state: State) -> None:
        rebuild(self, state_as_layout(state["_layout"]), state["_seed"])

    def __repr__(self) -> str:
        return f"Embedding({self._layout.network.equation!r}, size={self.size}, seed={self.seed})"

    def _apply_sparse(self, x: SparseTensor) -> Array:
        layout = self._layout
        sides = [label.size for label in layout.kept]
        require_memory(16 * layout.size * math.prod(sides), "the sketch", "sketch more indices")
        coords = dict(zip(layout.output, x.coords, strict=True))
        places = np.zeros(x.nnz, np.int64)
        for label in layout.kept:
            places = places * label.size + coords.pop(label)
        rows = embed_entries(layout, self._gaussians, coords, places, x.values, math.prod(sides))
        return rows.T.reshape(layout.size, *sides)

    def _check_shape(self, shape: tuple[int, ...], term: str, name: str) -> None:
        planned = self._layout.network.shape_of(term)
        if shape == planned:
            return
        if len(shape) != len(term):
            raise ValueError(f"{name} has shape {shape}, but the plan has {term!r} as {planned}")
        for index, size, wanted in zip(term, shape, planned, strict=True):
            if size != wanted:
                raise ValueError(
                    f"index {index!r} has size {size} in {name}, but {wanted} in the plan"
                )
