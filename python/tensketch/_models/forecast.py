"""What a fit learnt, from its held-out observations, about the errors of its predictions."""

from typing import NamedTuple

import numpy as np

from .._base.files import Archive
from .._base.types import Array, Shape

# The shares of the held-out errors whose bounds are kept.
LEVELS = np.linspace(0, 1, 201)


class Forecast(NamedTuple):
    """The error at a cell is about `noise` times a width for each of its slices."""

    noise: float  # in the data's units
    bounds: Array  # on the error divided by that product, at each of `LEVELS`
    log_widths: list[Array]
    counts: list[Array]  # of each slice's observations
    weight: float = 1.0  # that of an observation which has this error

    def deviations(self, coords: Array, but: int | None = None) -> Array:
        logs = (w[coords[mode]] for mode, w in enumerate(self.log_widths) if mode != but)
        return self.noise * np.exp(sum(logs), dtype=np.float64)

    def margins(self, coords: Array, level: float) -> Array:
        """Half the length of intervals that hold this share of the values."""
        # A thin slice's row is itself uncertain.
        pairs = zip(self.counts, coords, strict=True)
        thinness = sum(1 / (counts[ids] + 1) for counts, ids in pairs)
        bound = np.interp(level, LEVELS, self.bounds)
        return bound * self.deviations(coords) * np.sqrt(1 + 2 * thinness)

    def arrays(self) -> dict[str, Array]:
        """For a file."""
        pairs = enumerate(zip(self.log_widths, self.counts, strict=True))
        by_mode = {f"forecast_{mode}": np.array(pair, np.float32) for mode, pair in pairs}
        weight = {} if self.weight == 1 else {"forecast_weight": np.array([self.weight])}
        return {"forecast": np.r_[self.noise, self.bounds], **by_mode, **weight}


def saved_forecast(archive: Archive, shape: Shape) -> Forecast | None:
    if (head := archive.arrays.get("forecast")) is None:
        return None
    pairs = [archive.arrays[f"forecast_{mode}"] for mode in range(len(shape))]
    shapes = [array.shape for array in (head, *pairs)]
    if shapes != [(1 + len(LEVELS),), *((2, side) for side in shape)]:
        raise ValueError(f"the held-out errors are not those of a model of shape {shape}")
    weight = float(archive.arrays.get("forecast_weight", [1.0])[0])
    return Forecast(float(head[0]), head[1:], [p[0] for p in pairs], [p[1] for p in pairs], weight)
