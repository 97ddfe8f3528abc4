"""The one loop of sweeps. Every method that iterates gives it a start and an objective."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Container, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from .._base.memory import release_freed_memory
from .._base.types import Array
from .._problem.call import Call, Fit
from .._runtime.steps import count_work, step
from .convergence import (
    USUAL_RATIOS,
    Convergence,
    Precision,
    Relaxation,
    Rough,
    Score,
    Settled,
    Stopping,
    implied_error,
)

M = TypeVar("M")
F = TypeVar("F")


class Sweep(NamedTuple):
    """What the loop tells an objective about the sweep in hand."""

    number: int = 0  # of the sweeps before it
    relaxation: float = 1.0  # by how much to lengthen each update
    threshold: float = 0.0  # a gain that is too small to be worth an inner iteration


class Objective(ABC, Generic[M]):
    """The data, a loss and its constraints. `M` is the model that is being fitted.

    A checkpoint saves the model, so it must hold all that one sweep leaves for the next, as
    arrays, numbers, containers and plain objects. It may be changed in place.
    """

    modes: Sequence[int]  # in the order in which a sweep updates them

    @abstractmethod
    def update(self, model: M, mode: int, step: Sweep) -> M:
        """The model with a better factor for `mode`."""

    @abstractmethod
    def score(self, model: M) -> Score:
        """Called on the start and after each sweep, so it should use what `update` has found."""

    def sweep(self, model: M, step: Sweep) -> M:
        """Extend this to do something before or after the updates."""
        for mode in self.modes:
            model = self.update(model, mode, step)
        return model

    def is_float32(self, model: M) -> bool:
        """Whether the model is in float32. An objective that says so must have `in_float64`."""
        return False

    def needs_float64(self, model: M) -> bool:
        """Whether float32 has become unsafe, for a reason that the scores do not show."""
        return False

    def in_float64(self, model: M) -> M:
        return model


# A run that ends at its limit is far from settled if the gain to come is over this many times the
# threshold, and over this fraction of the scale of `tol`.
_FAR_THRESHOLDS, _FAR_SHARE = 10, 0.01
_NEARLY_EXACT = 1e-6


@dataclass(frozen=True)
class Schedule:
    """A method's defaults, and what it knows of how its sweeps converge."""

    max_sweeps: int
    tol: float
    stopping: Stopping = field(default_factory=Settled)
    relaxes: bool = False
    first_ratio: float = USUAL_RATIOS[0]  # of the second gain to the first, as expected
    ratios: tuple[float, float] = USUAL_RATIOS  # those that are believed when they are measured

    def but(self, **changes: Any) -> "Schedule":
        return Schedule(**vars(self) | changes)

    @property
    def least_gain(self) -> float:
        """The `tol` for the gain of one sweep, for a loop in the core. It assumes `first_ratio`."""
        return self.tol * (1 - self.first_ratio) / self.first_ratio

    def asked(self, run: Call) -> "Schedule":
        """With the user's limits in place of the defaults."""
        if run.max_sweeps is None and run.tol is None:
            return self
        return self.but(
            max_sweeps=self.max_sweeps if run.max_sweeps is None else run.max_sweeps,
            tol=self.tol if run.tol is None else run.tol,
        )


@dataclass
class Sweeps(Generic[M]):
    """All that one sweep leaves for the next, and so all that a checkpoint holds."""

    model: M
    progress: Convergence
    stopping: Stopping
    precision: Precision
    relaxation: Relaxation | None
    history: list[float] = field(default_factory=list)  # the error after each sweep
    converged: bool = False

    def fit(self, model: F, **facts: Any) -> Fit[F]:
        """What a method returns, with the model in the form that the driver takes."""
        return Fit(model, self.history, self.converged, **facts)


def run_sweeps(objective: Objective[M], start: M, schedule: Schedule, run: Call) -> Sweeps[M]:
    """Sweep until the schedule's rule is met, or to its limit. A checkpoint resumes here."""
    schedule = schedule.asked(run)
    state = Sweeps(
        start,
        Convergence(objective.score(start), schedule.tol, schedule.first_ratio, schedule.ratios),
        copy.copy(schedule.stopping),
        Precision(objective.is_float32(start)),
        Relaxation() if schedule.relaxes else None,
    )
    del start  # or it would outlive the first sweep
    stage = run.stage()
    (state,) = stage.resumed(state)
    release_freed_memory()
    try:
        with sweeps_step(run):
            while len(state.history) < schedule.max_sweeps and not state.converged:
                _advance(objective, state)
                count_work(sweeps=1)
                stage.save(state)
                release_freed_memory()
                left = schedule.max_sweeps - len(state.history)
                run.monitor.sweep_done("sweep", state.history[-1], left)
    except KeyboardInterrupt:
        stage.flush()  # writes are rationed, so the file may lag behind the last whole sweep
        raise
    if _is_far_from_settled(state):
        run.monitor.unsettled.add(state.history[-1])
    return state


