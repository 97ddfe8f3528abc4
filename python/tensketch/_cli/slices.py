"""What `--slice` chooses: positions as in NumPy, or labels."""

import contextlib
import csv
import re
from collections.abc import Sequence

import numpy as np

from .._base.checks import warn
from .._data.labels.selecting import Choice, ModeLabels

_INTEGER = r"\s*[-+]?\d+\s*"
_POSITIONS = re.compile(rf"{_INTEGER}|({_INTEGER}|\s*)(:({_INTEGER}|\s*)){{1,2}}")


def choices_in(texts: Sequence[str], modes: Sequence[ModeLabels]) -> list[Choice]:
    """Parts without a mode's name go to the modes in order. A name that repeats makes a list."""
    titles = [mode.title for mode in modes]
    named: dict[int, list[Choice]] = {}
    bare = []
    for part in (part for row in csv.reader(texts, skipinitialspace=True) for part in row):
        name, is_named, label = part.partition("=")
        if is_named and name.strip() in titles:
            number = titles.index(name.strip())
            named.setdefault(number, []).append(_by_label(label, modes[number]))
        else:
            bare.append(part)
    unnamed = [number for number in range(len(modes)) if number not in named]
    if len(bare) > len(unnamed):
        raise ValueError(f"{len(bare) + len(named)} indices are too many for {len(modes)} modes")
    found = {n: each[0] if len(each) == 1 else np.hstack(each) for n, each in named.items()}
    for number, part in zip(unnamed, [*bare, *":" * len(modes)], strict=False):
        try:
            found[number] = _by_either(part, modes[number])
        except KeyError:
            if "=" not in part:
                raise
            name = part.partition("=")[0]
            raise ValueError(f"there is no mode {name!r}; they are {', '.join(titles)}") from None
    return [found[number] for number in range(len(modes))]


def _by_position(text: str, mode: ModeLabels) -> Choice:
    if not _POSITIONS.fullmatch(text):
        raise KeyError(
            f"expected a slice such as 10:20, not {text!r}, as {mode.title} has no labels"
        )
    ends = [int(end) if end.strip() else None for end in text.split(":")]
    return mode.at_positions(slice(*ends) if ":" in text else ends[0])


def _by_label(text: str, mode: ModeLabels) -> Choice:
    """A time has colons of its own, so each colon is tried as the one between two ends."""
    if not mode.has_labels:
        return _by_position(text, mode)
    try:
        return mode.chosen(text)
    except KeyError as error:
        failure = error
    colons = [found.start() for found in re.finditer(":", text)]
    for at in sorted(colons, key=lambda at: abs(2 * at - len(text)), reverse=True):
        try:
            return mode.chosen(slice(text[:at].strip() or None, text[at + 1 :].strip() or None))
        except KeyError as error:
            failure = error
    raise failure


def _by_either(text: str, mode: ModeLabels) -> Choice:
    """Whole numbers are positions, unless as positions they would choose nothing."""
    if not _POSITIONS.fullmatch(text) or not mode.has_labels:
        return _by_label(text, mode)
    labelled = None
    with contextlib.suppress(KeyError):
        labelled = _by_label(text, mode)
    try:
        placed = _by_position(text, mode)
    except KeyError:
        if labelled is None:
            raise
        return labelled
    if labelled is not None and np.size(placed) == 0:
        return labelled
    if labelled is not None and ":" not in text and not np.array_equal(labelled, placed):
        warn(f"{text} is taken as a position in {mode.title}; the label is {mode.title}={text}")
    return placed
