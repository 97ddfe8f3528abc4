"""MATLAB's files: through SciPy up to version 7, and through h5py for version 7.3.

Both become the same few things: an array, a SparseTensor, a list for a cell array, and a dict for a
struct or for one of Tensor Toolbox's objects.
"""

import contextlib
import inspect
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..._base.files import naming_damage
from ..._base.types import Array, Path, Shape
from ..._data.conventions import Packing, text_of
from ..._data.foreign import as_real_array, is_scipy_sparse
from ..._data.labels.labelling import Labelling
from ..._data.lazy import LazyArray
from ..._data.observed import Observed
from ..._data.sparse_tensor import SparseTensor, as_sparse
from ..._models.cp.model import CP
from ..._models.tucker.model import Tucker
from ..options import Options
from .hdf5 import open_hdf5
from .variables import THE_FILE, chosen, lazy_variable

_TOOLBOX_FIELDS = {"data", "size"}, {"subs", "vals", "size"}, {"lambda", "u"}, {"core", "u"}
_NUMBER_CLASSES = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_DEEPEST = 8  # structs and cells, one within another


def read_mat5(file: Any, options: Options) -> Any:
    import scipy.io

    variable, asked = options.variable, dict[str, Any]()
    if "spmatrix" in inspect.signature(scipy.io.loadmat).parameters:
        asked["spmatrix"] = False
    with naming_damage(THE_FILE):
        top = None if variable is None else str(variable).partition(".")[0].partition("{")[0]
        for names in ([top], None) if top else (None,):  # the others only to list them in an error
            file.seek(0)
            loaded = scipy.io.loadmat(file, variable_names=names, **asked)
            # Names with two underscores are SciPy's, for the header and for MATLAB's own bytes.
            variables = {n: _from_scipy(v) for n, v in loaded.items() if not n.startswith("__")}
            if top and any(_tensors(top, variables.get(top))):
                break
    return _chosen_tensor(variables, options)


def read_mat73(path: Path, options: Options, stack: contextlib.ExitStack) -> Any:
    file = open_hdf5(path, stack, "a MATLAB 7.3 file")
    with naming_damage(THE_FILE):
        variables = {n: _from_hdf5(file[n]) for n in file if not n.startswith("#")}
    return _chosen_tensor(variables, options)


def _from_scipy(value: Any, depth: int = 0) -> Any:
    if is_scipy_sparse(value):
        return value
    if not isinstance(value, np.ndarray) or depth > _DEEPEST or _is_private(value):
        return None
    if value.dtype.names and value.size == 1:
        return {name: _from_scipy(value.flat[0][name], depth + 1) for name in value.dtype.names}
    if value.dtype.kind == "O":
        return [_from_scipy(item, depth + 1) for item in value.ravel(order="F")]
    return value if value.dtype.kind in "biufc" else None


def _is_private(value: Any) -> bool:
    """Handles, strings, tables and dates are numbers that point into MATLAB's own bytes."""
    return type(value).__name__ in ("MatlabFunction", "MatlabOpaque")


class _StoredSparse:
    """A sparse matrix of version 7.3, in compressed columns. It is read only if it is chosen."""

    def __init__(self, group: Any) -> None:
        self._group = group
        self.shape = int(group.attrs["MATLAB_sparse"]), len(group["jc"]) - 1

    def loaded(self) -> Any:
        import scipy.sparse

        with naming_damage(THE_FILE):
            values, rows, starts = (self._group.get(n, [])[:] for n in ("data", "ir", "jc"))
            values = _joined_parts(np.asarray(values))
            indices = np.asarray(rows, np.int64), np.asarray(starts, np.int64)
            return scipy.sparse.csc_array((values, *indices), self.shape)


def _joined_parts(values: Array) -> Array:
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


def _from_hdf5(node: Any, depth: int = 0) -> Any:
    kind = text_of(node.attrs.get("MATLAB_class", ""))
    if depth > _DEEPEST or kind == "function_handle":
        return None
    if "MATLAB_sparse" in node.attrs:
        return _StoredSparse(node)
    if not hasattr(node, "dtype"):
        return {name: _from_hdf5(node[name], depth + 1) for name in node}
    if node.attrs.get("MATLAB_empty"):  # its data is then its shape
        return np.zeros((0, 0))
    if kind == "cell":
        return [_from_hdf5(node.file[link], depth + 1) for link in np.ravel(node[...])]
    if kind not in _NUMBER_CLASSES:
        return None
    if node.dtype.names:
        return np.broadcast_to(1j, node.shape[::-1])  # to be refused as complex, if it is chosen
    # MATLAB's first axis is the fastest, so HDF5 has the axes in reverse.
    packing = Packing.of(node.dtype, {}, [])
    stored = lazy_variable(node, node.name[1:], packing, node.chunks, Labelling())
    return stored.transpose(range(node.ndim)[::-1])


def _tensors(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Each tensor within a variable, by the name that MATLAB would reach it with."""
    if isinstance(value, dict) and not any(kind <= value.keys() for kind in _TOOLBOX_FIELDS):
        for field, inner in value.items():
            yield from _tensors(f"{name}.{field}", inner)
    elif isinstance(value, list):
        for number, inner in enumerate(value, 1):
            yield from _tensors(f"{name}{{{number}}}", inner)
    elif value is not None and 0 not in getattr(value, "shape", ()):
        yield name, value


def _chosen_tensor(variables: Mapping[str, Any], options: Options) -> Any:
    found = dict(pair for name, value in variables.items() for pair in _tensors(name, value))
    with naming_damage(THE_FILE):
        shapes = {name: _shape(value) for name, value in found.items()}
    # What lies in a struct or a cell is the default only where no variable is itself a tensor.
    has_plain = any(sum(side > 1 for side in shapes[n]) > 1 for n in found if n in variables)
    inner = [name for name in found if has_plain and name not in variables]
    return _as_tensor(found[chosen(shapes, options.variable, inner)], options.missing)


def _shape(value: Any) -> Shape:
    if not isinstance(value, dict):
        return tuple(value.shape)
    if "u" in value:
        return tuple(factor.shape[0] for factor in value["u"])
    return tuple(int(side) for side in np.ravel(value["size"]))


def listed_entries(matrix: Any, has_gaps: bool) -> Any:
    """Of a SciPy array. With gaps, a stored zero is an observation."""
    return Observed.from_array(matrix) if has_gaps else as_sparse(matrix)


def _as_tensor(value: Any, has_gaps: bool = False) -> Any:
    """Tensor Toolbox's numbers may be in narrow integer types."""
    value = value.loaded() if isinstance(value, _StoredSparse) else value
    if is_scipy_sparse(value):
        value.check_format(True)
        return listed_entries(value, has_gaps)
    if not isinstance(value, dict):
        return value if isinstance(value, LazyArray) else as_real_array(value, "the array")
    if "lambda" in value:
        return CP(np.ravel(value["lambda"]), list(map(_as_dense, value["u"])))
    if "core" in value:
        return Tucker(_as_dense(value["core"]), list(map(_as_dense, value["u"])))
    shape = _shape(value)
    if "data" in value:
        data = _as_tensor(value["data"])
        return data if data.shape == shape else np.reshape(_as_dense(data), shape, order="F")
    subs = np.asarray(value["subs"], np.float64).reshape(-1, len(shape)).T
    return (Observed if has_gaps else SparseTensor)(subs - 1, np.ravel(value["vals"]), shape)


def _as_dense(value: Any) -> Array:
    tensor = _as_tensor(value)
    return tensor if isinstance(tensor, np.ndarray) else tensor.to_dense()
