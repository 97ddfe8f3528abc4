"""HDF5 files, through h5py."""

import contextlib
from typing import Any

from ..._base.extras import from_extra
from ..._base.files import naming_damage
from ..._base.types import Path
from ..._data.conventions import Packing, text_of
from ..._data.fills import declared_fills
from ..._data.lazy import LazyArray
from ..options import Options
from .variables import THE_FILE, Axis, aides_among, chosen, labelling_from, lazy_variable

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"


def is_hdf5(head: bytes) -> bool:
    """The signature may follow a block of the user's, of 512 bytes times a power of 2."""
    return any(head.startswith(_SIGNATURE, at) for at in (0, *(512 << n for n in range(7))))


def open_hdf5(path: Path, stack: contextlib.ExitStack, purpose: str = "an HDF5 file") -> Any:
    h5py = from_extra("h5py", "hdf5", purpose)
    with contextlib.suppress(ImportError):
        import hdf5plugin  # noqa: F401 (it registers Blosc, LZ4 and other filters)
    try:
        return stack.enter_context(h5py.File(path, "r"))
    except OSError as error:
        if "lock" in str(error) or "already open" in str(error):
            raise ValueError(f"it is open for writing; close it there first ({error})") from None
        raise ValueError(f"the file is damaged or cut off: {error}") from None


def read_hdf5(path: Path, options: Options, stack: contextlib.ExitStack) -> LazyArray:
    file, arrays, variable = open_hdf5(path, stack), {}, options.variable

    def note(name: str, node: Any) -> None:
        if getattr(node, "shape", None) and node.dtype.kind in "biufc":
            arrays[name] = node

    with naming_damage(THE_FILE):
        if variable and (node := file.get(variable)) is not None:  # it may be a link
            note(variable.strip("/"), node)
        if not arrays:
            file.visititems(note)
        aides = aides_among({name: array.attrs for name, array in arrays.items()})
    if "pandas_type" in next(iter(arrays.values()), file).parent.attrs and not variable:
        raise ValueError(
            "it holds a pandas table; pass pandas.read_hdf(path) to ts.SparseTensor.from_frame"
        )
    name = chosen({name: array.shape for name, array in arrays.items()}, variable, aides)
    array = arrays[name]
    _check_filters(array, name)
    with naming_damage(THE_FILE):
        axes, fills = list(map(_axis, array.dims)), declared_fills(array)
    packing = Packing.of(array.dtype, array.attrs, fills)
    return lazy_variable(array, name, packing, array.chunks, labelling_from(axes, array.shape))


def _check_filters(array: Any, name: str) -> None:
    import h5py

    pipeline = array.id.get_create_plist()
    for code, *_ in map(pipeline.get_filter, range(pipeline.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise ImportError(
                f"{name} is compressed with HDF5's filter {code}, which h5py lacks: "
                "pip install hdf5plugin"
            )


def _axis(dimension: Any) -> Axis:
    if len(dimension) == 0:
        return Axis(dimension.label or None)
    scale = dimension[0]
    title, last = text_of(scale.attrs.get("NAME", "")), scale.name.rpartition("/")[2]
    if title.startswith(_BARE_DIMENSION):
        return Axis(last)
    return Axis(dimension.label or title or last, scale, scale.attrs)
