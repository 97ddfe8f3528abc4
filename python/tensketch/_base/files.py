"""The archive that holds a saved object."""

import os
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, BinaryIO, ClassVar, NamedTuple, Self, TypeVar

import numpy as np

from .outputs import check_output, replacing
from .types import Array, Path

# Version 2 added typed labels, compact models, penalties and more fields of the report.
# Version 3 added names and attributes, labels of any length, and the list of contents.
FORMAT_VERSION = 3

# Calls a task for each number below a count, perhaps on several threads.
Run = Callable[[Callable[[int], Array], int], list[Array]]

_ZIP_MARK = b"PK"
_ZIP_END_MARK = b"PK\5\6"


class Archive(NamedTuple):
    kind: str
    settings: dict[str, Any]
    arrays: Mapping[str, Array]


class Archived:
    """What can be saved as an archive."""

    _KIND: ClassVar[str]

    @classmethod
    @abstractmethod
    def _from_archive(cls, archive: Archive) -> Self: ...


A = TypeVar("A", bound=Archived)


def kind_of(saved: Archived | type[Archived]) -> str:
    return saved._KIND


def from_archive(kind: type[A], archive: Archive) -> A:
    return kind._from_archive(archive)


def _family(kind: str) -> str:
    if kind.endswith("sketch") or kind.startswith("incremental"):
        return "sketch"
    return kind if kind in ("study", "checkpoint", "compressed") else "model"


def check_archive_output(
    path: Path, kind: str, overwrite: bool, inputs: Iterable[Path] = ()
) -> None:
    """A model may replace a model, a sketch a sketch, and a study a study."""

    def is_alike(path: str) -> bool:
        import zipfile

        if not is_archive(path):
            return False
        with naming_damage(path), zipfile.ZipFile(path) as saved, saved.open("kind.npy") as member:
            return _family(str(np.lib.format.read_array(member))) == _family(kind)

    check_output(path, is_alike, overwrite, inputs)


def write_archive(
    path: Path, archive: Archive, is_compressed: bool = False, overwrite: bool = False
) -> None:
    import json

    from .npz import write_members

    check_archive_output(path, archive.kind, overwrite)
    entries: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "kind": archive.kind,
        "settings": json.dumps(archive.settings),
        "contents": json.dumps(sorted(archive.arrays)),
        **archive.arrays,
    }
    with replacing(path) as file:
        # An entropy code would not shrink again.
        write_members(file, entries, entries.keys() - {"code"} if is_compressed else ())


def is_archive(path: Path) -> bool:
    """Whether a file claims to be one of ours. The first name in it is the version's."""
    if not os.path.isfile(path):  # a pipe would lose what was read
        return False
    with open(path, "rb") as file:
        head = file.read(64)
    return head.startswith(_ZIP_MARK) and b"format_version" in head


def read_archive(
    path: Path, run: Run = lambda task, count: list(map(task, range(count)))
) -> Archive:
    import json

    with open(path, "rb") as file:
        if file.read(len(_ZIP_MARK)) != _ZIP_MARK:
            raise ValueError(f"{path} is damaged, or was not saved by tensketch: it is not an .npz")
        with naming_damage(path):
            arrays = _members(file, is_archive(path), run)
            version = int(arrays.pop("format_version", 0))
    if not version:
        raise ValueError(f"{path} was not saved by tensketch: it has no format version")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, from a newer tensketch; "
            f"this one reads up to version {FORMAT_VERSION}, so upgrade it"
        )
    with naming_damage(path):
        kind, settings = str(arrays.pop("kind")), json.loads(str(arrays.pop("settings")))
        if version >= 3 and (lost := set(json.loads(str(arrays.pop("contents")))) - set(arrays)):
            raise ValueError(f"it lacks {sorted(lost)}")
        return Archive(kind, settings, arrays)


def _members(file: BinaryIO, is_ours: bool, run: Run) -> dict[str, Array]:
    import zipfile

    from .npz import read_members

    file.seek(max(file.seek(0, os.SEEK_END) - (1 << 17), 0))
    stated = int.from_bytes(file.read().rpartition(_ZIP_END_MARK)[2][6:8], "little")
    with zipfile.ZipFile(file) as archive:
        if not is_ours and "format_version.npy" not in archive.namelist():
            return {}
        arrays = read_members(file, archive, archive.infolist(), run)
    if stated != min(len(arrays), 0xFFFF):
        raise ValueError(f"its directory lists {len(arrays)} of its {stated} arrays")
    return arrays


@contextmanager
def naming_damage(path: Path) -> Iterator[None]:
    """Damaged bytes can raise nearly any error in zipfile, zlib, NumPy or json."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(f"{path} is damaged: {type(error).__name__}: {error}") from error


def map_npy(path: Path) -> Array:
    """The array in an .npy file, mapped and not read."""
    os.stat(path)  # so that a missing file is not called damaged
    with naming_damage(path):
        return np.lib.format.open_memmap(path, mode="r")
