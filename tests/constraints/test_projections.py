"""Every constraint's proximal step against brute force, and the fits that use them."""

import itertools
import pickle

import numpy as np
import pytest
from scipy.optimize import minimize

import tensketch as ts
from plain import sparse_from
from tensketch._cli import main
from tensketch.constraints import (
    Bounds,
    Monotone,
    Nonnegative,
    Orthogonal,
    Simplex,
    Smooth,
    Unimodal,
)

SIDE, RANK = 5, 2


def at_least(measure):
    return {"type": "ineq", "fun": lambda flat: measure(flat.reshape(SIDE, RANK)).ravel()}


def equal(measure):
    return at_least(measure) | {"type": "eq"}


def peaked(peaks):
    return at_least(lambda a: np.diff(a, axis=0) * np.where(np.arange(4)[:, None] < peaks, 1, -1))


# Each set is a union of some that a general solver can search.
SETS = [
    (Nonnegative(), [[at_least(lambda a: a)]]),
    (Bounds(-0.3, 0.5), [[at_least(lambda a: a + 0.3), at_least(lambda a: 0.5 - a)]]),
    (Monotone(), [[at_least(lambda a: np.diff(a, axis=0))]]),
    (Monotone(increasing=False), [[at_least(lambda a: -np.diff(a, axis=0))]]),
    (Unimodal(), [[peaked(peaks)] for peaks in itertools.product(range(SIDE), repeat=RANK)]),
    (Simplex(), [[at_least(lambda a: a), equal(lambda a: a.sum(axis=0) - 1)]]),
    (Simplex(rows=True), [[at_least(lambda a: a), equal(lambda a: a.sum(axis=1) - 1)]]),
    (Orthogonal(), [[equal(lambda a: (a.T @ a - np.eye(RANK))[np.triu_indices(RANK)])]]),
    (Smooth(0.8), [[]]),
]


def test_every_constraint_is_checked():
    names = {type(constraint).__name__ for constraint, _ in SETS}
    assert names == set(ts.constraints.__all__) - {"Constraint"}


@pytest.mark.parametrize(("constraint", "parts"), SETS, ids=[repr(pair[0]) for pair in SETS])
def test_a_proximal_step_is_the_best_one(constraint, parts, rng):
    for given in rng.normal(size=(3, SIDE, RANK)):

        def cost(flat, given=given):
            factor = flat.reshape(SIDE, RANK)
            return 1.5 * constraint.value(factor) + np.square(factor - given).sum() / 2

        searches = (minimize(cost, given.ravel(), constraints=part, tol=1e-12) for part in parts)
        best = min(searches, key=lambda found: found.fun).x.reshape(SIDE, RANK)
        np.testing.assert_allclose(constraint.prox(given, 1.5), best, atol=2e-5)


@pytest.mark.parametrize("side", [1, 2, 3])
@pytest.mark.parametrize("name", ["smooth", "unimodal", "monotone", "simplex", "orthogonal"])
def test_short_modes(name, side):
    assert ts.cp(np.ones((side, 4, 3)), 1, constraints={0: name}).report.error < 1e-5


def shaped(rng, noise):
    times = np.arange(60)[:, None]
    humps = np.exp(-0.5 * ((times - [15, 30, 45]) / 6) ** 2)
    truth = ts.CP(None, [humps, rng.dirichlet(np.ones(12), 3).T, rng.random((15, 3)).cumsum(0)])
    x = truth.to_dense()
    return x + noise * x.std() * rng.normal(size=x.shape), truth


SHAPES = {0: ["unimodal", Bounds(0, 1), "smooth"], 1: "simplex", 2: "monotone"}


@pytest.mark.parametrize("form", ["dense", "sparse", "gaps", "float32"])
def test_shapes_hold_exactly_and_help(form, rng, tmp_path):
    x, truth = shaped(rng, 1.5)
    x = {
        "sparse": sparse_from(x),
        "gaps": ts.Observed.from_array(x, rng.random(x.shape) < 0.7),
        "float32": x.astype(np.float32),
    }.get(form, x)
    model = ts.cp(x, 3, constraints=SHAPES, seed=0)
    model.save(tmp_path / "model.npz")
    humps, fractions, curves = ts.load(tmp_path / "model.npz").factors
    assert 0 <= humps.min() <= humps.max() <= 1
    for column in humps.T:
        steps, peak = np.diff(column), column.argmax()
        assert steps[:peak].min(initial=0) >= 0 >= steps[peak:].max(initial=0)
    np.testing.assert_allclose(fractions.sum(axis=0), 1, 10 * np.finfo(model.dtype).eps)
    assert min(fractions.min(), np.diff(curves, axis=0).min()) >= 0
    assert model.report.error == pytest.approx(model.error(x), rel=1e-5)
    assert ts.compare(model, truth).score > ts.compare(ts.cp(x, 3, seed=0), truth).score
    assert model.error(truth.to_dense()) < 0.2
    assert ts.cp(x, init=model, constraints=SHAPES).report.error < 1.002 * model.report.error


