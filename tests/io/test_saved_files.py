import os
import pickle
import re
from pathlib import Path

import numpy as np
import pytest

import tensketch as ts
from plain import low_rank

FIXTURES = Path(__file__).parents[1] / "fixtures"


def assert_same_model(found, expected):
    assert (found.report, found.mode_names) == (expected.report, expected.mode_names)
    np.testing.assert_equal(found.labels, expected.labels)
    np.testing.assert_equal(tuple(found), tuple(expected))
    assert found.core.dtype == expected.core.dtype
    assert found.truncate(1).report == expected.truncate(1).report


@pytest.fixture
def saved(tmp_path, rng):
    ts.tucker(low_rank(rng, (4, 5, 3), 2, 0.1), 2, seed=0).save(tmp_path / "model.npz")
    return tmp_path / "model.npz"


def test_round_trips(tmp_path, dtype, rng):
    for model in (
        ts.tucker(ts.datasets.flights(), 2, seed=2**64 - 1),
        ts.tucker(low_rank(rng, (4, 5, 3), 2, 0.1).astype(dtype), 2, modes=[0, 2]),
        ts.Tucker(np.ones((1, 2)), [np.ones((3, 1)), None]),
    ):
        model.save(tmp_path / "model")
        assert_same_model(ts.load(tmp_path / "model"), model)
        assert os.listdir(tmp_path) == ["model"]


def test_format_version_1_still_opens():
    model = ts.load(FIXTURES / "tucker_v1.npz")
    dense = np.arange(24.0).reshape(2, 3, 4) ** 2
    assert (model.shape, model.rank, model.factors[0]) == ((2, 3, 4), (2, 2, 2), None)
    assert model.mode_names == ("side", "colour", "step")
    assert model.labels[1].tolist() == ["red", "grün", "007"]
    assert (model.report.method, model.report.seed) == ("hooi", 1)
    assert model.error(dense) == pytest.approx(model.report.error)
    assert model.truncate(1).error(dense) == pytest.approx(model.truncate(1).report.error)


@pytest.mark.parametrize(
    ("name", "kind", "rank"),
    [("cp", ts.CP, 2), ("train", ts.TensorTrain, (2, 2)), ("tree", ts.TreeNetwork, (2, 2, 2))],
)
def test_the_other_models_of_format_version_1_still_open(name, kind, rank):
    model = ts.load(FIXTURES / f"{name}_v1.npz")
    dense = np.arange(24.0).reshape(2, 3, 4) ** 2
    assert (type(model), model.shape, model.rank) == (kind, (2, 3, 4), rank)
    assert (model.mode_names, model.report.seed) == (("side", "colour", "step"), 1)
    assert model.labels[1].tolist() == ["red", "grün", "007"]
    distance = np.linalg.norm(model.to_dense() - dense) / np.linalg.norm(dense)
    assert distance == pytest.approx(model.report.error)
    assert 0 < distance < 0.05


@pytest.mark.parametrize("name", ["tucker", "cp", "train", "tree", "gaps", "counts"])
@pytest.mark.parametrize("form", ["", "_compact"])
def test_format_version_2_still_opens(name, form):
    model = ts.load(FIXTURES / f"{name}{form}_v2.npz")
    dense = np.arange(24.0).reshape(2, 3, 4) ** 2
    known = dense != 25 if name == "gaps" else np.ones(dense.shape, bool)
    distance = np.linalg.norm((model.to_dense() - dense)[known]) / np.linalg.norm(dense[known])
    assert distance == pytest.approx(model.report.error, rel=0.02 if form else 1e-6)
    assert 0 < distance < 0.1
    assert (model.report.rounding_error > 0) == bool(form)
    assert model.report.has_gaps == (name == "gaps")
    assert (model.report.log_likelihood is not None) == (name == "counts")
    rebuilt = model.to_xarray(day="2020-02-29", colour="grün")
    np.testing.assert_equal(rebuilt.step.values, np.float32([0.1, 0.2, 0.3, 0.4]), strict=True)
    assert name != "cp" or model.transform(-dense, 0).min() == 0


