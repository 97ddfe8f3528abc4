"""An array with its labels, as xarray holds one."""

from copy import deepcopy
from typing import Any

import numpy as np

from .._base.extras import from_extra
from .._base.types import Array
from .labels.labelling import Labelling
from .labels.selecting import mode_titles

# Labels get NumPy's usual fixed width unless the longest is this many times the mean.
_MOST_PADDING = 8


def _for_xarray(texts: Array) -> Array:
    lengths = np.strings.str_len(texts)
    width = int(lengths.max(initial=1))
    is_even = width * len(texts) <= _MOST_PADDING * (lengths + 1).sum()
    return texts.astype(f"U{width}" if is_even else object)


def as_data_array(values: Any, labelling: Labelling) -> Any:
    xarray = from_extra("xarray", "xarray", "to_xarray")
    titles = mode_titles(labelling, values.ndim)
    array = xarray.DataArray(
        values, dims=titles, name=labelling.name, attrs=deepcopy(labelling.attrs)
    )
    for mode, texts in enumerate(labelling.labels or ()):
        if (typed := labelling.coordinate(mode)) is not None and typed.form == "levels":
            levels = xarray.Coordinates.from_pandas_multiindex(typed.restored(), titles[mode])
            array = array.assign_coords(levels)
        elif texts is not None:
            labels = _for_xarray(texts) if typed is None else typed.restored()
            attrs = deepcopy(labelling.attrs_of(mode))
            array = array.assign_coords({titles[mode]: (titles[mode], labels, attrs)})
    return array
