"""Tensors of other libraries. None of those is imported: an object shows that it has been."""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from .labels import Labelling, check_labelling


def is_a(x: Any, module: str, name: str) -> bool:
    kind = getattr(sys.modules.get(module), name, None)
    return isinstance(kind, type) and isinstance(x, kind)


def is_dask_array(x: Any) -> bool:
    return is_a(x, "dask.array", "Array")


def unwrapped(x: Any) -> Any:
    """The array inside a dense tensor of xarray, pyttb or PyTorch. Anything else stays as it is."""
    if is_a(x, "xarray", "Dataset"):
        raise TypeError(f"a Dataset holds several arrays; pass one of {list(x.data_vars)}")
    if is_a(x, "pandas", "DataFrame"):
        raise TypeError(
            "a DataFrame may be a list of entries or a matrix; "
            "pass SparseTensor.from_frame(frame, modes), or frame.to_numpy()"
        )
    if isinstance(x, Iterator):
        raise TypeError("for blocks that arrive one by one, pass ts.Stream(shape, blocks)")
    if is_a(x, "xarray", "DataArray") or is_a(x, "pyttb", "tensor"):
        return x.data
    if is_a(x, "torch", "Tensor") and x.layout == sys.modules["torch"].strided:
        return _from_torch(x)
    return x


def _from_torch(x: Any) -> Any:
    if x.device.type != "cpu":
        raise TypeError(f"the tensor is on {x.device}; move it with .cpu()")
    is_unknown_to_numpy = x.is_floating_point() and x.element_size() < 4
    return (x.float() if is_unknown_to_numpy else x).numpy(force=True)


def sparse_parts(x: Any) -> tuple[Any, Any, Any] | None:
    """The coordinates, values and shape of a sparse tensor of another library."""
    if is_a(x, "xarray", "DataArray"):
        x = x.data
    if is_scipy_sparse(x):
        entries = x.tocoo()
        return entries.coords, entries.data, entries.shape
    if is_a(x, "sparse", "SparseArray"):
        if x.fill_value != 0:
            raise ValueError(
                f"the sparse array is filled with {x.fill_value}, and only 0 is supported"
            )
        entries = x.asformat("coo")
        return entries.coords, entries.data, entries.shape
    if is_a(x, "pyttb", "sptensor"):
        return x.subs.reshape(-1, x.ndims).T, x.vals.ravel(), x.shape
    if is_a(x, "torch", "Tensor") and x.layout != sys.modules["torch"].strided:
        entries = (x.detach() if x.is_sparse else x.detach().to_sparse_coo()).coalesce()
        coords, values = _from_torch(entries.indices()), _from_torch(entries.values())
        entry, *inner = np.indices(values.shape).reshape(
            values.ndim, -1
        )  # it may hold dense slices
        return [*coords[:, entry], *inner], values.ravel(), tuple(x.shape)
    return None


def is_scipy_sparse(x: Any) -> bool:
    scipy_sparse = sys.modules.get("scipy.sparse")
    return scipy_sparse is not None and scipy_sparse.issparse(x)


def labelling_of(x: Any) -> Labelling | None:
    if not is_a(x, "xarray", "DataArray"):
        return None
    labels = [x.indexes[name].map(str) if name in x.indexes else None for name in x.dims]
    return check_labelling(x.shape, x.dims, labels)
