"""Pickles hold public names and plain data only, so that private code is free to move."""

import dataclasses
from typing import Any, TypeVar

from .files import FORMAT_VERSION, Archive

T = TypeVar("T")
State = dict[str, Any]

PACKAGE = "tensketch"


def public(named: T, module: str = PACKAGE) -> T:
    """Give a class or a function the name by which users know it, which pickles then record."""
    named.__module__ = module
    if dataclasses.is_dataclass(named) and "__setstate__" not in vars(named):
        named.__setstate__ = restore_fields  # type: ignore[union-attr]
    return named


def restore_fields(self: Any, state: State) -> None:
    """A dataclass's fields that are newer than its pickle take their defaults."""
    for field in dataclasses.fields(self):
        if field.default_factory is not dataclasses.MISSING:
            vars(self)[field.name] = field.default_factory()
        elif field.default is not dataclasses.MISSING:
            vars(self)[field.name] = field.default
    vars(self).update(state)


def rebuild(self: Any, *arguments: Any, **keywords: Any) -> None:
    """Run the library's constructor, not that of a subclass, so that no attribute is missed."""
    ours = next(kind for kind in type(self).__mro__ if kind.__module__ == PACKAGE)
    vars(self).update(vars(ours(*arguments, **keywords)))


def users_attributes(state: State) -> State:
    """What a user has set on an object. All that the library sets is private."""
    return {name: value for name, value in state.items() if not name.startswith("_")}


def archive_as_state(archive: Archive) -> State:
    """What a saved file would hold, so that one reader serves files and pickles."""
    import json

    return {
        "format_version": FORMAT_VERSION,
        "kind": archive.kind,
        "settings": json.dumps(archive.settings),
        "arrays": dict(archive.arrays),
    }


def state_as_archive(state: State) -> Archive:
    import json

    if state["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"the pickle has format version {state['format_version']}, from a newer tensketch; "
            f"this one reads up to version {FORMAT_VERSION}, so upgrade it"
        )
    return Archive(state["kind"], json.loads(state["settings"]), state["arrays"])
