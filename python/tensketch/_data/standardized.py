"""`ts.standardize`: data that is centred and scaled, and the way back to its own units."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import check_finite, check_mode, model_dtype
from .._base.files import Archive
from .._base.memory import require_memory
from .._base.pickling import public
from .._base.types import Array, Shape
from .foreign import as_real_array, is_a, labelling_of, unwrapped
from .labels.labelling import Labelling, labelling_in, relabelled
from .lazy import LazyArray
from .observed import Observed, index_columns, observed_from
from .sparse_tensor import SparseTensor, as_sparse
from .stream import Stream

_WOULD_BE_DENSE = "centring would make sparse data dense"


class Scaling(NamedTuple):
    """A value is mean + scale * its standardized one. Both arrays broadcast against the data."""

    mean: Array
    scale: Array

    def restored(self, values: Array, indices: Sequence[Array]) -> Array:
        found = values * _at(self.scale, indices) + _at(self.mean, indices)
        return found.astype(values.dtype, copy=False)

    def standardized(self, values: Array, indices: Sequence[Array]) -> Array:
        return (values - _at(self.mean, indices)) / _at(self.scale, indices)

    def taken(self, mode: int, places: Array) -> "Scaling":
        """For other slices of a mode: each is one of the old, or -1 if it is new."""
        if (places < 0).any():
            self.check_new(mode)
        return Scaling(*(a if a.shape[mode] == 1 else a.take(places, mode) for a in self))

    def check_new(self, mode: int) -> None:
        if any(array.shape[mode] > 1 for array in self):
            raise ValueError(
                f"each slice of mode {mode} has a mean or a scale of its own, so a new one cannot "
                "be standardized; centre across that mode, and scale within another"
            )

    def applied(self, x: Any) -> Any:
        """To data that is lined up with it."""
        x, labelling = _in_memory(x)
        fits = len(x.shape) == self.mean.ndim and all(
            side in (1, own) for a in self for side, own in zip(a.shape, x.shape, strict=True)
        )
        if not fits:
            raise ValueError(f"the tensor has shape {x.shape}, which is not the model's")
        if isinstance(x, Observed):
            values = self.standardized(x.values, index_columns(x)).astype(x.dtype)
            return observed_from(index_columns(x), values, x.shape, labelling, x.weights)
        if isinstance(x, SparseTensor):
            self.check_sparse()
            values = self.standardized(x.values, list(x.coords)).astype(x.dtype)
            return relabelled(SparseTensor(x.coords, values, x.shape), labelling)
        cells = np.subtract(x, self.mean, dtype=np.float64)
        cells /= self.scale
        return cells.astype(model_dtype(x.dtype), copy=False)

    def check_sparse(self) -> None:
        if self.mean.any():
            raise ValueError(f"the model is of centred data, and {_WOULD_BE_DENSE}; pass an array")

    def arrays(self) -> dict[str, Array]:
        return {"data_mean": self.mean, "data_scale": self.scale}


def saved_scaling(archive: Archive, shape: Shape) -> Scaling | None:
    if "data_mean" not in archive.arrays:
        return None
    found = Scaling(*(as_real_array(archive.arrays[n], n) for n in ("data_mean", "data_scale")))
    for array in found:
        if array.ndim != len(shape) or np.broadcast_shapes(array.shape, shape) != shape:
            raise ValueError(f"the mean and the scale are not those of a model of shape {shape}")
        check_finite(array, "the mean or the scale")
    return found


def _at(array: Array, indices: Sequence[Array]) -> Array:
    return array[tuple(i if side > 1 else 0 for i, side in zip(indices, array.shape, strict=True))]


@public
class Standardized:
    """Centred and scaled data, for `ts.cp`, `ts.tucker` and `ts.select_rank`. See `ts.standardize`.

    Attributes:
        original: The data as it was given.
        tensor: The standardized values, as the same kind of tensor.
        mean: What was subtracted. It broadcasts against the data.
        scale: What the rest was divided by. It broadcasts too.

    Example:
        >>> ts.standardize(np.array([[1.0, 5.0], [3.0, 9.0]]), center=0, scale=1).tensor
        array([[-1., -1.],
               [ 1.,  1.]])
    """

    def __init__(self, original: Any, tensor: Any, mean: Array, scale: Array) -> None:
        self.original, self.tensor, self.mean, self.scale = original, tensor, mean, scale

    @property
    def shape(self) -> Shape:
        """The length of each mode."""
        return tuple(self.tensor.shape)

    def __repr__(self) -> str:
        return f"Standardized(shape={self.shape})"

    def __array__(self, *_: Any, **__: Any) -> Array:
        raise TypeError(
            "only ts.cp, ts.tucker and ts.select_rank take standardized data; "
            "its standardized values are in .tensor"
        )

    __getitem__ = __array__


@public
def standardize(
    x: Any, center: int | str | None = None, scale: int | str | None = None
) -> Standardized:
    """Centre data across one mode, and then scale it within one, for a fit.

    These two steps keep the form of a CP model (Bro and Smilde, "Centering and Scaling in Component
    Analysis"). A model of the result keeps both. It applies them to later data, and gives its
    values and `report.error` in the data's units. `report.explained` is the share of the
    standardized data's energy that it explains. Gaps count in neither step, and weights in both.

    Cost: A few passes, and a copy of the data in memory. The mean has a number for each fibre.

    Args:
        x: An array, a DataArray, an `Observed` or a `SparseTensor`. Sparse data can only be scaled.
        center: The mode, by number or name, over which each mean is taken: usually the samples.
        scale: The mode each of whose slices gets a root mean square of 1: usually the variables.
            A slice that does not vary is left as it is.

    Returns:
        A `Standardized`, which `ts.cp`, `ts.tucker` and `ts.select_rank` take.

    Example:
        >>> x = 100 + np.einsum("i,j,k->ijk", [1.0, 2, 4], [1.0, 1000], [1.0, 3])
        >>> model = ts.cp(ts.standardize(x, center=0, scale=1), 1, seed=0)
        >>> round(model.report.explained, 6), np.allclose(model.to_dense(), x)
        (1.0, True)
    """
    if center is None and scale is None:
        raise ValueError("give center, the mode of the samples, or scale, that of the variables")
    data, labelling = _in_memory(x, is_checked=False)
    order, shape = len(data.shape), tuple(data.shape)
    center, scale = (
        None if mode is None else check_mode(mode, order, labelling.mode_names)
        for mode in (center, scale)
    )
    if center is not None and isinstance(data, SparseTensor):
        raise ValueError(
            f"{_WOULD_BE_DENSE}, with {math.prod(shape):,} cells; give scale alone, or pass "
            "x.to_dense(), or a ts.Observed if the absent cells are unknown"
        )
    with np.errstate(all="ignore"):
        scaling, centred = _scaling_of(data, center, scale)
    if isinstance(data, np.ndarray):
        out = centred if center is not None else None  # the data itself is never written to
        cells = np.divide(centred, scaling.scale, out).astype(model_dtype(data.dtype), copy=False)
    else:
        cells = scaling.applied(data)
    tensor: Any = cells
    if isinstance(cells, np.ndarray) and is_a(x, "xarray", "DataArray"):
        tensor = x.copy(deep=False, data=cells)
    elif isinstance(cells, np.ndarray) and any(labelling):
        tensor = LazyArray(shape, cells.dtype, None, cells.__getitem__, labelling)
    elif any(labelling):
        tensor = relabelled(tensor, labelling)
    return Standardized(x, tensor, *scaling)


def _scaling_of(x: Any, center: int | None, scale: int | None) -> tuple[Scaling, Array]:
    """Also gives the centred values."""
    is_dense, ones = isinstance(x, np.ndarray), [1] * len(x.shape)
    centred = values = x if is_dense else x.values
    mean, spread = np.zeros(ones), np.ones(ones)
    sides = [side if mode == scale else 1 for mode, side in enumerate(x.shape)]
    if center is not None:
        mean = _means(x, values, [*x.shape[:center], 1, *x.shape[center + 1 :]])
        if not is_dense and np.isnan(mean).any():  # a fibre of gaps takes a coarser mean
            coarse = _means(x, values, ones if scale == center else sides)
            mean = np.where(np.isnan(mean), np.nan_to_num(coarse, nan=values.mean()), mean)
        centred = values - (mean if is_dense else _at(mean, index_columns(x)))
    if scale is not None:
        spread = np.sqrt(_means(x, centred, sides, of_squares=True))
        if not 1e-100 < np.nanmax(spread) < 1e100:  # some squares may have left the floats
            unit = float(np.abs(centred).max(initial=0)) or 1.0
            spread = unit * np.sqrt(_means(x, centred / unit, sides, of_squares=True))
    if is_dense and not (np.isfinite(mean).all() and np.isfinite(spread).all()):
        _in_memory(x)  # which names the cell
        raise OverflowError("the data is too large to be standardized; scale it down")
    if scale is not None:
        size = np.abs(mean).max(tuple(m for m in range(len(ones)) if m != scale), keepdims=True)
        spread = np.where(spread > 8 * np.finfo(model_dtype(x.dtype)).eps * size, spread, 1.0)
    return Scaling(mean, spread), centred


def _means(x: Any, values: Array, sides: list[int], of_squares: bool = False) -> Array:
    """The means of `values` over the modes whose side is 1. Where there are none, it is NaN."""
    if isinstance(x, np.ndarray):
        every, kept = list(range(x.ndim)), [m for m, side in enumerate(sides) if side > 1]
        operands: Any = [values, every] * (1 + of_squares) + [kept]
        sums = np.einsum(*operands, dtype=np.float64, casting="unsafe")
        return np.reshape(sums * (math.prod(sides) / x.size), sides)
    values = np.asarray(values, np.float64) ** (1 + of_squares)
    require_memory(24 * (count := math.prod(sides)), "the means", "give scale alone")
    columns = index_columns(x) if isinstance(x, Observed) else x.coords
    places = np.ravel_multi_index([c * (n > 1) for c, n in zip(columns, sides, strict=True)], sides)
    if isinstance(x, SparseTensor):
        return (np.bincount(places, values, count) * (count / math.prod(x.shape))).reshape(sides)
    sums = np.bincount(places, values if x.weights is None else values * x.weights, count)
    with np.errstate(invalid="ignore"):
        return (sums / np.bincount(places, x.weights, count)).reshape(sides)


def _in_memory(x: Any, is_checked: bool = True) -> tuple[Any, Labelling]:
    if isinstance(x, Observed):
        return x, labelling_in(x)
    if isinstance(x, Stream | Standardized):
        raise TypeError(f"a {type(x).__name__} cannot be standardized; pass an array or a tensor")
    labelling = labelling_of(x) or Labelling()
    if (sparse := as_sparse(x := unwrapped(x))) is not None:
        return sparse, labelling
    require_memory(24 * math.prod(getattr(x, "shape", ())), "the standardized data", "pass less")
    array = as_real_array(x, "the tensor")
    if is_checked and not np.isfinite(array).all():
        place = tuple(np.argwhere(~np.isfinite(array))[0].tolist())
        raise ValueError(
            f"found {array[place]} at {place}; if NaN marks gaps, pass ts.Observed.from_array(x)"
        )
    return array, labelling
