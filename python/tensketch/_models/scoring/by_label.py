"""The cells that `predict` and `top` are asked for, by their labels."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._base.types import Array, Shape
from ..._data.columns import table_package
from ..._data.frames import TableRules, frame_entries
from ..._data.labels.labelling import (
    Labelling,
    TableOrigin,
    check_labelling,
    labelling_in,
    relabelled,
)
from ..._data.observed import Observed
from ..._data.reference import Reference, column_title
from ..._data.sparse_tensor import SparseTensor
from ..indexing import choices_by_label, labels_by_mode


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


def fibre_of(
    mode: int, where: Mapping[Any, Any], exclude: Any, shape: Shape, labelling: Labelling
) -> list[Array]:
    """For each mode its slices: the one that `where` names, or the candidates of `mode`."""
    modes = labels_by_mode(labelling, shape)
    rows = list(map(np.atleast_1d, choices_by_label(modes, where)))
    for other, own in enumerate(rows):
        if other != mode and len(own) != 1:
            raise ValueError(
                f"top ranks the slices of {modes[mode].title} at one label of every other mode, "
                f"but {modes[other].title} has {len(own)}; choose one in `where`"
            )
    if exclude is not None:
        rows[mode] = rows[mode][
            ~np.isin(rows[mode], _listed(exclude, mode, rows, shape, labelling))
        ]
    return rows


def _listed(x: Any, mode: int, rows: list[Array], shape: Shape, labelling: Labelling) -> Array:
    """The slices at which `x` has an entry in the fibre. Unknown labels are ignored."""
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
    return ids
