"""A model's arrays for other programs: as copies, as DataFrames and as CSV files."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from .. import _core
from .._base.checks import from_extra
from .._base.types import Array, Path
from .._data.labels.labelling import Labelling
from .._data.labels.matching import kept_with_labels
from .._data.labels.selecting import mode_titles
from .._runtime.threads import thread_count

Table = tuple[str, Sequence[str], Iterable[Sequence[Any]]]  # a file's stem, header and rows
Weights = tuple[str, list[str], Array]  # a name, the titles of the axes and the values, and those


def as_tensorly(arrays: list[Array]) -> list[Any]:
    """Copies, for TensorLy's backend."""
    import tensorly

    if tensorly.get_backend() == "numpy":
        return _core.copies(arrays, thread_count())
    return list(map(tensorly.tensor, arrays))


def fortran_copies(arrays: list[Array]) -> list[Array]:
    return [copy.T for copy in _core.copies([array.T for array in arrays], thread_count())]


def frames_of(
    factors: Mapping[int, Array], table: Weights, labelling: Labelling, order: int
) -> dict[str, Any]:
    pandas = from_extra("pandas", "table", "to_frames")
    name, (*axes, value), weights = table
    numbers = [np.arange(1, side + 1) for side in weights.shape]
    index = pandas.Index(numbers[0], name=axes[0])
    if weights.ndim > 1:
        codes = np.indices(weights.shape).reshape(weights.ndim, -1)
        index = pandas.MultiIndex(numbers, codes, names=axes, verify_integrity=False)
    frames = {name: pandas.DataFrame({value: weights.astype(np.float64).ravel()}, index)}
    titles = mode_titles(labelling, order)
    for mode, factor in zip(
        factors, _core.copies([*factors.values()], thread_count()), strict=True
    ):
        typed, texts = labelling.coordinate(mode), labelling.texts(mode)
        if typed is not None:
            index = typed.restored()
        else:
            index = range(len(factor)) if texts is None else _index_of(texts).copy(deep=True)
        if not isinstance(index, pandas.MultiIndex):
            index = pandas.Index(index, name=titles[mode])
        columns = [f"component_{r + 1}" for r in range(factor.shape[1])]
        title = titles[mode] if titles[mode] != name else f"{name}_{mode}"
        frames[title] = pandas.DataFrame(factor, index, columns, copy=False)
    return frames


@kept_with_labels
def _index_of(texts: Array) -> Any:
    return from_extra("pandas", "table", "to_frames").Index(texts.tolist())


def write_factors(
    folder: Path,
    factors: Mapping[int, Array],
    table: Weights,
    labelling: Labelling,
    overwrite: bool,
) -> list[str]:
    from .csv_folder import FACTOR_FILES, file_stem, write_csv_folder

    files: list[Table] = []
    for mode, factor in factors.items():
        name = labelling.mode_names[mode] if labelling.mode_names else ""
        texts = labelling.texts(mode)
        labels = range(len(factor)) if texts is None else texts.tolist()
        columns = (f"component_{r + 1}" for r in range(factor.shape[1]))
        rows = ([label, *row.tolist()] for label, row in zip(labels, factor, strict=True))
        files.append((file_stem(mode, name), [name or "index", *columns], rows))
    name, header, weights = table
    cells = ([*(i + 1 for i in at), float(value)] for at, value in np.ndenumerate(weights))
    return write_csv_folder(folder, FACTOR_FILES, [*files, (name, header, cells)], overwrite)
