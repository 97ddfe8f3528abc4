"""`ts.compress`: its bounds on what is loaded again, its sizes, its inputs and its files."""

import json
import os
import pickle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter

import tensketch as ts
from tensketch._cli import main
from tensketch._compression import compress as cutting

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(cutting, "BLOCK_CELLS", 3000)


def wave(*shape):
    axes = np.meshgrid(*[np.linspace(0, 1, side) for side in shape], indexing="ij", sparse=True)
    return np.sin(12 * np.sqrt(sum((axis - 0.3) ** 2 for axis in axes) + 0.01))


def land(*shape):
    return wave(*shape) + np.linspace(-1, 1, shape[-1]) > 0.7


def through_a_file(x, **bound):
    ts.compress(x, **bound).save("small.npz")
    return ts.load("small.npz")


def misses(small, x):
    """In long double, which holds every int64."""
    back = small.to_dense()
    assert (back.dtype, back.shape) == (x.dtype.newbyteorder("="), x.shape)
    x, back = (np.ma.filled(a.astype(np.longdouble), np.nan) for a in (x, back))
    np.testing.assert_equal(np.isnan(back), np.isnan(x))
    return np.abs(back - x)[x == x], x[x == x]


@st.composite
def awkward_arrays(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    shape = draw(st.sampled_from([(1,), (300,), (1, 40, 1), (30, 25), (13, 11, 9), (7, 6, 5, 4)]))
    dtype = np.dtype(draw(st.sampled_from(["f2", "f4", ">f4", "f8", "u1", "i2", "i8", "u8", "?"])))
    x = wave(*shape) * draw(st.sampled_from([0, 1, 1, 50, 50]))
    x += rng.standard_normal(shape) * draw(st.sampled_from([0, 0.01, 10]))
    x += draw(st.sampled_from([0, 0, 100, 1e9]))
    x[rng.random(shape) < draw(st.sampled_from([0, 0.003]))] = draw(st.sampled_from([-1e4, 1e30]))
    if draw(st.integers(0, 3)) == 0:
        x[land(*shape)[::-1]] = draw(st.sampled_from([0, -9999, 1e20]))
    if dtype.kind == "f":
        top = float(np.finfo(dtype).max)
        x = np.clip(x * draw(st.sampled_from([1, 1, 1e-30, 1e250])), -top, top)
    elif dtype.kind != "b":
        x = np.clip(x, np.iinfo(dtype).min, np.iinfo(dtype).max * (1 - 1e-15))
    x = (x > 0.5 if dtype.kind == "b" else x).astype(dtype)
    gaps = draw(st.sampled_from([None, None, rng.random(shape) < 0.3, land(*shape), x == x]))
    if gaps is not None and dtype.kind == "f" and draw(st.booleans()):
        x[gaps] = np.nan
    elif gaps is not None:
        x = np.ma.masked_array(x, gaps)
    return x


@settings(max_examples=80, derandomize=True, deadline=None)
@given(awkward_arrays(), st.sampled_from([1e-14, 1e-7, 1e-3, 0.03, 0.6]))
def test_max_error_holds_in_every_cell(x, fraction):
    values = np.ma.masked_invalid(x.astype(float)).compressed()
    bound = fraction * (float(np.median(np.abs(values))) if len(values) else 0) or fraction
    small = pickle.loads(pickle.dumps(ts.compress(x, max_error=bound)))
    found = misses(small, x)[0].max(initial=0)
    assert found <= bound
    assert small.report.max_error == pytest.approx(float(found), rel=1e-6, abs=0)
    assert small.nbytes <= x.nbytes * 1.01 + x.size / 6 + 100


@settings(max_examples=40, derandomize=True, deadline=None)
@given(awkward_arrays(), st.sampled_from([1e-14, 1e-7, 1e-3, 0.03, 0.6]))
def test_rel_error_holds_and_is_stated(x, bound):
    small = ts.compress(x, rel_error=bound)
    errors, values = misses(small, x)
    found = float(np.linalg.norm(errors) / (np.linalg.norm(values) or 1))
    assert found <= bound
    assert small.report.error == pytest.approx(found, rel=1e-6, abs=0)


@pytest.mark.parametrize("dtype", [np.float32, np.uint8])
def test_the_error_is_spent_across_blocks(dtype, rng, small_blocks):
    x = (100 + 80 * wave(30, 24, 20) + 5 * rng.standard_normal((30, 24, 20))).astype(dtype)
    x[:15] = 3
    small = through_a_file(x, psnr=40)
    found = 20 * np.log10(np.ptp(x) / np.sqrt(np.mean(misses(small, x)[0] ** 2)))
    assert 40 <= found < 40.2
    assert small.report.psnr == pytest.approx(float(found))


def test_any_part_is_that_of_the_whole(rng, small_blocks):
    x = np.where(land(24, 20), np.nan, wave(30, 24, 20))
    x[7, 0, 0], x[20, 5, 3] = 1e20, -1e9
    small = through_a_file(x, max_error=1e-3)
    whole = small.to_dense()
    assert misses(small, x)[0].max() <= 1e-3
    keys = [7, (-1, 2, 3), np.s_[::-3, 5:, None], np.s_[..., [19, 0, 0]], np.s_[4:4], np.s_[::-1]]
    for key in [*keys, ([20, 7], [5, 0], [3, 0]), rng.random(30) < 0.5]:
        np.testing.assert_allclose(small[key], whole[key], rtol=0, atol=1e-12, strict=True)


def test_a_slice_decodes_only_its_blocks(small_blocks):
    x = wave(30, 24, 20)
    through_a_file(x, max_error=1e-3)
    saved = dict(np.load("small.npz"))
    saved["code"][-40:] ^= 0x55
    np.savez("small.npz", **saved)
    assert np.abs(ts.load("small.npz")[0] - x[0]).max() <= 1e-3
    with pytest.raises(ValueError, match="is damaged"):
        ts.load("small.npz")[-1]


def test_land_costs_almost_nothing(rng):
    x = gaussian_filter(rng.standard_normal((24, 48, 44)), 2) + 280
    sea = np.where(land(48, 44), np.nan, x)
    filled = np.nan_to_num(sea, nan=280)
    sizes = [ts.compress(each, max_error=1e-3).nbytes for each in (sea, x, filled)]
    assert sizes[0] < min(sizes[1] + x.nbytes / 300, sizes[2] / 2)


def low_rank_kelvin():
    t, y, x = np.ogrid[0:4:60j, 0:1:64j, 0:1:70j]
    return 285 + 8 * np.sin(9 * x * y + t) * np.cos(5 * y - t)


@pytest.mark.parametrize("psnr", [60, 80, 100])
def test_a_bound_on_the_mean_costs_less_than_the_same_on_every_cell(psnr):
    x = low_rank_kelvin()
    every_cell = ts.compress(x, max_error=np.ptp(x) * 10 ** (-psnr / 20))
    assert through_a_file(x, psnr=psnr).nbytes < every_cell.nbytes


def test_land_in_a_field_of_low_rank_costs_few_bytes():
    x = low_rank_kelvin()
    sea = np.where(land(64, 70), np.nan, x)
    assert ts.compress(sea, psnr=80).nbytes < ts.compress(x, psnr=80).nbytes + x.nbytes / 1500


@pytest.mark.parametrize(
    ("fill", "dtype"), [(0, "i2"), (-9999, "f4"), (1e20, "f4"), (-1e308, "f8")]
)
def test_land_with_an_undeclared_fill_value_comes_back_exactly_and_cheaply(fill, dtype):
    sea = np.ma.masked_array(wave(12, 48, 44) * 200 + 9000, np.tile(land(48, 44), (12, 1, 1)))
    sea = sea.astype(dtype)
    small = through_a_file(x := sea.filled(fill), max_error=2)
    assert misses(small, x)[0].max() <= 2
    np.testing.assert_equal(small[3, ::-2][sea.mask[3, ::-2]], x.dtype.type(fill))
    assert small.nbytes < ts.compress(sea, max_error=2).nbytes + 50


def test_cells_with_a_fill_value_count_in_the_error_and_gaps_do_not():
    x = np.where(land(48, 44), 0, wave(12, 48, 44) + 280)
    x[:, :9, -9:] = np.nan
    small = through_a_file(x, rel_error=1e-5)
    error = np.sqrt(np.nansum((small[...] - x) ** 2) / np.nansum(x**2))
    assert 0.9e-5 < error <= 1e-5
    assert small.report.error == pytest.approx(error)
    np.testing.assert_equal(np.isnan(small[...]), np.isnan(x))


def test_offsets_and_spikes_cost_almost_nothing():
    x = wave(40, 48, 44)
    plain = ts.compress(x, max_error=1e-3).nbytes
    assert plain < x.nbytes / 80
    assert ts.compress(x + 1e7, max_error=1e-3).nbytes < 1.02 * plain
    x[[3, 20], [5, 7], [9, 40]] = 1e20, -500
    assert ts.compress(x, max_error=1e-3).nbytes < plain + 200


@pytest.mark.parametrize("shape", [(20000,), (150, 140), (3000, 3, 3)])
def test_smooth_data_of_any_shape_shrinks(shape):
    x = wave(*shape).astype(np.float32)
    assert ts.compress(x, rel_error=1e-3).nbytes < x.nbytes / 25


def test_sharp_peaks_get_smaller_blocks(rng, monkeypatch):
    axes = np.ogrid[0:1:96j, 0:1:96j, 0:1:96j]
    squares = (
        sum((a - c) ** 2 for a, c in zip(axes, at, strict=True)) for at in rng.random((16, 3))
    )
    x = sum(1 / np.sqrt(1e-4 + square) for square in squares)
    small = through_a_file(x, max_error=0.2)
    assert misses(small, x)[0].max() <= 0.2
    monkeypatch.setattr(cutting, "_SHORTEST_HALVED", 1000)
    assert small.nbytes < 0.85 * ts.compress(x, max_error=0.2).nbytes


def test_noise_takes_little_more_than_its_bits(rng):
    noise = rng.integers(0, 256, (40, 40, 40), np.uint8)
    assert through_a_file(noise, max_error=0.1).report.max_error == 0
    assert os.path.getsize("small.npz") < noise.nbytes + 1500
    assert ts.compress(noise / 256, max_error=1 / 32).nbytes < 0.54 * noise.size


def ocean():
    xarray = pytest.importorskip("xarray")
    values = np.where(land(24, 20), np.nan, 280 + wave(12, 24, 20)).astype(np.float32)
    days = np.arange("2020-01-01", "2020-01-13", dtype="M8[D]").astype("M8[ns]")
    coords = {"time": days, "y": ("y", np.arange(24) / 2, {"units": "km"})}
    return xarray.DataArray(values, coords, ["time", "y", "x"], "sst", {"units": "K"})


def test_names_coordinates_and_units_survive():
    x = ocean().assign_coords(lat=(("y", "x"), wave(24, 20), {"units": "degrees"}), run="a")
    small = through_a_file(x, max_error=0.01)
    for back, given_part in [(small.to_xarray(), x), (small.to_xarray(y=[3.0, 1.0]), x[:, [6, 2]])]:
        assert back.copy(data=given_part.data).identical(given_part)
        np.testing.assert_allclose(back, given_part, rtol=0, atol=0.01, strict=True)


def test_the_commands_go_from_a_file_to_a_file(capsys):
    xarray, x = pytest.importorskip("xarray"), ocean()
    x.to_netcdf("sea.nc", encoding={"sst": {"_FillValue": -999.0}})
    assert main(["compress", "sea.nc", "--max-error", "0.01", "-o", "small.npz", "--json"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert facts["file_bytes"] == os.path.getsize("small.npz")
    assert main(["info", "small.npz", "--json"]) == 0
    assert json.loads(capsys.readouterr().out) == facts
    assert main(["reconstruct", "small.npz", "--slice", "y=1:3", "-o", "part.nc"]) == 0
    with xarray.open_dataarray("part.nc") as part:
        assert (part.name, part.units, part.y.units) == ("sst", "K", "km")
        np.testing.assert_allclose(part, x[:, 2:7], rtol=0, atol=0.01, strict=True)
    ts.tucker(wave(5, 5, 5), 1).save("model.npz")
    assert main(["compress", "sea.nc", "--psnr", "40", "-o", "model.npz"]) == 1
    assert main(["compress", "sea.nc", "--psnr", "40", "-o", "model.npz", "--force"]) == 0


@pytest.mark.parametrize("name", ["back.nc", "back.npy"])
def test_integers_with_gaps_are_written_with_gaps(name):
    x = np.ma.masked_array(
        (wave(9, 24, 20) * 99).astype(np.int16), np.tile(land(24, 20), (9, 1, 1))
    )
    through_a_file(x, max_error=0.5)
    assert main(["reconstruct", "small.npz", "-o", name]) == 0
    back = np.ma.filled(np.ma.asarray(ts.read(name)[...]).astype(float), np.nan)
    np.testing.assert_equal(back, x.astype(float).filled(np.nan))


def test_every_kind_of_dense_input_gives_the_same(small_blocks):
    dask, x = pytest.importorskip("dask.array"), wave(20, 18, 16)
    np.save("x.npy", np.asfortranarray(x))
    stream = ts.Stream(x.shape, (((at, 0, 0), x[at : at + 5]) for at in (5, 0, 15, 10)))
    expected = ts.compress(x, rel_error=0.01).to_dense()
    for given_form in ("x.npy", dask.from_array(x, 7), stream, x.tolist()):
        np.testing.assert_equal(ts.compress(given_form, rel_error=0.01).to_dense(), expected)


ONES = np.ones((2, 2))


@pytest.mark.parametrize(
    ("x", "bound", "message"),
    [
        (ONES, {}, "exactly one of"),
        (ONES, {"psnr": 30, "max_error": 1}, "exactly one of"),
        (ONES, {"max_error": 0}, "max_error must be above 0"),
        (ONES, {"psnr": np.inf}, "psnr must be finite"),
        (ONES, {"rel_error": 1.5}, "below 1"),
        ([[1, np.nan], [-np.inf, 2]], {"psnr": 30}, r"infinity at \(1, 0\)"),
        (ONES * 1j, {"psnr": 30}, "complex"),
        (np.ones((1,) * 33), {"psnr": 30}, "32 is the most"),
        (ONES[:0], {"psnr": 30}, "no cells"),
        (ts.SparseTensor([[0], [1]], [1.0]), {"psnr": 30}, "only a dense array"),
        (ts.Stream((3, 2), [((0, 0), ONES)]), {"psnr": 30}, "covered 4 of its 6"),
        (ts.Stream((3, 2), [((0, 0), ONES), ((1, 0), ONES)]), {"psnr": 30}, "overlap"),
        (ts.Stream((3, 2), [((2, 0), ONES)]), {"psnr": 30}, "does not fit"),
    ],
)
def test_bad_input_is_named(x, bound, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ts.compress(x, **bound)


def test_a_damaged_file_is_refused(rng):
    expected = through_a_file(wave(12, 10, 8), max_error=1e-3).to_dense()
    whole, refused = Path("small.npz").read_bytes(), 0
    for place in rng.integers(len(whole), size=40).tolist():
        flipped = whole[:place] + bytes([whole[place] ^ 4]) + whole[place + 1 :]
        for damaged in (flipped, whole[:place]):
            Path("damaged.npz").write_bytes(damaged)
            try:  # a zip file has bytes that mean nothing, such as its dates
                np.testing.assert_equal(ts.load("damaged.npz").to_dense(), expected)
            except ValueError:
                refused += 1
    assert refused > 65


def fixture_data():
    """Its five blocks are of different forms."""
    rng = np.random.default_rng(0)
    x = np.concatenate([wave(24, 24, 20), np.zeros((96, 24, 20))])
    x[24:48] = np.cos(np.pi * (np.arange(24) + 0.5) / 24 * 5)[:, None] * rng.random((24, 1, 1))
    x[48:72] = rng.random((24, 24, 20)) < 0.02
    x[72:96], x[96:, 0, :5], x[3, 0, 0] = np.nan, rng.random((24, 5)) * 1e30, 1e9
    x[:24, land(24, 20)] = np.nan
    return x


def test_a_file_of_format_3_keeps_opening():
    small = ts.load(FIXTURES / "compressed_v3.npz")
    assert misses(small, fixture_data())[0].max() == pytest.approx(small.report.max_error, abs=1e-9)
    assert small.report.max_error <= 1e-3


@pytest.mark.parametrize("shape", [(61, 47, 59), (3, 300, 190), (150_001,), (1100, 130)])
def test_large_parts_agree_with_the_whole(shape, rng):
    x = np.sin(sum(np.indices(shape, sparse=True)) / 40) + 0.002 * rng.normal(size=shape)
    x[rng.random(shape) < 1e-4] += 0.1
    small = ts.compress(x, max_error=0.005)
    whole = small.to_dense()
    assert np.abs(whole - x).max() == pytest.approx(small.report.max_error)
    assert small.report.max_error <= 0.005
    for key in np.s_[::-1], np.s_[..., 1:], np.s_[rng.permutation(shape[0])]:
        np.testing.assert_allclose(small[key], whole[key], atol=1e-12)
