"""Counts as a list of entries, and the passes over them that the Poisson loss needs."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from ... import _core
from ..._base.types import Array
from ..._numerics.entries import Entries
from ..._numerics.rows import Rows
from ..._runtime.processes import ALONE, Processes
from ..._runtime.steps import one_pass
from ..._runtime.threads import thread_count
from ..distributed.division import Distributed, Halo, local_factors, local_slices
from ..protocol import Data
from .observed import Observations, cp_values
from .tuning import Sparse


class SupportsEntries(Data, Protocol):
    """A source that holds its entries."""

    def entry_list(self) -> Entries:
        """Those that are on this process, unscaled, with each index as its place in `slices`."""


class RateSums(NamedTuple):
    """Sums over the listed entries, each of value x, where the model has the rate m."""

    logs: float  # x log m
    inner: float  # x m
    rates: float  # m
    squares: float  # (x − m)²


class Counts:
    """Non-negative entries, multiplied by `scale`. Any number of fits may share them.

    If they are `complete`, a cell that is not listed is zero. Otherwise it is unknown. With
    `halos`, the entries' ids are local rows, and factors and answers have the owned ones. Only
    entries that are not complete may have `weights`.
    """

    def __init__(
        self,
        entries: Entries,
        scale: float,
        complete: bool,
        processes: Processes = ALONE,
        halos: Sequence[Halo] | None = None,
        weights: Array | None = None,
    ) -> None:
        self._halos = halos or [Halo(np.arange(extent), processes) for extent in entries.extents]
        self._entries, self._processes, self._weights = entries, processes, weights
        self._converted: Array | None = None
        self.extents = tuple(mode.extent for mode in self._halos)
        self.scale, self.is_complete = scale, complete
        sums = np.zeros(3)
        for start in range(0, len(entries.values), Sparse.count_block):
            x = np.multiply(
                entries.values[start : start + Sparse.count_block], scale, dtype=np.float64
            )
            own = x if weights is None else x * weights[start : start + Sparse.count_block]
            sums += own.sum(), np.sum(own * x), np.sum(own * np.log(np.maximum(x, 1e-300)))
        self.total, self.energy, own_logs = map(float, processes.sum(sums))
        self.saturated = own_logs - self.total  # the log-likelihood of rates equal to the counts
        self.listed = round(processes.total(len(entries.values)))
        self.mass = self.listed if weights is None else processes.total(weights.sum())

    def rows(self, mode: int) -> Rows:
        return self._halos[mode].rows

    def responsibilities(
        self, weights: Array, factors: Sequence[Array], modes: Sequence[int]
    ) -> tuple[list[Array], RateSums]:
        """Divide each count among the terms, in proportion to their rates at its cell.

        Returns, for each of `modes`, the count that each term gets in each slice.
        """
        if (own := self._weights) is None:
            return self._pass(*self._values_as(factors[0].dtype), weights, factors, modes)
        x, m = self._entries.values * np.float64(self.scale), self._rates(weights, factors)
        shares, sums = self._pass((own * x).astype(factors[0].dtype), 1.0, weights, factors, modes)
        rates, squares = self._processes.sum(np.array([own @ m, own @ np.square(x - m)])).tolist()
        return shares, sums._replace(rates=rates, squares=squares)

    def expected(self, weights: Array, factors: Sequence[Array], mode: int) -> Array:
        """Each term's rate, summed over the listed entries of each slice."""
        values = None
        if self._weights is not None:  # the count w m gives each term w times its rate
            values = (self._weights * self._rates(weights, factors)).astype(factors[0].dtype)
        return self._pass(values, 1.0, weights, factors, [mode])[0][0]

    def _rates(self, weights: Array, factors: Sequence[Array]) -> Array:
        local: list[Any] = local_factors(factors, self._halos, self._processes)
        return cp_values(weights, local)(list(self._entries.ids))

    def thinned(self, ratio: float, draws: Sequence[Array]) -> "Counts":
        """At most about one entry in `ratio`, with the same expected count in every cell.

        A count x under t = ratio · mean is kept with the chance x / t, and then stands for t.
        `draws` has a standard normal number for each id of each mode, so the choice does not
        depend on the entries' order or on their process.
        """
        ids, extents, values = self._entries.ids, self._entries.extents, self._entries.values
        least = ratio * self.total / self.listed
        is_kept = np.empty(len(values), bool)
        for start in range(0, len(values), Sparse.count_block):
            some = slice(start, start + Sparse.count_block)
            mixed = sum(draw[column[some]] for draw, column in zip(draws, ids, strict=True))
            scaled = np.multiply(values[some], self.scale, dtype=np.float64)
            is_kept[some] = least * (mixed - np.floor(mixed)) < scaled
        places = np.flatnonzero(is_kept)
        kept = np.maximum(np.multiply(values[places], self.scale, dtype=np.float64), least)
        entries = Entries([column[places] for column in ids], extents, kept)
        return Counts(entries, 1.0, self.is_complete, self._processes, self._halos)

    def unscaled(self, log_likelihood: float) -> float:
        """That of the data as it was given, from that of the scaled data."""
        return (log_likelihood - self.total * math.log(self.scale)) / self.scale

    def _values_as(self, dtype: np.dtype[Any]) -> tuple[Array, float]:
        values = self._entries.values
        if values.dtype == dtype == np.float64:
            return values, self.scale
        if self._converted is None or self._converted.dtype != dtype:
            converted = np.empty(len(values), dtype)
            np.multiply(values, self.scale, out=converted, dtype=np.float64, casting="same_kind")
            self._converted = converted
        return self._converted, 1.0

    @one_pass
    def _pass(
        self,
        values: Array | None,
        scale: float,
        weights: Array,
        factors: Sequence[Array],
        modes: Sequence[int],
    ) -> tuple[list[Array], RateSums]:
        weights = weights.astype(factors[0].dtype)
        local = local_factors(factors, self._halos, self._processes)
        sums, totals = _core.sum_responsibilities(
            self._entries.ids, values, scale, weights, local, modes, thread_count()
        )
        folded = [self._halos[mode].folded(sums.pop(0)) for mode in modes]
        return folded, RateSums(*self._processes.sum(np.array(totals)).tolist())


def checked_counts(source: SupportsEntries) -> Entries:
    entries = source.entry_list()
    if entries.values.min(initial=0) < 0:
        entry = entries.values.argmin()
        place = tuple(int(local_slices(source, m)[ids[entry]]) for m, ids in enumerate(entries.ids))
        raise ValueError(
            f"the Poisson loss is for counts, which cannot be negative, but the value at {place} "
            f"is {entries.values[entry]:g}; use loss='squares'"
        )
    return entries


def counts_of(source: SupportsEntries, processes: Processes = ALONE) -> Counts:
    is_complete = not isinstance(source, Observations)
    halos = source.halos if isinstance(source, Distributed) else None
    weights = source.entry_weights() if isinstance(source, Observations) else None
    return Counts(checked_counts(source), source.scale, is_complete, processes, halos, weights)
