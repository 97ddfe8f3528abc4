"""What a pass over blocks learns about the tensor: its scale, its energy and how it is covered."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ..._base.types import Shape
from ..._data.coverage import Box, add_box, shared_cell
from ..._data.sparse_tensor import SparseTensor
from ..._runtime.processes import Processes
from ..distributed.partitioning import in_even_runs
from ..memory.dense import DenseSource
from ..memory.sparse import SparseSource
from ..protocol import entry_count

Block = DenseSource | SparseSource

# Summing repeats across blocks may take this many passes. Past that, errors are estimated.
_MAX_MERGING_PASSES = 16


class BlockStatistics:
    def __init__(self) -> None:
        self._energies: list[tuple[float, float]] = []
        self._boxes: list[Box] = []
        self._dtypes: set[np.dtype[np.floating]] = set()
        self.entries = 0
        self.dense_cells = 0
        self.first_shape: Shape | None = None

    def add(self, piece: Block) -> None:
        self._dtypes.add(piece.dtype)
        slices = list(map(piece.slices, range(len(piece.shape))))
        start, sides = (int(s[0]) for s in slices), (int(s[-1] - s[0]) + 1 for s in slices)
        add_box(self._boxes, tuple(start), tuple(sides))
        if piece.energy > 0:
            self._energies.append((piece.energy, piece.scale))
        self.first_shape = self.first_shape or piece.extents
        if isinstance(piece, DenseSource):
            self.dense_cells += piece.cost.numbers
            self.entries += piece.cost.numbers
        else:
            self.entries += entry_count(piece)

    @classmethod
    def combined(cls, parts: Sequence["BlockStatistics"]) -> "BlockStatistics":
        whole = cls()
        for part in parts:
            whole._energies += part._energies
            whole._boxes += part._boxes
            whole._dtypes |= part._dtypes
            whole.entries += part.entries
            whole.dense_cells += part.dense_cells
            whole.first_shape = whole.first_shape or part.first_shape
        return whole

    @property
    def dtype(self) -> np.dtype[np.floating]:
        return np.result_type(*self._dtypes or [np.float64])

    @property
    def scale(self) -> float:
        return min((scale for _, scale in self._energies), default=1.0)

    @property
    def block_energy(self) -> float:
        """The tensor's energy, if no two blocks share an entry."""
        common = self.scale
        return math.fsum(energy * (common / scale) ** 2 for energy, scale in self._energies)

    def blocks_may_overlap(self) -> bool:
        return shared_cell(self._boxes) is not None

    def merged_energy(
        self, pieces: Callable[[], Iterator[Block]], shape: Shape, memory: int, processes: Processes
    ) -> float | None:
        """The energy with repeats summed, a fraction of the coordinates in each pass."""
        passes = math.ceil(
            self.entries * (20 * len(shape) + 56) / (processes.count * max(memory, 64 << 20))
        )
        if passes > _MAX_MERGING_PASSES:
            return None
        total = 0.0
        for number in range(passes):
            coords, values = [np.zeros((len(shape), 0), np.int64)], [np.zeros(0)]
            for piece in pieces():
                places, numbers = piece.entries()
                # Odd multipliers scatter regular patterns of coordinates over the passes.
                mixed = sum(row * (2654435761 + 40502 * mode) for mode, row in enumerate(places))
                mine = (np.asarray(mixed) >> 7) % passes == number
                coords.append(places[:, mine])
                values.append(numbers[mine].astype(np.float64) * self.scale)
            held = SparseTensor(np.hstack(coords), np.concatenate(values), shape)
            total += in_even_runs(held, processes).norm() ** 2
        return processes.total(total)
