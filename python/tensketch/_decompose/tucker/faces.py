"""Which mode holds the faces of a robust model."""

from typing import Any

from ..._base.checks import check_mode, check_modes


def robust_modes(asked: int | None, modes: Any, order: int) -> tuple[int, ...]:
    """The modes to compress. That of the faces is never among them."""
    chosen = check_modes(modes, order)
    faces = face_mode(asked, () if modes is None else chosen, order)
    if modes is not None and faces in chosen:
        raise ValueError(f"mode {faces} holds the faces, so modes must leave it out")
    return tuple(mode for mode in chosen if mode != faces)


def face_mode(asked: int | None, compressed: Any, order: int) -> int:
    if asked is not None:
        return check_mode(asked, order)
    return max(set(range(order)) - set(compressed), default=order - 1)
