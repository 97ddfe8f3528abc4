"""From a table of labels to coordinates."""

from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._base.checks import check_flag, check_int, warn
from .._base.types import Array, Shape
from .._runtime.processes import ALONE, Processes
from .columns import Columns, as_column_list, column_number, pandas
from .foreign import as_real_array
from .labels.bins import Bin, parse_bins
from .labels.from_columns import (
    Coded,
    DateOptions,
    binned_together,
    coded_together,
    lookalikes,
    settled,
)
from .labels.labelling import Labelled, Labelling, TableOrigin, check_labelling, relabelled
from .reference import Reference, column_title, titled_column

T = TypeVar("T", bound=Labelled)


class TableRules(NamedTuple):
    """The keywords of `from_frame`."""

    modes: Sequence[Any] | None = None
    value: Any = None
    shared: Any = None
    day_first: bool | None = None
    bins: Mapping[Any, str | Sequence[str]] | None = None
    drop_empty: bool = False
    like: Any = None
    new: Any = None
    unknown: str = "error"
    missing: bool = False  # whether a row with no value is a gap
    years_from: int | None = None
    weights: Any = None

    @property
    def numbers(self) -> list[Any]:
        """The columns that hold numbers. That of the values is the last."""
        return [column for column in (self.weights, self.value) if column is not None]

    def checked(self, names: Sequence[Any] = ()) -> "TableRules":
        """With what `like` supplies. `names` are the table's columns, if they are known yet."""
        check_flag(self.drop_empty, "drop_empty")
        if self.day_first is not None:
            check_flag(self.day_first, "day_first")
        if not isinstance(self.bins or {}, Mapping):
            raise TypeError(f"bins must be like {{'time': 'day'}}, not {self.bins!r}")
        for unit in (self.bins or {}).values():
            parse_bins(unit)
        if self.years_from is not None:
            check_int(self.years_from, "years_from", least=1000, most=9900)
        reference = Reference.of(self.like, self.new, self.unknown)
        rules = self._as_for(reference, names) if reference and self.modes is None else self
        if rules.missing and rules.value is None:
            raise ValueError("observations need a column of values; name it with value= (--value)")
        return rules._replace(modes=as_column_list(rules.modes, "modes"))

    def _as_for(self, reference: Reference, names: Sequence[Any]) -> "TableRules":
        rules, table = self._replace(modes=reference.columns()), reference.labelling.table
        if table is None:
            return rules
        origins = {
            title: column
            for column, unit in table.bins.items()
            for title in _mode_titles(column, parse_bins(unit))
        }
        titles = [origins.get(title, title) for title in reference.labelling.mode_names or ()]
        rules = rules._replace(modes=list(map(titled_column, dict.fromkeys(titles))))
        if self.bins is None:
            rules = rules._replace(bins={titled_column(c): unit for c, unit in table.bins.items()})
        if self.value is not None or table.value is None:
            return rules
        value = titled_column(table.value)
        if not names or value in names or value in range(len(names)):
            return rules._replace(value=value)
        if not self.missing:
            warn(
                f"the model was fitted to the values in column {value!r}, which this table lacks, "
                "so its rows are counted; name its column of values with value= (--value)"
            )
        return rules


class Entries(NamedTuple):
    coords: list[Array]
    values: Array
    shape: Shape
    labelling: Labelling
    rows: int = 0  # in the table, before any was left out
    weights: Array | None = None

    def as_tensor(self, kind: Callable[..., T]) -> T:
        weights = {} if self.weights is None else {"weights": self.weights}
        return relabelled(kind(self.coords, self.values, self.shape, **weights), self.labelling)

    def numbered(self, reference: Reference, noun: str, processes: Processes = ALONE) -> "Entries":
        """With the indices, the shape and the labels of a model."""
        listed = self.values if self.weights is None else np.arange(len(self.values))
        found = Entries(
            *reference.numbered(self.coords, listed, *self[2:4], noun, processes), self.rows
        )
        if self.weights is None:
            return found
        return found._replace(values=self.values[found.values], weights=self.weights[found.values])


