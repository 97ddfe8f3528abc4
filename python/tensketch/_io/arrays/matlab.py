"""MATLAB's files: through SciPy up to version 7, and through h5py for version 7.3.

Both become the same few things: an array, a sparse matrix, a list for a cell array or a struct
array, and a dict for a struct or an object.
"""

import contextlib
import io
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..._base.files import naming_damage
from ..._base.types import Array, Path, Shape
from ..._data.conventions import text_of
from ..._data.foreign import as_real_array, is_scipy_sparse, labelling_of
from ..._data.labels.labelling import Labelling, relabelled
from ..._data.lazy import LazyArray, in_memory
from ..._data.observed import Observed
from ..._data.sparse_tensor import SparseTensor, as_sparse
from ..._models.cp.model import CP
from ..._models.tucker.model import Tucker
from ..options import Options
from ..text.description import Description, packed, unpacked
from .hdf5 import open_hdf5
from .variables import NOTE, THE_FILE, chosen
from .writers import whole

WRITTEN_NAME = "X"

_NUMBER_CLASSES = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_DEEPEST = 8  # structs and cells, one within another


class _Object(dict[str, Any]):
    """The fields of an instance of a class."""


class _StructArray(list[Any]):
    """Its items are reached with round brackets."""


def matlab_format(head: bytes, is_named_so: bool) -> str | None:
    """Version 4 has no mark, so that only its name tells it from raw numbers."""
    has_mark = head[124:128] in (b"\0\1IM", b"\1\0MI", b"\0\2IM", b"\2\0MI")
    if not (has_mark or head.startswith(b"MATLAB 5.0") or (is_named_so and 0 in head[:4])):
        return None
    import scipy.io

    file: Any = io.BytesIO(head)
    with naming_damage(THE_FILE):
        major, _ = scipy.io.matlab.matfile_version(file)
    return "MATLAB 7.3" if major == 2 else "MATLAB"


def read_mat(path: Path, options: Options, stack: contextlib.ExitStack) -> Any:
    import scipy.io

    file: Any = stack.enter_context(open(path, "rb"))  # noqa: SIM115
    asked: dict[str, Any] = (
        {} if scipy.__version__[:5] in ("1.13.", "1.14.") else {"spmatrix": False}
    )

    def classes() -> dict[str, str]:
        return {name: kind for name, _, kind in scipy.io.whosmat(file)}

    with naming_damage(THE_FILE):
        top = re.split("[.{(]", str(options.variable or ""))[0]
        for names in ([top], None) if top else (None,):  # the others only to list them in an error
            loaded = scipy.io.loadmat(file, variable_names=names and [*names, NOTE], **asked)
            bytewise = [n for n, value in loaded.items() if getattr(value, "dtype", 0) == np.uint8]
            logical = {n for n, kind in classes().items() if kind == "logical"} if bytewise else ()
            # Names with two underscores are SciPy's, for the header and for MATLAB's own bytes.
            variables = {
                name: _from_scipy(value.astype(bool) if name in logical else value)
                for name, value in loaded.items()
                if not name.startswith("__")
            }
            if top and any(_tensors(top, variables.get(top))):
                break
    tensor, note = _chosen_tensor(variables, options), variables.get(NOTE)
    if not isinstance(note, str) or classes().keys() != {WRITTEN_NAME, NOTE}:
        return tensor
    if (told := unpacked(note.encode())).shape != tensor.shape:
        raise ValueError(f"its labels are for the shape {told.shape}; remove the variable {NOTE}")
    if isinstance(tensor, np.ndarray):
        return in_memory(tensor, told.labelling)
    return relabelled(tensor, told.labelling)


def read_mat73(path: Path, options: Options, stack: contextlib.ExitStack) -> Any:
    file = stack.enter_context(open_hdf5(path, "a MATLAB 7.3 file"))
    with naming_damage(THE_FILE):
        variables = {n: _from_hdf5(file[n]) for n in file if not n.startswith("#")}
    return _chosen_tensor(variables, options)


def is_written_mat(path: Path) -> bool:
    """Whether it holds only what `write_mat` puts there."""
    import scipy.io

    classes = {name: kind for name, _, kind in scipy.io.whosmat(path) if name != NOTE}
    return list(classes) == [WRITTEN_NAME] and not {"struct", "cell", "char"} & {*classes.values()}