def test_a_sketch_of_format_version_2_keeps_its_labels():
    model = ts.load(FIXTURES / "sketch_v2.npz").recover(2)
    assert model.to_xarray(colour="007").day.dtype.kind == "M"
    assert model.error(np.arange(24.0).reshape(2, 3, 4) ** 2) < 0.05


@pytest.mark.parametrize("name", ["tucker", "cp_compact", "tucker_compact"])
def test_format_version_3_still_opens(name):
    model = ts.load(FIXTURES / f"{name}_v3.npz")
    assert model.error(np.arange(24.0).reshape(2, 3, 4) ** 2) == pytest.approx(
        model.report.error, rel=0.02
    )
    assert model.labels[1].tolist() == ["red", "grün", "007"]
    rebuilt = model.to_xarray(day="2020-02-29")
    assert (rebuilt.name, rebuilt.attrs) == ("heat", {"units": "K", "level": 3})
    assert rebuilt.step.attrs == {"units": "s"}


def test_any_text_survives_as_a_label(tmp_path):
    labels = ["", "ÿ", "a\0b", " \n", "😀", "\udcff"]
    x = ts.SparseTensor([range(6), [0] * 6], np.ones(6), labels=[labels, [""]])
    ts.cp(x, 1, seed=0).save(tmp_path / "model.npz")
    for each in ts.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(x)):
        assert [texts.tolist() for texts in each.labels] == [[*labels[:5], "\\udcff"], [""]]


@pytest.mark.parametrize("has_levels", [False, True])
def test_one_long_label_inflates_nothing(has_levels, tmp_path):
    pandas, xarray = pytest.importorskip("pandas"), pytest.importorskip("xarray")
    pages = np.array([f"/page/{n}" for n in range(499)] + ["q" * 5000], object)
    coords = {"page": pages}
    if has_levels:
        index = pandas.MultiIndex.from_arrays([pages, np.arange(500)], names=["path", "number"])
        coords = xarray.Coordinates.from_pandas_multiindex(index, "page")
    x = xarray.DataArray(np.ones((500, 2, 2)), coords, ("page", "hour", "site"))
    sketch = ts.TuckerSketch.for_rank(x.shape, 1, seed=0)
    sketch.update(x)
    model = ts.cp(x, 1, seed=0)
    for each in model, sketch:
        each.save(tmp_path / "saved.npz", overwrite=True)
        assert os.path.getsize(tmp_path / "saved.npz") < 200_000  # padded, they take 10 MB
    for each in model, sketch, ts.Observed.from_array(x):
        assert len(pickle.dumps(each)) < 200_000
    rebuilt = pickle.loads(pickle.dumps(model)).to_xarray()
    assert rebuilt.indexes["page"].equals(x.indexes["page"])
    assert model.labels[0].nbytes + rebuilt.page.nbytes < 200_000


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_damaged_directory_hides_no_array(version, tmp_path):
    whole = (FIXTURES / f"tucker_v{version}.npz").read_bytes()
    for entry in list(re.finditer(b"PK\1\2", whole))[:-1]:
        damaged = bytearray(whole)
        damaged[entry.start() + 33] ^= 1  # the length of its comment
        (tmp_path / "model.npz").write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            ts.load(tmp_path / "model.npz")


def test_a_file_that_lost_an_array_or_a_part_of_one_is_refused(tmp_path):
    path = tmp_path / "model.npz"
    with np.load(FIXTURES / "tucker_v3.npz") as file:
        np.savez(path, **{name: array for name, array in file.items() if name != "labels_1"})
    with pytest.raises(ValueError, match=r"damaged.*lacks \['labels_1'\]"):
        ts.load(path)
    ts.CP(None, [np.ones((9000, 1)), np.ones((2, 1))]).save(path)
    path.write_bytes(path.read_bytes().replace(b"(9000, 1)", b"(1000, 1)"))
    with pytest.raises(ValueError, match="damaged"):
        ts.load(path)


