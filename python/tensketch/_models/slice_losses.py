"""A loss on known cells, slice by slice: Newton steps on a factor's rows, errors and scores."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from .. import _core
from .._base.types import Array
from .._numerics.row_solves import RowPenalty
from .._runtime.random import Random
from .._runtime.steps import count_work
from .._runtime.threads import thread_count
from .._sources.memory.cells import KnownCells
from .._sources.stored import Batch
from .._sources.targets import Target
from ..losses import Loss
from ..losses._loss import deviances, has_link, is_built_in
from .cp.algebra import Kruskal
from .error import Estimate
from .likelihood import Design, Factored, Likelihood
from .scoring.surprise import Batches, Later, add_by_slice, ratios
from .tuning import NewRows

_BAND_NUMBERS = 1 << 21  # the rows' equations are held for only so many numbers at a time
_HALVINGS = 12  # a step that still raises a row's loss after so many is given up
_ZEROS_FOR_ERROR = 1 << 21  # at least so many zeros of sparse data give a linked model's error
_LARGEST = 1e50  # data whose largest magnitude is beyond this, or its inverse, is refused


class Stepped(NamedTuple):
    rows: Array
    loss: float  # without the penalty


def checked(cells: KnownCells, loss: Loss) -> KnownCells:
    """Refuses values that the loss cannot take."""
    values, fault = cells.values, None
    if found := cells.first_where(~loss.allows(values)):
        fault = f"the value at {found[0]} is {found[1]:g}"
    elif cells.omits_zeros and cells.mass < math.prod(cells.shape) and not loss.allows(np.zeros(1)):
        fault = "the tensor has zeros; if those cells are unknown, pass a ts.Observed"
    if fault:
        raise ValueError(f"the loss {loss.name!r} is for {loss.domain}, but {fault}")
    largest = max(cells.processes.gather(max(values.max(initial=0), -values.min(initial=0))))
    if largest and not 1 / _LARGEST < largest < _LARGEST:
        raise ValueError(
            f"under the loss {loss.name!r} the largest magnitude must be from {1 / _LARGEST:g} to "
            f"{_LARGEST:g}, but it is {largest:g}; change the data's units"
        )
    return cells


class SliceLosses:
    """Of the factors that its methods take, that of `mode` carries the weights."""

    def __init__(self, cells: KnownCells, loss: Loss) -> None:
        self.cells, self.loss = cells, loss
        kind = getattr(_core.LossKind, type(loss).__name__, None) if is_built_in(loss) else None
        self._kernel: tuple[Any, float] = functools.partial(_on_block, loss), 0.0
        if kind is not None:  # which has at most one number
            self._kernel = kind, next((v for v in vars(loss).values() if isinstance(v, float)), 0.0)

    def sums(
        self,
        factors: Sequence[Array],
        mode: int,
        slices: Array | None = None,
        with_equations: bool = False,
    ) -> Array:
        """For each slice: its loss, its squared error and, if asked, its packed Newton equations.

        With `slices`, the factor of `mode` has only their rows.
        """
        slices = np.arange(len(factors[mode])) if slices is None else slices
        others = [factor for other, factor in enumerate(factors) if other != mode]
        given = self.cells.lists(mode), others, slices, factors[mode], *self._kernel
        sums = self.cells.processes.sum(_core.slice_losses(*given, with_equations, thread_count()))
        if with_equations and not np.isfinite(sums[:, 2:]).all():
            raise ValueError(
                f"the loss {self.loss.name} has a gradient or a curvature that is not finite, "
                "or a curvature that is negative"
            )
        return sums

    def stepped(
        self,
        factors: Sequence[Array],
        mode: int,
        penalty: RowPenalty,
        rounds: int = 0,
        relaxation: float = 1.0,
    ) -> Stepped:
        """A Newton step on each row, which is halved until it lowers that row's loss.

        Where a sign or an L1 term binds, it takes `rounds` of coordinate descent, or is exact if
        that is 0.
        """
        given = [_core.padded(factor, thread_count()) for factor in factors]
        rows, loss = np.array(factors[mode]), 0.0
        band = max(_BAND_NUMBERS // rows.shape[1] ** 2, 1)

        def charged(sums: Array, some: Array) -> Array:
            return sums[:, 0] + some**2 @ penalty.ridge / 2 + np.abs(some) @ penalty.l1

        for first in range(0, len(rows), band):
            old = given[mode] = rows[first : first + band]
            left = np.arange(len(old))
            sums = self.sums(given, mode, first + left, with_equations=True)
            trial = _core.solve_newton_rows(sums, old, penalty, rounds, thread_count())
            if relaxation != 1 and not penalty.l1.any():  # which would undo zeros
                trial = old + relaxation * (trial - old)
                trial = np.maximum(trial, 0) if penalty.nonnegative else trial
            least = charged(sums, old)
            least += 1e-14 * np.abs(least)  # or rounding would refuse a row that has settled
            for _ in range(_HALVINGS):
                given[mode] = trial
                found = self.sums(given, mode, first + left)
                gains = charged(found, trial) <= least[left]
                old[left[gains]], sums[left[gains], 0] = trial[gains], found[gains, 0]
                if gains.all():
                    break
                left = left[~gains]
                trial = (old[left] + trial[~gains]) / 2
            loss += sums[:, 0].sum()
        count_work(passes=2)
        return Stepped(rows, loss)


def _on_block(loss: Loss, x: Array, m: Array) -> Array:
    with np.errstate(all="ignore"):  # a step that leaves the loss's domain is just refused
        found = [loss.value(x, m), loss.gradient(x, m), loss.curvature(x, m), loss.mean(m)]
    block = np.array([np.broadcast_to(numbers, x.shape) for numbers in found], np.float64)
    block[2, block[2] < 0] = np.nan  # so that every process hears of it
    return block


def linked_error(cells: KnownCells, terms: Kruskal, loss: Loss) -> float:
    """The relative error of a model with a link. From a sample of the zeros, it is an estimate."""
    known = cells.with_zeros(Random(0).named("error"), least=_ZEROS_FOR_ERROR)
    factors = [terms.factors[0] * terms.weights, *terms.factors[1:]]
    squares = SliceLosses(known, loss).sums(factors, 0)[:, 1].sum()
    error = math.sqrt(squares / cells.energy) if cells.energy else math.inf
    return Estimate(error) if known.is_sample else error


class NewtonRows(Likelihood):
    def rows(self, design: Design, target: Target) -> tuple[Array, Array]:
        source, penalty, loss = target.source, design.penalty, self.loss
        rows = np.zeros((source.shape[design.mode], len(penalty.l1)))
        cells = checked(KnownCells.of(source), loss)
        if not (source.is_known_zero or has_link(loss)):
            rows[source.slices(design.mode)] = design.least_squares(target) / design.scale
        if penalty.nonnegative:  # a loss may be infinite at the bound
            rows = np.maximum(rows, 1e-2 * rows.max(axis=1, keepdims=True))
        cells, factors, mode = design.as_cp(cells.with_zeros(Random(0)))
        losses = SliceLosses(cells, loss)
        for _ in range(NewRows.most_passes):
            factors[mode] = rows
            rows = losses.stepped(factors, mode, penalty).rows
            moves, lengths = np.linalg.norm([rows - factors[mode], rows], axis=2)
            if (moves <= NewRows.tol * lengths).all():
                break
        return np.arange(len(rows)), rows * design.scale


class Deviances(NewtonRows):
    """A cell's score is its deviance, and a slice's is the mean of its cells'."""

    def entry_scores(self, batch: Batch) -> Array:
        if not (is_allowed := self.loss.allows(batch.values)).all():
            entry, shape = is_allowed.argmin(), batch.values.shape
            place = tuple(int(np.broadcast_to(ids, shape).flat[entry]) for ids in batch.indices)
            raise ValueError(
                f"the loss {self.loss.name!r} is for {self.loss.domain}, but the value at {place} "
                f"is {batch.values.flat[entry]:g}"
            )
        return deviances(self.loss, batch.values, self.loss.link(batch.modelled))

    def slice_scores(
        self, later: Later, batches: Batches, mode: int, form: Factored, scale: float
    ) -> Array:
        sums, listed = np.zeros((2, later.shape[mode])), []
        for batch in batches():
            add_by_slice(sums, batch, mode, self.entry_scores(batch), np.ones(batch.values.shape))
            if later.stored.has_absent_zeros:
                listed.append([later.in_model(m, ids) for m, ids in enumerate(batch.indices)])
        if not later.stored.has_absent_zeros:
            return ratios(*sums)
        weights, factors = cast(Kruskal, form).scaled(1 / scale)
        shape = tuple(map(len, factors))
        ids = np.hstack([np.zeros((len(shape), 0)), *listed]).astype(np.uint32)
        flags = checked(
            KnownCells(shape, np.ones(ids.shape[1]), list(ids), omits_zeros=True), self.loss
        )
        known = flags.with_zeros(Random(0))
        is_zero = 1 - known.values
        zeros = replace(known, weights=is_zero * (1 if known.weights is None else known.weights))
        factors = [f * weights if m == mode else f for m, f in enumerate(factors)]
        least = self.loss.value(np.zeros(1), self.loss.link(np.zeros(1)))
        found = SliceLosses(zeros, self.loss).sums(factors, mode)[:, 0]
        found = 2 * np.maximum(found - least * zeros.slice_sums(mode, is_zero), 0)
        own = later.in_model(mode, np.arange(later.shape[mode]))
        return (sums[0] + found[own]) / (math.prod(shape) / shape[mode])
