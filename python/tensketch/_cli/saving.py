"""The flags that save a model, and what is said of the file."""

import argparse
import math
import os
from typing import Any

from .._data.observed import Observed
from .._data.sparse_tensor import SparseTensor
from .._io.load import load_model
from .._models.base import Model
from .printing import model_facts


def save_and_describe(
    model: Model, arguments: argparse.Namespace, data: Any = None
) -> dict[str, Any]:
    """The facts are those of the saved model, whose error a compact file raises."""
    path = arguments.output
    if path is None:
        return model_facts(model)
    model.save(path, compact=arguments.compact, overwrite=arguments.force)
    if not os.path.isfile(path):  # a pipe
        return model_facts(model)
    saved = load_model(path) if arguments.compact else model
    facts = model_facts(saved) | size_facts(path, model)
    if data is not None and not arguments.json and (own := _own_size(data, model)) is not None:
        arguments.footnotes.append(
            f"{own[0]} is {own[1] / facts['file_bytes']:.4g} times as large as the file"
        )
    return facts


def size_facts(path: str, model: Model) -> dict[str, Any]:
    size, dense = os.path.getsize(path), math.prod(model.shape) * model.dtype.itemsize
    return {
        "file_bytes": size,
        "compression_ratio": min(dense, 10**300) / size,
        "compared_with": f"a dense array of {model.dtype}",
    }


def _own_size(data: Any, model: Model) -> tuple[str, int] | None:
    """What the data itself takes, if that is not the model's dense array."""
    if isinstance(data, SparseTensor | Observed):
        return "the list of entries", data.nnz * (4 * data.ndim + data.dtype.itemsize)
    dtype = getattr(data, "dtype", model.dtype)
    if dtype.itemsize == model.dtype.itemsize:
        return None
    return f"the data's own {dtype.name}", math.prod(model.shape) * dtype.itemsize
