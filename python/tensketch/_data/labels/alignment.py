"""Lining up the labelled parts of one tensor: blocks, slabs, masks, items of a list, sketches."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._base.types import TEXT, Array, Shape
from .labelling import Labelling, label_places, matching_axes
from .matching import find_labels

# For some modes, the labels at some positions.
PartialLabels = dict[int, dict[int, str]]

_REMEDY = "give the parts the same labels, or pass bare arrays to join them by position"


class Placement(NamedTuple):
    """How a part must move to lie as the whole does, and what the whole learns from it."""

    axes: tuple[int, ...] | None  # the transposition, which comes first
    places: dict[int, Array]  # for some axes, where each slice goes, counted from the offset
    labelling: Labelling
    partial: PartialLabels

    @property
    def is_in_place(self) -> bool:
        return self.axes is None and not self.places

    def of_array(self, array: Any) -> Any:
        array = array if self.axes is None else array.transpose(self.axes)
        for axis, places in self.places.items():
            array = array[(slice(None),) * axis + (np.argsort(places),)]
        return array


class Alignment:
    """The names and labels that parts have shown so far. The first to name a slice settles it.

    `labelling` has the labels of the modes that a part has spanned, and `partial` has the others.
    """

    def __init__(
        self,
        shape: Sequence[int | None],
        labelling: Labelling | None = None,
        partial: PartialLabels | None = None,
    ) -> None:
        self.shape, self.labelling = tuple(shape), labelling or Labelling()
        self.partial = {mode: dict(texts) for mode, texts in (partial or {}).items()}

    def placed(
        self,
        part: Labelling | None,
        sides: Sequence[int | None],
        offset: Sequence[int | None] | None = None,
        is_sparse: bool = False,
    ) -> Placement:
        """Where a part goes, or a ValueError. Nothing changes until `record`.

        A single slice may lack the mode of length None. An offset of None leaves a mode unchecked.
        A part of the wrong shape stays as it is, for the caller to refuse.
        """
        whole, order = self.labelling, len(self.shape)
        modes = [m for m, side in enumerate(self.shape) if side or len(sides) == order]
        if part is None or len(sides) != len(modes):
            return Placement(None, {}, whole, {})
        names = whole.mode_names
        axes = matching_axes(names and [names[mode] for mode in modes], part.mode_names)
        part = part if axes is None else part.transposed(axes)
        if names is None and part.mode_names is not None:
            given = dict(zip(modes, part.mode_names, strict=True))
            names = tuple(given.get(mode, f"mode_{mode}") for mode in range(order))
        sources = [(whole, mode) for mode in range(order)]
        moves, partial = {}, {}
        for axis, mode in enumerate(modes):
            texts, start = part.texts(axis), 0 if offset is None else offset[mode]
            if texts is None or start is None:
                continue
            own = part.transposed([axis])
            if (places := self._places(own, mode, start, is_sparse)) is not None:
                moves[axis], own = places, own.taken([np.argsort(places)])
            if whole.texts(mode) is None and (start, len(texts)) == (0, self.shape[mode]):
                sources[mode] = own, 0
            elif whole.texts(mode) is None and places is None:
                partial[mode] = dict(enumerate(texts.tolist(), start))
        described = whole if whole.name or whole.attrs else part._replace(table=whole.table)
        labelling = described.with_modes(sources)._replace(mode_names=names)
        return Placement(axes, moves, labelling, partial)

    def record(self, placement: Placement) -> Placement:
        self.labelling = placement.labelling
        for mode, texts in placement.partial.items():
            self.partial.setdefault(mode, {}).update(texts)
        self.partial = {m: t for m, t in self.partial.items() if self.labelling.texts(m) is None}
        return placement

    def add_fixed(self, part: Labelling, sides: Shape, offset: Shape | None = None) -> None:
        """For a part that has been summed already, and so cannot move."""
        placement = self.placed(part, sides, offset)
        if placement.axes is not None:
            raise ValueError(
                f"one part has the modes {self.labelling.mode_names}, but the other "
                f"{part.mode_names}; put them in the same order"
            )
        for mode in placement.places:
            raise ValueError(f"two parts order the labels of mode {mode} differently; {_REMEDY}")
        self.record(placement)

    def merged(self, other: "Alignment") -> "Alignment":
        both = Alignment(self.shape, self.labelling, self.partial)
        both.add_fixed(other.labelling, tuple(side or 0 for side in other.shape))
        for mode, texts in other.partial.items():
            both._require_same(mode, texts)
        both.record(Placement(None, {}, both.labelling, other.partial))
        return both

    def completed(self, shape: Shape) -> Labelling:
        """The labelling, with the texts of the modes whose every slice some part has named."""
        sources = [(self.labelling, mode) for mode in range(len(shape))]
        for mode, texts in self.partial.items():
            if all(place in texts for place in range(shape[mode])):
                column = np.array([texts[place] for place in range(shape[mode])], TEXT)
                sources[mode] = Labelling(labels=(column,)), 0
        return self.labelling.with_modes(sources)._replace(mode_names=self.labelling.mode_names)

    def _places(self, own: Labelling, mode: int, start: int, is_sparse: bool) -> Array | None:
        """Where the slices of a part's one mode go, or None if they stay.

        Dense slices can only trade places. Sparse ones can go anywhere in a mode with labels.
        """
        texts, noted = np.asarray(own.texts(0)), self.partial.get(mode, {})
        run = range(start, start + len(texts))
        if (labels := self.labelling.texts(mode)) is not None:
            if not is_sparse and run.stop > len(labels):
                return None
            window = slice(start, None if is_sparse else run.stop)
            known = self.labelling.transposed([mode]).taken([window])
        elif noted and all(place in noted for place in run):
            known = Labelling(labels=(np.array([noted[place] for place in run], TEXT),))
        else:
            self._require_same(mode, dict(zip(run, texts.tolist(), strict=True)) if noted else {})
            return None
        places = np.asarray(label_places(known, own, 0))
        if np.array_equal(places, np.arange(len(texts))):
            return None
        is_first = np.zeros(len(places), bool)
        is_first[np.unique(places, return_index=True)[1]] = True
        for at in np.flatnonzero((places < 0) | ~is_first)[:1]:
            raise ValueError(
                f"a part has the label {texts[at][:80]!r} in mode {mode}, but slices {start} to "
                f"{run.stop - 1} of the whole have {'no such' if places[at] < 0 else 'one such'} "
                f"label; {_REMEDY}"
            )
        return places

    def _require_same(self, mode: int, given: dict[int, str]) -> None:
        labels, noted = self.labelling.texts(mode), self.partial.get(mode, {})
        for place, text in given.items():
            known = noted.get(place, text) if labels is None else labels[place]
            if known != text and find_labels(np.array([known]), np.array([text]))[0] < 0:
                raise ValueError(
                    f"slice {place} of mode {mode} is {known[:80]!r} in one part, but "
                    f"{text[:80]!r} in another; {_REMEDY}"
                )
