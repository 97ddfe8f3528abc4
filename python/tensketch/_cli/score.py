"""`tensketch predict`, `score` and `diagnose`, which hold a saved model against a file."""

import argparse
import contextlib
import itertools
import json
import math
import sys
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .. import _core
from .._base.checks import check_mode
from .._base.csv_files import csv_cells, csv_line
from .._base.outputs import replacing
from .._base.types import Array
from .._data.foreign import labelling_of
from .._data.labels.labelling import Labelling, labelling_in
from .._data.lining_up import lined_up
from .._data.observed import Observed
from .._data.reference import MOSTLY_UNKNOWN
from .._data.sparse_tensor import SparseTensor
from .._io.load import load_as
from .._models.base import Model, predictions
from .._models.components import FactorModel, matched
from .._models.cp.counts import deviances
from .._models.csv_folder import SCORE_FILES, file_stem, write_csv_folder
from .._models.export import Table
from .._numerics.blocks import largest_places
from .._runtime.threads import thread_count, using_threads
from .arguments import (
    Commands,
    add_command,
    add_input_flags,
    add_modes_flag,
    add_output,
    names_or_numbers,
    read_input,
)
from .printing import print_facts, print_table, write_figure

_ENTRY_COLUMNS = "value", "expected", "surprise"
_ROWS_AT_ONCE = 1 << 16
# How many cells are shown for a slice, and the largest slice whose absent cells are searched too.
_CELLS_SHOWN, _MOST_SEARCHED = 3, 1 << 22


def add_commands(commands: Commands) -> None:
    parser = add_command(
        commands, "predict", run_predict, "predict the cells that a table lists by label"
    )
    parser.add_argument("model", help="the saved model")
    parser.add_argument("file", metavar="table", help="a table with a column for each mode")
    held = "add intervals that hold this share of the values, such as 0.9"
    parser.add_argument("--interval", type=float, metavar="SHARE", help=held)
    add_output(parser, holds="predictions", help="write this CSV file, not standard output")
    add_input_flags(parser, with_shape=False)

    purpose = "find what surprises a CP or Tucker model in a file"
    parser = add_command(commands, "score", run_score, purpose)
    parser.add_argument("model", help="the saved model")
    parser.add_argument("file", help="the tensor; a table is read by the model's columns")
    scored = "the modes whose slices to score; default: the new one, or else all"
    add_modes_flag(parser, "--mode", scored)
    parser.add_argument("--top", type=int, default=5, metavar="N", help="how many to print")
    add_output(parser, holds="scores", help="write all the scores and the new rows as CSV files")
    add_input_flags(parser)

    purpose = "find the samples that spoil a CP or Tucker model"
    parser = add_command(commands, "diagnose", run_diagnose, purpose)
    parser.add_argument("model", help="the saved model")
    parser.add_argument("file", help="the tensor; a table is read by the model's columns")
    parser.add_argument("--mode", default="0", help="the mode of the samples; default: the first")
    parser.add_argument("--all", action="store_true", help="print every slice, not only outliers")
    parser.add_argument("--slice", metavar="LABEL", help="draw the residuals of this slice instead")
    add_output(parser, "--plot", holds="figure", help="draw them all to a .png, .svg or .pdf")
    add_input_flags(parser)


def run_score(arguments: argparse.Namespace) -> None:
    model = load_as(arguments.model, FactorModel, "CP or Tucker model")
    if arguments.top < 0:
        raise ValueError(f"--top must be at least 0, not {arguments.top}")
    modes = [check_mode(mode, model.ndim, model.mode_names) for mode in arguments.mode or ()]
    x, new, refits = _read(arguments, model, modes)
    with using_threads(arguments.threads):
        match = matched(model, x, new, new if refits else None)
        fitted = match.model if len(match.rows) else model
        modes = modes or (list(range(model.ndim)) if new is None else [new])
        scores = _Scores(x, model, fitted, modes, new)
        facts: dict[str, Any] = {"error": fitted.error(x), "entries": len(scores.of_entries)}
        tables = list(scores.tables())
        if new is not None and match.is_new.any():
            facts |= {"new_mode": scores.names[new], "new_slices": int(match.is_new.sum())}
            rows, labels = (
                match.rows[match.is_new],
                scores.labels(new, np.flatnonzero(match.is_new)),
            )
            header = [scores.names[new], *(f"component_{r + 1}" for r in range(rows.shape[1]))]
            tables.append(("new_rows", header, zip(labels, *rows.T.tolist(), strict=True)))
        if arguments.output is not None:
            write_csv_folder(arguments.output, SCORE_FILES, tables, arguments.force)
        scores.print(facts, arguments.top, arguments.json)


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


