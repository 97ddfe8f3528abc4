"""Which mode holds the faces of a robust model."""

from typing import Any

from .._base.checks import check_mode, check_modes
from .._sources.protocol import Input


def robust_modes(asked: int | str | None, modes: Any, data: Input) -> tuple[int, tuple[int, ...]]:
    """The mode of the faces, and those to compress. It is never among them."""
    order, names = len(data.shape), data.labelling.mode_names
    chosen = check_modes(modes, order, names)
    if asked is not None:
        faces = check_mode(asked, order, names)
    else:
        faces = max(set(range(order)) - set(chosen), default=order - 1)
    if modes is not None and faces in chosen:
        raise ValueError(f"mode {faces} holds the faces, so modes must leave it out")
    return faces, tuple(mode for mode in chosen if mode != faces)
