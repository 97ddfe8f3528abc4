"""The routes of the default Tucker and train fits, as `report.steps` shows them."""

import numpy as np
import pytest

import tensketch as ts
from plain import low_rank, sparse_from, true_error

FRAME = {"set-up", "start", "sweeps", "finish", "truncation"}


def route_of(model):
    """The last start that ran. Those before it found the data unsuited."""
    names = [step.name.split(" / ")[0] for step in model.report.steps]
    return [name for name in names if name not in FRAME][-1]


def with_gaps(x):
    return ts.Observed.from_array(x, np.random.default_rng(0).random(x.shape) < 0.5)


@pytest.mark.parametrize(
    ("fit", "side", "form", "options", "route"),
    [
        (ts.tucker, 12, np.asarray, {"rank": 3}, "small array"),
        (ts.tucker, 50, np.asarray, {"rank": 3}, "st-hosvd"),
        (ts.tucker, 12, np.asarray, {"rel_error": 0.4}, "st-hosvd to the error"),
        (ts.tucker, 12, np.asarray, {"rank": 3, "ridge": 0.01}, "without ridge"),
        (ts.tucker, 12, sparse_from, {"rank": 3}, "range finder"),
        (ts.tucker, 12, with_gaps, {"rank": 3}, "cross-validation"),
        (ts.tucker, 12, with_gaps, {"rank": 3, "ridge": 0.01}, "ridge path"),
        (ts.tt, 12, np.asarray, {"rank": 3}, "small array"),
        (ts.tt, 20, np.asarray, {"rank": 3}, "tt-svd"),
        (ts.tt, 12, np.asarray, {"rel_error": 0.4}, "tt-svd to the error"),
        (ts.tt, 12, sparse_from, {"rank": 3}, "sketch"),
    ],
)
def test_limits_change_no_route_and_every_sweep_is_counted(fit, side, form, options, route, rng):
    x = form(low_rank(rng, (side,) * 3, 3, 0.3))
    for limits in {}, {"tol": 1e-7}, {"max_sweeps": 1}, {"max_sweeps": 0}:
        model = fit(x, seed=0, **options, **limits)
        counted = sum(step.sweeps for step in model.report.steps if step.name == "sweeps")
        assert (route_of(model), counted) == (route, model.report.sweeps)
        assert counted <= limits.get("max_sweeps", counted)


@pytest.mark.parametrize("fit", [ts.tucker, ts.tt])
def test_init_is_a_warm_start(fit, rng):
    x = low_rank(rng, (12, 13, 14), 3, 0.3)
    assert route_of(fit(x, init=fit(x, 3, seed=0))) == "warm start"


def test_a_fine_tol_adds_whole_sweeps_to_the_fibre_sample(rng):
    factors = [rng.standard_normal((257, 2), np.float32) for _ in range(3)]
    x = np.einsum("ir,jr,kr->ijk", *factors, optimize=True)
    x += 0.1 * x.std() * rng.standard_normal(x.shape, np.float32)
    plain, fine = (ts.tucker(x, 2, tol=tol, seed=0) for tol in (None, 1e-6))
    assert route_of(plain) == route_of(fine) == "fibre sample"
    assert fine.report.error < plain.report.error
    assert fine.report.error == pytest.approx(ts.tucker(x, 2, method="hooi").report.error, 1e-6)


def test_a_small_fit_reports_each_sweep_of_the_core(rng):
    x, seen = rng.standard_normal((14, 15, 16)), []
    report = ts.tucker(x, 3, seed=0, progress=seen.append).report
    assert report.converged
    assert [step.error for step in seen] == pytest.approx(report.history)
    assert report.sweeps > ts.tucker(x, 3, tol=1e-2).report.sweeps
    for sweeps in 1, 4, report.sweeps:
        model = ts.tucker(x, 3, seed=0, max_sweeps=sweeps)
        assert true_error(x, model) == pytest.approx(report.history[sweeps - 1], rel=1e-12)
        assert model.report.converged == (sweeps == report.sweeps)
    with pytest.warns(ts.AccuracyWarning, match="limit of sweeps"):
        ts.tucker(x, 3, max_sweeps=1)


def test_a_robust_fit_names_its_loss(rng):
    x = rng.standard_normal((6, 7, 8))
    assert ts.tucker(x, 2, method="robust").report.loss == "sum-of-norms"
    assert ts.tucker(x, 2).report.loss == "squares"


def stream_of(x, kind, passes):
    def blocks():
        passes.append(1)
        if kind == "overlapping":
            return [sparse_from(x / 2)] * 2
        return [((start, 0, 0), x[start : start + 8]) for start in range(0, len(x), 8)]

    return ts.Stream((None, *x.shape[1:]) if kind == "open" else x.shape, blocks)


@pytest.mark.parametrize("kind", ["slabs", "open", "overlapping"])
@pytest.mark.parametrize(
    "fit",
    [
        lambda x: ts.tucker(x, 3),
        lambda x: ts.tucker(x, 3, ridge=0.01),
        lambda x: ts.tucker(x, rel_error=0.2),
        lambda x: ts.tucker(x, 3, method="two-pass"),
        lambda x: ts.tucker(x, 3, method="tucker-ts"),
        lambda x: ts.tt(x, 3),
        lambda x: ts.tree(x, "balanced", 3, method="sketch"),
    ],
)
def test_the_passes_that_are_counted_are_those_that_a_stream_makes(fit, kind, rng):
    passes = []
    report = fit(stream_of(low_rank(rng, (20, 21, 22), 3, 0.1), kind, passes)).report
    assert sum(step.passes for step in report.steps) == len(passes) > 0


@pytest.mark.parametrize(("starts", "method"), [((0, 8), "incremental"), ((8, 0), "one-pass")])
def test_a_stream_that_is_read_once_counts_one_pass(starts, method, rng):
    x = low_rank(rng, (16, 17, 18), 3, 0.1)
    blocks = (((start, 0, 0), x[start : start + 8]) for start in starts)
    report = ts.tucker(ts.Stream(x.shape, blocks), 3).report
    assert (report.method, report.error_is_estimate) == (method, True)
    assert sum(step.passes for step in report.steps) == 1
