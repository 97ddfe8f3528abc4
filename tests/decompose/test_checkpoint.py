import itertools
import os
import subprocess
import sys

import dask.array as da
import numpy as np
import pytest

import tensketch as ts
from plain import low_rank, sparse_from
from tensketch._base.files import Archive, read_archive, write_archive
from tensketch._runtime import checkpoint

SHAPE = (18, 14, 15)


class Stopped(Exception):
    pass


def stop_at(count):
    steps = itertools.count(1)

    def progress(_):
        if next(steps) == count:
            raise Stopped

    return progress


def in_blocks(dense, again=True):
    def blocks():
        return (((at, 0, 0), dense[at : at + 6]) for at in range(0, len(dense), 6))

    return ts.Stream(dense.shape, blocks if again else blocks())


@pytest.fixture
def dense(rng):
    return low_rank(rng, SHAPE, 4, 0.3) * (rng.random(SHAPE) < 0.2)


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "_WORK_PER_WRITE", -1)
    monkeypatch.setattr(os, "fsync", lambda _: None)  # thousands of writes would wait for the disk
    return tmp_path / "state.npz"


@pytest.mark.filterwarnings("ignore::tensketch.AccuracyWarning")
@pytest.mark.parametrize("source", [np.asarray, sparse_from, in_blocks])
@pytest.mark.parametrize(
    ("fit", "options"),
    [
        (ts.tucker, {}),
        (ts.tucker, {"method": "hooi"}),
        (ts.tucker, {"method": "robust"}),
        (ts.tucker, {"method": "leverage-hooi"}),
        (ts.tucker, {"method": "sketched-hooi"}),
        (ts.tucker, {"method": "tucker-ts"}),
        (ts.tucker, {"method": ts.methods.TuckerTS(fresh_sketches=True)}),
        (ts.tucker, {"method": ts.methods.TuckerTS(double_sketch=True)}),
        (ts.tucker, {"method": "tucker-ttmts"}),
        (ts.cp, {"restarts": 1}),
        (ts.cp, {"method": ts.methods.LeverageALS(start="random", exact_sweeps=1)}),
        (ts.tt, {}),
    ],
)
def test_a_run_stopped_anywhere_resumes_to_the_same_bits(fit, options, source, dense, path):
    def run(**more):
        return fit(
            source(dense), 2, seed=0, max_sweeps=3, tol=1e-5, checkpoint=path, **options, **more
        )

    steps = []
    expected = run(progress=steps.append)
    is_swept = bool(options) or source is not np.asarray  # the default may need no sweep there
    for count in sorted({1, len(steps) // 3 + 1, len(steps) - 1, len(steps)}):
        path.unlink()
        with pytest.raises(Stopped):
            run(progress=stop_at(count))
        later = []
        found = run(progress=later.append)
        np.testing.assert_equal(found.to_dense(), expected.to_dense())
        assert found.report.history == expected.report.history
        done = sum(step.stage == "sweep" for step in steps[:count])
        left = sum(step.stage == "sweep" for step in later)
        assert left == sum(step.stage == "sweep" for step in steps) - done or not is_swept
    assert len(later) < len(steps) or not is_swept


def test_a_stream_that_is_read_once_resumes_between_blocks(rng, path):
    dense = low_rank(rng, SHAPE, 2, 0.01)
    with pytest.raises(Stopped):
        ts.tucker(in_blocks(dense, False), 2, checkpoint=path, progress=stop_at(2))
    steps = []
    found = ts.tucker(in_blocks(dense, False), 2, checkpoint=path, progress=steps.append)
    assert len(steps) == 1
    np.testing.assert_equal(
        found.core, ts.tucker(in_blocks(dense, False), 2, seed=found.report.seed).core
    )


@pytest.mark.parametrize(
    "source", [np.asarray, sparse_from, in_blocks, lambda x: da.from_array(x, 9)]
)
def test_a_checkpoint_of_another_run_is_refused(source, dense, path):
    first = ts.tucker(source(dense), 2, seed=0, checkpoint=path)
    for fit, x, options, cause in [
        (ts.tucker, dense[:, ::-1].copy(), {}, "the data"),
        (ts.tucker, dense, {"rank": 3}, "rank is 2 there, but 3 here"),
        (ts.tucker, dense, {"seed": 1}, "seed is 0 there"),
        (ts.tucker, dense, {"method": "hooi"}, "method is"),
        (ts.cp, dense, {}, "the model is Tucker there, but CP here"),
    ]:
        with pytest.raises(ValueError, match=f"is of another run: {cause}"):
            fit(source(x), **{"rank": 2, "seed": 0, "checkpoint": path} | options)
    np.testing.assert_equal(ts.tucker(source(dense), 2, seed=0, checkpoint=path).core, first.core)


def test_other_files_are_left_alone(dense, path):
    ts.tucker(dense, 2).save(path)
    with pytest.raises(ValueError, match="holds a tucker, not a checkpoint"):
        ts.tucker(dense, 2, checkpoint=path)
    assert ts.load(path).rank == (2, 2, 2)
    path.unlink()
    ts.cp(dense, 2, seed=0, checkpoint=path)
    with pytest.raises(ValueError, match="is a checkpoint"):
        ts.load(path)
    _, settings, arrays = read_archive(path)
    settings["stages"][0] = {"object": ["Popen", {"args": "true"}]}
    write_archive(path, Archive("checkpoint", settings, arrays))
    with pytest.raises(ValueError, match=r"damaged.*Popen"):
        ts.cp(dense, 2, seed=0, checkpoint=path)


def test_a_checkpoint_holds_named_arrays_and_json(dense, path):
    ts.cp(dense, 2, method="als", seed=0, checkpoint=path)
    _, settings, arrays = read_archive(path)
    assert arrays["stage_0.0.model.factors.2"].shape == (SHAPE[2], 2)
    assert all(array.dtype.kind == "f" for array in arrays.values())
    assert "history" in str(settings["stages"])


def test_ctrl_c_writes_the_last_whole_sweep(dense, path, monkeypatch):
    def interrupt(step):
        if step.sweep == 4:
            raise KeyboardInterrupt

    monkeypatch.setattr(checkpoint, "_WORK_PER_WRITE", 1e9)
    options = {"method": "als", "seed": 0, "tol": 0, "max_sweeps": 6, "checkpoint": path}
    with pytest.raises(KeyboardInterrupt):
        ts.cp(dense, 2, progress=interrupt, **options)
    later = []
    ts.cp(dense, 2, progress=later.append, **options)
    assert len(later) == 2


@pytest.mark.skipif(os.name != "posix", reason="it sends SIGKILL")
def test_a_job_that_is_killed_resumes(tmp_path):
    program = f"""
import os, signal, time, tensketch as ts
def progress(step):
    time.sleep(0.1)
    if step.sweep == 6:
        os.kill(os.getpid(), signal.SIGKILL)
path = {str(tmp_path / "c")!r}
ts.cp(ts.datasets.flights(), 6, tol=1e-6, max_sweeps=12, checkpoint=path, progress=progress)
"""
    assert subprocess.run([sys.executable, "-c", program]).returncode == -9
    x, steps, options = ts.datasets.flights(), [], {"tol": 1e-6, "max_sweeps": 12}
    resumed = ts.cp(x, 6, checkpoint=tmp_path / "c", progress=steps.append, **options)
    assert 6 <= len(steps) < 12
    np.testing.assert_equal(
        resumed.factors, ts.cp(x, 6, seed=resumed.report.seed, **options).factors
    )