def write_mat(file: Any, x: Any) -> None:
    """Entries are Tensor Toolbox's sptensor; and a vector its tensor, to keep its shape."""
    import scipy.io

    if x.dtype.char in "eg":
        raise ValueError(f"a MAT-file cannot hold {x.dtype}; convert it, or write .npy or .h5")
    if 0 in x.shape:
        raise ValueError("a MAT-file's empty arrays are not read as tensors; write .npy or .h5")
    labelling = labelling_of(x) or Labelling()
    note = (
        {NOTE: packed(Description(x.shape, 1, False, labelling)).decode()} if any(labelling) else {}
    )
    x = np.atleast_1d(whole(x)) if isinstance(x, LazyArray) else x
    fields: dict[str, Any] = {"data": x}
    if not isinstance(x, np.ndarray):
        fields = {"subs": x.coords.T + 1.0, "vals": x.values[:, None]}
    fields["size"] = np.array([x.shape], float)
    if isinstance(x, Observed):
        fields["type"] = "incomplete"
    if x.ndim < 2 or "subs" in fields:
        record = np.zeros((1, 1), [(name, object) for name in fields])
        record[0, 0] = tuple(fields.values())
        x = scipy.io.matlab.MatlabObject(record, "sptensor" if "subs" in fields else "tensor")
    try:
        scipy.io.savemat(file, {WRITTEN_NAME: x, **note}, oned_as="column")
    except scipy.io.matlab.MatWriteError as error:
        raise ValueError(f"{error}; write .npy or .h5") from None


def _from_scipy(value: Any, depth: int = 0) -> Any:
    if is_scipy_sparse(value):
        return value
    if not isinstance(value, np.ndarray) or depth > _DEEPEST:
        return None
    if type(value).__name__ in ("MatlabFunction", "MatlabOpaque"):
        return None  # handles, strings, tables and dates only point into MATLAB's own bytes
    if names := value.dtype.names:
        kind = _Object if hasattr(value, "classname") else dict
        records = np.asarray(value).ravel(order="F")
        items = [kind({n: _from_scipy(item[n], depth + 1) for n in names}) for item in records]
        return items[0] if len(items) == 1 else _StructArray(items)
    if value.dtype.kind == "O":
        return [_from_scipy(item, depth + 1) for item in value.ravel(order="F")]
    if value.dtype.kind == "U":
        return "".join(value.ravel())
    return value if value.dtype.kind in "biufc" else None


class _StoredSparse:
    """A sparse matrix of version 7.3, in compressed columns. It is read only if it is chosen."""

    def __init__(self, group: Any) -> None:
        self._group = group
        self.shape = int(group.attrs["MATLAB_sparse"]), len(group["jc"]) - 1

    def loaded(self) -> Any:
        import scipy.sparse

        with naming_damage(THE_FILE):
            values, rows, starts = (self._group.get(n, [])[:] for n in ("data", "ir", "jc"))
            values = np.asarray(values)
            values = values["real"] + 1j * values["imag"] if values.dtype.names else values
            indices = np.asarray(rows, np.int64), np.asarray(starts, np.int64)
            return scipy.sparse.csc_array((values, *indices), self.shape)


def _from_hdf5(node: Any, depth: int = 0) -> Any:
    kind = text_of(node.attrs.get("MATLAB_class", ""))
    if depth > _DEEPEST or kind == "function_handle":
        return None
    if "MATLAB_sparse" in node.attrs:
        return _StoredSparse(node)
    if not hasattr(node, "dtype"):
        fields = {name: _from_hdf5(node[name], depth + 1) for name in node}
        if fields and not any("MATLAB_class" in node[name].attrs for name in node):
            items = zip(*(field or () for field in fields.values()), strict=False)
            return _StructArray(dict(zip(fields, item, strict=True)) for item in items)
        return fields if kind == "struct" else _Object(fields)
    if node.attrs.get("MATLAB_empty"):  # its data is then its shape
        return np.zeros((0, 0))
    if kind == "char":
        return "".join(map(chr, np.ravel(node[...])[:40].tolist()))  # only short ones matter
    if kind == "cell" or (not kind and node.dtype.kind == "O"):  # or a struct array's field
        return [_from_hdf5(node.file[link], depth + 1) for link in np.ravel(node[...])]
    if kind not in _NUMBER_CLASSES:
        return None
    if node.dtype.names:
        return np.broadcast_to(1j, node.shape[::-1])  # to be refused as complex, if it is chosen
    # MATLAB's first axis is the fastest, so HDF5 has the axes in reverse.
    dtype = np.dtype(bool if kind == "logical" else node.dtype).newbyteorder("=")

    def read(box: tuple[slice, ...]) -> Any:
        with naming_damage(f"the variable {node.name[1:]}"):
            return node[box].astype(dtype, copy=False)

    stored = LazyArray(node.shape, dtype, node.chunks, read)
    return stored.transpose(range(node.ndim)[::-1])