def frame_entries(
    frame: Any, rules: TableRules, names: Sequence[Any] | None = None, processes: Processes = ALONE
) -> Entries:
    """`names` stand for the frame's own. Each rank passes its rows, and all get the same labels."""
    table, is_implied = Columns(frame), rules.modes is None and rules.value is None
    rules = rules.checked(names := list(names or table.names))
    modes = [column_number(names, column) for column in rules.modes or ()]
    bins = _bins(names, modes, rules.bins or {})
    # Each mode's title, with the place of its column among `modes` and of its bin in that column.
    plan = [
        (title, place, n)
        for place, column in enumerate(modes)
        for n, title in enumerate(_mode_titles(column_title(names[column]), bins.get(place, [])))
    ]
    if reference := Reference.of(rules.like, rules.new, rules.unknown):
        plan = [plan[m] for m in reference.mode_order([title for title, *_ in plan], len(plan))]
        for mode in range(len(plan)):
            if mode != reference.new and reference.labelling.texts(mode) is None:
                raise ValueError(f"the model has no labels in {reference.called(mode)}")
    used = [*modes, *(column_number(names, column) for column in rules.numbers)]
    if len(set(used)) < len(used):
        raise ValueError(
            "a column can be only one mode, or the value"
            + ", or the weights" * (rules.weights is not None)
        )
    columns = table.take(used)
    rows, called = sum(processes.gather(len(columns[0]))), [f"column {names[c]!r}" for c in used]
    columns = _filled_rows(columns, called, rules, processes)
    values = np.ones(len(columns[0])) if rules.value is None else _values(columns[-1], called[-1])

    # With a reference, the other columns' labels are only looked up.
    own = {
        place
        for mode, (_, place, _) in enumerate(plan)
        if reference is None or mode == reference.new
    }
    dates = DateOptions(rules.day_first, rules.years_from)
    slices: dict[tuple[int, int], Coded] = {}
    for group in _label_groups(names, modes, rules.shared):
        cells, name = [columns[place] for place in group], called[group[0]]
        if any(bins.get(place) != bins.get(group[0]) for place in group):
            raise ValueError("columns that share their labels must have the same bins")
        if group[0] in bins:
            joints = binned_together(cells, bins[group[0]], name, dates, processes)
        else:
            joints = [coded_together(cells, processes)]
            if own.intersection(group):
                known = reference.day_first() if reference and dates.day_first is None else None
                told = dates if known is None else dates._replace(day_first=known)
                joints = [settled(joints[0], name, told)]
        for n, joint in enumerate(joints):
            for place, codes in zip(group, np.split(joint.codes, len(group)), strict=True):
                slices[place, n] = joint._replace(codes=codes)
    _warn_of_lookalikes({called[place]: slices[place, 0] for place in sorted(own - set(bins))})

    titles, listed = [title for title, *_ in plan], [slices[place, n] for _, place, n in plan]
    coords, shape = [s.codes for s in listed], tuple(len(s.texts) for s in listed)
    origin = TableOrigin(
        None if rules.value is None else column_title(names[used[-1]]),
        {column_title(names[modes[p]]): ",".join(b.name for b in of) for p, of in bins.items()},
    )
    labelling = check_labelling(shape, titles, [s.texts for s in listed], [s.typed for s in listed])
    labelling = labelling._replace(table=origin)
    weights = None if rules.weights is None else _values(columns[-2], called[-2])
    if rules.missing and not (is_seen := ~np.isnan(values)).all():
        coords, values = [codes[is_seen] for codes in coords], values[is_seen]
        weights = None if weights is None else weights[is_seen]
    if weights is not None and (is_bad := ~(weights >= 0)).any():
        cell = [
            str(s.texts[codes[is_bad.argmax()]]) for s, codes in zip(listed, coords, strict=True)
        ]
        raise ValueError(
            f"{called[-2]} holds the weights, but it is empty or negative in the row of {cell}"
        )
    if not any(processes.gather(len(values))):
        raise ValueError(f"there are no observations: {called[-1]} has no value in any row")
    entries = Entries(coords, values, shape, labelling, rows, weights)
    if reference is not None:
        entries = entries.numbered(reference, "rows", processes)
    if is_implied and reference is not None and reference.labelling.table is None:
        _warn_if_counted_by_mistake(
            entries, [n for c, n in enumerate(names) if c not in used], processes
        )
    return entries


