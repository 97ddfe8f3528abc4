"""`predict`, `top`, `fold_in` and `tensketch predict`."""

import pickle

import numpy as np
import pytest

import tensketch as ts
from tensketch._cli import main

pandas = pytest.importorskip("pandas")
RNG = np.random.default_rng(0)
STARS = 3.5 + 0.3 * RNG.normal(size=(260, 2)) @ RNG.normal(size=(2, 80))
STARS += RNG.normal(0, 0.4, (260, 1)) + RNG.normal(0, 0.4, 80) + RNG.normal(0, 0.5, STARS.shape)
RATED = RNG.random((200, 80)) < 0.3


def table_of(flags, first=0):
    users, films = np.nonzero(flags)
    columns = {"user": [f"u{first + u}" for u in users], "film": [f"f{f:02}" for f in films]}
    return pandas.DataFrame(columns | {"stars": STARS[first + users, films]})


@pytest.fixture(scope="module")
def x():
    return ts.Observed.from_frame(table_of(RATED), ["user", "film"], "stars")


@pytest.fixture(scope="module", params=["complete", "cp", "tucker", "nonnegative"])
def model(request, x):
    if request.param == "complete":
        return ts.complete(x, seed=0)
    if request.param == "nonnegative":
        return ts.cp(x, 5, nonnegative=True, seed=0)
    return getattr(ts, request.param)(x, 5, seed=0)


def test_intervals_hold_their_share_and_are_saved(model, tmp_path):
    hidden = table_of(~RATED)
    found = value, low, high = model.predict(hidden, interval=0.9)
    assert 0.85 < hidden.stars.between(low, high).mean() < 0.95
    assert 0.42 < hidden.stars.between(*model.predict(hidden, 0.5)[1:]).mean() < 0.58
    np.testing.assert_array_equal(model.predict(hidden[["film", "user"]]), value)
    model.save(tmp_path / "model.npz")
    for again in ts.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model)):
        np.testing.assert_array_equal(again.predict(hidden, 0.9), found)
    model.save(tmp_path / "small.npz", compact=True)
    np.testing.assert_allclose(
        ts.load(tmp_path / "small.npz").predict(hidden, 0.9), found, atol=0.2
    )


@pytest.mark.parametrize("count", [3, 20])
def test_new_users_are_predicted_better_than_by_the_mean(model, count, rng):
    rated = rng.random((60, 80)).argsort(axis=1) < count
    later = ts.Observed.from_frame(table_of(rated, 200), like=model, new="user")
    folded, hidden = model.fold_in(later, "user"), table_of(~rated, 200)
    value, low, high = folded.predict(hidden, 0.9)
    assert np.sqrt(np.mean((value - hidden.stars) ** 2)) < 0.92 * hidden.stars.std()
    assert hidden.stars.between(low, high).mean() > 0.83
    assert (type(folded), folded.shape) == (type(model), (60, 80))
    np.testing.assert_array_equal(folded.factors[1], model.factors[1])
    rows, (middle, factors) = model.transform(later, "user"), model
    rebuilt = (rows * middle if middle.ndim == 1 else rows @ middle) @ factors[1].T
    np.testing.assert_allclose(folded.to_dense(), rebuilt, atol=1e-9)
    assert rows.min() >= 0 or model.factors[0].min() < 0


def test_a_new_slice_with_no_observation_is_like_the_mean(model):
    folded = model.fold_in(ts.Observed([[0], [3]], [4.0], (2, 80)), 0)
    np.testing.assert_allclose(folded[1], model.to_dense().mean(axis=0), atol=0.05)


def test_top_ranks_what_is_not_excluded(model, x):
    row = model.to_xarray(user="u7").to_series().drop(table_of(RATED).query("user == 'u7'").film)
    for exclude in x, table_of(RATED):
        labels, values = model.top(5, "film", {"user": "u7"}, exclude=exclude)
        assert labels.tolist() == row.nlargest(5).index.tolist()
        np.testing.assert_allclose(values, row.nlargest(5))
    assert len(model.top(1000, "film", {"user": "u7"}, exclude=x)[0]) == len(row)
    assert set(model.top(5, 1, {"user": "u7", "film": ["f03", "f09"]})[0]) == {"f03", "f09"}


def test_top_builds_only_one_fibre(rng):
    model = ts.CP(None, list(rng.random((3, 200_000, 1))))
    assert model.top(1, 1, {0: 5, 2: 9})[0] == model.factors[1].argmax()


def test_the_forms_of_a_table(x):
    model = ts.cp(x, 2, ridge=1e-4, seed=0)
    expected = model.to_xarray(user="u3", film=["f10", "f02"]).values
    for table in [("u3", "f10"), ("u3", "f02")], {"film": ["f10", "f02"], "user": "u3"}:
        np.testing.assert_allclose(model.predict(table), expected)
    np.testing.assert_allclose(model.predict({"user": "u3", "film": "f10"}), expected[:1])
    assert model.predict([]).shape == (0,)
    for call, kind, message in [
        (lambda: model.predict([("u3", "f10"), ("zed", "f10")]), ValueError, "'zed'.*user"),
        (lambda: model.predict(["u3", "f10"]), ValueError, "2 labels"),
        (lambda: model.predict([("u3", "f10")], 0.9), ValueError, "held-out"),
        (lambda: model.predict([("u3", "f10")], 90), ValueError, "below 1"),
        (lambda: model.top(3, "film", {"user": "zed"}), KeyError, "'zed'"),
        (lambda: model.top(3, "film"), ValueError, "user has 200"),
    ]:
        with pytest.raises(kind, match=message):
            call()


