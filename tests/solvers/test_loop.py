"""The loop of sweeps and its small objects, each by itself."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

from tensketch._runtime.checkpoint import Checkpoint
from tensketch._runtime.steps import Monitor
from tensketch._solvers.convergence import (
    Convergence,
    Precision,
    Relaxation,
    Rough,
    Score,
    Settled,
    Steady,
    young_factor,
)
from tensketch._solvers.loop import Objective, Schedule, run_sweeps

DOUBLE, SINGLE = Precision(is_float32=False), Precision(is_float32=True)


def after(values, tol=1e-3, sizes=None):
    """The progress of a fit that explained these shares of the energy."""
    scores = [Score.of_energy(v, 1.0, sizes and np.array([sizes[n]])) for n, v in enumerate(values)]
    progress = Convergence(scores[0], tol)
    for score in scores[1:]:
        progress.record(score)
    return progress


def test_the_gain_to_come_is_a_geometric_series():
    # Gains of 0.02 and 0.01 leave 0.01 to come, and half the energy is at stake.
    assert after([0.47, 0.49, 0.5], tol=0.021).is_settled
    assert not after([0.47, 0.49, 0.5], tol=0.019).is_settled


def test_a_ratio_of_gains_is_believed_only_within_limits():
    assert after([0.1, 0.5, 0.5001]).ratio == 0.2
    assert after([0.1, 0.11, 0.5]).ratio == 0.8


def test_float32_is_spent_when_it_cannot_show_the_gains():
    assert not SINGLE.is_spent(after([0.4, 0.5]))
    assert not SINGLE.is_spent(after([0.4, 0.5], tol=0))
    assert SINGLE.is_spent(after([0.5, 0.5 + 1e-8], tol=1e-9))
    assert SINGLE.is_spent(after([0.9, 1 - 1e-8]))
    assert Precision(is_float32=True, is_unsafe=True).is_spent(after([0.4, 0.5]))
    assert not DOUBLE.is_spent(after([0.5, 0.5], tol=0))


def test_a_run_never_settles_on_gains_that_float32_hides():
    flat = after([0.5, 0.5], tol=1e-9)
    assert not Settled().is_met(flat, SINGLE)
    assert Settled().is_met(flat, DOUBLE)


def test_below_float64_a_run_goes_on_while_its_sizes_come_to_rest():
    rule, changes = Settled(patience=2), [1e-3, 1e-5, 1e-7, 1e-7, 1e-7]
    verdicts = [rule.is_met(after([1.0, 1.0], sizes=[1, 1 + c]), DOUBLE) for c in changes]
    assert verdicts == [False, False, False, False, True]


def test_the_rules_for_starts_and_sketches():
    assert Rough(error=0.01).is_met(after([0.5, 1 - 1e-5]), SINGLE)
    assert not Rough(error=0.01).is_met(after([0.5, 0.9]), SINGLE)
    assert Steady().is_met(after([0.9, 0.1], sizes=[1, 1.0005]), DOUBLE)
    assert not Steady().is_met(after([0.9, 0.9], sizes=[1, 1.002]), DOUBLE)


def test_youngs_factor_is_the_best_one_for_a_linear_iteration():
    # With a Jacobi rate μ, plain steps shrink errors by μ², and so gains by μ⁴.
    assert young_factor(1.0, 0.6**4) == pytest.approx(2 / (1 + math.sqrt(1 - 0.6**2)))
    assert young_factor(1.0, 0.999) == 1.25
    assert young_factor(1.7, 0.01) < 1.7


def test_relaxation_begins_after_a_sweep_and_ends_on_a_loss():
    relaxation = Relaxation()
    relaxation.adapt(after([0.1, 0.5]), is_trusted=True)
    assert relaxation.factor > 1
    relaxation.adapt(after([0.1, 0.5, 0.49]), is_trusted=True)
    assert (relaxation.factor, relaxation.has_overshot) == (1, True)


class Halving(Objective):
    """Each sweep halves what is left to explain of 0.9999999."""

    modes = (0,)

    def update(self, model, mode, step):
        return model / 2

    def score(self, model):
        return Score.of_energy(0.9999999 - float(model[0]), 1.0)

    def is_float32(self, model):
        return model.dtype == np.float32

    def in_float64(self, model):
        return model.astype(np.float64)


def sweep(path=None, progress=False, **limits):
    limits = {"max_sweeps": None, "tol": None} | limits
    run = SimpleNamespace(
        is_start=False, **limits, monitor=Monitor(progress), stage=Checkpoint(path).stage
    )
    return run_sweeps(Halving(), np.array([0.5], np.float32), Schedule(100, 1e-2), run)


def test_the_loop_obeys_the_users_limits_and_changes_precision():
    assert sweep(max_sweeps=0).history == []
    short, full = sweep(max_sweeps=3), sweep()
    assert (len(short.history), short.converged, short.model.dtype) == (3, False, np.float32)
    assert short.history == pytest.approx(np.sqrt([1 / 4, 1 / 8, 1 / 16]), rel=1e-5)
    assert (full.converged, full.model.dtype) == (True, np.float64)
    assert 0.4e-9 < full.model[0] < 1.1e-9
    assert len(sweep(tol=0.9).history) < len(full.history)


def test_the_loop_resumes_after_ctrl_c(tmp_path):
    seen = []

    def stop(progress):
        seen.append(progress.error)
        if len(seen) == 5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        sweep(tmp_path / "c.npz", stop)
    assert sweep(tmp_path / "c.npz", stop).history == sweep().history == seen


def test_a_first_sweep_with_no_score_before_it_keeps_float32():
    progress = Convergence(Score.of_energy(-np.inf, 1.0), tol=0)
    progress.record(Score.of_energy(0.5, 1.0))
    assert not Precision(True).is_spent(progress)
    progress.record(Score.of_energy(0.5 + 1e-9, 1.0))
    assert Precision(True).is_spent(progress)
