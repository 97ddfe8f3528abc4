"""The archive that holds a saved object."""

import os
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, BinaryIO, ClassVar, NamedTuple, Self, TypeVar

import numpy as np

from .outputs import check_output, replacing
from .types import Array, Path

# Version 2 added typed labels, compact models, penalties and more fields of the report.
# Version 3 added names and attributes, labels of any length, and the list of contents.
FORMAT_VERSION = 3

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
        if not is_archive(path):
            return False
        with naming_damage(path), open(path, "rb") as file, np.load(file) as saved:
            return _family(str(saved["kind"])) == _family(kind)

    check_output(path, is_alike, overwrite, inputs)


def write_archive(
    path: Path, archive: Archive, is_compressed: bool = False, overwrite: bool = False
) -> None:
    import json

    check_archive_output(path, archive.kind, overwrite)
    entries: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "kind": archive.kind,
        "settings": json.dumps(archive.settings),
        "contents": json.dumps(sorted(archive.arrays)),
        **archive.arrays,
    }
    with replacing(path) as file:
        (np.savez_compressed if is_compressed else np.savez)(file, **entries)


def is_archive(path: Path) -> bool:
    """Whether a file claims to be one of ours. The first name in it is the version's."""
    if not os.path.isfile(path):  # a pipe would lose what was read
        return False
    with open(path, "rb") as file:
        head = file.read(64)
    return head.startswith(_ZIP_MARK) and b"format_version" in head


def read_archive(path: Path) -> Archive:
    import json

    with open(path, "rb") as file:
        if file.read(len(_ZIP_MARK)) != _ZIP_MARK:
            raise ValueError(f"{path} is damaged, or was not saved by tensketch: it is not an .npz")
        with naming_damage(path):
            arrays = _members(file, is_archive(path))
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


def _members(file: BinaryIO, is_ours: bool) -> dict[str, Array]:
    """All of an archive's arrays. np.load passes over hidden members, and over some checksums."""
    import zipfile

    file.seek(max(file.seek(0, os.SEEK_END) - (1 << 17), 0))
    stated = int.from_bytes(file.read().rpartition(_ZIP_END_MARK)[2][6:8], "little")
    arrays = {}
    with zipfile.ZipFile(file) as archive:
        if not is_ours and "format_version.npy" not in archive.namelist():
            return {}
        for entry in archive.infolist():
            with archive.open(entry) as member:
                arrays[entry.filename.removesuffix(".npy")] = np.lib.format.read_array(member)
                if member.read(1):  # the checksum is tested only at the end
                    raise ValueError(f"{entry.filename} is longer than its header says")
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