def sweeps_step(run: Call) -> AbstractContextManager[None]:
    """The sweeps of a start are charged to its own step."""
    return nullcontext() if run.is_start else step("sweeps")


def judge_sweeps(
    explained: Sequence[float], total: float, schedule: Schedule, run: Call
) -> tuple[list[float], bool]:
    """Report sweeps that ran in the core. Returns their history, and whether they converged.

    `explained` has the energy of the start and of each sweep's model.
    """
    history = [implied_error(value, total) for value in explained[1:]]
    count_work(sweeps=len(history))
    for number, error in enumerate(history, 1):
        run.monitor.sweep_done("sweep", error, schedule.max_sweeps - number)
    if not history:
        return history, False
    before, after = (Score.of_energy(value, total) for value in explained[-2:])
    progress = Convergence(before, schedule.tol, schedule.first_ratio)
    progress.record(after)
    converged = progress.is_settled or len(history) < schedule.max_sweeps
    state = Sweeps(None, progress, schedule.stopping, Precision(False), None, history, converged)
    if _is_far_from_settled(state):
        run.monitor.unsettled.add(history[-1])
    return history, converged


def _is_far_from_settled(state: Sweeps[M]) -> bool:
    """Sketched sweeps never settle, and `tol=0` asks for a count of sweeps and nothing else."""
    if state.converged or not state.history or not isinstance(state.stopping, Settled):
        return False
    progress = state.progress
    far = max(_FAR_THRESHOLDS * progress.threshold, _FAR_SHARE * progress.score.scale)
    return progress.tol > 0 and not progress.score.error < _NEARLY_EXACT and progress.to_come > far


def _advance(objective: Objective[M], state: Sweeps[M]) -> None:
    progress, relaxation = state.progress, state.relaxation
    if state.precision.is_spent(progress) and not isinstance(state.stopping, Rough):
        state.model, state.precision = objective.in_float64(state.model), Precision(False)
        progress.score = objective.score(state.model)  # rounding has blurred the old one

    turn = Sweep(len(state.history), relaxation.factor if relaxation else 1.0, progress.threshold)
    state.model = objective.sweep(state.model, turn)
    progress.record(objective.score(state.model))
    state.history.append(progress.score.error)

    state.precision.is_unsafe = objective.needs_float64(state.model)
    state.converged = bool(state.stopping.is_met(progress, state.precision))
    if relaxation and not state.precision.is_spent(progress):
        relaxation.adapt(progress, state.precision.suffices(progress))
        state.converged &= not relaxation.has_overshot


@dataclass
class Moving:
    arrays: list[Array]
    loss: float = math.inf  # what is minimised, where a model that has learnt nothing has 1
    squares: float = math.nan  # the squared relative error
    last: list[Array] = field(default_factory=list)  # the arrays before the last sweep
    streak: int = 0  # of sweeps that the momentum has not spoilt


class WithMomentum(Objective[Moving]):
    """Each sweep begins further along the last one's way, unless that raises the loss.

    It serves solvers that crawl along narrow valleys. See Ang and Gillis, "Accelerating Nonnegative
    Matrix Factorization Algorithms Using Extrapolation".
    """

    most_momentum = 0.92  # the largest fraction of the last step that is added
    modes = (0,)  # `swept` updates every array
    nonnegative: Container[int] = ()  # the places of the arrays that must stay so

    @abstractmethod
    def swept(self, arrays: list[Array]) -> Moving:
        """After one plain sweep. It must not write into the arrays."""

    def update(self, model: Moving, mode: int, sweep: Sweep) -> Moving:
        momentum = min(model.streak / (model.streak + 3), self.most_momentum)
        found = None
        if momentum:
            pairs = zip(model.arrays, model.last, strict=True)
            ahead = [now + momentum * (now - before) for now, before in pairs]
            found = self.swept(
                [np.maximum(a, 0) if n in self.nonnegative else a for n, a in enumerate(ahead)]
            )
            found.streak = model.streak + 1
        if found is None or not found.loss <= model.loss:
            count_work(sweeps=found is not None)
            found = self.swept(list(model.arrays))
            found.streak = model.streak // 2 + 1
        found.last = model.arrays
        return found

    def score(self, model: Moving) -> Score:
        if model.loss == math.inf:
            return Score()
        error, scale = math.sqrt(max(model.squares, 0.0)), min(model.loss, abs(1 - model.loss))
        # The loop judges rounding by the size of the value, and a loss rounds as 1 does.
        sizes = np.array([np.abs(array).sum() for array in model.arrays])
        return Score(-1 - model.loss, max(scale, 0.0), error, sizes)
