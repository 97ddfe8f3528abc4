"""`tensketch score`."""

import argparse
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import check_mode
from .._base.types import Array
from .._data.foreign import labelling_of
from .._data.labels.labelling import Labelling
from .._data.lining_up import lined_up
from .._data.observed import Observed
from .._data.reference import MOSTLY_UNKNOWN
from .._data.sparse_tensor import SparseTensor
from .._io.load import load
from .._models.components import FactorModel, Match, matched
from .._models.csv_folder import SCORE_FILES, Table, file_stem, write_csv_folder
from .._runtime.threads import using_threads
from .arguments import Commands, add_input_flags, names_or_numbers, read_input
from .outputs import add_output
from .printing import print_facts, print_table

_ENTRY_COLUMNS = "value", "expected", "surprise"
_ROWS_AT_ONCE = 1 << 16


def add_commands(commands: Commands) -> None:
    parser = commands.add_parser("score", help="find what surprises a CP or Tucker model in a file")
    parser.add_argument("model", help="the saved model")
    parser.add_argument("file", help="the tensor; a table is read by the model's columns")
    parser.add_argument(
        "--mode",
        type=names_or_numbers,
        metavar="M,M,...",
        help="the modes whose slices to score; default: the new one, or else all",
    )
    parser.add_argument("--top", type=int, default=5, metavar="N", help="how many to print")
    add_output(
        parser,
        "-o",
        "--output",
        holds="scores",
        metavar="FOLDER",
        help="write all the scores and the new rows as CSV files",
    )
    add_input_flags(parser)
    parser.set_defaults(run=run)


class _Naming(NamedTuple):
    """How the file's modes and slices are called."""

    modes: list[str]
    labels: list[Array | None]

    def slices(self, mode: int, indices: Array) -> list[Any]:
        labels = self.labels[mode]
        return list((indices if labels is None else labels[indices]).tolist())


def run(arguments: argparse.Namespace) -> None:
    model = load(arguments.model)
    if not isinstance(model, FactorModel):
        kind = type(model).__name__
        raise ValueError(f"{arguments.model} holds a {kind}, but only CP and Tucker models score")
    if arguments.top < 0:
        raise ValueError(f"--top must be at least 0, not {arguments.top}")
    modes = [check_mode(mode, model.ndim, model.mode_names) for mode in arguments.mode or ()]
    x, new, refits = _read(arguments, model, modes)
    naming = _naming(model, x, new)
    with using_threads(arguments.threads):
        match = matched(model, x, new, new if refits else None)
        fitted = match.model if len(match.rows) else model
        modes = modes or (list(range(model.ndim)) if new is None else [new])
        slices = {mode: fitted.surprise(x, mode) for mode in modes}
        entries = _Entries(x, fitted)
        facts: dict[str, Any] = {"error": fitted.error(x), "entries": len(entries.scores)}
        if new is not None and match.is_new.any():
            facts |= {"new_mode": naming.modes[new], "new_slices": int(match.is_new.sum())}
        if arguments.output is not None:
            tables = list(_tables(naming, slices, entries, match, new))
            write_csv_folder(arguments.output, SCORE_FILES, tables, arguments.force)
        _print(facts, naming, slices, entries, arguments)


def _read(
    arguments: argparse.Namespace, model: FactorModel, modes: Sequence[int]
) -> tuple[Any, int | None, bool]:
    """The tensor, the mode whose slices are its own, and whether all of those are to be fitted."""
    named = None if arguments.new is None else names_or_numbers(arguments.new)[0]
    new = None if named is None else check_mode(named, model.ndim, model.mode_names)
    has_labels = [texts is not None for texts in model.labels or [None] * model.ndim]
    if new is None and len(modes) == 1 and has_labels[modes[0]]:
        new = modes[0]
    arguments.new = MOSTLY_UNKNOWN if new is None else str(new)
    x = read_input(arguments, arguments.file, arguments.shape, like=model).tensor
    if len(x.shape) == model.ndim - 1 and new is not None:
        x = lined_up(x, model, new)
    if len(x.shape) != model.ndim:
        raise ValueError(f"{arguments.file} has shape {x.shape}, but the model {model.shape}")
    theirs = (labelling_of(x) or Labelling()).labels or [None] * model.ndim
    for mode, (ours, given) in enumerate(zip(model.labels or theirs, theirs, strict=True)):
        differs = ours is not None and given is not None and not np.array_equal(ours, given)
        if new is None and (differs or x.shape[mode] != model.shape[mode]):
            new = mode
    is_told_apart = new is not None and has_labels[new] and theirs[new] is not None
    return x, new, named is not None and not is_told_apart


