"""Filling the gaps of an array from a model, and giving it back as the kind of thing it was."""

import math
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ... import _core
from ..._base.checks import check_finite, model_dtype
from ..._base.memory import require_memory
from ..._base.types import Array
from ..._data.foreign import is_a, is_dask_array, labelling_of, sparse_parts
from ..._data.gaps import GappyArray
from ..._data.labels.labelling import (
    STORAGE_ATTRIBUTES,
    Labelling,
    check_labelling,
    label_places,
    matching_axes,
)
from ..._data.observed import Observed
from ..._data.reference import Reference
from ..._data.sparse_tensor import SparseTensor
from ..._runtime.threads import thread_count

# A slab is rebuilt whole if more than this fraction of it is gaps; fewer are looked up one by one.
_SLAB_COST = 0.02
_PLAIN = np.dtype(np.float64), np.dtype(np.float32)

Rebuild = Callable[[Sequence[slice | Array]], Array]


def filled(array: Any, reference: Reference, at: Callable[[Array], Array], rebuild: Rebuild) -> Any:
    """`at` and `rebuild` give some entries and some slices of the model that `reference` is of."""

    def filled_slab(slab: Array, rows: Sequence[Any], axes: Sequence[int], start: int) -> Array:
        """`slab` has NaN in its gaps, and `rows` are its slices in the model, for each axis."""
        gaps = np.isnan(slab)
        if np.count_nonzero(gaps) > _SLAB_COST * slab.size:
            block = rebuild([rows[axis] for axis in axes])
            block = block.transpose(sorted(range(slab.ndim), key=axes.__getitem__))
            block = np.ascontiguousarray(block, slab.dtype)
        else:
            block, cells = (
                np.empty(slab.shape, slab.dtype),
                np.unravel_index(np.flatnonzero(gaps), slab.shape),
            )
            ids = [
                np.arange(n)[rows[a]][cells[a]] for a, n in zip(axes, reference.shape, strict=True)
            ]
            block[cells] = at(np.array(ids))
        if not _core.copy_known(slab, block, thread_count()):
            check_finite(np.where(gaps, 0, slab), "the array", [start])
        return block

    remedy = "use .at(coords) for the cells you need"
    if type(array) is np.ndarray and array.shape == reference.shape and array.dtype in _PLAIN:
        require_memory(array.nbytes + array.size, "the filled array", remedy)
        return filled_slab(array, [slice(None)] * array.ndim, range(array.ndim), 0)
    if isinstance(array, SparseTensor) or sparse_parts(array) is not None:
        raise TypeError(
            "a sparse tensor has zeros and no gaps; if the cells that it does not store are "
            "unknown, pass ts.Observed.from_array(x)"
        )
    if is_a(array, "pandas", "DataFrame"):
        source = GappyArray(array.to_numpy(float, na_value=np.nan))
        labelling = _frame_labelling(array, reference)
    else:
        source = GappyArray(array.to_dense() if isinstance(array, Observed) else array)
        labelling = labelling_of(array) or source.labelling
    axes, places = _places(reference, source.shape, labelling)
    result = None
    for start, values, known in source.slabs():
        if result is None:
            dtype = values.dtype if values.dtype.kind == "f" else model_dtype(values.dtype)
            size = math.prod(source.shape) * dtype.itemsize
            require_memory(size, "the filled array", remedy)
            result = np.empty(source.shape, dtype)
        rows = [places[0][start : start + len(values)], *places[1:]]
        marked = np.where(known, values, np.nan).astype(model_dtype(dtype), copy=False)
        slab = result[start : start + len(values)]
        slab[...] = filled_slab(marked, rows, axes, start)
        if dtype.itemsize > 8:  # it holds more digits than the core does
            np.copyto(slab, values, where=known)
    assert result is not None
    return _like(array, result)


def _frame_labelling(frame: Any, reference: Reference) -> Labelling:
    """The numbers from 0 that pandas gives by default are labels only if the model has them."""
    texts = [index.map(str) for index in frame.axes]
    names = [str(index.name or f"axis {axis}") for axis, index in enumerate(frame.axes)]
    own = check_labelling(frame.shape, names, texts, frame.axes)
    if len(reference.shape) != 2:
        return own
    axes = matching_axes(reference.labelling.mode_names, own.mode_names) or (0, 1)
    for mode, axis in enumerate(axes):
        index = frame.axes[axis]
        if is_a(index, "pandas", "RangeIndex") and (index.start, index.step) == (0, 1):
            places = label_places(reference.labelling, own.transposed(axes), mode)
            texts[axis] = None if places is None or (places < 0).any() else texts[axis]
    return check_labelling(frame.shape, names, texts, frame.axes)


def _places(
    reference: Reference, shape: Sequence[int], labelling: Labelling
) -> tuple[list[int], list[Array]]:
    """For each mode of the model, the array's axis; and for each axis, its slices in the model."""
    axes = list(range(len(shape)))
    if len(shape) == len(reference.shape):
        axes = list(matching_axes(reference.labelling.mode_names, labelling.mode_names) or axes)
        labelling = labelling.transposed(axes)
        found = reference.places(labelling)
        reference.refuse_strangers(labelling, found)
        sides = zip(found, axes, reference.shape, strict=True)
        if all(rows is not None or shape[axis] == side for rows, axis, side in sides):
            by_axis = dict(zip(axes, found, strict=True))
            return axes, [
                np.arange(side) if (rows := by_axis[axis]) is None else rows
                for axis, side in enumerate(shape)
            ]
    raise ValueError(f"the array has shape {tuple(shape)}, but the model {reference.shape}")


def _like(array: Any, result: Array) -> Any:
    if is_a(array, "pandas", "DataFrame"):
        return array.mask(array.isna(), result) if array.isna().any(axis=None) else array.copy()
    if is_a(array, "xarray", "DataArray") or is_a(array, "xarray", "Variable"):
        copy = array.copy(data=_like(array.data, result) if array.chunks else result)
        for name in STORAGE_ATTRIBUTES:
            copy.attrs.pop(name, None)  # the values are decoded now
        for name in ("dtype", *STORAGE_ATTRIBUTES):  # a prediction may not fit the old packing
            copy.encoding.pop(name, None)
        return copy
    if np.ma.isMaskedArray(array):
        return np.ma.masked_array(result, np.zeros(result.shape, bool))
    if is_a(array, "torch", "Tensor"):
        tensor = sys.modules["torch"].from_numpy(result)
        return tensor.to(array.dtype) if array.is_floating_point() else tensor
    if is_dask_array(array):
        return sys.modules["dask.array"].from_array(result, array.chunks)
    if is_a(array, "pyttb", "tensor"):
        return type(array)(result)
    return result.tolist() if isinstance(array, list) else result
