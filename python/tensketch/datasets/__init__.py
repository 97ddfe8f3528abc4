"""Real data that ships with the package."""

import functools as _functools
import os as _os

import numpy as _np

from .._data.sparse_tensor import SparseTensor as _SparseTensor

__all__ = ["flights"]


def flights() -> _SparseTensor:
    """The 336,776 flights that left New York in 2013, by destination, airline, hour and week.

    The hour is that of the scheduled departure.

    Counted from nycflights13 by Hadley Wickham (CC0), which draws on the US Bureau of
    Transportation Statistics.

    Cost: the first call reads a file of 30 kB inside the package, and downloads nothing.

    Returns:
        The counts, of shape (105, 16, 20, 52), with `mode_names` and `labels`.

    Example:
        >>> ts.datasets.flights().mode_names
        ('destination', 'airline', 'hour', 'week')
    """
    return _flights()


@_functools.cache
def _flights() -> _SparseTensor:
    with _np.load(_os.path.join(_os.path.dirname(__file__), "flights.npz")) as saved:
        names = saved["mode_names"].tolist()
        labels = [saved[name] for name in names]
        return _SparseTensor(
            saved["coords"],
            saved["counts"],
            list(map(len, labels)),
            mode_names=names,
            labels=labels,
        )