def _naming(model: FactorModel, x: Any, new: int | None) -> _Naming:
    own = (labelling_of(x) or Labelling()).labels or [None] * model.ndim
    labels = [own[m] if m == new else texts for m, texts in enumerate(model.labels or own)]
    return _Naming(list(model.mode_names or (f"mode {m}" for m in range(model.ndim))), labels)


class _Entries:
    """The scores of the stored entries, in one row."""

    def __init__(self, x: Any, model: FactorModel) -> None:
        self._model, self.scores = model, model.surprise(x).ravel()
        is_listed = isinstance(x, SparseTensor | Observed)
        self._coords = x.coords if is_listed else None
        self._values = x.values if is_listed else np.asarray(x)

    def some(self, numbers: Array) -> tuple[Array, list[list[float]]]:
        """Their coordinates; and their values, the model's and the scores."""
        places = np.unravel_index(numbers, self._values.shape)
        coords = np.array(places) if self._coords is None else self._coords[:, numbers]
        columns = self._values[places], self._model.at(coords), self.scores[numbers]
        return coords, [column.tolist() for column in columns]

    def rows(self, naming: _Naming) -> Iterator[Sequence[Any]]:
        for start in range(0, len(self.scores), _ROWS_AT_ONCE):
            end = min(start + _ROWS_AT_ONCE, len(self.scores))
            coords, columns = self.some(np.arange(start, end))
            yield from zip(
                *(naming.slices(*pair) for pair in enumerate(coords)), *columns, strict=True
            )


def _tables(
    naming: _Naming, slices: dict[int, Array], entries: _Entries, match: Match, new: int | None
) -> Iterator[Table]:
    titles = naming.modes
    yield Table("entries", [*titles, *_ENTRY_COLUMNS], entries.rows(naming))
    for mode, scores in slices.items():
        name, labels = naming.modes[mode], naming.slices(mode, np.arange(len(scores)))
        stem = file_stem(mode, "" if name == f"mode {mode}" else name)
        yield Table(
            f"slices_{stem}", [titles[mode], "surprise"], zip(labels, scores.tolist(), strict=True)
        )
    if new is not None and match.is_new.any():
        header = [titles[new], *(f"component_{r + 1}" for r in range(match.rows.shape[1]))]
        labels, rows = naming.slices(new, np.flatnonzero(match.is_new)), match.rows[match.is_new]
        yield Table("new_rows", header, zip(labels, *rows.T.tolist(), strict=True))


def _print(
    facts: dict[str, Any],
    naming: _Naming,
    slices: dict[int, Array],
    entries: _Entries,
    arguments: argparse.Namespace,
) -> None:
    worst = {mode: _largest(scores, arguments.top) for mode, scores in slices.items()}
    tables = {
        mode: list(zip(naming.slices(mode, ids), slices[mode][ids].tolist(), strict=True))
        for mode, ids in worst.items()
    }
    coords, columns = entries.some(_largest(entries.scores, arguments.top))
    cells = list(zip(*(naming.slices(*pair) for pair in enumerate(coords)), strict=True))
    rows = list(zip(cells, zip(*columns, strict=True), strict=True))
    if arguments.json:
        facts["surprising_slices"] = [
            {"mode": naming.modes[mode], "label": label, "surprise": score}
            for mode, table in tables.items()
            for label, score in table
        ]
        facts["surprising_entries"] = [
            {"labels": cell, **dict(zip(_ENTRY_COLUMNS, numbers, strict=True))}
            for cell, numbers in rows
        ]
    print_facts(facts, arguments.json)
    if not arguments.json and arguments.top:
        for mode, table in tables.items():
            print_table([naming.modes[mode], "surprise"], table)
        print_table([*naming.modes, *_ENTRY_COLUMNS], [(*cell, *numbers) for cell, numbers in rows])
        print()


def _largest(scores: Array, count: int) -> Array:
    """Their places, from the largest down."""
    count = min(count, len(scores))
    some = np.sort(np.argpartition(-scores, count - 1)[:count]) if count else np.zeros(0, int)
    return some[np.argsort(-scores[some], kind="stable")]
