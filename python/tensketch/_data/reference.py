"""A model's shape and labels, by which later data is numbered."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import check_choice, check_mode
from .._base.types import Array, Shape
from .._runtime.processes import ALONE, Processes
from .labels.axis import axis_readings, likeliest
from .labels.labelling import Labelled, Labelling, label_places, labelling_in
from .labels.matching import canonical_texts, some_of

# For `new`: the one mode in which most of the entries have an unknown label, if there is one.
MOSTLY_UNKNOWN = "\0"


def column_title(name: Any) -> str:
    return name if isinstance(name, str) else f"column {name}"


def titled_column(title: str) -> str | int:
    return int(title[7:]) if re.fullmatch(r"column \d+", title) else title


class Reference(NamedTuple):
    shape: Shape
    labelling: Labelling
    new: int | None = None  # the mode whose labels are the data's own
    drops: bool = False  # entries with an unknown label
    seeks_new: bool = False  # see MOSTLY_UNKNOWN

    @classmethod
    def of(cls, like: Any, new: Any = None, unknown: str = "error") -> "Reference | None":
        drops = check_choice(unknown, "unknown", ("error", "drop")) == "drop"
        if like is None:
            if new is not None or drops:
                raise ValueError("new and unknown go with like= (--like), the model")
            return None
        if not isinstance(like, Labelled):
            raise TypeError(f"like must be a model or a tensor of ours, not {type(like).__name__}")
        shape, names = like.shape, like.mode_names or ()  # type: ignore[attr-defined]
        if isinstance(new, str) and new == MOSTLY_UNKNOWN:
            return cls(shape, labelling_in(like), None, drops, seeks_new=True)
        if isinstance(new, str):
            if new not in names:
                raise ValueError(f"new={new!r} is not among the model's modes, {list(names)}")
            new = names.index(new)
        mode = None if new is None else check_mode(new, len(shape))
        return cls(shape, labelling_in(like), mode, drops)

    def called(self, mode: int) -> str:
        names = self.labelling.mode_names
        return f"mode {mode}" if names is None else f"mode {mode} ({names[mode]})"

    def columns(self) -> list[str | int]:
        """Those of the table that the model came from."""
        if self.labelling.mode_names is None:
            raise ValueError("the model's modes have no names, so give modes= (--columns)")
        return list(map(titled_column, self.labelling.mode_names))

    def mode_order(self, names: Sequence[str] | None, order: int) -> list[int]:
        """For each of our modes, the data's: by name if it has the same names, or else in turn."""
        if order != len(self.shape):
            raise ValueError(f"the data has {order} modes, but the model has {len(self.shape)}")
        ours, theirs = (
            [name.strip().casefold() for name in given or ()]
            for given in (self.labelling.mode_names, names)
        )
        if len(set(ours)) == order and set(ours) == set(theirs):
            return [theirs.index(name) for name in ours]
        return list(range(order))

    def day_first(self) -> bool | None:
        """How the model's dates in the new mode are written, if they show it."""
        labels = None if self.new is None else self.labelling.texts(self.new)
        readings = None if labels is None else axis_readings(canonical_texts(labels))
        order = likeliest(readings).order if readings else ""
        return {"day": True, "month": False}.get(order)

    def places(self, labelling: Labelling) -> list[Array | None]:
        """For each mode, where its slices lie in the model, or -1; None if labels do not say."""
        return [
            None if mode == self.new else label_places(self.labelling, labelling, mode)
            for mode in range(len(labelling.labels or self.shape))
        ]

    def unknown_labels(self, labelling: Labelling, strangers: dict[int, Array]) -> str:
        """For a message. `strangers` has their indices, for some modes."""
        texts = labelling.labels or [None] * len(self.shape)
        return "; ".join(
            f"{some_of(ids if (labels := texts[mode]) is None else labels[ids])} "
            f"in {self.called(mode)}"
            for mode, ids in strangers.items()
            if len(ids)
        )

    def refuse_strangers(self, labelling: Labelling, places: Sequence[Array | None]) -> None:
        strangers = {m: np.flatnonzero(at < 0) for m, at in enumerate(places) if at is not None}
        if any(map(len, strangers.values())):
            raise ValueError(
                "the tensor has labels that the model does not know: "
                + self.unknown_labels(labelling, strangers)
            )

    def numbered(
        self,
        coords: Sequence[Array],
        values: Array,
        shape: Shape,
        labelling: Labelling,
        noun: str,
        processes: Processes = ALONE,
    ) -> tuple[list[Array], Array, Shape, Labelling]:
        """Entries whose modes are already in our order, with our indices, shape and labels."""
        moved = [
            ids if places is None else places[ids]
            for ids, places in zip(coords, self.places(labelling), strict=True)
        ]
        sides = tuple(shape[m] if m == self.new else side for m, side in enumerate(self.shape))
        flags = [(ids < 0) | (ids >= side) for ids, side in zip(moved, sides, strict=True)]
        is_unknown = np.logical_or.reduce(flags)
        lost, count = np.sum(processes.gather((is_unknown.sum(), len(values))), axis=0)
        if lost and self.seeks_new:
            unknown = np.sum(processes.gather(list(map(np.count_nonzero, flags))), axis=0)
            if len(found := np.flatnonzero(2 * unknown > count)) == 1:
                settled = self._replace(new=int(found[0]), seeks_new=False)
                return settled.numbered(coords, values, shape, labelling, noun, processes)
        if lost:
            if not self.drops or lost == count:
                strangers = {
                    m: np.unique(np.concatenate(processes.gather(np.unique(coords[m][flags[m]]))))
                    for m in range(len(sides))
                }
                raise ValueError(
                    f"{lost} of {count} {noun} have a label that the model does "
                    f"not know: {self.unknown_labels(labelling, strangers)}. When reading with "
                    "like=model, new= (--new) names a mode whose labels are its own, and "
                    f"unknown='drop' (--unknown drop) leaves such {noun} out"
                )
            moved, values = [ids[~is_unknown] for ids in moved], values[~is_unknown]
        sources = [(labelling if m == self.new else self.labelling, m) for m in range(len(sides))]
        names = self.labelling.mode_names or labelling.mode_names
        ours = labelling.with_modes(sources)._replace(mode_names=names)
        return moved, values, sides, ours
