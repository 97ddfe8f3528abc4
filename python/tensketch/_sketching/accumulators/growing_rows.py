"""The factor of a mode that grows, whose old rows are rotated whenever new ones arrive."""

from typing import NamedTuple

import numpy as np

from ..._base.types import Array


class GrowingRows(NamedTuple):
    """Each run of rows is `run @ turn`. Runs merge as in a binary counter, so there are few."""

    runs: tuple[Array, ...] = ()
    turns: tuple[Array, ...] = ()

    def extended(self, turn: Array, rows: Array) -> "GrowingRows":
        """The old rows times `turn`, above the new ones."""
        runs, turns = list(self.runs), [earlier @ turn for earlier in self.turns]
        while runs and len(runs[-1]) < 2 * len(rows):
            rows = np.vstack([runs.pop() @ turns.pop(), rows])
        return GrowingRows((*runs, np.array(rows, order="C")), (*turns, np.eye(rows.shape[1])))

    def matrix(self) -> Array:
        return np.vstack([run @ turn for run, turn in zip(self.runs, self.turns, strict=True)])
