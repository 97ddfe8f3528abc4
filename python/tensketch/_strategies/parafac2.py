"""The default of PARAFAC2: most sweeps run on slices that are reduced to a few rows and columns."""

import dataclasses
import math
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from .._base.types import Array
from .._numerics.linalg import cross, energy, qr
from .._problem.call import Call, Fit
from .._runtime.steps import step
from .._solvers.convergence import Settled
from .._solvers.loop import Moving, Schedule, run_sweeps
from .._solvers.parafac2 import Direct, NonnegativeProfiles
from .._sources.memory.ragged import Layout, Ragged
from .registry import Entry, Registry

_SWEEPS = Schedule(1000, 1e-3, Settled(patience=5), first_ratio=0.8, ratios=(0.8, 0.95))


class _Tuning:
    """Set with `python bench/run.py parafac2`."""

    extra_columns = 5  # by which the shared basis of the columns is wider than the rank
    rounds = 2  # of subspace iteration, which find it
    # On the reduced slices a sweep is cheap, and the slow last gains are what separates profiles.
    reduced = _SWEEPS.but(tol=1e-4)
    most_starts = 4
    # A fit that stays far from its bound tries so many starts with amounts of both signs, and in
    # each chooses the signs anew up to so many times.
    signed_starts, sign_rounds = 3, 4
    near = 0.15  # a residual within this fraction of another start's, or of its bound, is enough


class Profiles(NamedTuple):
    """A model at the source's scale. `tall` has each slice's profiles, one above the other."""

    amounts: Array
    tall: Array
    columns: Array
    blueprint: Array


@dataclass(frozen=True)
class Job(Call):
    rank: int
    nonnegative: tuple[bool, ...]
    init: Profiles | None
    is_restart: bool = False


def auto(job: Job, options: None = None) -> Fit[Profiles]:
    source = cast(Ragged, job.source)
    of_amounts, of_profiles, of_columns = job.nonnegative
    if job.init is None:
        with step("shared basis"):
            narrow, reduced, basis = _reduced(job, source)
        with step("reduced slices"):
            arrays = _searched(job.as_start(), reduced, basis)
    else:
        narrow, arrays = source, [job.init.amounts, job.init.blueprint, job.init.columns]
    solver, state = Direct(source, (of_amounts, of_columns)), Moving(arrays)
    if of_profiles:
        with step("signs of the profiles"):
            state = _clipped(job, narrow, arrays)
        solver = NonnegativeProfiles(source, (of_amounts, of_columns))
    swept = run_sweeps(solver, state, _SWEEPS, job)
    amounts, blueprint, columns = swept.model.arrays[:3]
    model = Profiles(amounts, solver.profiles(swept.model.arrays), columns, blueprint)
    return Fit(model, swept.history, swept.converged, loss=swept.model.loss)


def _reduced(job: Job, source: Ragged) -> tuple[Ragged, Ragged, Array]:
    """The data on one basis of its columns; that with each slice cut to a square; and the basis."""
    count, _, side = source.shape
    width = min(job.rank + _Tuning.extra_columns, side)
    basis = job.random.named("basis").normal(side, width)
    for _ in range(_Tuning.rounds):
        basis = qr(source.gram_times(qr(basis)[0]))[0]
    scores, layout = source.times(basis), source.layout
    axes = np.linalg.eigh(cross(scores, scores))[1][:, ::-1]
    basis, scores = basis @ axes, scores @ axes
    # Only each slice's cross product matters, since P_k can undo any rotation of its rows.
    squares = np.zeros((count, max(width, job.rank), width))
    for square, part in zip(squares, layout.split(scores), strict=True):
        values, vectors = np.linalg.eigh(part.T @ part)
        square[:width] = np.sqrt(values.clip(0))[:, None] * vectors.T
    even = Layout(np.full(count, squares.shape[1]))
    # What lies outside the basis is no part of the loss of which `tol` is a fraction.
    total = float(np.vdot(scores, scores))
    narrow = Ragged([scores], layout, basis=basis, energy=total)
    return narrow, Ragged([squares.reshape(-1, width)], even, basis=basis, energy=total), basis