class _Scores:
    """The scores of a file's stored entries, and of the slices of some modes, with their labels."""

    def __init__(
        self, x: Any, model: FactorModel, fitted: FactorModel, modes: list[int], new: int | None
    ) -> None:
        self.names = list(model.mode_names or (f"mode {m}" for m in range(model.ndim)))
        own = (labelling_of(x) or Labelling()).labels or [None] * model.ndim
        self._labels = [own[m] if m == new else ours for m, ours in enumerate(model.labels or own)]
        self.of_slices = {mode: fitted.surprise(x, mode) for mode in modes}
        self.total = "count" if model.loss.name in ("poisson", "negative-binomial") else "total"
        self.of_entries, self._fitted = fitted.surprise(x).ravel(), fitted
        is_listed = isinstance(x, SparseTensor | Observed)
        self._coords: Any = x.coords if is_listed else None
        self._has_absent_zeros = isinstance(x, SparseTensor)
        self._values = x.values if is_listed else np.asarray(x)
        self.totals = {
            mode: np.bincount(x.coords[mode], x.values, x.shape[mode])
            if is_listed
            else self._values.sum(tuple(set(range(model.ndim)) - {mode}), np.float64)
            for mode in modes
        }

    def labels(self, mode: int, indices: Array) -> list[Any]:
        labels = self._labels[mode]
        return list((indices if labels is None else labels[indices]).tolist())

    def _slice_rows(self, mode: int, indices: Array) -> Iterator[Sequence[Any]]:
        columns = self.of_slices[mode][indices].tolist(), self.totals[mode][indices].tolist()
        yield from zip(self.labels(mode, indices), *columns, strict=True)

    def _oddest_cells(self, mode: int, at: int) -> list[Sequence[Any]]:
        """Those of one slice that score highest. A cell that sparse data lacks can be one."""
        if self._coords is None:
            runs = [[at] if m == mode else range(n) for m, n in enumerate(self._values.shape)]
            numbers = np.ravel_multi_index(np.ix_(*runs), self._values.shape).ravel()
        else:
            numbers = np.flatnonzero(self._coords[mode] == at)
        rows = list(self._entry_rows(numbers[_largest(self.of_entries[numbers], _CELLS_SHOWN)]))
        shape = self._fitted.shape
        if self._has_absent_zeros and math.prod(shape) <= _MOST_SEARCHED * shape[mode]:
            absent = np.abs(self._fitted[(slice(None),) * mode + (slice(at, at + 1),)])
            rows += self._oddest_totals(mode, at, numbers, absent)
            absent[tuple(0 if m == mode else c[numbers] for m, c in enumerate(self._coords))] = 0
            coords = np.array(
                np.unravel_index(_largest(absent.ravel(), _CELLS_SHOWN), absent.shape)
            )
            coords = coords[:, absent[tuple(coords)] > 0]
            coords[mode] = at
            labels = [self.labels(m, indices) for m, indices in enumerate(coords)]
            if len(expected := self._fitted.at(coords).tolist()):
                scores = self._fitted.surprise(Observed(coords, np.zeros(len(expected)), shape))
                rows += zip(*labels, [0.0] * len(expected), expected, scores.tolist(), strict=True)
        return sorted(rows, key=lambda row: -row[-1])[:_CELLS_SHOWN]

    def _oddest_totals(self, mode: int, at: int, numbers: Array, rates: Array) -> list[Any]:
        """A slice's totals along the other modes, which show events that are missing.

        They are rows like those of cells, with None for the labels that are summed over.
        """
        rows, order = [], rates.ndim
        if self._fitted.loss.name != "poisson" or order < 3:
            return []
        for other in set(range(order)) - {mode}:
            expected = rates.sum(tuple(set(range(order)) - {other}), np.float64)
            counts = np.bincount(self._coords[other, numbers], self._values[numbers], len(expected))
            scores = deviances(counts.astype(np.float64), expected)
            for place in _largest(scores, _CELLS_SHOWN):
                own = {m: self.labels(m, np.array([i]))[0] for m, i in ((mode, at), (other, place))}
                measures = (float(column[place]) for column in (counts, expected, scores))
                rows.append([*map(own.get, range(order)), *measures])
        return rows

    def _entry_rows(self, numbers: Array) -> Iterator[Sequence[Any]]:
        """Each has an entry's labels, its value, the model's and the score."""
        places = np.unravel_index(numbers, self._values.shape)
        coords = np.array(places) if self._coords is None else self._coords[:, numbers]
        labels = [self.labels(mode, indices) for mode, indices in enumerate(coords)]
        columns = self._values[places], self._fitted.at(coords), self.of_entries[numbers]
        return zip(*labels, *(column.tolist() for column in columns), strict=True)

    def tables(self) -> Iterator[Table]:
        """Their rows are made only as they are written."""
        count, step = len(self.of_entries), _ROWS_AT_ONCE
        runs = (np.arange(start, min(start + step, count)) for start in range(0, count, step))
        rows = itertools.chain.from_iterable(map(self._entry_rows, runs))
        yield "entries", [*self.names, *_ENTRY_COLUMNS], rows
        for mode, scores in self.of_slices.items():
            name, slices = self.names[mode], self._slice_rows(mode, np.arange(len(scores)))
            stem = file_stem(mode, "" if name == f"mode {mode}" else name)
            yield f"slices_{stem}", [name, "surprise", self.total], slices

    def print(self, facts: dict[str, Any], top: int, as_json: bool) -> None:
        def described(entries: Sequence[Any]) -> list[dict[str, Any]]:
            return [
                {"labels": row[:-3], **dict(zip(_ENTRY_COLUMNS, row[-3:], strict=True))}
                for row in entries
            ]

        worst = {mode: _largest(scores, top) for mode, scores in self.of_slices.items()}
        slices = {mode: list(self._slice_rows(mode, some)) for mode, some in worst.items()}
        cells = {m: [self._oddest_cells(m, at) for at in some] for m, some in worst.items()}
        entries = list(self._entry_rows(_largest(self.of_entries, top)))
        if as_json:
            facts["surprising_slices"] = [
                {"mode": self.names[mode], "label": label, "surprise": score, self.total: total}
                | {"cells": described(own)}
                for mode, rows in slices.items()
                for (label, score, total), own in zip(rows, cells[mode], strict=True)
            ]
            facts["surprising_entries"] = described(entries)
        print_facts(facts, as_json)
        if not as_json and top:
            for mode, rows in slices.items():
                header = [
                    self.names[mode],
                    "surprise",
                    self.total,
                    "oddest cells (value, expected)",
                ]
                texts = [
                    "; ".join(_cell_text(cell, mode, self.names) for cell in own)
                    for own in cells[mode]
                ]
                print_table(header, [[*row, text] for row, text in zip(rows, texts, strict=True)])
            print_table([*self.names, *_ENTRY_COLUMNS], entries)
            print()


