"""What a reader is told, and what it returns."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from .._runtime.processes import ALONE, Processes


class Options(NamedTuple):
    shape: Any = None
    index_base: int | None = None
    modes: Sequence[str | int] | None = None
    value: str | int | None = None
    shared: Any = None
    header: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    dtype: Any = None
    variable: str | None = None
    missing: Any = None  # True or False, once `like` has settled it
    like: Any = None
    new: str | int | None = None
    unknown: str = "error"
    day_first: bool | None = None
    bins: Mapping[str | int, str | Sequence[str]] | None = None
    drop_empty: bool = False
    years_from: int | None = None
    weights: str | int | None = None
    processes: Processes = ALONE


class Reading(NamedTuple):
    tensor: Any
    dialect: str
    index_base: int | None = None
    notes: tuple[str, ...] = ()  # what else was found or guessed, for the commands to print
    rows: Any = None  # of a table with no values that is read like a model: each row's cell