def test_a_robust_model_of_format_version_1_keeps_its_residuals():
    model = ts.load(FIXTURES / "robust_v1.npz")
    residual = model.to_dense() - np.arange(24.0).reshape(2, 3, 4) ** 2
    np.testing.assert_allclose(model.face_residuals, np.linalg.norm(residual, axis=(0, 1)))


def test_a_newer_file_is_named_as_such(saved):
    with np.load(saved) as file:
        entries = dict(file)
    np.savez(saved, **entries | {"format_version": 99})
    with pytest.raises(ValueError, match="format version 99, from a newer tensketch"):
        ts.load(saved)
    np.savez(saved, **entries | {"kind": "hologram"})
    with pytest.raises(ValueError, match="newer tensketch"):
        ts.load(saved)


def test_a_damaged_file_is_named_as_such(saved):
    whole, model = saved.read_bytes(), ts.load(saved)
    for length in (0, 10, len(whole) // 2, len(whole) - 5):
        saved.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="damaged"):
            ts.load(saved)
    messages = []
    for place in range(0, len(whole), 7):
        saved.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        try:
            assert_same_model(ts.load(saved), model)
        except ValueError as error:
            messages.append(str(error))
    assert len(messages) > len(whole) // 14
    assert all("damaged" in message for message in messages)


def test_other_archives_are_refused(saved):
    with np.load(saved) as file:
        entries = dict(file)
    np.savez(saved, **entries | {"core": np.array([{}])})
    with pytest.raises(ValueError, match="damaged"):
        ts.load(saved)
    with pytest.raises(ValueError, match=r"a saved model or sketch.*ts\.load opens it"):
        ts.read(saved)
    np.savez(saved, core=entries["core"])
    with pytest.raises(ValueError, match="not saved by tensketch"):
        ts.load(saved)


def test_a_failed_save_leaves_the_old_file(saved, monkeypatch):
    def full_disk(file, _):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    before, model = saved.read_bytes(), ts.load(saved)
    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(OSError, match="No space"):
        model.save(saved)
    assert saved.read_bytes() == before
    assert os.listdir(saved.parent) == [saved.name]


def test_saving_names_the_users_path_and_follows_links(saved):
    model, link = ts.load(saved).truncate(1), saved.with_name("link")
    with pytest.raises(FileNotFoundError, match=r"missing.model\.npz"):
        model.save(saved.parent / "missing" / "model.npz")
    link.symlink_to(saved)
    model.save(link)
    assert ts.load(saved).rank == (1, 1, 1)


def test_each_kind_of_model_of_format_3_keeps_its_answers():
    x = np.arange(1.0, 61).reshape(5, 4, 3) ** 2 % 17
    for name, data in (
        ("parafac2", x),
        ("nonnegative", x),
        ("standardized", x),
        ("bernoulli", 1.0 * (x > 8)),
        ("gaps", ts.Observed.from_array(np.where(x == 4, np.nan, x))),
    ):
        model = ts.load(FIXTURES / f"{name}_v3.npz")
        assert model.error(data) == pytest.approx(model.report.error), name
        assert model.report.steps
    assert ts.load(FIXTURES / "bernoulli_v3.npz").loss == ts.losses.Bernoulli()
    assert min(part.min() for part in ts.load(FIXTURES / "nonnegative_v3.npz").factors) >= 0


def test_a_large_array_is_read_back_and_its_checksum_tested(tmp_path, rng):
    factors = [np.asfortranarray(rng.random((side, 7))) for side in (90_001, 5, 6000)]
    (model := ts.CP(None, factors)).save(path := tmp_path / "large.npz")
    for ours, loaded in zip(model.factors, ts.load(path).factors, strict=True):
        np.testing.assert_array_equal(ours, loaded)
    np.savez(plain := tmp_path / "plain.npz", factors[0])
    np.testing.assert_array_equal(ts.read(plain), factors[0])
    for each, opener in ((path, ts.load), (plain, ts.read)):
        content = bytearray(each.read_bytes())
        content[3_000_000] ^= 1
        each.write_bytes(content)
        with pytest.raises(ValueError, match=r"damaged.*CRC"):
            opener(each)
