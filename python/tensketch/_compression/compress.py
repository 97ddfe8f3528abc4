"""`ts.compress`: checks the arguments, cuts the data into blocks and shares out the error."""

import copy
import itertools
import math
import os
import tempfile
import time
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import check_finite, check_real, check_rel_error
from .._base.files import map_npy
from .._base.memory import require_memory
from .._base.types import Array, Shape
from .._data.foreign import as_real_array, is_a, labelling_of, with_mask
from .._data.gaps import GappyArray
from .._data.labels.labelling import Labelling, kept_attributes
from .._data.observed import Observed
from .._data.sparse_tensor import as_sparse
from .._data.stream import Stream, blocks_of, with_length
from .._numerics.blocks import Box, corner
from .._numerics.linalg import energy, unit_scale
from .._runtime.threads import using_threads
from .compressed import Compressed, CompressionReport, Contents, Coordinate
from .encoding import Bound, Encoded, encoded_block
from .transform import LONGEST_LEARNED

# The most cells of a block. Coding one takes about 60 bytes for each.
BLOCK_CELLS = 1 << 24


class _Tuning:
    # A block with a mode too long for a learned factor is cut further while it has so many cells.
    long_block_cells = 1 << 20
    # This much of a bound on the mean is held back, for the rounding of another machine's sums.
    held_back = 1e-6
    block_header = 120  # about the bytes that a file takes to describe a block


_MOST_MODES = 32  # NumPy's limit for some of the steps
_SHORTEST_HALVED = 48  # a block's shorter sides stay whole when it is cut finer


def compress(
    x: Any,
    *,
    rel_error: float | None = None,
    max_error: float | None = None,
    psnr: float | None = None,
    threads: int | None = None,
) -> Compressed:
    """Compress a dense array to a stated error, which holds for what is loaded again.

    Each block becomes a Tucker model whose numbers are rounded and entropy coded. Under `max_error`
    the cells that it misses get a correction. Every block is then rebuilt and measured. One that
    would be no smaller, or whose bound is finer than its type resolves, is stored exactly.

    Args:
        x: A NumPy array or a masked one, what `ts.read` gives for an array, an .npy file's path, an
            array of xarray, Dask, Zarr, h5py, netCDF4 or PyTorch, or a Stream of dense blocks,
            which goes through a temporary file. Cells that are NaN, masked or a declared fill value
            are missing. They come back missing, and count in no error.
        rel_error: The bound on ‖x − loaded‖ / ‖x‖. An offset is part of ‖x‖, so for data such as
            temperatures in kelvin use one of the other two.
        max_error: The bound on the absolute error of every cell, in the data's units.
        psnr: The least 20 log₁₀(range / root mean square error), in decibels.
        threads: By default, what OMP_NUM_THREADS and the CPU affinity allow.

    Returns:
        A `Compressed`, whose `report` has the measured errors.

    Cost: two passes over the data, in blocks of at most 2²⁴ cells, and a few matrix products along
    each mode of a block. Only one block and the result are held in memory.

    Example:
        >>> x = np.sin(np.arange(24000).reshape(20, 30, 40) / 500)
        >>> small = ts.compress(x, rel_error=0.001)
        >>> small.report.error <= 0.001, small.nbytes < x.nbytes / 100
        (True, True)
    """
    started = time.perf_counter()
    _check_bounds(rel_error, max_error, psnr)
    with using_threads(threads):
        data = _Data(x)
        facts = [_Facts.of(*data.read(box), corner(box)) for box in data.boxes]
        whole = _Facts.combined(facts)
        if max_error is not None:
            bound = Bound(float(max_error), True)
        elif rel_error is not None:
            bound = Bound(float(rel_error) * whole.rms, False)
        else:
            bound = Bound(2 * 10 ** (-float(psnr or 0) / 20) * whole.half_range, False)
        codes = _encoded_blocks(data, facts, bound)
        if 2 * sum(code.has_peaks for code in codes) > len(codes):
            # A sharp peak raises the ranks of all of its block, so smaller blocks may do better.
            finer = data.halved()
            parts = [_Facts.of(*finer.read(box), corner(box)) for box in finer.boxes]
            tried = _encoded_blocks(finer, parts, bound)
            if _file_bytes(tried) < _file_bytes(codes):
                data, facts, codes = finer, parts, tried
    rms = _overall_rms([code.rms_error for code in codes], [each.count for each in facts])
    decibels = 20 * (math.log10(whole.half_range) - math.log10(rms / 2)) if rms / 2 else math.inf
    report = CompressionReport(
        rms / whole.rms if rms else 0.0,
        max(code.max_error for code in codes),
        decibels,
        time.perf_counter() - started,
    )
    has_gaps = whole.count < math.prod(data.shape)
    is_masked = np.ma.isMaskedArray(x) or (has_gaps and data.dtype.kind != "f")
    blocks, others = [code.block for code in codes], _other_coordinates(x)
    return Compressed(
        Contents(
            data.shape, data.dtype, data.edges, blocks, is_masked, report, data.labelling, others
        )
    )


