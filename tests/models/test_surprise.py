"""`model.surprise`, and the command that prints it."""

import csv
import json

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import tensketch as ts
from plain import sparse_from
from tensketch._cli import main
from tensketch._models.cp.algebra import Kruskal
from tensketch._models.cp.counts import expected_by_slice, unusual_totals

FITS = {
    "poisson": lambda x: ts.cp(x, 2, loss="poisson", seed=0),
    "squares": lambda x: ts.cp(x, 2, ridge=0, seed=0),
    "tucker": lambda x: ts.tucker(x, 2, seed=0),
}
NAMES = ["shop", "item", "day"]


@pytest.fixture(params=FITS)
def fit(request):
    return FITS[request.param]


@pytest.fixture
def days(rng):
    """Draws days of these sizes, each a mixture of two patterns over shops and items."""
    patterns = rng.gamma(0.7, size=(2, 9, 1)) * rng.gamma(0.7, size=(2, 1, 12))
    patterns /= patterns.sum(axis=(1, 2), keepdims=True)

    def draw(sizes):
        mixtures = rng.dirichlet([1, 1], len(sizes)) * np.array(sizes)[:, None]
        return rng.poisson(np.einsum("rij,kr->ijk", patterns, mixtures)).astype(float)

    return draw


def labelled(counts, first_day=0):
    labels = [
        [f"{name}{first + n:02}" for n in range(side)]
        for name, side, first in zip(NAMES, counts.shape, (0, 0, first_day), strict=True)
    ]
    x = sparse_from(counts)
    return ts.SparseTensor(x.coords, x.values, x.shape, mode_names=NAMES, labels=labels)


def plain_deviances(x, m):
    return 2 * (special.xlogy(x, x / m) - x + m)


def plain_chance(rates):
    counts = np.arange(2000).reshape(-1, *[1] * rates.ndim)
    return (stats.poisson.pmf(counts, rates) * plain_deviances(counts, rates)).sum(axis=0)


@pytest.mark.parametrize("kind", ["sparse", "dense", "observed"])
def test_scores_follow_their_formulas(kind, fit, days, rng):
    model, counts = fit(days([200] * 15)), days([200] * 15)
    known = rng.random(counts.shape) < (0.6 if kind == "observed" else 1)
    x = {"sparse": sparse_from(counts), "dense": counts}.get(kind)
    x = ts.Observed.from_array(counts, known) if x is None else x
    m, is_poisson = model.to_dense(), model.report.loss == "poisson"
    entries = plain_deviances(counts, m) if is_poisson else np.abs(counts - m)
    stored = entries if kind == "dense" else entries[tuple(x.coords)]
    np.testing.assert_allclose(model.surprise(x), stored, atol=1e-10)
    for mode in range(3):

        def total(cells, mode=mode):
            return (cells * known).sum(tuple({0, 1, 2} - {mode}), keepdims=True)

        if is_poisson:
            expected, others = 0, tuple({0, 1, 2} - {mode})
            for summed in [(), *others]:
                seen, rates = ((cells * known).sum(summed, keepdims=True) for cells in (counts, m))
                least = 1e-3 * total(counts) * seen.shape[mode] / seen.size * (seen > 0)
                whole = plain_deviances(seen, np.maximum(rates, least) + 1e-300)
                chance = plain_chance(rates * total(counts) / total(m) + 1e-300)
                chance = chance.sum(others, keepdims=True)
                excused = np.maximum(chance + 2 * np.sqrt(2 * chance), 1)
                share = whole.sum(others, keepdims=True) / excused
                share /= max(np.median(share[total(counts) > 0]), 1)
                tail = np.where(share > 1, 1 + excused * (share - 1 - np.log(share)), share)
                expected = np.maximum(expected, tail)
            usual = m.sum(others)
            expected = expected.ravel() + unusual_totals(
                total(counts).ravel(), total(m).ravel() / usual, usual
            )
        else:
            expected = np.sqrt(total(entries**2) / total(m**2))
        np.testing.assert_allclose(model.surprise(x, mode), expected.ravel(), rtol=5e-3)


@pytest.mark.parametrize("has_gaps", [False, True])
def test_a_quiet_odd_day_outranks_busy_ordinary_ones(has_gaps, fit, days, rng):
    model, later = fit(days([2000] * 20)), days([20_000, 300, 300, 5000])
    later[..., 2] = later[::-1, ::-1, 2]
    x = ts.Observed.from_array(later, rng.random(later.shape) < 0.7) if has_gaps else later
    scores = model.surprise(x, 2)
    assert scores[2] > 3 * np.delete(scores, 2).max()
    if not has_gaps:
        assert model.surprise(later[..., 2], 2) == pytest.approx(scores[2:3])


