"""A write destroys nothing, and leaves either the whole file or none."""

import os
import subprocess
import sys

import h5py
import numpy as np
import pytest
import scipy.io
import xarray

import tensketch as ts
from tensketch._cli import main

ENDINGS = "npy npy.gz npz mat raw tns mtx csv tsv parquet nc h5 zarr".split()  # noqa: SIM905
CUBE = np.arange(1.0, 25).reshape(2, 3, 4)
MODEL = ts.CP([3.0], [np.ones((side, 1)) for side in CUBE.shape])
FIELD = xarray.DataArray(CUBE, {"t": [5, 6]}, ("t", "y", "x"), name="u")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def everything():
    paths = [os.path.join(top, name) for top, _, names in os.walk(".") for name in names]
    return {path: (os.stat(path).st_ino, os.stat(path).st_mtime_ns) for path in paths}


def assert_refused(call, *arguments):
    before = everything()
    with pytest.raises((OSError, ValueError), match=r"overwrite=True \(--force\)"):
        call(*arguments)
    assert everything() == before
    call(*arguments, overwrite=True)
    assert everything() != before


@pytest.mark.parametrize("ending", ENDINGS)
def test_an_output_can_be_written_again(ending):
    ts.write(name := f"x.{ending}", FIELD)
    first = os.stat(name).st_ino
    ts.write(name, FIELD[:1] * 2)
    assert os.listdir() == [name]
    assert os.stat(name).st_ino != first


@pytest.mark.parametrize("ending", [e for e in ENDINGS if e != "zarr"])
def test_a_saved_model_is_not_written_over(ending):
    MODEL.save(name := f"x.{ending}")
    assert_refused(ts.write, name, CUBE)


def test_other_variables_are_not_written_over():
    both = xarray.Dataset({"u": FIELD, "v": FIELD})
    both.to_netcdf("both.nc"), both.to_zarr("both.zarr", zarr_format=2), FIELD.to_netcdf("one.nc")
    np.savez("both.npz", tensor=CUBE, notes=[1])
    scipy.io.savemat("both.mat", {"X": CUBE, "Y": CUBE})
    for name in ("added.h5", "added.zarr", "added.nc"):
        ts.write(name, FIELD)
    for name in ("other.nc", "other.csv"):
        ts.write(name, FIELD.rename("w").rename(t="day"))
    with h5py.File("added.h5", "a") as file:
        file["notes"] = [1]
    MODEL.save("added.zarr/model.npz")
    FIELD.to_netcdf("added.nc", mode="a", group="more")
    for name, text in {"notes.txt": "1 egg\n", "sales.csv": "t,y,x,sold\n1,2,3,4\n"}.items():
        with open(name, "w") as file:
            file.write(text)
    for name in os.listdir():
        assert_refused(ts.write, name, FIELD)


@pytest.mark.parametrize("name", ["x.npy", "x.nc", "x.zarr"])
def test_an_array_is_not_written_over_its_own_file(name):
    ts.write(name, FIELD)
    assert_refused(ts.write, name, ts.read(name))
    np.testing.assert_equal(np.asarray(ts.read(name)), CUBE)


def test_a_save_replaces_only_its_own_kind():
    sketch = ts.TuckerSketch(CUBE.shape, 2, seed=0)
    np.savez("a.npz", readings=CUBE)
    assert_refused(MODEL.save, "a.npz")
    ts.tucker(CUBE, 1).save("a.npz")
    assert_refused(sketch.save, "a.npz")
    sketch.save("a.npz")
    assert_refused(MODEL.save, "a.npz")


def test_factors_replace_an_earlier_models_and_nothing_else():
    tucker = ts.tucker(FIELD, (1, 2, 2))
    core = np.loadtxt(tucker.save_factors("out")[-1], delimiter=",", skiprows=1)
    np.testing.assert_equal(core[:, -1].reshape(1, 2, 2), tucker.core)
    os.link("out/mode_0_t.csv", "out/mode_0_t_kept.csv")
    paths = MODEL.save_factors("out")
    assert set(os.listdir("out")) == {*map(os.path.basename, paths), "mode_0_t_kept.csv"}
    assert np.loadtxt(paths[-1], delimiter=",", skiprows=1).tolist() == [1, MODEL.weights[0]]
    with open("out/weights.csv", "w") as file:
        file.write("patient,weight\n1,70\n")
    assert_refused(MODEL.save_factors, "out")


