import warnings

import matplotlib.pyplot
import numpy as np
import pytest
import xarray

import tensketch as ts
from tensketch._cli import main
from tensketch._pictures import canvas
from tensketch._pictures.figures import Portrait, _draw_history, _summary_panels

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    matplotlib.pyplot.close("all")


def labelled_model(labels, rank=2, name="when"):
    rng = np.random.default_rng(0)
    x = xarray.DataArray(
        rng.random((len(labels), 4, 3)),
        dims=[name, "who", "what"],
        coords={name: labels, "who": list("abcd")},
    )
    return ts.cp(x, rank, nonnegative=True, seed=0)


def panels(figure):
    return {axes.get_title(): axes for axes in figure.axes}


@pytest.mark.parametrize(
    ("labels", "across"),
    [
        (np.arange(450, 249, -10), np.arange(250, 451, 10)),
        ([0.5, 10.0, 2.0], [0.5, 2, 10]),
        (["1999", "2001", "NA", "2000"], [1999, 2000, 2001]),
        (["Jan", "Feb", "Mar", "Apr"], [1, 2, 3, 4]),
        (["06:00", "12:30", "23:00"], [6, 12.5, 23]),
    ],
)
def test_an_ordered_mode_is_a_curve_over_its_own_axis(labels, across):
    model = labelled_model(labels)
    (line,) = panels(model.plot())["when, component 2"].lines
    np.testing.assert_array_equal(line.get_xdata(), across)
    assert set(line.get_ydata()) <= set(model.factors[0][:, 1])
    assert line.axes.get_ylim()[0] == 0


def test_the_summary_can_be_left_out():
    model = labelled_model([1, 2, 3])
    whole, bare = panels(model.plot()), panels(model.plot(summary=False))
    assert set(bare) == {title for title in whole if "component" in title} < set(whole)


def test_dates_are_placed_in_time():
    days = np.array(["2020-01-01", "2020-01-02", "2020-03-01"], "datetime64[ns]")
    (line,) = panels(labelled_model(days).plot())["when, component 1"].lines
    assert (line.get_xdata() == days).all()


@pytest.mark.parametrize("name", ["user_id", "movieId", "ZIP"])
def test_numbers_that_only_name_things_are_bars(name):
    model = labelled_model(np.arange(100, 120), name=name)
    axes = panels(model.plot(labels=3))[f"{name}, component 1"]
    largest = 100 + np.argsort(-model.factors[0][:, 0])[:3]
    assert [int(text.get_text()) for text in axes.get_yticklabels()] == list(largest)


def is_joined(axes):
    return any(line.get_linestyle() != "None" and len(line.get_xdata()) > 2 for line in axes.lines)


@pytest.mark.parametrize("ids", [np.arange(1, 61), np.arange(60) ** 2 + 100_000])
def test_ids_are_points_unless_the_user_says_otherwise(ids):
    model = labelled_model(ids, name="horse")
    axes = panels(model.plot(summary=False))["horse, component 1"]
    assert not is_joined(axes)
    np.testing.assert_array_equal(axes.lines[0].get_ydata(), model.factors[0][:, 0])
    assert is_joined(panels(model.plot(kinds={"horse": "curve"}))["horse, component 1"])


def test_many_labels_are_sorted_and_coloured_by_group():
    model = labelled_model([f"p{n}" for n in range(30)])
    groups = {"when": {f"p{n}": "ba"[n % 2] for n in range(30)}}
    first, second = panels(model.plot(groups=groups))["when, component 2"].lines[:2]
    np.testing.assert_array_equal(first.get_ydata(), model.factors[0][1::2, 1])
    assert first.get_color() != second.get_color()
    (image,) = panels(model.plot(groups=groups, kinds={0: "heatmap"}))["when"].images
    np.testing.assert_array_equal(image.get_array()[:, 15:], model.factors[0][::2].T)
    with pytest.raises(ValueError, match="30 slices"):
        model.plot(groups={"when": ["a", "b"]})
    with pytest.raises(ValueError, match="heatmap"):
        model.plot(kinds={"when": "pie"})