def _cell_text(row: Sequence[Any], mode: int, names: Sequence[str]) -> str:
    own = {m: label for m, label in enumerate(row[:-3]) if m != mode and label is not None}
    labels = " ".join(f"{names[m]} " * (None in row) + str(label) for m, label in own.items())
    return f"{labels} ({row[-3]:.6g}, {row[-2]:.3g})"


def _largest(scores: Array, count: int) -> Array:
    """Their places, from the largest down."""
    some = largest_places(scores, count, positive=True) if count else np.zeros(0, int)
    return some[np.argsort(-scores[some], kind="stable")]


def run_predict(arguments: argparse.Namespace) -> None:
    from .._models.scoring.by_label import table_reference

    model = load_as(arguments.model, Model, "model")
    for flag in ("like", "new", "value", "missing"):
        if getattr(arguments, flag) is not None:
            raise ValueError(f"predict reads only labels that the model knows, so drop --{flag}")
    like, output = table_reference(model.shape, labelling_in(model)), arguments.output
    rows = read_input(arguments, arguments.file, None, like, is_told=output is not None).rows
    if rows is None:
        raise ValueError(f"{arguments.file} is no table; tensketch reconstruct gives whole slices")
    coords, has_interval = np.array(rows, np.int64), arguments.interval is not None
    with using_threads(arguments.threads):
        found = np.atleast_2d(predictions(model, coords, arguments.interval))
    header = [*(like.mode_names or ()), "prediction", *(["low", "high"] if has_interval else [])]
    labels = [np.asarray(texts) for texts in like.labels or ()]
    if output is None and arguments.json:
        columns = [*(texts[ids] for texts, ids in zip(labels, coords, strict=True)), *found]
        print(json.dumps({name: c.tolist() for name, c in zip(header, columns, strict=True)}))
        return
    with contextlib.nullcontext(sys.stdout.buffer) if output is None else replacing(output) as file:
        mark = b"" if output is None else "\ufeff".encode()  # which tells Excel that it is UTF-8
        file.write(mark + csv_line(header))
        writer = _core.RowWriter([csv_cells(texts.tolist()) for texts in labels], ",", 0)
        for start in range(0, coords.shape[1], _ROWS_AT_ONCE):
            some = slice(start, start + _ROWS_AT_ONCE)
            file.write(writer.format(coords[:, some], found[:, some].T, thread_count()))
    if output is not None:
        print_facts({"rows": coords.shape[1]}, arguments.json)


def run_diagnose(arguments: argparse.Namespace) -> None:
    from .._models.scoring.diagnosis import diagnosis_figure, outlier_table

    model = load_as(arguments.model, FactorModel, "CP or Tucker model")
    if (label := arguments.slice) is not None and arguments.plot is None:
        raise ValueError("--slice needs --plot, the file to draw it to")
    x = read_input(arguments, arguments.file, arguments.shape, like=model).tensor
    with using_threads(arguments.threads):
        found = model.diagnose(x, names_or_numbers(arguments.mode)[0])
    if arguments.plot is not None:
        label = names_or_numbers(label)[0] if label and found.labels is None else label
        try:
            write_figure(diagnosis_figure(found, label, is_shown=False), arguments.plot)
        except KeyError as error:
            raise ValueError(error.args[0]) from None
    every = np.arange(len(found.residual))
    header, rows = outlier_table(found, every if arguments.all or arguments.json else None)
    if arguments.json:
        labels, leverage, residual, _ = map(list, zip(*rows, strict=True))
        residual = [None if math.isnan(value) else value for value in residual]
        facts = {"labels": labels, "leverage": leverage, "residual": residual}
        print_facts({"mode": header[0], "outliers": found.outliers.tolist(), **facts}, True)
        return
    print_facts({"slices": len(every), "outliers": len(found.outliers)})
    if rows:
        print_table(header, rows)
