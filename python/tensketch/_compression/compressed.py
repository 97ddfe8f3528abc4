"""`ts.Compressed`: blocks, each of which is decoded when a part of it is asked for."""

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import DTypeLike

from .._base.files import Archive, Archived, naming_damage, write_archive
from .._base.memory import require_memory
from .._base.pickling import State, archive_as_state, public, state_as_archive, users_attributes
from .._base.types import Array, Path, Shape
from .._data.labels.labelling import Labelled, Labelling, as_json, from_json, saved_labelling
from .._data.labels.selecting import Choice
from .._data.lazy import LazyArray, as_data_array
from .._models.indexing import choices_by_label, labels_by_mode, lazy_part, select
from .._runtime.threads import using_threads
from .block import Block, OpenBlock
from .transform import Rows

# Decoded blocks are kept up to this many cells, so that neighbouring slices are quick.
_KEPT_CELLS = 1 << 26


@public
@dataclasses.dataclass(frozen=True)
class CompressionReport:
    """How far what is loaded again lies from the data. Missing cells do not count.

    Attributes:
        error: The relative Frobenius error, ‖x − loaded‖ / ‖x‖.
        max_error: The largest absolute error of any cell.
        psnr: 20 log₁₀ of the data's range over the root mean square error, in decibels. It is
            infinite if there is no error.
        seconds: The time that the call took.

    Example:
        >>> ts.compress(np.arange(60).reshape(3, 4, 5), max_error=0.4).report.max_error
        0.0
    """

    error: float
    max_error: float
    psnr: float
    seconds: float


class Coordinate(NamedTuple):
    """A coordinate of a DataArray that is no mode's own, such as a curved grid's latitudes."""

    dims: Sequence[str]
    values: Array
    attrs: dict[str, Any] | None


class Contents(NamedTuple):
    shape: Shape
    dtype: np.dtype[Any]
    edges: list[list[int]]  # for each mode, where its blocks begin, and then its length
    blocks: list[Block]  # in row-major order
    is_masked: bool  # whether gaps come back in a masked array
    report: CompressionReport
    labelling: Labelling
    coordinates: dict[str, Coordinate]


