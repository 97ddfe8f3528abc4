"""The default of CP takes the route that its table says, and the report counts all its work."""

import re

import numpy as np
import pytest

import tensketch as ts
from pages import ROOT
from plain import sparse_from
from tensketch._solvers.als import Als
from tensketch._sources.memory.tuning import Heavy
from tensketch._strategies.cp import auto as cp
from tensketch._strategies.tree import auto as tree
from tensketch._strategies.tucker import auto as tucker
from tensketch._strategies.tucker import observed

RNG = np.random.default_rng(0)
SMALL = RNG.random((8, 7, 6))
LARGE = ts.CP(None, [RNG.normal(size=(side, 4)) for side in (70, 70, 65)]).to_dense()
SKEWED = ts.SparseTensor(np.minimum(RNG.zipf(1.3, (3, 30_000)), 300) - 1, np.ones(30_000))
GAPPY = ts.Observed.from_array(SMALL + LARGE[:8, :7, :6], RNG.random(SMALL.shape) < 0.8)


def names(model):
    return [step.name.partition(" / ")[0] for step in model.report.steps]


@pytest.mark.parametrize(
    ("route", "x", "options"),
    [
        ("spare terms", SMALL, {"loss": "poisson"}),
        ("ridge path", GAPPY, {}),
        ("small search", SMALL, {}),
        ("small search without penalties", SMALL, {"ridge": 1e-3}),
        ("Tucker core", LARGE, {}),
        ("heavy entries", SKEWED, {}),
        ("range finder", LARGE, {"nonnegative": True}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_limits_change_no_route(route, x, options, monkeypatch):
    monkeypatch.setattr(Heavy, "least_entries", 100)
    for limits in {"tol": 0.1}, {"tol": 0, "max_sweeps": 2}:
        taken = names(ts.cp(x, 4, seed=0, **options, **limits))
        assert (taken[0], taken[1], taken[-1]) == ("set-up", route, "finish")


@pytest.mark.parametrize("x", [GAPPY, sparse_from(LARGE * (LARGE > 3))], ids=["gaps", "sparse"])
def test_every_sweep_is_counted(x, monkeypatch):
    updates, update = [], Als.update
    monkeypatch.setattr(Als, "update", lambda *given: updates.append(1) or update(*given))
    report = ts.cp(x, 6, seed=0, restarts=1).report
    assert sum(step.sweeps for step in report.steps) == len(updates) / 3 > report.sweeps
    assert sum(step.passes for step in report.steps) >= len(updates)
    assert sum(step.seconds for step in report.steps) == pytest.approx(report.seconds, abs=0.02)


def test_steps_are_printed_and_saved(tmp_path):
    model = ts.cp(GAPPY, 2, seed=0)
    path = next(step for step in model.report.steps if step.name == "ridge path")
    assert re.search(rf"^  ridge path +{path.sweeps} +{path.passes} ", str(model.report), re.M)
    model.save(tmp_path / "model.npz")
    assert ts.load(tmp_path / "model.npz").report.steps == model.report.steps


def test_the_manual_has_every_table():
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    tables = re.findall(r"^\| route \|.*\n.*\n((?:\|.*\n)+)", page, re.M)
    listed = [re.findall(r"^\| `(.*?)`", table, re.M) for table in tables]
    assert listed == [[route.name for route in m.ROUTES] for m in (cp, tucker, observed, tree)]
