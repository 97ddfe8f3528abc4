"""Compact files: their error against the data, and their size."""

import json
import os
import warnings

import numpy as np
import pytest

import tensketch as ts
from plain import low_rank
from tensketch._cli import main

FITS = {
    "tucker": lambda x, rank, seed: ts.tucker(x, rank, seed=seed),
    "partial": lambda x, rank, seed: ts.tucker(x, rank, modes=[0, 2], seed=seed),
    "unconverged": lambda x, rank, seed: ts.cp(x, rank, method="als", max_sweeps=2, seed=seed),
    "cp": lambda x, rank, seed: ts.cp(x, rank, max_sweeps=30, seed=seed),
    "nonnegative": lambda x, r, seed: ts.cp(x, r, nonnegative=True, max_sweeps=30, seed=seed),
    "tt": lambda x, rank, seed: ts.tt(x, rank, seed=seed),
    "tree": lambda x, rank, seed: ts.tree(x, "balanced", rank, seed=seed),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def through_a_file(model):
    model.save("compact.npz", compact=True)
    return ts.load("compact.npz")


def true_error(model, x):
    scale = np.abs(x).max().astype(float)
    return np.linalg.norm(x / scale - model.to_dense() / scale) / np.linalg.norm(x / scale)


@pytest.mark.parametrize("kind", FITS)
@pytest.mark.parametrize(
    ("shape", "rank", "noise", "scale"),
    [
        ((4, 3, 3), 1, 0.1, 1.0),
        ((20, 15, 10), 3, 1e-7, 1e150),
        ((20, 15, 10), 3, 1e-2, np.float32(1e-10)),
        ((12, 10, 8, 6), 5, 0.3, 1e-150),
    ],
)
def test_the_error_grows_by_at_most_two_per_cent(kind, shape, rank, noise, scale, rng):
    for seed in range(3):
        x = (low_rank(rng, shape, rank, noise) * scale).astype(np.asarray(scale).dtype)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model = FITS[kind](x, rank, seed)
        saved, before = through_a_file(model), true_error(model, x)
        assert (type(saved), saved.dtype, saved.rank) == (type(model), model.dtype, model.rank)
        assert true_error(saved, x) <= 1.02 * before
        assert saved.report.error == pytest.approx(true_error(saved, x), rel=0.015)
        assert model.report.error <= saved.report.error <= 1.02 * model.report.error
        assert saved.report.error_is_estimate or model.norm() == 0


def test_a_smooth_field_takes_a_fifth_of_the_plain_file(rng):
    x = rng.standard_normal((60, 50, 40)).cumsum(0).cumsum(1).cumsum(2).astype(np.float32)
    for model in (ts.tucker(x, rel_error=0.01), ts.tt(x, rel_error=0.01)):
        model.save("plain.npz")
        through_a_file(model)
        assert os.path.getsize("compact.npz") < os.path.getsize("plain.npz") / 5
    with np.load("compact.npz", allow_pickle=False) as saved:
        assert not any(array.dtype.hasobject for array in saved.values())


def test_a_loaded_model_is_in_its_usual_form(rng):
    x = np.abs(low_rank(rng, (20, 15, 10), 3, 0.1))
    for factor in through_a_file(ts.tucker(x, 3)).factors:
        np.testing.assert_allclose(factor.T @ factor, np.eye(3), atol=1e-12)
    saved = through_a_file(ts.cp(x, 3, nonnegative=True, tol=1e-3, seed=0))
    np.testing.assert_allclose([np.linalg.norm(f, axis=0) for f in saved.factors], 1)
    assert min(map(np.min, [*saved.factors, saved.transform(-x, 0)])) >= 0


@pytest.mark.parametrize("fit", [ts.tucker, ts.cp, ts.tt])
@pytest.mark.parametrize("x", [np.ones((4, 5, 6)), np.zeros((4, 5, 6))])
def test_an_exact_model_loses_nothing(fit, x):
    model = fit(x, 1, seed=0)
    np.testing.assert_equal(through_a_file(model).to_dense(), model.to_dense())


def test_a_model_with_no_report_is_refused():
    with pytest.raises(ValueError, match="no report of its error"):
        through_a_file(ts.CP(None, [np.eye(2), np.eye(2)]))


def test_a_damaged_code_is_named(rng):
    through_a_file(ts.tucker(rng.random((9, 9, 9)), 3))
    saved = dict(np.load("compact.npz"))
    np.savez("compact.npz", **saved | {"code": saved["code"][:-20]})
    with pytest.raises(ValueError, match="is damaged"):
        ts.load("compact.npz")


def test_the_commands_print_the_saved_error_size_and_ratio(rng, capsys):
    np.save("x.npy", x := low_rank(rng, (20, 15, 10), 3, 0.05))
    for command in ("tucker", "cp", "tt"):
        assert main([command, "x.npy", "--rank", "3", "--compact", "-o", "m.npz", "--json"]) == 0
        facts = json.loads(capsys.readouterr().out)
        assert facts["file_bytes"] == os.path.getsize("m.npz")
        assert facts["compression_ratio"] == x.nbytes / facts["file_bytes"]
        assert facts["error"] == ts.load("m.npz").report.error


@pytest.mark.parametrize("kind", ["gaps", "counts", "robust"])
def test_small_numbers_keep_their_precision_where_cells_weigh_unequally(kind, rng):
    rates = np.einsum("ir,jr,kr->ijk", *(rng.random((n, 2)) ** 4 for n in (20, 15, 10))) * 100
    x = rng.poisson(rates).astype(float)
    if kind == "gaps":
        x = ts.Observed.from_array(x, rng.random(x.shape) < 0.2 + rates / 10)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if kind == "robust":
            model = ts.tucker(x, 2, method="robust", seed=0)
        else:
            options = {"loss": "poisson"} if kind == "counts" else {"ridge": 0.0}
            model = ts.cp(x, 2, seed=0, max_sweeps=30, **options)
    saved = through_a_file(model)
    assert saved.report.rounding_error > 0
    assert saved.error(x) <= 1.02 * model.error(x)
    if kind != "robust":
        np.testing.assert_allclose(saved.factors[0], model.factors[0], rtol=0.05)
