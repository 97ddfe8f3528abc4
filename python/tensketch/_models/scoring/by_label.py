"""The cells that `predict` and `top` are asked for, by their labels."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ..._base.types import Array, Shape
from ..._data.columns import table_package
from ..._data.foreign import is_a
from ..._data.frames import TableRules, frame_entries
from ..._data.labels.labelling import (
    Labelling,
    TableOrigin,
    check_labelling,
    labelling_in,
    relabelled,
)
from ..._data.labels.matching import places_of
from ..._data.observed import Observed
from ..._data.reference import Reference, column_title
from ..._data.sparse_tensor import SparseTensor
from ..indexing import Rows

# Labels of up to so many rows are first looked up one by one, which needs no table.
_MOST_LOOKED_UP = 3_000


def table_reference(shape: Shape, labelling: Labelling) -> SparseTensor:
    """What a table of labels, with no values, is read like. Positions stand for missing labels."""
    modes = range(len(shape))
    names = labelling.mode_names or list(map(column_title, modes))
    texts = [
        np.arange(shape[m]).astype(str) if (own := labelling.texts(m)) is None else own
        for m in modes
    ]
    if labelling.labels is None or any(own is None for own in labelling.labels):
        labelling = labelling._replace(labels=check_labelling(shape, names, texts).labels)
    origin = TableOrigin(None, labelling.table.bins if labelling.table else {})
    empty = SparseTensor(np.zeros((len(shape), 0), int), [], shape)
    return relabelled(empty, labelling._replace(mode_names=tuple(names), table=origin))


def cells_of(table: Any, shape: Shape, labelling: Labelling) -> Array:
    """The coordinates of a table's rows, in their order."""
    with suppress(KeyError):  # the reader of tables knows other spellings, and names any fault
        return _looked_up(table, shape, labelling)
    like, pandas = table_reference(shape, labelling), table_package("pandas")
    if isinstance(table, Mapping):
        table = pandas.DataFrame(
            {
                k: np.atleast_1d(v)
                if np.isscalar(v) and all(map(np.isscalar, table.values()))
                else v
                for k, v in table.items()
            }
        )
    elif isinstance(table, list | tuple | np.ndarray):
        if any(np.ndim(row) != 1 or len(row) != len(shape) for row in table[:1]):
            raise ValueError(f"each row must have {len(shape)} labels, one for each mode")
        table = pandas.DataFrame(list(table), columns=like.mode_names)
    if getattr(table, "shape", (1,))[0] == 0:
        return np.zeros((len(shape), 0), np.int64)
    return np.array(frame_entries(table, TableRules(like=like)).coords, np.int64)


def _looked_up(table: Any, shape: Shape, labelling: Labelling) -> Array:
    """A KeyError, unless there are few rows and each label is a position or is spelt as ours."""
    columns, ids = _few_rows(table, labelling.mode_names or ()), []
    is_binned = labelling.table is not None and labelling.table.bins
    if is_binned or len(columns) != len(shape) or len(set(map(len, columns))) != 1:
        raise KeyError
    for mode, labels in enumerate(columns):
        kinds, texts = set(map(type, labels)), labelling.texts(mode)
        if texts is None and kinds == {int} and min(labels) >= 0 and max(labels) < shape[mode]:
            ids.append(labels)
        elif texts is not None and kinds <= {str, int} and len(places_of(texts)) == len(texts):
            ids.append(list(map(places_of(texts).__getitem__, map(str, labels))))
        else:
            raise KeyError
    return np.array(ids, np.int64)


def _few_rows(table: Any, names: Sequence[str]) -> list[Sequence[Any]]:
    """The columns of a short list, dictionary or DataFrame. Other tables give none."""
    if type(table) in (list, tuple) and len(table) <= _MOST_LOOKED_UP:
        is_even = {tuple, list}.issuperset(map(type, table)) and len(set(map(len, table))) == 1
        return list(zip(*table, strict=True)) if is_even else []
    if type(table) is dict and {str, int}.issuperset(map(type, table.values())):
        table = {name: [label] for name, label in table.items()}
    is_frame = is_a(table, "pandas", "DataFrame") and len(table) <= _MOST_LOOKED_UP
    if len(set(names)) < len(names) or not (is_frame or type(table) is dict):
        return []
    columns = [table[name] for name in names]
    if is_frame and all(c.ndim == 1 for c in columns):
        return [np.asarray(column.array, object).tolist() for column in columns]
    return [c for c in columns if type(c) is list and len(c) <= _MOST_LOOKED_UP]


def unlisted(x: Any, mode: int, fibre: Rows, shape: Shape, labelling: Labelling) -> Array:
    """The slices of a fibre at which `x` has no entry. Unknown labels are ignored."""
    rows = [np.arange(side)[own] for side, own in zip(shape, fibre, strict=True)]
    if hasattr(x, "columns"):
        like = table_reference(shape, labelling)
        x = SparseTensor.from_frame(x, like=like, unknown="drop")
    x = x if isinstance(x, SparseTensor) else Observed.from_array(x)
    reference = Reference(shape, labelling)
    axes = reference.mode_order(x.mode_names, x.ndim)
    places = reference.places(labelling_in(x).transposed(axes))
    entries, coords = np.arange(x.nnz), x.coords
    for other in sorted(range(len(shape)), key=lambda m: m == mode):
        own, ids = places[other], coords[axes[other], entries]
        if own is None and x.shape[axes[other]] != shape[other]:
            raise ValueError(f"exclude has shape {x.shape}, but the model {shape}")
        ids = ids if own is None else own[ids]
        entries = entries if other == mode else entries[ids == rows[other][0]]
    return rows[mode][~np.isin(rows[mode], ids)]
