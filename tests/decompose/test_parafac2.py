import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import tensketch as ts
from plain import sparse_from
from tensketch._cli import main


def runs(rng, noise=0.0, count=12, lengths=(30, 45)):
    """Three peaks that drift together from run to run."""
    amounts, spectra = rng.uniform(0.2, 1, (count, 3)), rng.gamma(0.5, size=(20, 3))
    profiles = []
    for length in rng.integers(*lengths, count):
        centres = length // 2 + np.array([-4, 0, 4]) + rng.integers(-3, 4)
        profiles.append(np.exp(-0.5 * ((np.arange(length)[:, None] - centres) / 1.5) ** 2))
    truth = ts.Parafac2(None, [amounts, profiles, spectra])
    return [x + noise * x.std() * rng.normal(size=x.shape) for x in truth.to_slices()], truth


def match(a, b):
    def stacked(model):
        amounts, profiles, columns = model.factors
        return ts.CP(
            None, [np.vstack([p * w for p, w in zip(profiles, amounts, strict=True)]), columns]
        )

    return ts.compare(stacked(a), stacked(b), weights=False).score


def plain_error(model, slices):
    amounts, profiles, columns = model.factors
    rebuilt = [p * (a * model.weights) @ columns.T for p, a in zip(profiles, amounts, strict=True)]
    return np.linalg.norm(np.vstack(rebuilt) - np.vstack(slices)) / np.linalg.norm(
        np.vstack(slices)
    )


@pytest.mark.parametrize("nonnegative", [False, True, [0], [1], [2], [0, 1]])
def test_planted_runs_are_found(nonnegative, rng):
    slices, truth = runs(rng, 0.05)
    model = ts.parafac2(slices, 3, nonnegative=nonnegative, seed=0)
    assert match(model, truth) > 0.99
    assert model.report.error == pytest.approx(plain_error(model, slices))
    assert model.report.error == pytest.approx(model.error(slices))
    assert model.report.error < 1.02 * truth.error(slices)
    amounts, profiles, columns = model.factors
    for mode in range(3) if nonnegative is True else nonnegative or ():
        assert [amounts, np.vstack(profiles), columns][mode].min() >= 0
    slack = 0.02 if nonnegative is True or 1 in (nonnegative or ()) else 1e-10
    for turn, own in zip(model.projections, profiles, strict=True):
        np.testing.assert_allclose(turn.T @ turn, np.eye(3), atol=1e-10)
        np.testing.assert_allclose(turn @ model.blueprint, own, atol=slack)


@pytest.mark.parametrize("scale", [1.0, 1e-170, 1e170])
def test_exact_data_at_any_scale(scale, rng):
    slices, _ = runs(rng)
    assert ts.parafac2([x * scale for x in slices], 3, seed=0).report.error < 1e-4


def test_every_form_gives_one_model(rng):
    slices = [np.maximum(x, 0) for x in runs(rng, 0.1, lengths=(30, 31))[0]]
    expected = ts.parafac2(slices, 3, seed=0).to_dense()
    shuffled = [
        pd.DataFrame(x).add_prefix("m").sample(frac=1, axis=1, random_state=k)
        for k, x in enumerate(slices)
    ]
    shuffled[0] = pd.DataFrame(slices[0]).add_prefix("m")
    named = {f"run {k}": x for k, x in enumerate(shuffled)}
    for x in (
        np.array(slices),
        sparse_from(np.array(slices)),
        list(map(scipy.sparse.coo_array, slices)),
        named,
    ):
        model = ts.parafac2(x, 3, seed=0)
        np.testing.assert_allclose(model.to_dense(), expected, atol=1e-6)
    assert (model.labels[0][2], model.labels[2][3]) == ("run 2", "m3")
    assert model.error(shuffled[1:] + shuffled[:1]) == pytest.approx(
        model.error(slices[1:] + slices[:1])
    )
    narrow = ts.parafac2(np.array(slices, np.float32), 3, seed=0)
    assert narrow.dtype == narrow.factors[1][0].dtype == np.float32
    np.testing.assert_allclose(narrow.to_dense(), expected, atol=1e-3)