def _searched(job: Job, reduced: Ragged, basis: Array) -> list[Array]:
    """More starts are tried while the fit is far from the principal components, which bound it."""
    outside = job.source.energy / reduced.energy - 1 + 1e-10
    losses = [1 - energy(reduced.times(basis[:, : job.rank])) / reduced.energy]
    best = Moving([])
    for number in range(_Tuning.most_starts):
        found = _of_reduced(job, reduced, _start(job, basis, number))
        best = min(best, found, key=lambda fit: fit.loss)
        losses.append(found.loss)
        if (
            sum(abs(loss - best.loss) <= _Tuning.near * (best.loss + outside) for loss in losses)
            > 1
        ):
            break
    # Signs that are chosen slice by slice also fit noise, so they must gain much.
    enough = best.loss - _Tuning.near * (best.loss + outside)
    if job.nonnegative[0] or enough < losses[0]:
        return best.arrays
    solver, signed = Direct(reduced, (False, job.nonnegative[2])), best
    for number in range(_Tuning.signed_starts):
        found = best
        if number:
            amounts, *rest = _start(job, basis, _Tuning.most_starts + number)
            amounts *= job.random.named("signs").child(number).normal(*amounts.shape)
            found = run_sweeps(solver, Moving([amounts, *rest]), _SWEEPS, job).model
        for _ in range(_Tuning.sign_rounds):
            if (flipped := solver.with_best_signs(found.arrays)) is None:
                break
            found = run_sweeps(solver, Moving(flipped), _SWEEPS, job).model
        signed = min(signed, found, key=lambda fit: fit.loss)
        if signed.loss - losses[0] <= _Tuning.near * (signed.loss + outside):
            break
    if signed.loss < enough:
        best = run_sweeps(solver, Moving(signed.arrays), _Tuning.reduced, job).model
    return best.arrays


def _of_reduced(job: Job, reduced: Ragged, start: list[Array]) -> Moving:
    def swept(arrays: list[Array], signs: tuple[bool, bool]) -> Moving:
        return run_sweeps(Direct(reduced, signs), Moving(arrays), _Tuning.reduced, job).model

    # A negative amount can be undone only for a whole slice, so it traps a fit: none at first.
    (of_amounts, _, of_columns), found = job.nonnegative, swept(start, (True, False))
    if of_columns:
        amounts, blueprint, columns = found.arrays
        signs = np.where((columns**3).sum(axis=0) < 0, -1.0, 1.0)
        starts = [amounts, blueprint * signs, columns * signs], [*start[:2], np.abs(start[2])]
        found = min((swept(arrays, (True, True)) for arrays in starts), key=lambda fit: fit.loss)
    return found if of_amounts else swept(found.arrays, (False, of_columns))


def _start(job: Job, basis: Array, number: int) -> list[Array]:
    """Equal amounts, and the leading directions of the columns, which a later start mixes."""
    count, rank, used = job.source.shape[0], job.rank, min(job.rank, basis.shape[1])
    mixtures = job.random.named("start").child(number).normal(used, rank)
    if not (job.is_restart or number):  # from random mixtures, 1 run in 4 stopped on a plateau
        mixtures[:, :used] = np.eye(used)
    columns = basis[:, :used] @ mixtures
    amounts = np.full((count, rank), math.sqrt(job.source.energy / (count * rank)))
    return [amounts, np.eye(rank), columns / np.linalg.norm(columns, axis=0)]


def _clipped(job: Job, data: Ragged, arrays: list[Array]) -> Moving:
    """A term's sign goes from its profiles to a mode that may have one."""
    (amounts, blueprint, columns), (of_amounts, _, of_columns) = arrays, job.nonnegative
    solver = NonnegativeProfiles(data, (of_amounts, of_columns))
    profiles = Direct.profiles(solver, arrays) if job.init is None else job.init.tall
    signs = np.where((profiles**3).sum(axis=0) < 0, -1.0, 1.0)
    if not of_columns:
        columns = columns * signs
    elif not of_amounts:
        amounts = amounts * signs
    state = solver.start([amounts, blueprint * signs, columns], profiles * signs)
    if data is job.source:  # type: ignore[comparison-overlap]
        return state
    found = run_sweeps(solver, state, _SWEEPS, job.as_start()).model
    return dataclasses.replace(found, loss=math.inf)


METHODS = Registry(__package__, {"auto": Entry("parafac2.auto", None)}, read_once="auto")