@public
class Compressed(Labelled, Archived):
    """A dense array in few bytes. Only `ts.compress` and `ts.load` make one.

    Index it as a NumPy array. Values have the data's type. Missing cells are NaN, and come in a
    masked array if the data was one or holds integers.

    Cost: a part decodes the blocks that it touches, and rebuilds only its own cells.

    Example:
        >>> x = np.sin(np.arange(24000).reshape(20, 30, 40) / 500)
        >>> ts.compress(x, max_error=1e-3).save("small.npz")
        >>> bool(abs(ts.load("small.npz")[5] - x[5]).max() <= 1e-3)
        True
    """

    _KIND = "compressed"

    def __init__(self, contents: Contents) -> None:
        if not isinstance(contents, Contents):
            raise TypeError("a Compressed comes from ts.compress or ts.load")
        self._contents, self._labelling = contents, contents.labelling
        self._kept: dict[int, OpenBlock] = {}

    @property
    def shape(self) -> Shape:
        """The length of each mode."""
        return self._contents.shape

    @property
    def ndim(self) -> int:
        """The number of modes."""
        return len(self.shape)

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the data, and of what comes back."""
        return self._contents.dtype

    @property
    def nbytes(self) -> int:
        """The bytes of the coded cells. A file adds its labels and a header of about 1 kB."""
        return sum(block.nbytes for block in self._contents.blocks)

    @property
    def report(self) -> CompressionReport:
        """The errors of what comes back, measured on every cell."""
        return self._contents.report

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> Any:
        """Index as in NumPy. Only the part asked for is rebuilt."""
        selection = select(key, self.shape)
        with using_threads():
            return self._rebuild(selection.rows)[selection.key]

    def to_dense(self) -> Array:
        """Rebuild the whole array. For a part of it, index this object.

        Returns:
            An array of the data's shape and type. One too large for memory is refused.
        """
        return self[...]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        if copy is False:
            raise ValueError("compressed data becomes an array only by being rebuilt")
        return np.asarray(_with_nan(self.to_dense()), dtype)

    def to_xarray(self, selection: Mapping[Any, Any] | None = None, /, **labels: Any) -> Any:
        """The data as a DataArray, with its name, coordinates and attributes.

        Only what is selected is rebuilt. It needs the `xarray` extra.

        Args:
            selection: For some modes, by name or number: a label, which drops the mode; a list of
                labels; or a slice of labels, which includes both ends.
            labels: The same, as keywords.

        Returns:
            The DataArray of the selected cells. Integers with gaps become floats, with NaN there.
        """
        modes = labels_by_mode(self._labelling, self.shape)
        choices = choices_by_label(modes, {**(selection or {}), **labels})
        rows = list(map(np.atleast_1d, choices))
        with using_threads():
            array = as_data_array(_with_nan(self._rebuild(rows)), self._labelling.taken(rows))
        for name, (dims, values, attrs) in self._contents.coordinates.items():
            values = values[np.ix_(*(rows[array.dims.index(dim)] for dim in dims))]
            array = array.assign_coords({name: (dims, values, attrs)})
        return array[tuple(slice(None) if np.ndim(choice) else 0 for choice in choices)]

    def save(self, path: Path, *, overwrite: bool = False) -> None:
        """Write an .npz file that `ts.load` opens.

        Args:
            path: The file, which appears only once it is whole.
            overwrite: Replace a file that holds anything but compressed data.
        """
        write_archive(path, self._archive(), is_compressed=True, overwrite=overwrite)

    def __repr__(self) -> str:
        return (
            f"Compressed(shape={self.shape}, dtype={self.dtype}, nbytes={self.nbytes}, "
            f"error={self.report.error:.4g}, max_error={self.report.max_error:.4g})"
        )

    def __getstate__(self) -> State:
        return {"_saved": archive_as_state(self._archive())} | users_attributes(vars(self))

    def __setstate__(self, state: State) -> None:
        whole = self._from_archive(state_as_archive(state["_saved"]))
        vars(self).update(vars(whole) | users_attributes(state))

    def _part(self, choices: Sequence[Choice]) -> LazyArray:
        return lazy_part(self._rebuild, self.dtype, self._labelling, choices)

    def _rebuild(self, rows: Rows) -> Array:
        edges = self._contents.edges
        indices = [np.arange(side)[chosen] for side, chosen in zip(self.shape, rows, strict=True)]
        shape = tuple(map(len, indices))
        size = math.prod(shape) * (self.dtype.itemsize + self._contents.is_masked)
        require_memory(size, "the dense array", "take a smaller slice")
        result = np.empty(shape, self.dtype)
        mask = np.zeros(shape, bool) if self._contents.is_masked else None
        for pieces in itertools.product(*map(_pieces, indices, edges)):
            cell, places, local = zip(*pieces, strict=True)
            values, gaps = self._opened(cell).part(local)
            if gaps is not None and self.dtype.kind == "f":
                np.copyto(values, np.nan, where=gaps)
            if not all(isinstance(place, slice) for place in places):
                places = np.ix_(*(np.arange(n)[at] for n, at in zip(shape, places, strict=True)))
            if values.shape == shape and values.flags.c_contiguous:
                result = values
            else:
                result[places] = values
            if gaps is not None and mask is not None:
                mask[places] = gaps
        return result if mask is None else np.ma.masked_array(result, mask)

    def _opened(self, cell: Sequence[int]) -> OpenBlock:
        edges = self._contents.edges
        number = int(np.ravel_multi_index(cell, [len(each) - 1 for each in edges]))
        if (block := self._kept.get(number)) is None:
            shape = tuple(each[at + 1] - each[at] for each, at in zip(edges, cell, strict=True))
            with naming_damage("the compressed data"):
                block = OpenBlock(self._contents.blocks[number], shape, self.dtype)
            newest = [*self._kept.items(), (number, block)]
            self._kept = dict(newest[-max(_KEPT_CELLS // math.prod(shape), 1) :])
        return block

    def _archive(self) -> Archive:
        _, dtype, edges, blocks, is_masked, report, labelling, coordinates = self._contents
        names, arrays = labelling.saved()
        settings = {
            "dtype": dtype.name,
            "edges": edges,
            "blocks": [
                [settings, {name: len(code) for name, code in codes.items()}]
                for settings, codes in blocks
            ],
            "masked": is_masked,
            "report": dataclasses.asdict(report),
            "others": [[name, c.dims, as_json(c.attrs)] for name, c in coordinates.items()],
        }
        arrays |= {f"other_{n}": each.values for n, each in enumerate(coordinates.values())}
        code = b"".join(code for block in blocks for code in block.codes.values())
        return Archive(self._KIND, settings | names, arrays | {"code": np.frombuffer(code, "u1")})

    @classmethod
    def _from_archive(cls, archive: Archive) -> Self:
        _, settings, arrays = archive
        edges, dtype, blocks, end = settings["edges"], np.dtype(settings["dtype"]), [], 0
        for block_settings, lengths in settings["blocks"]:
            codes = {}
            for name, length in lengths.items():
                codes[name], end = arrays["code"][end : end + length].tobytes(), end + length
            blocks.append(Block(block_settings, codes))
        is_grid = all(each[0] == 0 and np.all(np.diff(each) > 0) for each in edges)
        if not is_grid or len(blocks) != math.prod(len(each) - 1 for each in edges):
            raise ValueError("its blocks do not cover its shape")
        if end != len(arrays["code"]):
            raise ValueError(f"it has {len(arrays['code'])} bytes of code, but lists {end}")
        if dtype.kind not in "biuf":
            raise ValueError(f"its type is {dtype}")
        shape, report = tuple(each[-1] for each in edges), CompressionReport(**settings["report"])
        others = {
            name: Coordinate(dims, arrays[f"other_{number}"], from_json(attrs))
            for number, (name, dims, attrs) in enumerate(settings["others"])
        }
        labelling = saved_labelling(archive, shape)
        return cls(
            Contents(shape, dtype, edges, blocks, settings["masked"], report, labelling, others)
        )


def compressed_part(small: Compressed, choices: Sequence[Choice]) -> LazyArray:
    return small._part(choices)


def _pieces(indices: Array, edges: list[int]) -> list[tuple[int, slice | Array, slice | Array]]:
    """For each block of a mode that has some of the indices: their places, and its own for them."""
    if len(edges) == 2 and len(indices):
        return [(0, slice(None), _as_slice(indices))]
    owners = np.searchsorted(edges, indices, "right") - 1
    places = {int(owner): np.flatnonzero(owners == owner) for owner in np.unique(owners)}
    return [(n, _as_slice(at), _as_slice(indices[at] - edges[n])) for n, at in places.items()]


def _as_slice(indices: Array) -> slice | Array:
    is_run = bool((np.diff(indices) == 1).all())
    return slice(int(indices[0]), int(indices[-1]) + 1) if is_run else indices


def _with_nan(array: Array) -> Array:
    if not np.ma.is_masked(array):
        return np.asarray(array)
    return np.ma.filled(array.astype(np.result_type(array, np.float32)), np.nan)