def test_a_short_mode_without_labels_is_not_joined_by_a_line(rng):
    model = ts.CP(None, [rng.random((12, 1)), rng.random((40, 1))])
    short, long = model.plot().axes
    assert not short.lines
    np.testing.assert_array_equal([b.get_height() for b in short.patches], model.factors[0][:, 0])
    np.testing.assert_array_equal(long.lines[0].get_ydata(), model.factors[1][:, 0])


def test_every_component_has_a_row_and_every_mode_a_column():
    found = panels(labelled_model(np.arange(9), rank=5).plot())
    for row in range(5):
        for column, name in enumerate(["when", "who", "what"]):
            place = found[f"{name}, component {row + 1}"].get_subplotspec()
            assert (place.rowspan.start, place.colspan.start) == (row, column)
    assert found["Spectra"].get_ylim()[0] == 0
    assert "truncations" in found["Error against rank"].get_xlabel()


def test_components_and_modes_can_be_chosen():
    model = labelled_model(np.arange(9), rank=3)
    titles = [t for t in panels(model.plot(components=[2, 0], modes=["who", 0])) if "," in t]
    assert titles == [f"{name}, component {n}" for n in (3, 1) for name in ("who", "when")]
    with pytest.raises(ValueError, match="component must be at most 2"):
        model.plot(components=[3])
    with pytest.raises(ValueError, match="no mode 'where'"):
        model.plot(modes="where")
    with pytest.raises(ValueError, match="not compressed"):
        ts.tucker(model.to_dense(), 2, modes=[0], seed=0).plot(modes=[1])


def test_panels_with_nothing_to_show_are_left_out():
    by_hand = ts.CP([1.0], [np.ones((3, 1)), np.ones((1, 1)), np.ones((9, 1))])
    assert list(panels(by_hand.plot())) == ["mode 0, component 1", "mode 2, component 1"]
    uneven = ts.Tucker(np.eye(2).reshape(2, 2, 1), [np.eye(3, 2), np.eye(3, 2), np.eye(3, 1)])
    assert all(axes.has_data() for axes in uneven.plot().axes)


@pytest.mark.parametrize(("history", "is_drawn"), [([0.5, 0.4], True), ([0.40001, 0.4], False)])
def test_a_sweep_that_only_confirms_the_start_is_not_drawn(history, is_drawn):
    portrait = Portrait("", ["a"], [None], {0: np.ones((3, 1))}, {}, {}, history)
    assert (_draw_history in _summary_panels(portrait)) == is_drawn


def test_a_font_is_found_for_labels_that_the_default_lacks(tmp_path):
    # Matplotlib ships STIX, which has this letter, and DejaVu Sans, which has not.
    figure = labelled_model(["\N{MATHEMATICAL BOLD FRAKTUR CAPITAL A}", "b"]).plot()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        figure.savefig(tmp_path / "a.png")


def test_a_missing_font_is_named(monkeypatch):
    monkeypatch.setattr(canvas, "installed_fonts", lambda: {"x": canvas.default_font()[1]})
    with pytest.warns(UserWarning, match="no installed font has the characters '京東'"):
        labelled_model(["東京", "b"]).plot()


def test_a_notebook_gets_a_table_with_labels_escaped():
    html = labelled_model(["<script>x</script>", "$a$ & b"], name="<b>")._repr_html_()
    assert html.startswith("<table>")
    assert "&lt;script&gt;" in html
    assert "CP(shape=(2, 4, 3), rank=2" in html
    assert not any(raw in html for raw in ("<script", "<b>", "$a$"))


def test_the_command_counts_components_as_the_titles_do(tmp_path):
    labelled_model(np.arange(9), rank=3).save(tmp_path / "m.npz")
    words = ["plot", str(tmp_path / "m.npz"), "-o", str(tmp_path / "m.svg")]
    assert main([*words, "--only", "3", "--modes", "who"]) == 0
    text = (tmp_path / "m.svg").read_text()
    assert "who, component 3" in text
    assert "when, component" not in text
    assert main([*words, "--only", "0"]) == 1
