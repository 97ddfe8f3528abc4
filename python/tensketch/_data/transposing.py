"""Putting the named modes of dense data and of streams in a model's order."""

from collections.abc import Sequence
from typing import Any

from .foreign import dimensions_of, transposed_array
from .labels.labelling import matching_axes
from .stream import Stream, named_stream, transposed_stream


def transposed(x: Any, axes: Sequence[int]) -> Any:
    """An array or a stream with named modes, turned without being read."""
    return transposed_stream(x, axes) if isinstance(x, Stream) else transposed_array(x, axes)


def in_order_of(mode_names: Sequence[str] | None, x: Any) -> Any:
    """`x` with its modes as in `mode_names`. Data whose modes have no names stays as it is."""
    if isinstance(x, Stream) and x.mode_names is None and mode_names is not None:
        return (
            named_stream(x, mode_names) if len(x.shape) == len(mode_names) else x
        )  # its blocks may
    axes = matching_axes(mode_names, x.mode_names if isinstance(x, Stream) else dimensions_of(x))
    return x if axes is None else transposed(x, axes)