def test_a_busy_odd_day_outranks_quiet_ordinary_ones(days):
    model, later = FITS["poisson"](days([2000] * 20)), days([30] * 9 + [5000])
    later[..., -1] += later[::-1, :, -1] // 2
    assert model.surprise(later, 2).argmax() == 9


@pytest.mark.parametrize("has_gaps", [False, True])
def test_an_outage_and_an_odd_busy_day_outrank_quiet_ones(has_gaps, days, rng):
    model, later = FITS["poisson"](days([400, 400, 4] * 15)), days([0, 400, 400, 4, 4, 4, 400])
    later[..., 1] += later[::-1, ::-1, 1] // 4
    later[..., 3] = 0
    later[(*np.unravel_index(later.sum(axis=2).argmax(), (9, 12)), 3)] = 1
    x = ts.Observed.from_array(later, rng.random(later.shape) < 0.9) if has_gaps else later
    assert set(np.argsort(model.surprise(x, 2))[-2:]) == {0, 1}


def test_outages_in_the_fit_do_not_excuse_each_other(days):
    counts = days([300] * 20)
    counts[..., [3, 4, 11]] = 0
    scores = FITS["poisson"](counts).surprise(counts, 2)
    assert np.flatnonzero(scores > 50).tolist() == [3, 4, 11]


def test_missing_events_show_where_every_rate_is_small(rng):
    rates = np.full((6, 40, 30, 25), 0.05)
    rates[..., 3] /= 3  # a quiet ordinary day
    counts = rng.poisson(rates * 2).astype(float)
    model = ts.cp(sparse_from(counts), 1, loss="poisson", seed=0)
    counts[0, ..., 7] = 0
    scores = model.surprise(sparse_from(counts), 3)
    assert scores[7] > 3 * np.delete(scores, 7).max()


def test_absent_cells_count(fit, days):
    counts = days([2000] * 10)
    model = fit(counts)
    counts[:, ::2, 4] = counts[..., 7] = 0
    assert set(np.argsort(model.surprise(sparse_from(counts), 2))[-2:]) == {4, 7}


def test_an_impossible_event_gets_a_large_finite_score(days):
    counts = days([300] * 10)
    counts[0] = 0
    model, later = FITS["poisson"](counts), days([300, 300, 0])
    later[0] = 0
    later[0, 5, 1:] = 1
    scores = model.surprise(later, new=2)
    assert scores[0, 5, 1] == pytest.approx(2 * (np.log(1e30) - 1))
    assert scores[0, 5, 1] > 5 * scores[1:].max()
    slices = model.surprise(later, 2)
    assert slices[0] < slices[1] < slices[2] < np.inf


def test_labels_are_matched_and_the_order_is_the_data_s(fit, days):
    counts = days([500] * 14)
    counts[8, :, 8:] = 0
    model = fit(labelled(counts[..., :10]))
    later = labelled(counts[..., 8:], first_day=8)  # two known days, and four new ones
    scores = model.surprise(later, "day")
    assert scores[2:] == pytest.approx(model.surprise(counts[..., 10:], 2))
    assert scores[:2] == pytest.approx(model.surprise(counts[..., :10], 2)[8:])
    shop, item, day = later.coords
    turned = ts.SparseTensor(
        [5 - day, 7 - shop, item],
        later.values,
        (6, 8, 12),
        mode_names=["day", "shop", "item"],
        labels=[later.labels[2][::-1], later.labels[0][7::-1], later.labels[1]],
    )
    assert model.surprise(turned, "day") == pytest.approx(scores[::-1])
    order = np.lexsort([item, 7 - shop, 5 - day])
    assert model.surprise(turned) == pytest.approx(model.surprise(later)[order])
    with pytest.raises(ValueError, match=r"does not know: 'day10'"):
        model.surprise(later, "shop")
    assert model.surprise(later, "shop", new="day").shape == (9,)


def test_a_mode_with_no_factor_is_scored(days):
    counts = days([500] * 6)
    model = ts.tucker(counts, 2, modes=[0, 1])
    m = model.to_dense()
    expected = np.linalg.norm(counts - m, axis=(0, 1)) / np.linalg.norm(m, axis=(0, 1))
    assert model.surprise(sparse_from(counts), 2) == pytest.approx(expected)
    with pytest.raises(ValueError, match="has 5 slices"):
        model.surprise(counts[..., 1:], 2)


def test_sparse_data_stays_sparse(fit, rng):
    x = ts.SparseTensor(rng.integers(20, size=(4, 500)) * 1000, np.ones(500), (20_000,) * 4)
    scores = fit(x).surprise(x, 1)
    assert np.isfinite(scores).all()
    assert np.flatnonzero(scores > 1e-9).tolist() == list(range(0, 20_000, 1000))


