"""The cells that an HDF5 dataset does not hold, for which the library would make up numbers."""

import math
import os
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from .._base.types import Array

_Absent = Callable[[tuple[slice, ...]], Array]  # the mask of a box


def reader_of(dataset: Any) -> tuple[Callable[[tuple[slice, ...]], Any], bool]:
    """What reads a box with the absent cells masked, and whether there are any."""
    if (absent := _unwritten_cells(dataset)) is None:
        return dataset.__getitem__, False
    return lambda box: np.ma.masked_array(dataset[box], absent(box)), True


def _unwritten_cells(dataset: Any) -> _Absent | None:
    """None if every cell is held. A virtual dataset that has lost a source is refused."""
    if dataset.is_virtual:
        return _unmapped_cells(dataset)
    if dataset.chunks is None:
        is_held = dataset.external or dataset.id.get_storage_size() or not dataset.size
        return None if is_held else lambda _: np.array(True)
    counts = [-(-side // step) for side, step in zip(dataset.shape, dataset.chunks, strict=True)]
    if dataset.id.get_num_chunks() >= math.prod(counts):
        return None
    corners: list[Any] = []
    dataset.id.chunk_iter(lambda chunk: corners.append(chunk.chunk_offset))
    places = np.array(corners, int).reshape(-1, dataset.ndim) // dataset.chunks
    written = np.ravel_multi_index(tuple(places.T), counts)

    def absent(box: tuple[slice, ...]) -> Array:
        runs = zip(box, dataset.chunks, strict=True)
        grid = np.ix_(*(np.arange(run.start, run.stop, run.step) // step for run, step in runs))
        return ~np.isin(np.ravel_multi_index(grid, counts), written)

    return absent


def _unmapped_cells(dataset: Any, depth: int = 0) -> _Absent | None:
    mapped = 0
    for space, file, name, _ in dataset.virtual_sources():
        if "%b" in file + name:  # a numbered series, which HDF5 ends at the first lost file
            return None
        if depth > 8 or not _has_source(dataset, file, name, depth):
            raise ValueError(f"the virtual array {dataset.name} has lost its source {file}:{name}")
        try:
            mapped += space.get_select_npoints()
        except RuntimeError:  # it is unlimited, and grows with its source
            mapped = dataset.size
    if mapped >= dataset.size:
        return None
    fill = dataset.fillvalue
    if fill == 0:
        raise ValueError(
            f"parts of the virtual array {dataset.name} have no source, and would be read as 0; "
            "give it a fill value that marks them, or pass dataset[...] if they are zeros"
        )
    return lambda box: np.isclose(dataset[box], fill, 0, 0, equal_nan=True)


def _has_source(dataset: Any, file: str, name: str, depth: int) -> bool:
    """It is sought where HDF5 seeks it."""
    import h5py

    def is_in(source: Any) -> bool:
        found = source.get(name)
        if isinstance(found, h5py.Dataset) and found.is_virtual:
            _unmapped_cells(found, depth + 1)
        return isinstance(found, h5py.Dataset)

    if file == ".":
        return is_in(dataset.file)
    here = os.path.dirname(os.path.abspath(dataset.file.filename))
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", here).split(os.pathsep)
    last = os.path.basename(file) if os.path.isabs(file) else file
    places = [os.path.join(folder, last) for folder in (*filter(None, prefixes), here, "")]
    for path in [file] * os.path.isabs(file) + places:
        with suppress(OSError), h5py.File(path, dataset.file.mode) as source:
            return is_in(source)
    return False
