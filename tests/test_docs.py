"""Runs the examples in the README and the manual, and holds what the worked ones claim."""

import os
import re

import matplotlib.pyplot
import numpy as np
import pytest

import tensketch as ts
from launching import MPIEXEC
from pages import PAGES, ROOT, WORKED_EXAMPLES, run, steps

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    matplotlib.pyplot.close("all")


def worked(name):
    page = ROOT / "docs" / "examples" / f"{name}.md"
    names = run(page)
    shown = re.findall(r"pictures/([\w-]+\.png)", page.read_text("utf-8"))
    assert sorted(shown) == sorted(name for name in os.listdir() if name.endswith(".png"))
    return names


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if page not in WORKED_EXAMPLES and steps(page)],
    ids=lambda page: page.name,
)
def test_examples_in_the_manual(page):
    run(page)


def test_the_event_log(capsys):
    names = worked("event-log")
    assert names["surprise"].nlargest(2).index.strftime("%m-%d").tolist() == ["11-28", "11-29"]
    assert re.search(r"^2013-12-25 ", capsys.readouterr().out, re.M)
    model = names["model"]
    assert model.labels[0][model.factors[0].argmax(axis=0)[[0, 4, 8]]].tolist() == [
        "UA",
        "US",
        "WN",
    ]


def test_the_spectra():
    names = worked("spectra")
    assert 30 in names["found"].outliers
    table = names["study"].table
    assert (np.diff(table["held_out_error"]) < 0).all()
    assert table["split_half"][-1] < 0.9
    assert 3 <= names["study"].rank <= 5
    assert names["spread"].stability.min() > 0.9
    assert names["model"].report.error < 0.05
    fast, *_, slow = sorted(
        names["spectra"].minutes.values[names["model"].factors[3].argmax(axis=0)]
    )
    assert fast < 6 < 18 < slow
    assert names["spectra"].isnull().any()
    assert not names["filled"].isnull().any()


def test_the_coupled():
    names = worked("coupled")
    assert names["missed"] < 0.25 * np.linalg.norm(names["markers"].values[:10])
    assert names["predicted"].shape == (10, 20)


def test_the_ratings():
    names = worked("ratings")
    assert len(set(names["films"]) - set(names["newcomer"].film)) == 10
    with open("predictions.csv", encoding="utf-8") as file:
        assert len(file.readlines()) == 101


def test_the_field():
    names = worked("field")
    saved = names["saved"]
    assert names["measured"] == pytest.approx(saved.report.max_error, rel=1e-3)
    assert saved.report.max_error <= 0.0005
    assert names["rebuilt"].isnull().equals(names["original"].isnull())
    assert os.path.getsize("pond.nc") > 200 * os.path.getsize("pond.npz")


def test_the_stream():
    names = worked("stream")
    true = names["model"].error(names["scene"])
    assert names["model"].report.error == pytest.approx(true, rel=0.02)
    assert true < 1.05 * names["in_memory"].report.error


@pytest.mark.skipif(MPIEXEC is None, reason="there is no mpiexec")
def test_the_mpi_job(capsys):
    names = worked("mpi-job")
    shares = np.array(re.search(r"read \[(\d+), (\d+)\]", capsys.readouterr().out).groups(), int)
    assert shares.sum() == names["whole"].values.sum() < 2.2 * shares.min()
    assert names["model"].error(names["whole"]) == pytest.approx(names["model"].report.error)


def test_each_worked_example_has_its_test():
    names = [f"test_the_{page.stem.replace('-', '_')}" for page in WORKED_EXAMPLES]
    assert [name for name in names if name not in globals()] == []


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CHANGELOG.md"], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_page_on_methods_names_them_all():
    page = (ROOT / "docs" / "methods.md").read_text("utf-8")
    assert [name for name in ts.methods.__all__ if f"`{name}`" not in page] == []


def test_the_changelog_begins_with_this_version():
    changelog = (ROOT / "CHANGELOG.md").read_text("utf-8")
    assert re.search(r"^## (\S+)", changelog, re.M)[1] == ts.__version__