def test_sampled_chance_is_close_to_the_exact(rng, monkeypatch):
    terms = Kruskal(np.ones(4), [rng.gamma(0.4, size=(side, 4)) for side in (30, 50, 70)])
    exact = expected_by_slice(terms, 0)
    monkeypatch.setattr("tensketch._models.tuning.Scores.most_exact_slice", 0)
    sampled = expected_by_slice(terms, 0)
    assert (sampled != exact).all()
    assert np.median(np.abs(sampled / exact - 1)) < 0.05


def test_bad_input_is_named(days):
    counts = days([100] * 5)
    model = FITS["poisson"](counts)
    for x, mode, message in [
        (-counts, 0, "negative"),
        (counts[1:], 2, "mode 0 has 8 slices"),
        (counts[0], None, "has shape"),
        (counts * np.nan, None, "Observed"),
        (counts, "day", "'day'"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.surprise(x, mode)


def write_table(path, counts, first_day):
    x = labelled(counts, first_day)
    columns = {name: x.labels[mode][x.coords[mode]] for mode, name in enumerate(NAMES)}
    pd.DataFrame(columns | {"n": x.values}).to_csv(path, index=False)


@pytest.mark.parametrize("command", [["cp", "--loss", "poisson"], ["tucker"]])
def test_the_command_scores_a_later_table(command, days, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    later = days([900] * 4)
    later[..., 2] = later[::-1, ::-1, 2]
    write_table("early.csv", days([900] * 12), 0)
    write_table("later.csv", later, 12)
    flags = ["--columns", "shop,item,day", "--value", "n", "--rank", "2", "-o", "m.npz"]
    assert main([*command, "early.csv", *flags]) == 0
    capsys.readouterr()

    assert main(["score", "m.npz", "later.csv", "--value", "n", "--json", "-o", "out"]) == 0
    facts, model = json.loads(capsys.readouterr().out), ts.load("m.npz")
    x = ts.read("later.csv", value="n", like=model, new="day")
    assert (facts["new_mode"], facts["new_slices"]) == ("day", 4)
    assert facts["surprising_slices"][0]["label"] == "day14"
    worst = facts["surprising_slices"][0]
    assert worst.get("count", worst.get("total")) == later[..., 2].sum()
    assert [cell["labels"][2] for cell in worst["cells"]] == ["day14"] * 3
    assert facts["surprising_entries"][0]["labels"][2] == "day14"

    def column(name, number):
        with open(f"out/{name}.csv", encoding="utf-8-sig") as file:
            return np.array([row[number] for row in list(csv.reader(file))[1:]], float)

    assert column("slices_mode_2_day", 1) == pytest.approx(model.surprise(x, "day"))
    assert column("new_rows", 2) == pytest.approx(model.transform(x, "day")[:, 1])
    assert column("entries", 5) == pytest.approx(model.surprise(x))
    factors = [*model.factors[:2], model.transform(x, "day")]
    rebuilt = type(model)(next(iter(model)), factors)
    assert facts["error"] == pytest.approx(rebuilt.error(x.to_dense()))

    assert main(["score", "m.npz", "early.csv", "--value", "n", "--top", "1"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert float(lines[0].split()[1]) == pytest.approx(model.report.error, rel=1e-5)
    assert sum(line.split()[0][:-2] in NAMES for line in lines if line) == 4
    assert sum(line.count("; ") == 2 for line in lines) == 3


def test_the_command_names_faces_by_their_labels(days, tmp_path, capsys):
    counts = days([900] * 12)
    counts[..., 7] = counts[::-1, ::-1, 7]
    write_table(tmp_path / "x.csv", counts, 0)
    flags = ["--columns", "shop,item,day", "--value", "n", "--rank", "2", "--method", "robust"]
    assert main(["tucker", str(tmp_path / "x.csv"), *flags]) == 0
    (line,) = (line for line in capsys.readouterr().out.splitlines() if "worst" in line)
    assert line.split()[2] == "day07,"


def test_the_command_remembers_the_gaps_of_the_model(days, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    x = ts.Observed.from_array(days([900] * 12)).split(0.3, seed=0)[0]
    ts.write("x.tns", x)
    ts.cp(x, 2, ridge=1e-4, seed=0).save("m.npz")
    assert main(["score", "m.npz", "x.tns"]) == 0
    by_default = capsys.readouterr()
    assert main(["score", "m.npz", "x.tns", "--missing"]) == 0
    assert capsys.readouterr() == by_default
    assert not by_default.err
