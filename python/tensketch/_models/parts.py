"""Some slices of a model, as an array with labels that is rebuilt a block at a time."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from .._base.types import Array, Shape
from .._data.labels.labelling import Labelling
from .._data.labels.selecting import Choice, ModeLabels, mode_titles
from .._data.lazy import LazyArray
from .._runtime.threads import using_threads


def labels_by_mode(labelling: Labelling, shape: Shape) -> list[ModeLabels]:
    titles = mode_titles(labelling, len(shape))
    return [ModeLabels(labelling, mode, side, titles[mode]) for mode, side in enumerate(shape)]


def choices_by_label(modes: Sequence[ModeLabels], selection: Mapping[Any, Any]) -> list[Choice]:
    """`selection` goes from a mode's name or number to what `ModeLabels.chosen` takes."""
    numbers: dict[Any, int] = {mode.title: number for number, mode in enumerate(modes)}
    numbers |= {number: number for number in range(len(modes))}
    keys: dict[int, Any] = {}
    for name, key in selection.items():
        if name not in numbers:
            titles = ", ".join(mode.title for mode in modes)
            raise ValueError(f"there is no mode {name!r}; the modes are {titles}")
        if keys.setdefault(numbers[name], key) is not key:
            raise ValueError(f"the mode {modes[numbers[name]].title} is selected twice")
    return [mode.chosen(keys.get(number, slice(None))) for number, mode in enumerate(modes)]


def lazy_part(
    rebuild: Callable[[Sequence[Array]], Array],
    dtype: np.dtype[Any],
    labelling: Labelling,
    choices: Sequence[Choice],
) -> LazyArray:
    """A mode of which one slice is chosen is dropped."""
    kept = [mode for mode, choice in enumerate(choices) if np.ndim(choice)]
    rows = list(map(np.atleast_1d, choices))

    def read(box: tuple[slice, ...]) -> Array:
        runs = dict(zip(kept, box, strict=True))
        picked = [indices[runs.get(mode, slice(None))] for mode, indices in enumerate(rows)]
        with using_threads():
            return rebuild(picked).reshape([len(picked[mode]) for mode in kept])

    shape = tuple(len(rows[mode]) for mode in kept)
    return LazyArray(shape, dtype, None, read, labelling.taken(rows).transposed(kept))