def test_the_command(x, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table = table_of(RATED).replace("u7", "=u7")
    model = ts.cp(ts.Observed.from_frame(table, ["user", "film"], "stars"), 2, seed=0)
    model.save("model.npz")
    asked = pandas.DataFrame({"film": ["f09", "f01", "f09"], "user": ["u9", "=u7", "u9"]})
    asked.to_csv("asked.csv", index=False)
    for _ in range(2):
        assert (
            main(["predict", "model.npz", "asked.csv", "--interval", "0.9", "-o", "out.csv"]) == 0
        )
    out = pandas.read_csv("out.csv")
    assert out.user.tolist() == ["u9", "'=u7", "u9"]
    np.testing.assert_allclose(out[["prediction", "low", "high"]].T, model.predict(asked, 0.9))
    capsys.readouterr()
    assert main(["predict", "model.npz", "asked.csv"]) == 0
    assert capsys.readouterr().out.splitlines()[0] == "user,film,prediction"
    table.to_csv("ratings.csv")
    for output in "asked.csv", "ratings.csv", "out.parquet":
        assert main(["predict", "model.npz", "asked.csv", "-o", output]) == 1
    asked.replace("f01", "f99").to_csv("asked.csv")
    assert main(["predict", "model.npz", "asked.csv"]) == 1
    assert "'f99'" in capsys.readouterr().err


def test_a_tucker_model_with_one_factor_folds_in_new_slices(x):
    model = ts.tucker(x, 3, modes=["user"], seed=0)
    np.testing.assert_allclose(model.fold_in(x, "user").to_dense(), model.to_dense(), atol=0.6)


@pytest.mark.parametrize("fit", [ts.complete, ts.cp, ts.tucker])
@pytest.mark.parametrize("noise", [0.1, 0.0])
def test_intervals_hold_in_empty_and_thin_slices(fit, noise, rng):
    cells = ts.CP(None, [rng.normal(size=(side, 3)) for side in (100, 12, 10)]).to_dense()
    cells += noise * rng.normal(size=cells.shape)
    seen = rng.random(cells.shape) < np.where(np.arange(100) < 60, 0.7, 0.01)[:, None, None]
    with pytest.warns(UserWarning, match="no observation"):
        model = fit(ts.Observed.from_array(cells, seen), rank=3, seed=0)
    folded = model.fold_in(ts.Observed.from_array(cells[60:], seen[60:]), 0)
    gaps, values = np.argwhere(~seen[60:]), cells[60:][~seen[60:]]
    for found, first in (model, 60), (folded, 0):
        _, low, high = found.predict(np.add(gaps, [first, 0, 0]), 0.9)
        # Without noise, a slice with three observations is known, and always covered.
        assert 0.8 < np.mean((low <= values) & (values <= high)) < (0.97 if noise else 0.99)


def test_top_names_a_candidate_once():
    model = ts.CP(None, [[[3.0], [5.0], [4.0]], [[1.0]]])
    assert model.top(3, 0, {0: [1, 2, 1, -1]})[0].tolist() == [1, 2]
    assert model.top(3, 0, {0: []})[0].tolist() == []


@pytest.mark.parametrize("kind", ["cp", "train"])
def test_parts_of_a_model_with_more_modes_than_numpy_has(rng, kind):
    def of(vectors):
        if kind == "cp":
            return ts.CP(None, [v[:, None] for v in vectors])
        return ts.TensorTrain([v[None, :, None] for v in vectors])

    a, b, c = rng.random(3), rng.random(4), rng.random(5)
    model, x = of([a, b, *[np.ones(2)] * 70, c]), np.einsum("i,j,l,k->ijlk", a, b, np.ones(2), c)
    whole = slice(None)
    for *head, last in [
        (0, 1, whole),
        (whole, slice(1, 2), 3),
        ([2, 0], whole, 1),
        (None, whole, 0, [[1], [1]]),
        (whole, [1, 3], None),
        (slice(0), whole, whole),
    ]:
        found, expected = model[*head, *[1] * 70, last], x[*head, 1, last]
        np.testing.assert_allclose(found, expected, strict=True)
    assert model.top(5, 72, dict.fromkeys(range(72), 0))[0].tolist() == np.argsort(-c).tolist()
    with pytest.raises(ValueError, match="cannot have 71 modes"):
        of([a, *[np.ones(1)] * 70]).to_dense()
    pytest.importorskip("xarray")
    part = model.to_xarray(dict.fromkeys(range(1, 72), 0))
    assert part.dims == ("mode_0", "mode_72")
    np.testing.assert_allclose(part, x[:, 0, 0])
