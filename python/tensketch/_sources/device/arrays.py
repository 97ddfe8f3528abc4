"""Products of an array that stays on its device with small NumPy matrices."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..._base.types import Array
from ..._data.foreign import is_a
from ..._numerics.dense_chain import dense_chain

# An array is converted and multiplied in slabs of so many cells, to spare the device's memory.
SLAB_CELLS = 1 << 25
_DLPACK_CPU = 1


def is_on_device(x: Any) -> bool:
    """Whether it is a dense array that NumPy cannot read where it lies."""
    if is_a(x, "torch", "Tensor"):
        return x.device.type not in ("cpu", "meta") and str(x.layout) == "torch.strided"
    if not hasattr(x, "__dlpack_device__") or isinstance(x, np.ndarray):
        return False
    if not (hasattr(x, "__array_namespace__") or is_a(x, "cupy", "ndarray")):
        return False
    if x.__dlpack_device__()[0] != _DLPACK_CPU:
        return True
    # array-api-strict pretends to have devices, and keeps NumPy from the arrays on those.
    return is_a(x, "array_api_strict._array_object", "Array")


def namespace(array: Any) -> Any:
    if isinstance(array, np.ndarray):
        return np
    from array_api_compat import array_namespace

    return array_namespace(array)


def to_host(array: Any) -> Array:
    return array if isinstance(array, np.ndarray) else _copied(array)


def _copied(array: Any) -> Array:
    if is_a(array, "torch", "Tensor") or is_a(array, "cupy", "ndarray"):
        from array_api_compat import to_device

        return np.asarray(to_device(array, "cpu")).copy()
    if array.__dlpack_device__()[0] == _DLPACK_CPU:
        return np.array(np.from_dlpack(array))
    return np.array(np.from_dlpack(array, device="cpu"))


def beside(array: Any, small: Array) -> Any:
    """A NumPy array, copied to the device that `array` is on."""
    return namespace(array).asarray(np.array(small, order="C"), device=array.device)


def slabs(array: Any, axis: int, dtype: Any, scale: float = 1.0) -> Iterator[tuple[slice, Any]]:
    """Runs of slices along an axis, in a precision and multiplied by a power of two."""
    xp, side = namespace(array), array.shape[axis]
    wanted = getattr(xp, np.dtype(dtype).name)
    step = max(SLAB_CELLS * side // math.prod(array.shape), 1)
    for start in range(0, side, step):
        run = slice(start, min(start + step, side))
        slab = array[(*[slice(None)] * axis, run, ...)]
        if scale != 1:  # in float64, since the scale itself may be beyond float32
            slab = xp.astype(slab, xp.float64, copy=False) * scale
        yield run, xp.astype(slab, wanted, copy=False)


def unfolding(array: Any, axis: int) -> Any:
    xp = namespace(array)
    return xp.reshape(xp.moveaxis(array, axis, 0), (array.shape[axis], -1))


def mode_product(array: Any, matrix: Array, axis: int) -> Any:
    """With the transpose of a (side, rank) matrix. A reshape and a product need no transposing."""
    xp, shape, right = namespace(array), tuple(array.shape), beside(array, matrix)
    if axis == len(shape) - 1:
        product = xp.reshape(array, (-1, shape[axis])) @ right
    else:
        product = right.mT @ xp.reshape(array, (math.prod(shape[:axis]), shape[axis], -1))
    return xp.reshape(product, (*shape[:axis], matrix.shape[1], *shape[axis + 1 :]))


def chain(array: Any, matrices: Mapping[int, Array], scale: float = 1.0) -> Any:
    """`dense_chain`, with the result where the array is."""
    if isinstance(array, np.ndarray):
        return dense_chain(array, matrices, scale)
    axes = sorted(matrices, key=lambda axis: matrices[axis].shape[1] / array.shape[axis])
    parts: list[Any] = []
    for run, slab in slabs(array, 0, matrices[axes[0]].dtype, scale):
        for axis in axes:
            slab = mode_product(slab, matrices[axis] if axis else matrices[0][run], axis)
        parts = [parts[0] + slab] if parts and 0 in matrices else [*parts, slab]
    return parts[0] if len(parts) == 1 else namespace(array).concat(parts)
