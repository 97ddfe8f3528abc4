"""The arrays in an .npz file. np.load passes over hidden members, and over some checksums."""

import io
import math
import os
import zipfile
import zlib
from collections.abc import Callable, Container, Mapping, Sequence
from typing import Any, BinaryIO

import numpy as np

from .types import Array

# An array of more bytes that is stored as it is goes straight from the file to its own memory.
_DIRECT_BYTES = 1 << 18
_MOST_HEADER_BYTES = 1 << 14  # which is more than NumPy accepts


def write_members(file: BinaryIO, arrays: Mapping[str, Any], deflated: Container[str] = ()) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            archive.compression = zipfile.ZIP_DEFLATED if name in deflated else zipfile.ZIP_STORED
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asanyarray(array))


def read_members(
    file: Any,
    archive: zipfile.ZipFile,
    entries: Sequence[zipfile.ZipInfo],
    run: Callable[..., list[Array]],
) -> dict[str, Array]:
    arrays, direct, size = {}, [], file.seek(0, os.SEEK_END)
    for entry in entries:
        with archive.open(entry) as member:
            if entry.compress_type == zipfile.ZIP_STORED and _DIRECT_BYTES < entry.file_size < size:
                file.seek(entry.header_offset + 26)  # where the lengths of two more fields stand
                file.seek(int(np.frombuffer(file.read(4), "<u2").sum()), os.SEEK_CUR)
                file.readinto(content := np.empty(entry.file_size, np.uint8))
                direct.append((entry, content))
            else:
                arrays[entry] = array_in(member, entry.file_size)
                if member.read(1):  # the checksum is tested only at the end
                    raise ValueError(f"{entry.filename} is longer than its header says")

    def checked(number: int) -> Array:
        entry, content = direct[number]
        if zlib.crc32(content.data) != entry.CRC:
            raise zipfile.BadZipFile(f"Bad CRC-32 for file {entry.filename!r}")
        return array_in(io.BytesIO(content[:_MOST_HEADER_BYTES].data), len(content), content)

    arrays |= zip((entry for entry, _ in direct), run(checked, len(direct)), strict=True)
    return {entry.filename.removesuffix(".npy"): arrays[entry] for entry in entries}


def array_in(file: Any, size: int, content: Array | None = None) -> Array:
    """Of an .npy file of `size` bytes. With its whole `content`, it is a view of that."""
    formats = np.lib.format
    version = formats.read_magic(file)
    read = formats.read_array_header_1_0 if version == (1, 0) else formats.read_array_header_2_0
    shape, is_fortran, dtype = read(file)
    if (count := math.prod(shape) * dtype.itemsize) > size:  # before it is allocated
        raise ValueError(f"{size} bytes cannot hold {dtype} of shape {shape}")
    if dtype.hasobject or version > (2, 0):  # NumPy refuses the first, and decodes the second
        file.seek(0)
        return formats.read_array(file if content is None else io.BytesIO(content.data))
    if content is None:
        content = np.empty(count, np.uint8)
        for start in range(0, count, _DIRECT_BYTES):
            if file.readinto(part := content[start : start + _DIRECT_BYTES].data) < len(part):
                raise ValueError(f"it ends within its {dtype} of shape {shape}")
    else:
        content = content[file.tell() :]
    return np.ndarray(shape, dtype, content, order="F" if is_fortran else "C")
