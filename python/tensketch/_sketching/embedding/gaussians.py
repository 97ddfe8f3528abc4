"""The Gaussian tensors of an embedding, drawn when they are first needed."""

import hashlib
import math
from typing import Any

import numpy as np

from ..._base.memory import require_memory
from ..._base.types import Array
from ..._runtime.random import Random
from .labelled import Labelled
from .operands import Operand, volume

# A tensor is drawn whole, and kept, once this fraction of its rows is asked for.
_WORTH_KEEPING = 1 / 8


class Gaussians:
    """A tensor's numbers depend only on the seed, its name and its shape."""

    def __init__(self, seed: int) -> None:
        self._random = Random(seed).named("embedding")
        self._kept: dict[tuple[str, np.dtype[Any]], Array] = {}

    def draw(self, tensor: Operand, dtype: np.dtype[Any], rows: Array | None = None) -> Labelled:
        """The tensor, or some rows along its first label."""
        key, side = (tensor.name, dtype), tensor.shape[0]
        if key not in self._kept:
            if rows is not None and len(rows) < _WORTH_KEEPING * side:
                return Labelled(self._rows(tensor, dtype, rows), tensor.labels)
            self._kept[key] = self._rows(tensor, dtype, side)
        return Labelled(self._kept[key] if rows is None else self._kept[key][rows], tensor.labels)

    def _rows(self, tensor: Operand, dtype: np.dtype[Any], rows: int | Array) -> Array:
        count, width = rows if isinstance(rows, int) else len(rows), volume(tensor.labels[1:])
        require_memory(
            12 * count * width, "a Gaussian tensor", "lower size, or use structure='auto'"
        )
        stream = int.from_bytes(hashlib.blake2b(tensor.name.encode(), digest_size=7).digest())
        numbers = self._random.child(stream).normal(rows, width)
        numbers *= math.sqrt(tensor.variance)
        return numbers.astype(dtype, copy=False).reshape(count, *tensor.shape[1:])
