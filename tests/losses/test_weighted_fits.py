"""A weight of 2 is the observation given twice."""

import pickle

import numpy as np
import pytest

import tensketch as ts
from tensketch._cli import main

SHAPE = 12, 11, 10


@pytest.fixture
def pair(rng):
    """The same counts with weights, and with repeats."""
    mean = ts.CP(None, [0.3 + rng.gamma(1, size=(side, 2)) for side in SHAPE]).to_dense()
    coords = np.array(np.nonzero(rng.random(SHAPE) < 0.8))
    values, weights = (
        1.0 + rng.poisson(3 * mean[tuple(coords)]),
        rng.integers(1, 4, coords.shape[1]),
    )
    repeated = ts.Observed(coords.repeat(weights, axis=1), values.repeat(weights), SHAPE)
    return ts.Observed(coords, values, SHAPE, weights=weights), repeated


@pytest.mark.parametrize(
    ("fit", "options"),
    [
        (ts.cp, {}),
        (ts.cp, {"nonnegative": True, "l1": 0.01}),
        (ts.cp, {"constraints": {0: "simplex"}}),
        (ts.cp, {"loss": "poisson"}),
        (ts.cp, {"loss": "gamma"}),
        (ts.cp, {"loss": ts.losses.Huber(2)}),
        (ts.cp, {"loss": ts.losses.NegativeBinomial(0.1)}),
        (ts.tucker, {}),
    ],
)
def test_fits_errors_rows_and_scores(fit, options, pair):
    start = fit(pair[1], 2, ridge=0.003, seed=0, **options)
    options = options | {"ridge": 0.003, "max_sweeps": 40, "tol": 0, "init": start, "seed": 0}
    model, expected = (fit(x, **options) for x in pair)
    np.testing.assert_allclose(model.to_dense(), expected.to_dense(), rtol=3e-3, atol=0.01)
    assert model.report.error == pytest.approx(model.error(pair[1]))
    assert model.report.log_likelihood == pytest.approx(expected.report.log_likelihood)
    measures = [model.error, lambda x: model.transform(x, 1), lambda x: model.surprise(x, 0)]
    for measure in measures + ([model.core_consistency] if fit is ts.cp else []):
        np.testing.assert_allclose(*map(measure, pair), rtol=1e-5, atol=1e-7)


def test_rows_under_the_prior_of_a_default_fit(pair):
    model = ts.cp(pair[0], 2, seed=0)
    np.testing.assert_allclose(*(model.transform(x, 0) for x in pair), rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_the_defaults_trust_the_entries_of_high_weight(unit, rng):
    clean = ts.CP(None, [rng.normal(size=(side, 2)) for side in SHAPE]).to_dense()
    noise, is_seen = np.where(rng.random(SHAPE) < 0.5, 0.02, 3), rng.random(SHAPE) < 0.9
    x = ts.Observed.from_array(rng.normal(clean, noise), is_seen, weights=unit / noise**2)
    for fit in (ts.cp, ts.tucker, ts.complete):
        model = fit(x, rank=2, seed=0)
        assert model.error(clean) < 0.05
        assert pickle.loads(pickle.dumps(model)).fold_in(x, 0).error(clean) < 0.06
    study = ts.select_rank(x, [1, 2, 3], restarts=1, held_out=0.4, seed=0)
    assert study.rank == 2
    assert study.table["held_out_error"][1] < 0.1


def test_a_checkpoint_knows_the_weights(pair, tmp_path):
    x, options = pair[0], {"ridge": 0, "seed": 0, "checkpoint": tmp_path / "c.npz"}
    ts.cp(x, 1, **options)
    with pytest.raises(ValueError, match="another run"):
        ts.cp(ts.Observed(x.coords, x.values, weights=x.weights[::-1]), 1, **options)


def test_the_command_reads_a_column_of_weights(tmp_path):
    (table := tmp_path / "x.csv").write_text("a,b,n,v\nx,p,3,1\nx,p,1,5\n")
    flags = "--columns a,b --value v --weights n --rank 1 --ridge 0 -o"
    assert not main(["cp", str(table), *flags.split(), str(tmp_path / "m.npz")])
    assert ts.load(tmp_path / "m.npz")[0, 0] == pytest.approx(2)
