"""The names of a tensor's modes and slices."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .types import Array, Shape


class Labelling(NamedTuple):
    mode_names: tuple[str, ...] | None = None
    labels: tuple[Array | None, ...] | None = None


def check_labelling(
    shape: Shape, mode_names: Sequence[str] | None, labels: Sequence[Any] | None
) -> Labelling:
    for name, given in (("mode_names", mode_names), ("labels", labels)):
        if given is not None and (isinstance(given, str) or len(given) != len(shape)):
            raise ValueError(f"{name} must have an entry for each of the {len(shape)} modes")
    names = None if mode_names is None else tuple(map(str, mode_names))
    if labels is None or all(texts is None for texts in labels):
        return Labelling(names)
    return Labelling(names, tuple(_as_texts(labels[m], m, side) for m, side in enumerate(shape)))


def _as_texts(labels: Any, mode: int, side: int) -> Array | None:
    if labels is None:
        return None
    texts = np.array(labels, dtype=str)
    if texts.shape != (side,):
        raise ValueError(f"mode {mode} has length {side}, but {texts.size} labels")
    texts.flags.writeable = False
    return texts


def check_same_labels(model: Labelling, data: Labelling, but: int | None = None) -> None:
    """Two tables of the same shape may still number their labels differently."""
    for mode, (ours, theirs) in enumerate(zip(model.labels or (), data.labels or (), strict=False)):
        if mode != but and ours is not None and theirs is not None and (ours != theirs).any():
            at = int(np.argmax(ours != theirs))
            raise ValueError(
                f"slice {at} of mode {mode} is {str(ours[at])!r} in the model, but "
                f"{str(theirs[at])!r} in the tensor; number the slices as `model.labels` does"
            )


class Labelled:
    _labelling = Labelling()

    @property
    def mode_names(self) -> tuple[str, ...] | None:
        """A name for each mode, or None."""
        return self._labelling.mode_names

    @property
    def labels(self) -> tuple[Array | None, ...] | None:
        """For each mode, the text label of each slice or None; or None if no mode has labels."""
        return self._labelling.labels
