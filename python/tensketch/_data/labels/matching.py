"""When two texts are the same label."""

import re
import unicodedata
import weakref
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ..._base.types import TEXT, Array

T = TypeVar("T")

_SPACE = re.compile(r"\s")
_NO_WIDTH = re.compile("[\u200b\u2060\ufeff]")
# What a column's type adds to a label: the ".0" of a float, and the empty part of a time.
_PADDING = re.compile(
    r"(-?\d+)\.0+|(\d{4}-\d\d-\d\d)"
    r"(?:[ T](\d\d:\d\d)(?::00(?:\.0+)?|(:\d\d(?:\.\d*[1-9])?)[.0]*)?)?"
)


def canonical(text: str) -> str:
    """The same for texts that differ only in Unicode normal form, or in the kind of space."""
    return unicodedata.normalize("NFC", _SPACE.sub(" ", _NO_WIDTH.sub("", text)))


def canonical_list(texts: list[str]) -> list[str]:
    if (joined := "".join(texts)).isascii() and joined.isprintable():
        return texts
    return [text if text.isascii() and text.isprintable() else canonical(text) for text in texts]


def canonical_texts(texts: Array) -> Array:
    """The same array if they are canonical already."""
    keys = canonical_list(listed := texts.tolist())
    return texts if keys == listed else np.array(keys, TEXT)


def bare(text: str) -> str:
    """The same for a number or a time, whatever the type of its column."""
    found = _PADDING.fullmatch(text := canonical(text).strip())
    if found is None:
        return text
    return found[1] or f"{found[2]} {found[3] or '00:00'}{found[4] or ''}"


def kept_with_labels(make: Callable[[Array], T]) -> Callable[[Array], T]:
    """What is made from read-only labels is kept for as long as they live."""
    made: dict[int, T] = {}

    def kept(texts: Array) -> T:
        if texts.flags.writeable:
            return make(texts)
        if id(texts) not in made:
            made[id(texts)] = make(texts)
            weakref.finalize(texts, made.pop, id(texts), None)
        return made[id(texts)]

    return kept


@kept_with_labels
def places_of(texts: Array) -> dict[str, int]:
    """The first place of each text."""
    return dict(zip(texts.tolist()[::-1], range(len(texts) - 1, -1, -1), strict=True))


def find_labels(known: Array, wanted: Array) -> Array:
    """The place of each wanted label among the known ones, or -1.

    The same text wins. Failing that, a label matches one that reads the same, or that is the same
    number or time from a column of another type, as 7 and 7.0 are.
    """
    if known.shape == wanted.shape and (known == wanted).all():
        return np.arange(len(known))
    places = np.full(len(wanted), -1)
    for key in (str, canonical, bare):
        if (left := np.flatnonzero(places < 0)).size:
            exact = places_of(known)
            place_of = (
                exact
                if key is str
                else {key(t): exact[t] for t in sorted(exact, key=exact.__getitem__)[::-1]}
            )
            places[left] = [place_of.get(key(text), -1) for text in wanted[left].tolist()]
    return places


def some_of(labels: Array, most: int = 3) -> str:
    """For a message."""
    shown = ", ".join(repr(text)[:80] for text in labels[:most].tolist())
    return shown + f" and {len(labels) - most} more" * (len(labels) > most)
