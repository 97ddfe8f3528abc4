"""Zarr stores of versions 2 and 3, as folders or zip files."""

import contextlib
import os
import pathlib
import warnings
from collections.abc import Iterable
from typing import Any

from ..._base.extras import from_extra
from ..._base.files import naming_damage
from ..._base.types import Path
from ..._data.conventions import Packing
from ..._data.fills import declared_fills
from ..._data.lazy import LazyArray
from ..options import Options
from .variables import Axis, aides_among, chosen, labelling_from, lazy_variable

_METADATA = "zarr.json", ".zarray", ".zgroup"


def is_zarr_folder(path: Path) -> bool:
    return any(os.path.isfile(os.path.join(path, name)) for name in _METADATA)


def zarr_root(names: Iterable[str]) -> str | None:
    """The folder of a zip file's store, from the names in it."""
    parts = (name.rpartition("/") for name in names)
    return min((folder for folder, _, last in parts if last in _METADATA), key=len, default=None)


def read_zarr(path: Path, options: Options, stack: contextlib.ExitStack) -> LazyArray:
    zarr = from_extra("zarr", "zarr", "a Zarr store")
    with naming_damage("the store"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of stray files, and of types that have no standard yet
        store, root = _store(zarr, pathlib.Path(path).absolute(), stack)
        top = zarr.open(store=store, path=root, mode="r")
        if isinstance(top, zarr.Array):
            nodes, main = _members(zarr, store, root), root.rpartition("/")[2]
            nodes[main] = top
        else:
            nodes, main = dict(sorted(top.members(max_depth=None))), None
    arrays = {
        name: node
        for name, node in nodes.items()
        if main in (None, name) and isinstance(node, zarr.Array) and node.shape
        if node.dtype.kind in "biufc"
    }
    aides = aides_among({name: array.attrs for name, array in arrays.items()})
    name = chosen({name: array.shape for name, array in arrays.items()}, options.variable, aides)
    array = arrays[name]
    axes = [_axis(nodes, name, dimension) for dimension in _dimensions(array)]
    packing = Packing.of(array.dtype, array.attrs, declared_fills(array))
    labelling = labelling_from(axes, array.shape)
    return lazy_variable(array, name or "the array", packing, array.chunks, labelling)


def _store(zarr: Any, path: pathlib.Path, stack: contextlib.ExitStack) -> tuple[Any, str]:
    if path.is_dir():
        # An array's coordinates lie beside it.
        is_member = is_zarr_folder(path.parent)
        store = zarr.storage.LocalStore(path.parent if is_member else path, read_only=True)
        return store, path.name if is_member else ""
    import zipfile

    with zipfile.ZipFile(path) as archive:
        root = zarr_root(archive.namelist()) or ""
    return stack.enter_context(zarr.storage.ZipStore(path, mode="r")), root


def _members(zarr: Any, store: Any, array: str) -> dict[str, Any]:
    """The nodes in the group that holds an array, if any does."""
    with contextlib.suppress(FileNotFoundError):
        if array:
            return dict(zarr.open_group(store, path=array.rpartition("/")[0], mode="r").members())
    return {}


def _dimensions(array: Any) -> list[str | None]:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    return list(names) if names and len(names) == array.ndim else [None] * array.ndim


def _axis(nodes: dict[str, Any], name: str, dimension: str | None) -> Axis:
    """The coordinate is in the array's group, or in the nearest one above it."""
    folders = name.split("/")[:-1]
    for depth in range(len(folders), -1, -1) if dimension else ():
        found = nodes.get("/".join([*folders[:depth], str(dimension)]))
        if hasattr(found, "shape"):
            return Axis(dimension, found, getattr(found, "attrs", {}))
    return Axis(dimension)
