"""Putting later data in a model's order: its modes by name, and its slices by label."""

from functools import partial
from typing import Any

import numpy as np

from .._base.types import Array
from .foreign import (
    as_real_array,
    dimensions_of,
    is_a,
    is_dask_array,
    labelling_of,
    sparse_parts,
    transposed_array,
    with_mask,
)
from .frames import Entries
from .labels.labelling import Labelling, matching_axes
from .lazy import LazyArray, as_data_array
from .observed import Listed, Observed, weights_of
from .reference import Reference
from .sparse_tensor import SparseTensor
from .stream import Stream, stream_like


def lined_up(x: Any, model: Any, new: int | None = None) -> Any:
    """`x` with the model's order of modes and of slices. The labels of mode `new` are its own.

    A slice that `x` lacks is zero in a SparseTensor, and otherwise unknown, so that a dense array
    becomes an Observed. With `new`, a single slice gets that mode. What has no labels stays as it
    is, and its shape is left for the caller to check.
    """
    if type(x) is np.ndarray and (new is None or x.ndim == model.ndim):
        return x
    if isinstance(x, np.ndarray) and x.ndim == len(model.shape):
        return x
    reference = Reference(model.shape, labelling_of(model) or Labelling(), new)
    return lined_up_with(reference, in_own_units(x))


def is_standardized(x: Any) -> bool:
    return is_a(x, "tensketch._data.standardized", "Standardized")


def in_own_units(x: Any) -> Any:
    """A model takes and gives values in the data's units, whatever it was fitted in."""
    return x.original if is_standardized(x) else x


def lined_up_with(reference: Reference, x: Any) -> Any:
    if is_a(x, "xarray", "DataArray") and (parts := sparse_parts(x)) is not None:
        x = Entries(*parts, labelling_of(x) or Labelling()).as_tensor(SparseTensor)
    needs_array = isinstance(x, list | tuple) or is_a(x, "pandas", "Series")
    if needs_array and (labelling := labelling_of(x)) is not None:
        x = as_data_array(with_mask(x), labelling)
    if reference.new is not None:
        x = _with_new_mode(x, reference, reference.new)
    return numbered_like(x, reference, fills_out=False)


def has_gaps(like: Any) -> bool:
    """Whether a tensor, or the data of a model, left the cells that it did not list unknown."""
    return isinstance(like, Observed) or getattr(getattr(like, "report", None), "has_gaps", False)


def numbered_like(x: Any, reference: Reference, fills_out: bool = True) -> Any:
    """With `fills_out`, as for what a file held, entries need not reach the model's last slices."""
    if isinstance(x, Listed):
        return _renumbered(x, reference, fills_out)
    if isinstance(x, Stream):
        shape = [0 if m == reference.new else side for m, side in enumerate(reference.shape)]
        x = stream_like(x, reference.labelling, shape)
    elif (axes := matching_axes(reference.labelling.mode_names, dimensions_of(x))) is not None:
        x = transposed_array(x, axes)
    return _rearranged(x, reference)


def _moves(reference: Reference, labelling: Labelling) -> list[Array | None]:
    if labelling.labels is None or len(labelling.labels) != len(reference.shape):
        return [None] * len(reference.shape)
    return [
        None if places is None or np.array_equal(places, np.arange(side)) else places
        for places, side in zip(reference.places(labelling), reference.shape, strict=True)
    ]


def _renumbered(x: Listed, reference: Reference, fills_out: bool) -> Listed:
    order, labelling = len(reference.shape), labelling_of(x) or Labelling()
    if x.ndim != order:
        if fills_out:
            raise ValueError(f"the data has {x.ndim} modes, but the model has {order}")
        return x
    turn = matching_axes(reference.labelling.mode_names, x.mode_names)
    axes = list(turn or range(order))
    shape, labelling = tuple(x.shape[axis] for axis in axes), labelling.transposed(axes)
    moves = _moves(reference, labelling)
    fits = all(
        shape[mode] == side or mode == reference.new or moves[mode] is not None
        for mode, side in enumerate(reference.shape)
    )
    is_in_place = fits and turn is None and all(moved is None for moved in moves)
    if is_in_place or not (fits or fills_out):
        return x
    coords = x.coords
    entries = Entries([coords[a] for a in axes], x.values, shape, labelling, weights=weights_of(x))
    kind: Any = type(x)
    return entries.numbered(reference, "entries").as_tensor(kind)


def _rearranged(x: Any, reference: Reference) -> Any:
    labelling = labelling_of(x) or Labelling()
    moves = _moves(reference, labelling)
    if not reference.drops:
        reference.refuse_strangers(labelling, moves)
    if all(moved is None for moved in moves) or isinstance(x, Stream):
        return x
    picks = {}
    for mode, (moved, side) in enumerate(zip(moves, reference.shape, strict=True)):
        if moved is not None:
            picks[mode] = np.argsort(moved)[np.count_nonzero(moved < 0) :]
            if not np.array_equal(moved[picks[mode]], np.arange(side)):
                return _renumbered(Observed.from_array(x), reference, fills_out=False)
    if is_a(x, "xarray", "DataArray"):
        return x.isel({x.dims[mode]: rows for mode, rows in picks.items()})
    sources = [(reference.labelling if m in picks else labelling, m) for m in range(x.ndim)]
    shape = tuple(len(picks[m]) if m in picks else side for m, side in enumerate(x.shape))
    labelling = labelling.with_modes(sources)._replace(mode_names=labelling.mode_names)
    return LazyArray(
        shape, x.dtype, x.chunks, partial(_picked, x, picks), labelling, layout=x.layout
    )


def _picked(x: LazyArray, picks: dict[int, Array], box: tuple[slice, ...]) -> Any:
    """A box of an array in a file, some of whose modes are in another order."""
    rows = {mode: order[box[mode]] for mode, order in picks.items()}
    part = x[
        tuple(
            slice(rows[m].min(), rows[m].max() + 1) if m in rows else run
            for m, run in enumerate(box)
        )
    ]
    for mode, wanted in rows.items():
        part = part.take(wanted - wanted.min(), mode)
    return part


def _with_new_mode(x: Any, reference: Reference, new: int) -> Any:
    order = len(reference.shape)
    if isinstance(x, Stream) or x is None:
        return x
    if isinstance(x, list | tuple):
        x = with_mask(x)
    if len(getattr(x, "shape", ())) != order - 1:
        return x
    names, labelling = reference.labelling.mode_names, labelling_of(x) or Labelling()
    name = f"mode {new}" if names is None else names[new]
    if name in (labelling.mode_names or ()):
        raise ValueError(f"a single slice along {name!r} cannot have that mode itself")
    if is_a(x, "xarray", "DataArray"):
        return x.expand_dims(name, new)
    if isinstance(x, LazyArray) and x.labels is not None:
        return _with_new_mode(x.to_xarray(), reference, new)
    parts = (x.coords, x.values, x.shape) if isinstance(x, Listed) else sparse_parts(x)
    if parts is None:
        array = x if is_dask_array(x) else as_real_array(x, "the new slice")
        return array[(slice(None),) * new + (None,)]

    def with_one(items: Any, item: Any) -> Any:
        return (*items[:new], item, *items[new:])

    coords, values, shape = parts
    shape = with_one(shape, 1)
    sources = [(labelling, mode) for mode in range(order - 1)]
    labelling = labelling.with_modes(with_one(sources, (Labelling((name,)), 0)))
    coords = with_one(coords, np.zeros(len(values), np.int64))
    kind = Observed if isinstance(x, Observed) else SparseTensor
    return Entries(coords, values, shape, labelling, weights=weights_of(x)).as_tensor(kind)