@pytest.mark.parametrize(
    "command",
    [
        "cp x.npy --rank 1 -o data.npz",
        "tt x.npy --rank 1 -o data.npz",
        "cp x.npy --init model.npz -o model.npz",
        "sketch x.npy --k 2 -o model.npz",
        "merge sketch.npz sketch.npz -o sketch.npz",
        "recover sketch.npz --rank 1 -o sketch.npz",
        "select-rank x.npy --ranks 1 --restarts 1 --best data.npz",
        "complete x.npy --rank 1 -o x.npy",
        "reconstruct model.npz -o data.npz",
        "reconstruct store.zarr/model.npz -o store.zarr",
        "plot model.npz -o photo.png",
        "score model.npz x.npy -o .",
    ],
)
def test_commands_need_force_to_destroy(command, capsys):
    np.save("x.npy", CUBE), np.savez("data.npz", readings=CUBE), ts.write("store.zarr", CUBE)
    MODEL.save("model.npz"), MODEL.save("store.zarr/model.npz")
    (sketch := ts.TuckerSketch(CUBE.shape, 2, seed=0)).update(CUBE)
    sketch.save("sketch.npz")
    for name in ("photo.png", "entries.csv"):
        with open(name, "w") as file:
            file.write("mine")
    before = everything()
    assert main(command.split()) == 1
    assert "--force" in capsys.readouterr().err
    assert everything() == before
    assert main([*command.split(), "--force"]) == 0
    assert everything() != before


@pytest.mark.parametrize(
    "flags",
    [
        "select-rank -o a.npz --best ./a.npz",
        "cp --rank 1 -o a.npz --checkpoint a.npz --force",
        "complete -o a.zarr --model a.zarr/m.npz",
    ],
)
def test_two_outputs_cannot_share_a_name(flags, capsys):
    assert main([*flags.split(), "absent.npy"]) == 1
    assert "cannot both be written" in capsys.readouterr().err


STOPPED = """
import os, resource, sys, numpy as np, tensketch as ts
import h5py, netCDF4, xarray, zarr
from tensketch._data.lazy import LazyArray
def stop(box):
    if number:
        os.kill(os.getpid(), number)
    resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))
    return np.random.default_rng(0).random((99, 99))
for number in (0, 15, 9):
    for name in sys.argv[1:]:
        if not (child := os.fork()):
            try:
                ts.write(name, LazyArray((99, 99), np.dtype(float), None, stop))
            except OSError as error:
                print(error.filename, error.strerror, flush=True)
            os._exit(0)
        if code := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]):
            print(name, code, flush=True)
    print(len(os.listdir()), "files", flush=True)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it forks, and needs files without names")
def test_a_full_disk_or_a_kill_leaves_the_old_file():
    for name in (names := ["x.h5", "x.nc", "x.npy", "x.zarr"]):
        ts.write(name, np.eye(2))
    before, expected = everything(), []
    # After SIGKILL, what a library wrote by name stays until the next write.
    for ending, count in (("File too large", 4), (-15, 4), (-9, 7)):
        expected += [*(f"{name} {ending}" for name in names), f"{count} files"]
    done = subprocess.run([sys.executable, "-c", STOPPED, *names], capture_output=True, text=True)
    assert done.stdout.splitlines() == expected
    assert before.items() <= everything().items()
    for name in names:
        ts.write(name, np.eye(2))
    assert sorted(os.listdir()) == names


@pytest.mark.parametrize(
    ("name", "content"),
    [("x.csv", "shop,item,day,value\na,b,1,2\n"), ("x.txt", "0.5 1.5\n2.5 3.5\n"), ("x.mat", None)],
)
def test_a_users_own_file_of_the_same_kind_is_not_replaced(name, content, tmp_path):
    if content is None:
        scipy.io.savemat(tmp_path / name, {"X": {"a": np.eye(2), "b": np.eye(3)}})
    else:
        (tmp_path / name).write_text(content)
    x = ts.SparseTensor([[0], [0]], [1.0], mode_names=["shop", "item"])
    with pytest.raises(FileExistsError, match="holds something else"):
        ts.write(tmp_path / name, x)
    ts.write(tmp_path / name, x, overwrite=True)
    ts.write(tmp_path / name, x)