def test_the_model_is_an_array_that_is_padded_with_zeros(rng):
    _, model = runs(rng)
    dense, slices = model.to_dense(), model.to_slices()
    for whole, own in zip(dense, slices, strict=True):
        np.testing.assert_allclose(whole[: len(own)], own)
        assert not whole[len(own) :].any()
    cells = np.array([rng.integers(side, size=50) for side in model.shape])
    np.testing.assert_allclose(model.at(cells), dense[tuple(cells)])
    np.testing.assert_allclose(model[2:5, ::3, 4], dense[2:5, ::3, 4])
    assert model.norm() == pytest.approx(np.linalg.norm(dense))


def test_new_slices_get_their_amounts(rng):
    slices, _ = runs(rng, count=15)
    model = ts.parafac2(slices[:12], 3, seed=0)
    np.testing.assert_allclose(model.transform(slices[:12]), model.factors[0], atol=1e-3)
    whole = ts.parafac2(slices, 3, seed=0)
    order = np.abs(model.factors[2].T @ whole.factors[2]).argmax(axis=1)
    expected = (whole.factors[0] * whole.weights)[12:, order]
    np.testing.assert_allclose(model.transform(slices[12:]) * model.weights, expected, rtol=1e-2)


def test_it_is_saved_continued_and_drawn(rng, tmp_path):
    slices, _ = runs(rng, 0.1)
    model = ts.parafac2(dict(enumerate(slices, 100)), 3, seed=0, checkpoint=tmp_path / "c.npz")
    model.save(tmp_path / "model.npz")
    for copy in ts.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model)):
        np.testing.assert_equal((tuple(copy), copy.labels), (tuple(model), model.labels))
        assert copy.report == model.report
    assert ts.parafac2(slices, init=model, tol=1e-6).report.error <= model.report.error + 1e-12
    assert ts.parafac2(slices, 3, seed=0, restarts=2).report.error <= model.report.error + 1e-12
    figure = model.plot(summary=False)
    assert max(len(axes.lines) for axes in figure.axes) >= len(slices)


def test_a_study_finds_the_rank(rng, tmp_path):
    slices, _ = runs(rng, 0.2)
    study = ts.select_rank(slices, range(1, 6), model="parafac2", restarts=2, seed=0)
    assert (study.rank, study.table["core_consistency"][2] > 90) == (3, True)
    study.save(tmp_path / "study.npz")
    assert ts.load(tmp_path / "study.npz").best.report == study.best.report
    noise = [rng.normal(size=x.shape) for x in slices]
    assert ts.select_rank(noise, [1, 2], model="parafac2", restarts=1, seed=0).rank is None


def test_the_command_takes_a_file_for_each_slice(rng, tmp_path, capsys):
    slices, _ = runs(rng, 0.1, count=5)
    paths = [str(tmp_path / f"run{k}.npy") for k in range(5)]
    list(map(np.save, paths, slices))
    assert not main(
        ["parafac2", *paths, "--rank", "3", "--seed", "0", "-o", str(tmp_path / "m.npz")]
    )
    model = ts.load(tmp_path / "m.npz")
    assert model.report.error == pytest.approx(ts.parafac2(slices, 3, seed=0).report.error)
    assert not main(["info", str(tmp_path / "m.npz")])
    np.save(paths[0], model.to_dense())
    assert not main(
        ["select-rank", paths[0], "--model", "parafac2", "--ranks", "2-4", "--restarts", "1"]
    )
    assert "Rank 3" in capsys.readouterr().out


def test_zeros():
    assert ts.parafac2([np.zeros((3, 4)), np.zeros((2, 4))], 2).report.error == 0