def _file_bytes(codes: list[Encoded]) -> int:
    return sum(code.block.nbytes + _Tuning.block_header for code in codes)


def _check_bounds(rel_error: Any, max_error: Any, psnr: Any) -> None:
    if sum(bound is not None for bound in (rel_error, max_error, psnr)) != 1:
        raise ValueError("give exactly one of rel_error, max_error and psnr")
    if rel_error is not None:
        check_rel_error(rel_error)
    for name, bound in (("max_error", max_error), ("psnr", psnr)):
        if bound is not None and check_real(bound, name) <= 0:
            raise ValueError(f"{name} must be above 0, not {bound}")


def _block_edges(shape: Shape) -> list[list[int]]:
    """Blocks are as near to cubes as the shape allows, which gives the least to their factors."""
    counts = [1] * len(shape)
    while True:
        sides = [-(-side // count) for side, count in zip(shape, counts, strict=True)]
        is_long = max(sides) > LONGEST_LEARNED
        if math.prod(sides) <= (_Tuning.long_block_cells if is_long else BLOCK_CELLS):
            break
        counts[sides.index(max(sides))] += 1
    return [
        [n * k // count for k in range(count + 1)] for n, count in zip(shape, counts, strict=True)
    ]


class _Data:
    """The blocks of a dense array, wherever it lies."""

    def __init__(self, x: Any) -> None:
        if isinstance(x, str | os.PathLike):
            if not os.fspath(x).lower().endswith(".npy"):
                raise TypeError(f"expected an array, not the path {x!r}; read it with ts.read")
            x = map_npy(x)
        if isinstance(x, Observed) or as_sparse(x) is not None:
            raise TypeError(
                "only a dense array can be compressed; pass x.to_dense(), or fit a model to the "
                "entries and save it with compact=True"
            )
        self._array = GappyArray(spooled(x) if isinstance(x, Stream) else x)
        self.shape, self.labelling = self._array.shape, labelling_of(x) or Labelling()
        if len(self.shape) > _MOST_MODES:
            raise ValueError(
                f"the array has {len(self.shape)} modes, and {_MOST_MODES} is the most"
            )
        self.edges = _block_edges(self.shape)
        self._last: tuple[Box, Array, Array | None] | None = None
        self.dtype = self.read(self.boxes[0])[0].dtype

    @property
    def boxes(self) -> list[Box]:
        runs = [list(itertools.starmap(slice, itertools.pairwise(each))) for each in self.edges]
        return list(itertools.product(*runs))

    def halved(self) -> "_Data":
        finer = copy.copy(self)
        finer.edges = [
            sorted(
                {
                    *own,
                    *(
                        (a + b) // 2
                        for a, b in itertools.pairwise(own)
                        if b - a >= _SHORTEST_HALVED
                    ),
                }
            )
            for own in self.edges
        ]
        return finer

    def read(self, box: Box) -> tuple[Array, Array | None]:
        """The values, with 0 in the gaps, and the gaps."""
        if self._last is None or self._last[0] != box:
            values, known = self._array.read(box)
            values = np.ascontiguousarray(values, values.dtype.newbyteorder("="))
            gaps = None if known.all() else np.ascontiguousarray(~known)
            values = values if gaps is None else np.where(gaps, values.dtype.type(0), values)
            self._last = box, values, gaps
        return self._last[1:]


class _Facts(NamedTuple):
    """Of the cells that are not gaps."""

    count: int  # type: ignore[assignment]
    low: float
    high: float
    rms: float

    @property
    def half_range(self) -> float:
        """The whole range may overflow."""
        return self.high / 2 - self.low / 2 if self.count else 0.0

    @classmethod
    def of(cls, values: Array, gaps: Array | None, offset: Shape) -> "_Facts":
        known = values if gaps is None else values[~gaps]
        if known.size == 0:
            return cls(0, math.inf, -math.inf, 0.0)
        low, high = float(known.min()), float(known.max())
        if not math.isfinite(low) or not math.isfinite(high):
            with np.errstate(over="ignore"):
                check_finite(values.astype(np.float64), "the array", offset)
        scale = 1.0 if 1e-100 < max(-low, high) < 1e100 else unit_scale(max(-low, high))
        known = known if scale == 1 else known.astype(np.float64) * scale
        known = known if known.dtype.itemsize <= 8 else known.astype(np.float64)
        return cls(known.size, low, high, math.sqrt(energy(known) / known.size) / scale)

    @classmethod
    def combined(cls, parts: list["_Facts"]) -> "_Facts":
        counts, lows, highs, sizes = map(list, zip(*parts, strict=True))
        return cls(sum(counts), min(lows), max(highs), _overall_rms(sizes, counts))


def _overall_rms(sizes: list[float], counts: list[int]) -> float:
    total = max(sum(counts), 1)
    return math.hypot(*(s * math.sqrt(n / total) for s, n in zip(sizes, counts, strict=True)))


def _encoded_blocks(data: _Data, facts: list[_Facts], bound: Bound) -> list[Encoded]:
    """Under a bound on the mean, what the flattest blocks leave unspent goes to the others."""
    codes: dict[int, Encoded] = {}
    boxes = data.boxes
    cells = sum(each.count for each in facts)
    left, size = cells * (1 - _Tuning.held_back), 0  # in squared bounds
    for number in sorted(range(len(facts)), key=lambda number: facts[number].half_range):
        count, own = facts[number].count, bound
        if count and not bound.is_on_every_cell:
            own = Bound(bound.size * math.sqrt(max(left, 0) / cells), False)
        codes[number] = code = encoded_block(*data.read(boxes[number]), own)
        left -= count * (code.rms_error / bound.size) ** 2 if code.rms_error else 0
        cells, size = cells - count, size + code.block.nbytes
        require_memory(
            size, "saving what is compressed so far", "allow more error, or cut the data"
        )
    return [codes[number] for number in range(len(facts))]


def _other_coordinates(x: Any) -> dict[str, Coordinate]:
    if not is_a(x, "xarray", "DataArray"):
        return {}
    others = {}
    for name, coordinate in x.coords.items():
        if name not in x.indexes:
            values = coordinate.values
            values = values.astype(str) if values.dtype.kind in "OT" else values.copy()
            dims = list(map(str, coordinate.dims))
            others[str(name)] = Coordinate(dims, values, kept_attributes(coordinate.attrs))
    return others


def _mapped(shape: Shape, dtype: Any) -> Array:
    """Zeros. They are written out, so that a full disk is an error here and no crash later."""
    with tempfile.TemporaryFile() as file:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        for start in range(0, size, 1 << 24):
            file.write(bytes(min(size - start, 1 << 24)))
        file.flush()
        return np.memmap(file, dtype, "r+", shape=shape)


def spooled(stream: Stream) -> Array:
    """The sum of the blocks, which must be dense and of one type."""
    stream, array = with_length(stream), None
    if None in (shape := stream.shape):
        raise ValueError("a stream that is read once needs the length of every mode")
    for block, offset in blocks_of(stream):
        if offset is None or as_sparse(block) is not None:
            raise TypeError("only a stream of dense blocks can be compressed")
        block, corner = with_mask(block), np.ravel(offset).tolist()
        if np.ma.is_masked(block) and block.dtype.kind == "f":
            block = block.filled(np.nan)
        block = as_real_array(block, "the stream's block")
        array = _mapped(shape, block.dtype) if array is None else array
        box = tuple(slice(at, at + side) for at, side in zip(corner, block.shape, strict=False))
        if len(corner) != len(shape) or min(corner) < 0 or array[box].shape != block.shape:
            raise ValueError(f"a block of shape {block.shape} at {offset} does not fit in {shape}")
        if block.dtype != array.dtype:
            raise ValueError(f"the block at {offset} holds {block.dtype}, not {array.dtype}")
        array[box] += block
    if array is None:
        raise ValueError("the stream has no blocks")
    return array