def test_a_model_whose_columns_are_not_of_unit_length_stays_right(rng):
    x, _ = shaped(rng, 0.01)
    model = pickle.loads(pickle.dumps(ts.cp(x, 3, constraints={1: "simplex"}, seed=0)))
    plain = ts.CP(*model)
    assert model.norm() == pytest.approx(np.linalg.norm(model.to_dense()))
    assert ts.compare(model, plain).score == pytest.approx(1)
    assert model.core_consistency(x) == pytest.approx(plain.core_consistency(x))
    np.testing.assert_allclose(model.surprise(x, 0), plain.surprise(x, 0), 1e-6)
    for mode in range(3):
        rows = model.transform(model.to_dense(), mode)
        np.testing.assert_allclose(rows, model.factors[mode], atol=1e-6)


def test_smoothing_follows_the_noise_and_bridges_lost_slices(rng):
    clean, truth = shaped(rng, 0)
    assert ts.cp(clean, 3, constraints={0: "smooth"}, seed=0).report.error < 1e-3
    x = clean + 0.1 * clean.std() * rng.normal(size=clean.shape)
    x[27:31] = np.nan
    model = ts.cp(ts.Observed.from_array(x), 3, constraints={0: "smooth"}, seed=0)
    assert np.linalg.norm(model[27:31] - truth[27:31]) < 0.08 * np.linalg.norm(truth[27:31])


def test_orthogonal_modes(rng):
    bases = [np.linalg.qr(rng.normal(size=(side, 3))).Q for side in (9, 8, 7)]
    x = ts.CP([3, 2, 1], bases).to_dense() + 0.01 * rng.normal(size=(9, 8, 7))
    model = ts.cp(x, 3, constraints=dict.fromkeys(range(3), "orthogonal"), seed=0)
    for factor in model.factors:
        np.testing.assert_allclose(factor.T @ factor, np.eye(3), atol=1e-12)
    np.testing.assert_allclose(model.weights, [3, 2, 1], atol=0.03)


def test_under_the_poisson_loss(rng):
    clean, truth = shaped(rng, 0)
    counts = rng.poisson(2 * clean / clean.mean())
    model = ts.cp(counts, 3, loss="poisson", constraints={0: "unimodal"}, seed=0)
    np.testing.assert_allclose(Unimodal().prox(model.factors[0], 1), model.factors[0])
    assert ts.compare(model, truth, weights=False).score > 0.9


def test_signs_beside_a_fixed_factor_of_mixed_signs(rng):
    factors = [-np.abs(rng.normal(size=(8, 3))) + 0.2, rng.random((9, 3)), rng.random((10, 3))]
    start = ts.CP(None, factors)
    model = ts.cp(start.to_dense(), init=start, fixed=[0], nonnegative=True)
    assert model.report.error < 1e-6
    assert min(model.factors[1].min(), model.factors[2].min()) >= 0
    np.testing.assert_array_equal(abs(model.factors[0]), abs(start.factors[0]))


def test_a_study_and_the_command_take_constraints(rng, tmp_path):
    x = shaped(rng, 0.3)[0][::3]
    study = ts.select_rank(x, [2, 3], restarts=1, constraints={1: "simplex"}, seed=0)
    np.testing.assert_allclose(study.best.factors[1].sum(axis=0), 1)
    np.save(path := tmp_path / "x.npy", x)
    flags = ["--constraint", "0=unimodal", "--constraint", "0=bounds:0.1:1"]
    main(["cp", str(path), "--rank", "3", *flags, "-o", str(tmp_path / "m.npz")])
    assert ts.load(tmp_path / "m.npz").factors[0].min() == 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": {0: ["orthogonal", "nonnegative"]}}, "cannot be met together in mode 0"),
        ({"constraints": {0: "orthogonal"}, "loss": "poisson"}, "orthogonal and nonnegative"),
        ({"constraints": {1: ["simplex", Bounds(0, 0.1)]}}, "simplex and bounds"),
        ({"constraints": {2: "orthogonal"}}, "2 slices cannot have 3"),
        ({"constraints": {0: "bounds"}}, "need a limit"),
    ],
)
def test_constraints_with_no_meaning_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        ts.cp(np.ones((6, 5, 2)), 3, **options)


def test_a_constrained_slice_with_no_observation_is_reported(rng):
    x = ts.CP(None, [rng.random((side, 2)) for side in (8, 7, 6)]).to_dense()
    x[3] = np.nan
    with pytest.warns(UserWarning, match="1 slice has no observation .* the constraints"):
        ts.cp(ts.Observed.from_array(x), 2, constraints={0: "simplex"}, seed=0)
    with pytest.raises(ValueError, match="mode 0 has slices with no observation"):
        ts.cp(ts.Observed.from_array(x), 2, constraints={0: "orthogonal"})
