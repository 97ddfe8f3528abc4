"""Zarr stores of versions 2 and 3, as folders or zip files.

They are opened by zarr itself, since xarray refuses a store in which any array has unnamed axes.
"""

import contextlib
import os
import pathlib
import warnings
import zipfile
from collections.abc import Iterable
from typing import Any

from ..._base.checks import from_extra, warn
from ..._base.files import naming_damage
from ..._base.types import Path
from ..._data.conventions import Decoder, declared_fills
from ..._data.lazy import LazyArray
from ..options import Options
from .variables import Members, Variable, chosen_variable, coordinates_of, lazy_variable

_METADATA = "zarr.json", ".zarray", ".zgroup"


def is_zarr_folder(path: Path) -> bool:
    return any(os.path.isfile(os.path.join(path, name)) for name in _METADATA)


def zarr_root(names: Iterable[str]) -> str | None:
    """The folder of a zip file's store, from the names in it."""
    parts = (name.rpartition("/") for name in names)
    return min((folder for folder, _, last in parts if last in _METADATA), key=len, default=None)


def _opened(
    path: Path, stack: contextlib.ExitStack
) -> tuple[dict[str, Any], dict[str, Variable], str | None]:
    """The group's attributes, its arrays, and the one that the path names, if it names one."""
    zarr, place = from_extra("zarr", "zarr", "a Zarr store"), pathlib.Path(path).absolute()
    with naming_damage("the store"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of stray files, and of types that have no standard yet
        if place.is_dir():
            root = place.name if is_zarr_folder(place.parent) else ""
            store = zarr.storage.LocalStore(place.parent if root else place, read_only=True)
        else:
            with zipfile.ZipFile(path) as archive:
                root = zarr_root(archive.namelist()) or ""
            store = stack.enter_context(zarr.storage.ZipStore(place, mode="r"))
        top, main = zarr.open(store=store, path=root, mode="r"), None
        if isinstance(top, zarr.Array):
            folder, _, main = root.rpartition("/")
            nodes = {main: top}
            with contextlib.suppress(FileNotFoundError):  # its coordinates lie beside it
                top = zarr.open_group(store, path=folder, mode="r") if main else top
                nodes = dict(top.members()) | nodes if main else nodes
        else:
            nodes = dict(sorted(top.members(max_depth=None)))
    arrays = {name: _variable(node) for name, node in nodes.items() if isinstance(node, zarr.Array)}
    return dict(top.attrs), arrays, main


def _variable(array: Any) -> Variable:
    dims = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    fits = dims and len(dims) == array.ndim
    return Variable(array, array.attrs, dims if fits else [None] * array.ndim)


def zarr_members(path: Path) -> Members:
    with contextlib.ExitStack() as stack:
        attrs, arrays, _ = _opened(path, stack)
    names = set(os.listdir(path)) - {".zgroup", ".zattrs", ".zmetadata"}
    return Members(attrs, {name: arrays[name].dims if name in arrays else () for name in names})


def read_zarr(path: Path, options: Options, stack: contextlib.ExitStack) -> LazyArray:
    attrs, variables, main = _opened(path, stack)
    name = chosen_variable(variables if main is None else {main: variables[main]}, options.variable)
    variable, coordinates = variables[name], coordinates_of(variables, name)
    array, is_ours = variable.data, Members(attrs, {name: ()}).written_variable() is not None
    # A foreign coordinate of one slice may well be 0.
    for each in (variable, *(c for c in coordinates if c and (is_ours or c.data.size > 1))):
        _check_chunks(each.data, is_ours)
    fills = declared_fills(array)
    if 0 in fills and not {"_FillValue", "missing_value", "scale_factor"} & array.attrs.keys():
        warn(
            f"the zeros of {name} are read as gaps, as in xarray, since its fill_value is 0. That "
            "is also Zarr's default; if they are data, set fill_value to null in its .zarray"
        )
    decoder = Decoder(array.dtype, variable.attrs, fills)
    return lazy_variable(name, variable, decoder, array.chunks, coordinates)


def _check_chunks(array: Any, is_ours: bool) -> None:
    """With no fill value a lacking chunk is undefined. Yet zarr leaves out those that are all 0."""
    if array.metadata.fill_value is None and (lost := array.nchunks - array.nchunks_initialized):
        fault = f"{array.basename} lacks {lost} of its {array.nchunks} chunks"
        if is_ours:
            raise ValueError(f"the store is damaged: {fault}")
        raise ValueError(
            f"{fault}, and has no fill value, so they were either lost or left out as all zeros; "
            "restore them, or if they are zeros, pass the array as xarray or zarr opens it"
        )
