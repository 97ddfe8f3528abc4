"""The names and labels that a sketch learns from its blocks."""

from typing import Any

import numpy as np

from ..._base.checks import warn
from ..._data.foreign import dimensions_of, labelling_of
from ..._data.labels.labelling import Labelling, check_labelling, matching_axes
from ..._data.observed import Observed
from ..._data.sparse_tensor import SparseTensor
from ..._data.transposing import in_order_of, transposed
from .sizes import OpenShape


def in_sketch_order(block: Any, names: tuple[str, ...] | None, shape: OpenShape) -> Any:
    if names is None or isinstance(block, SparseTensor | Observed):
        return block
    if len(own := dimensions_of(block) or ()) == len(shape) - 1 and None in shape:
        others = [name for name, side in zip(names, shape, strict=True) if side is not None]
        axes = matching_axes(others, own)
        return block if axes is None else transposed(block, axes)
    return in_order_of(names, block)


def labelling_of_block(block: Any, shape: OpenShape) -> Labelling:
    """Only a mode that the block spans has labels for the whole."""
    own = labelling_of(block)
    if own is None:
        return Labelling()
    sides, labels = list(block.shape), list(own.typed_labels() or [None] * len(block.shape))
    names = own.mode_names and list(own.mode_names)
    if len(sides) == len(shape) - 1 and None in shape:  # a single slice of the mode that grows
        mode = shape.index(None)
        sides.insert(mode, 1)
        labels.insert(mode, None)
        names = names and [*names[:mode], f"mode_{mode}", *names[mode:]]
    if len(sides) != len(shape):
        return Labelling()
    kept = [labels[mode] if sides[mode] == side else None for mode, side in enumerate(shape)]
    return check_labelling(tuple(sides), names or None, kept)


def shared_labelling(ours: Labelling | None, theirs: Labelling | None) -> Labelling | None:
    """What holds for the sum of two tensors. None stands for a sketch of nothing."""
    if ours is None or theirs is None:
        return ours or theirs
    if matching_axes(ours.mode_names, theirs.mode_names) is not None:
        raise ValueError(
            f"one part has the modes {ours.mode_names}, but the other {theirs.mode_names}; "
            "put them in the same order"
        )
    names = ours.mode_names or theirs.mode_names
    if ours.labels is None or theirs.labels is None:
        return Labelling(names)
    kept = list(ours.typed_labels() or ())
    for mode, (mine, other) in enumerate(zip(ours.labels, theirs.labels, strict=True)):
        if mine is None or other is None:
            kept[mode] = None
        elif not np.array_equal(mine, other):
            kept[mode] = None
            if np.array_equal(np.sort(mine), np.sort(other)):
                warn(f"two parts order mode {mode}'s labels differently, and are added by position")
    return check_labelling(tuple(len(each.texts) if each else 0 for each in kept), names, kept)
