"""An array with its labels, as xarray holds one."""

from copy import deepcopy
from typing import Any

from .._base.extras import from_extra
from .labels.labelling import Labelling
from .labels.selecting import mode_titles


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
            labels = texts.astype(object) if typed is None else typed.restored()
            attrs = deepcopy(labelling.attrs_of(mode))
            array = array.assign_coords({titles[mode]: (titles[mode], labels, attrs)})
    return array
