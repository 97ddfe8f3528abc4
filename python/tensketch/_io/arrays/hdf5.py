"""HDF5 files, through h5py."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._base.checks import from_extra
from ..._base.files import naming_damage
from ..._base.types import Path
from ..._data.conventions import Decoder, declared_fills, hdf5_reader, text_of
from ..._data.lazy import LazyArray
from ..options import Options
from .variables import THE_FILE, Members, Variable, chosen_variable, lazy_variable

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_STARTS = 0, *(512 << n for n in range(7))
BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable."


def is_hdf5(head: bytes) -> bool:
    """The signature may follow a block of the user's, of 512 bytes times a power of 2."""
    return _SIGNATURE in head and any(head.startswith(_SIGNATURE, at) for at in _STARTS)


@functools.cache
def _register_filters() -> None:
    with contextlib.suppress(ImportError):
        import hdf5plugin  # noqa: F401 (it registers Blosc, LZ4 and others)


def open_hdf5(path: Path, purpose: str = "an HDF5 file") -> Any:
    h5py = from_extra("h5py", "hdf5", purpose)
    _register_filters()
    try:
        return h5py.File(path, "r")
    except OSError as error:
        if "lock" in str(error) or "already open" in str(error):
            raise ValueError(f"it is open for writing; close it there first ({error})") from None
        raise ValueError(f"the file is damaged or cut off: {error}") from None


def _is_netcdf4(file: Any) -> bool:
    """Before version 4.4.1 the library marked only the dimensions."""
    from h5py import h5a

    def has(name: str, mark: bytes) -> bool:
        with contextlib.suppress(KeyError, RuntimeError, OSError):  # a link that leads nowhere
            return h5a.exists(file.id, mark, obj_name=name.encode())
        return False

    is_marked = has(".", b"_NCProperties") or has(".", b"_nc3_strict")
    return is_marked or any(has(name, b"_Netcdf4Dimid") and has(name, b"CLASS") for name in file)


def hdf5_members(path: Path) -> Members:
    with open_hdf5(path) as file, naming_damage(THE_FILE):
        dims = {name: [dim.label for dim in getattr(file[name], "dims", ())] for name in file}
        return Members(dict(file.attrs), dims)


def _nodes(group: Any, prefix: str, seen: set[Any]) -> Iterator[tuple[str, Any]]:
    """Each dataset once, also those in other files; or the link, where its file is lost."""
    import h5py

    for name in group:
        link = group.get(name, getlink=True)
        if isinstance(link, h5py.SoftLink) or (node := group.get(name)) in seen:
            continue
        if node is None:
            yield prefix + name, link
            continue
        seen.add(node)
        if isinstance(node, h5py.Group):
            yield from _nodes(node, f"{prefix}{name}/", seen)
        elif isinstance(node, h5py.Dataset) and node.shape is not None:
            yield prefix + name, node


def read_hdf5(path: Path, options: Options, stack: contextlib.ExitStack) -> LazyArray | None:
    """None if it turns out to be netCDF."""
    file, wanted = stack.enter_context(open_hdf5(path)), options.variable
    with naming_damage(THE_FILE):
        if _is_netcdf4(file):
            file.close()
            return None
        named: Any = file.get(wanted) if wanted else None  # it may be a link
        if wanted and getattr(named, "shape", None) and named.dtype.kind in "biufc":
            nodes = {wanted.strip("/"): named}
        else:
            nodes = dict(_nodes(file, "", {file}))
        arrays = {name: node for name, node in nodes.items() if hasattr(node, "dtype")}
    for name in nodes.keys() - arrays.keys():
        if wanted is None or f"/{name}".endswith(f"/{wanted.strip('/')}"):
            raise ValueError(
                f"{name} is a link into {nodes[name].filename}, which is lost; "
                "restore it, or choose another array with variable= (--variable)"
            )
    folder = next(iter(arrays), "").rpartition("/")[0]
    if not wanted and folder and "pandas_type" in file[folder].attrs:
        raise ValueError(
            "it holds a pandas table; pass pandas.read_hdf(path) to ts.SparseTensor.from_frame"
        )
    with naming_damage(THE_FILE):
        kept = {name: array for name, array in arrays.items() if wanted or not array.is_scale}
        variables = {name: Variable(array, _attributes(array)) for name, array in kept.items()}
    array = arrays[name := chosen_variable(variables, wanted)]
    _check_filters(array, name)
    has_axes = variables[name].attrs.keys() & {"DIMENSION_LIST", "DIMENSION_LABELS"}
    axes = list(map(_axis, array.dims)) if has_axes else [(None, None)] * array.ndim
    variable = variables[name]._replace(dims=[dim for dim, _ in axes])
    read, has_gaps = hdf5_reader(array)
    decoder = Decoder(array.dtype, variable.attrs, declared_fills(array, variable.attrs), has_gaps)
    return lazy_variable(name, variable, decoder, array.chunks, [scale for _, scale in axes], read)


def _attributes(node: Any) -> dict[str, Any]:
    found = {}
    for name in node.attrs:
        with contextlib.suppress(OSError, TypeError):  # of a type that NumPy lacks
            found[name] = node.attrs[name]
    return {
        n: v[0] if isinstance(v, np.ndarray) and v.shape == (1,) else v for n, v in found.items()
    }


def _check_filters(array: Any, name: str) -> None:
    import h5py

    pipeline = array.id.get_create_plist()
    for code, *_ in map(pipeline.get_filter, range(pipeline.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise ImportError(
                f"{name} is compressed with HDF5's filter {code}, which h5py lacks: "
                "pip install hdf5plugin"
            )


def _axis(dimension: Any) -> tuple[str | None, Variable | None]:
    """A dataset that was copied from another file refers to scales that did not come along."""
    try:
        scale = dimension[0]
        title, last = text_of(scale.attrs.get("NAME", "")), scale.name.rpartition("/")[2]
    except (RuntimeError, LookupError, ValueError, OSError, AttributeError):
        return dimension.label or None, None
    if title.startswith(BARE_DIMENSION):
        return last, None
    return dimension.label or title or last, Variable(scale, _attributes(scale))