def _warn_if_counted_by_mistake(entries: Entries, spare: list[Any], processes: Processes) -> None:
    """`spare` names the unused columns. The model does not say whether it had values."""
    if len(spare) == 1 and entries.rows >= 20:
        has_repeats = pandas.DataFrame(dict(enumerate(entries.coords))).duplicated().any()
        if not any(processes.gather(has_repeats)):
            warn(
                f"the rows are counted, but no cell has two; if column {spare[0]!r} holds the "
                "values, name it with value= (--value)"
            )


def _label_groups(names: Sequence[Any], modes: Sequence[int], shared: Any) -> list[list[int]]:
    """The modes, grouped by the labels that they share."""
    given = [] if shared is None else as_column_list(shared, "shared")
    if given and not isinstance(given[0], list | tuple):
        given = [given]
    groups = [[column_number(names, column) for column in group] for group in given]
    listed = [column for group in groups for column in group]
    if len(set(listed)) < len(listed) or not set(listed) <= set(modes):
        raise ValueError(f"shared must name mode columns, each once, not {shared!r}")
    grouped = [[modes.index(column) for column in group] for group in groups]
    return grouped + [[mode] for mode, column in enumerate(modes) if column not in listed]


def _mode_titles(column: str, bins: Sequence[Bin]) -> list[str]:
    if len(bins) < 2:
        return [column]
    return [f"{column}_{each.name.replace(' ', '_')}" for each in bins]


def _bins(names: Sequence[Any], modes: list[int], bins: Mapping[Any, Any]) -> dict[int, list[Bin]]:
    """By the place of their column among the modes' columns."""
    units = {column_number(names, column): parse_bins(unit) for column, unit in bins.items()}
    if not set(units) <= set(modes):
        raise ValueError(f"bins must name mode columns, not {list(bins)}")
    return {modes.index(column): unit for column, unit in units.items()}


def _filled_rows(
    columns: list[Any], called: list[str], rules: TableRules, processes: Processes
) -> list[Any]:
    counts = processes.gather(len(columns[0]))
    if not any(counts):
        raise ValueError("the table has no rows")
    is_empty = np.zeros(len(columns[0]), bool)
    for column, name in zip(
        columns[: -len(rules.numbers) if rules.missing else None], called, strict=False
    ):
        # That all cells are text is four times as quick to see as that none is empty.
        if column.dtype != object or pandas.api.types.infer_dtype(column, False) != "string":
            is_empty |= column.isna().to_numpy()
        if rules.drop_empty and column.dtype.kind in "OU":
            is_empty |= column.isin([""]).to_numpy(bool)
        if not rules.drop_empty and is_empty.any():
            row = column.index[[is_empty.argmax()]].tolist()[0]
            row = row + sum(counts[: processes.number]) if processes.number else row
            gaps = ", or use ts.Observed for gaps" * (
                rules.value is not None and name == called[-1]
            )
            raise ValueError(
                f"{name} has no value in row {row!r}; drop or fill such rows first, "
                f"or give drop_empty=True (--drop-empty){gaps}"
            )
    dropped = sum(processes.gather(int(is_empty.sum())))
    if dropped == sum(counts):
        raise ValueError(f"each of the {dropped} rows has an empty cell")
    if not dropped:
        return columns
    warn(f"dropped {dropped} of {sum(counts)} rows, for an empty cell")
    return [column[~is_empty] for column in columns]


def _values(column: Any, name: str) -> Array:
    """With NaN where there is none."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind == "f":
        return as_real_array(column.to_numpy(), name)
    column = column.infer_objects()
    if column.dtype == "category":
        column = column.astype(object).infer_objects()
    present = column.dropna() if column.hasnans else column
    if column.dtype.kind == "O" and all(isinstance(v, Decimal | int | float) for v in present):
        present = present.astype(np.float64)
    numbers = as_real_array(present.to_numpy(), name)
    if len(present) == len(column):
        return numbers
    values = np.full(len(column), np.nan, np.float32 if numbers.dtype == "f4" else np.float64)
    values[column.notna().to_numpy()] = numbers
    return values


def _warn_of_lookalikes(columns: Mapping[str, Coded]) -> None:
    for name, column in columns.items():
        if pair := lookalikes(column):
            warn(
                f"{name} has labels that differ only in case, width, spacing or a final full "
                f"stop, such as {pair[0]!r} and {pair[1]!r}; they are kept as separate slices"
            )
            return