def _toolbox_kind(value: Any) -> str | None:
    """A plain struct counts only if its fields could hardly mean anything else."""
    if not isinstance(value, dict):
        return None
    shapes = {name: field.shape for name, field in value.items() if hasattr(field, "shape")}
    if {"subs", "vals", "size"} <= shapes.keys():
        fits = np.prod(shapes["subs"]) == np.prod(shapes["vals"]) * np.prod(shapes["size"])
        return "sptensor" if fits or isinstance(value, _Object) else None
    if type(value.get("u")) is list and all(hasattr(factor, "shape") for factor in value["u"]):
        return "ktensor" if "lambda" in shapes else "ttensor" if "core" in value else None
    return "tensor" if isinstance(value, _Object) and {"data", "size"} <= shapes.keys() else None


def _tensors(name: str, value: Any, is_part: bool = False) -> Iterator[tuple[str, Any, bool]]:
    """Each tensor within a variable: MATLAB's name for it, and whether it is part of another."""
    is_toolbox = _toolbox_kind(value) is not None
    if is_toolbox or 0 not in getattr(value, "shape", (0,)):
        yield name, value, is_part
    if isinstance(value, dict):
        for field, inner in value.items():
            yield from _tensors(f"{name}.{field}", inner, is_part or is_toolbox)
    elif isinstance(value, list):
        for number, inner in enumerate(value, 1):
            place = f"({number})" if isinstance(value, _StructArray) else f"{{{number}}}"
            yield from _tensors(name + place, inner, is_part)


def _chosen_tensor(variables: Mapping[str, Any], options: Options) -> Any:
    found = {
        name: tensor
        for top, value in variables.items()
        for name, tensor, is_part in _tensors(top, value)
        if not is_part or name == options.variable
    }
    with naming_damage(THE_FILE):
        shapes = {name: _shape(value) for name, value in found.items()}
    return _as_tensor(found[chosen(shapes, options.variable)], options.missing)


def _shape(value: Any) -> Shape:
    if not isinstance(value, dict):
        return tuple(value.shape)
    if _toolbox_kind(value) in ("ktensor", "ttensor"):
        return tuple(factor.shape[0] for factor in value["u"])
    return tuple(int(side) for side in np.ravel(value["size"]))


def listed_entries(matrix: Any, has_gaps: bool) -> Any:
    """Of a SciPy array. With gaps, a stored zero is an observation."""
    return Observed.from_array(matrix) if has_gaps else as_sparse(matrix)


def _as_tensor(value: Any, has_gaps: bool = False) -> Any:
    """Tensor Toolbox's numbers may be in narrow integer types."""
    value = value.loaded() if isinstance(value, _StoredSparse) else value
    if is_scipy_sparse(value):
        getattr(value, "check_format", bool)(True)  # version 4 gives COO, which is checked already
        return listed_entries(value, has_gaps)
    if not isinstance(value, dict):
        return value if isinstance(value, LazyArray) else as_real_array(value, "the array")
    if (kind := _toolbox_kind(value)) == "ktensor":
        return CP(np.ravel(value["lambda"]), list(map(_as_dense, value["u"])))
    if kind == "ttensor":
        return Tucker(_as_dense(value["core"]), list(map(_as_dense, value["u"])))
    shape = _shape(value)
    if kind != "sptensor":
        data = _as_tensor(value["data"])
        return data if data.shape == shape else np.reshape(_as_dense(data), shape, order="F")
    subs = np.asarray(value["subs"], np.float64).reshape(-1, len(shape)).T
    has_gaps = has_gaps or str(value.get("type")) == "incomplete"
    return (Observed if has_gaps else SparseTensor)(subs - 1, np.ravel(value["vals"]), shape)


def _as_dense(value: Any) -> Array:
    tensor = _as_tensor(value)
    return tensor if isinstance(tensor, np.ndarray) else tensor.to_dense()