@pytest.mark.parametrize(
    ("slices", "message"),
    [
        ([], "no slices"),
        ([np.ones((4, 3)), np.ones((4, 5))], "slice 1 has 5 columns.*transpose"),
        ([np.ones((4, 3)), np.ones((1, 3))], "slice 1 has 1 rows"),
        ([np.ones((4, 3)), np.ones(3)], "slice 1 must be a matrix"),
        ([np.ones((4, 3)), np.diag([1, np.nan, 1])], r"slice 1 has NaN .* \(1, 1\)"),
        ([np.ones((4, 3)), 1j * np.ones((4, 3))], "slice 1 has complex"),
        (
            [
                pd.DataFrame({"a": [1.0, 2], "b": [3.0, 4]}),
                pd.DataFrame({"a": [1.0, 2], "c": [3.0, 4]}),
            ],
            "labels of the columns",
        ),
        (np.ones((4, 4)), "three modes"),
        (ts.Observed.from_array(np.ones((3, 3, 3))), "needs every cell"),
    ],
)
def test_bad_input_is_named(slices, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ts.parafac2(slices, 2)


def test_error_refuses_slices_under_other_labels(rng):
    slices = dict(zip("abc", runs(rng, count=3, lengths=(30, 31))[0], strict=True))
    model = ts.parafac2(slices, 2, max_sweeps=2, tol=0, seed=0)
    with pytest.raises(ValueError, match="'a' in the model, but 'c'"):
        model.error(dict(reversed(slices.items())))


@pytest.mark.parametrize("first", [0, 100, "2024-01-01"])
def test_error_lines_up_the_rows_of_frames(first, rng, tmp_path):
    def index(count):
        is_date = isinstance(first, str)
        return pd.date_range(first, periods=count) if is_date else range(first, first + count)

    slices = runs(rng, 0.1, count=4)[0]
    frames = [pd.DataFrame(x, index(len(x))) for x in slices]
    fitted = ts.parafac2(frames, 3, seed=0, max_sweeps=5)
    fitted.save(tmp_path / "model.npz")
    shuffled = [frame.sample(frac=1, random_state=0) for frame in frames]
    unlabelled = [frame.reset_index(drop=True) for frame in frames]
    for model in fitted, ts.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(fitted)):
        for given in shuffled, unlabelled, slices:
            assert model.error(given) == pytest.approx(plain_error(model, slices))
    if first:
        shuffled[2] = shuffled[2].rename(index={frames[2].index[1]: "other"})
        with pytest.raises(ValueError, match=r"rows of slice 2 .* lacks '(101|2024-01-02)"):
            fitted.error(shuffled)


def test_error_lines_up_the_rows_of_a_labelled_array(rng):
    xarray = pytest.importorskip("xarray")
    slices = runs(rng, 0.1, count=4, lengths=(30, 31))[0]
    coords = {"run": list("abcd"), "time": np.arange(30) / 2, "mass": np.arange(20)}
    x = xarray.DataArray(slices, coords)
    model, turned = ts.parafac2(x, 3, seed=0, max_sweeps=5), x[:, ::-1]
    for given in turned, list(turned), [own.to_pandas() for own in turned]:
        assert model.error(given) == pytest.approx(plain_error(model, slices))
    with pytest.raises(ValueError, match="rows of slice 0"):
        model.error(list(x.assign_coords(time=x.time + 1)))


def test_a_poor_optimum_is_left_for_another_start():
    random = pytest.importorskip("tensorly.random")
    from tensorly.parafac2_tensor import parafac2_to_slices

    shapes = [(16 + n, 9) for n in range(9)]
    for seed, rank in (0, 2), (40, 3), (41, 4):
        rng = np.random.default_rng(seed)
        clean = parafac2_to_slices(random.random_parafac2(shapes, rank, random_state=seed // 3))
        slices = [x + 0.003 * rng.standard_normal(x.shape) for x in clean]
        noise = np.linalg.norm(np.vstack(slices) - np.vstack(clean))
        assert ts.parafac2(slices, rank, seed=0).report.error < noise / np.linalg.norm(
            np.vstack(slices)
        )


def test_slices_from_a_generator_or_the_values_of_a_dict(rng):
    slices = runs(rng, count=3)[0]
    model = ts.parafac2(iter(slices), 2, max_sweeps=2, tol=0, seed=0)
    assert model.error(dict(enumerate(slices)).values()) == pytest.approx(model.report.error)


@pytest.mark.parametrize("seed", [0, 3, 4, 7])
def test_amounts_of_both_signs_are_found(seed):
    rng = np.random.default_rng(seed)
    clean = ts.CP(None, list(rng.standard_normal((3, 12, 2 + seed % 2)))).to_dense()
    x = clean + 0.05 * rng.standard_normal(clean.shape)
    error = ts.parafac2(x, 2 + seed % 2, seed=0).report.error
    assert error < np.linalg.norm(x - clean) / np.linalg.norm(x)
