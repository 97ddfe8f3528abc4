"""Making the ranks' shares parts of one tensor: one shape, one set of labels, one kind."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._base.types import Array, Shape
from ..._data.frames import Entries
from ..._data.labels.axis import axis_positions
from ..._data.labels.coordinates import Coordinate
from ..._data.labels.labelling import Labelling, TypedLabels, check_labelling, matching_axes, packed
from ..._data.labels.matching import canonical_texts
from ..._data.observed import Observed
from ..._data.sparse_tensor import SparseTensor
from ..._runtime.checkpoint import digest
from ..._runtime.processes import Processes


def united(share: Any, labelling: Labelling, processes: Processes) -> tuple[Any, Shape, Labelling]:
    """This rank's share in the numbering of the whole, with the whole's shape and labels.

    Ranks that read their own tables number their own labels. The whole has every rank's labels,
    in the order that one process would give them. A share of None holds nothing.
    """
    mine = None if share is None else (share.shape, labelling.mode_names, _marks(labelling))
    held = {number: facts for number, facts in enumerate(processes.gather(mine)) if facts}
    if not held:
        raise ValueError("every rank passed None, so the tensor has no shape")
    first, (shape, names, marks) = next(iter(held.items()))
    if all(facts == held[first] for facts in held.values()):
        if len(held) < processes.count and (names or marks):
            labelling = processes.gather(labelling if processes.number == first else Labelling())[
                first
            ]
        return share, shape, labelling

    names = next((facts[1] for facts in held.values() if facts[1]), None)
    axes = list(matching_axes(names, labelling.mode_names) or range(len(mine[0] if mine else ())))
    own = labelling.transposed(axes)
    turned = mine and (tuple(mine[0][axis] for axis in axes), own)
    everyone = {number: facts for number, facts in enumerate(processes.gather(turned)) if facts}
    shapes = {number: sides for number, (sides, _) in everyone.items()}
    _require_same(shapes, [len(sides) for sides in shapes.values()])
    sides, labels, moves = [], [], []
    for mode in range(len(shape)):
        known = {n: x for n, (_, x) in everyone.items() if x.labels and x.labels[mode] is not None}
        whole, places = _united_labels(known, mode) if known else (None, {})
        if len(known) < len(everyone):
            _require_same(shapes, [theirs[mode] for theirs in shapes.values()])
            if any(moved is not None for moved in places.values()):
                raise ValueError(f"the ranks' labels of mode {mode} differ, and some have none")
        sides.append(shapes[first][mode] if whole is None else len(whole.texts))
        labels.append(whole)
        moves.append(places.get(processes.number))
    shape = tuple(sides)
    labelling = check_labelling(shape, names, labels)
    if share is not None and (axes != sorted(axes) or any(m is not None for m in moves)):
        share = _renumbered(share, axes, moves, shape, labelling)
    return share, shape, labelling


def _marks(labelling: Labelling) -> tuple[int | None, ...] | None:
    """Labels may be many, so they are sent only where these differ."""
    if labelling.labels is None:
        return None
    return tuple(None if texts is None else digest([packed(texts)]) for texts in labelling.labels)


def _require_same(shapes: dict[int, Shape], sizes: Sequence[int]) -> None:
    first = next(iter(shapes))
    for number, size in zip(shapes, sizes, strict=True):
        if size != sizes[0]:
            raise ValueError(
                f"the shares have shape {shapes[first]} on rank {first}, but {shapes[number]} on "
                f"rank {number}; give each the shape of the whole tensor"
            )


def _united_labels(
    known: dict[int, Labelling], mode: int
) -> tuple[TypedLabels, dict[int, Array | None]]:
    """A mode's labels, and where each rank's slices go, or None if they stay."""
    lists = [np.asarray((labelling.labels or ())[mode]) for labelling in known.values()]
    typed = [labelling.coordinate(mode) for labelling in known.values()]
    if all(np.array_equal(texts, lists[0]) for texts in lists):
        return TypedLabels(lists[0], typed[0]), dict.fromkeys(known)
    texts, values = np.concatenate(lists), _joined(typed)
    keys = canonical_texts(texts) if values is None else values.values
    _, firsts, places = np.unique(keys, return_index=True, return_inverse=True)
    if values is None and (positions := axis_positions(texts[firsts])) is not None:
        order = np.argsort(positions, kind="stable")
        firsts, places = firsts[order], np.argsort(order)[places]
    parts = np.split(places, np.cumsum([len(texts) for texts in lists[:-1]]))
    whole = TypedLabels(texts[firsts], values and values.taken(firsts))
    return whole, dict(zip(known, parts, strict=True))


def _joined(typed: Sequence[Coordinate | None]) -> Coordinate | None:
    """The ranks' labels in their first type, one after another, if that is one type."""
    given = [coordinate for coordinate in typed if coordinate is not None]
    kinds = {(c.values.dtype.kind, c.form, c.detail) for c in given}
    is_number = {kind for kind, _, _ in kinds} == {"i", "f"}
    if is_number and all(np.abs(c.values).max() < 2**53 for c in given):
        kinds = {("f", form, detail) for _, form, detail in kinds}
    if len(given) < len(typed) or len(kinds) > 1:
        return None
    return given[0]._replace(values=np.concatenate([c.values for c in given]))


def _renumbered(
    share: Any, axes: list[int], moves: list[Array | None], shape: Shape, labelling: Labelling
) -> SparseTensor | Observed:
    if isinstance(share, np.ndarray):
        share = SparseTensor(np.nonzero(share), share[share != 0], share.shape)
    if not isinstance(share, SparseTensor | Observed):
        raise ValueError(
            "the ranks' labels or their order of modes differ, and a stream cannot be renumbered; "
            "give every rank's stream the labels of the whole tensor"
        )
    coords = share.coords
    moved = [coords[a] if to is None else to[coords[a]] for a, to in zip(axes, moves, strict=True)]
    kind: Any = type(share)
    return Entries(moved, share.values, shape, labelling).as_tensor(kind)
