import tracemalloc

import h5py
import numpy as np
import pytest
import zarr

import tensketch as ts
from plain import assert_close, decaying, low_rank, random_sparse, sparse_from, true_error
from tensketch._data import stream as streams
from tensketch._sources.streaming import passes
from tensketch._strategies.tucker.auto import TUCKER

SHAPE = (26, 21, 23)
READ_ONCE = ["auto", "one-pass", "tucker-ts", "tucker-ttmts", "sketched-hooi", "fpt"]


def cases(names):
    """At this small rank Tucker-TTMTS is rough enough to warn, on blocks as in memory."""
    rough = pytest.mark.filterwarnings("ignore::tensketch.AccuracyWarning")
    return [pytest.param(name, marks=rough) if name == "tucker-ttmts" else name for name in names]


def blocks_of(dense, form=np.asarray):
    for i in range(0, dense.shape[0], 7):
        for k in range(0, dense.shape[2], 12):
            yield (i, 0, k), form(dense[i : i + 7, :, k : k + 12])


@pytest.fixture
def dense(rng):
    return low_rank(rng, SHAPE, 3, 0.05)


@pytest.mark.parametrize("method", cases(TUCKER.entries))
def test_every_method_runs_on_blocks(method, dense, form):
    model = ts.tucker(
        ts.Stream(SHAPE, lambda: blocks_of(dense, form)), 3, method=method, seed=0, tol=1e-8
    )
    assert not model.report.error_is_estimate
    assert model.report.error == pytest.approx(true_error(dense, model))
    whole = ts.tucker(dense, 3, method=method, seed=0, tol=1e-8)
    assert model.report.error == pytest.approx(whole.report.error, rel=1e-3)


@pytest.mark.parametrize("method", ["auto", "hooi", "hosvd", "one-pass", "two-pass"])
@pytest.mark.parametrize("memory", [1, 10**8])
def test_modes_and_rel_error_on_blocks(method, memory, rng):
    dense = decaying(rng, SHAPE, 0.1) * 1e200
    stream = ts.Stream(SHAPE, lambda: blocks_of(dense), memory=memory)
    model = ts.tucker(stream, rel_error=1e-11, modes=[0, 1], method=method, seed=0)
    assert model.factors[2] is None
    assert true_error(dense / 1e200, (model.core / 1e200, model.factors)) <= 1e-11
    assert max(model.rank[:2]) <= 14


@pytest.mark.parametrize("method", cases(READ_ONCE))
def test_a_stream_that_is_read_once_gets_an_estimate(method, dense, form):
    stream = ts.Stream(SHAPE, blocks_of(dense, form))
    model = ts.tucker(stream, 3, method=method, seed=0)
    assert model.report.method == ("one-pass" if method == "auto" else method)
    assert model.report.error_is_estimate
    assert model.report.error == pytest.approx(true_error(dense, model), rel=0.1)
    with pytest.raises(ValueError, match="has been read already"):
        ts.tucker(stream, 3)


@pytest.mark.parametrize(
    "method",
    [
        *(name for name in TUCKER.entries if name not in READ_ONCE),
        ts.methods.TuckerTS(fresh_sketches=True),
        ts.methods.SketchedHOOI(exact_sweeps=1),
    ],
    ids=str,
)
def test_a_method_that_needs_more_passes_says_so_before_reading(method, dense):
    blocks = blocks_of(dense)
    with pytest.raises(ValueError, match="needs several passes"):
        ts.tucker(ts.Stream(SHAPE, blocks), 3, method=method)
    assert next(blocks)[0] == (0, 0, 0)


@pytest.mark.parametrize(
    ("method", "most"), [("one-pass", 2), ("two-pass", 2), ("sketched-hooi", 2), ("auto", 12)]
)
def test_passes(method, most, dense):
    passes = []
    ts.tucker(
        ts.Stream(SHAPE, lambda: passes.append(1) or blocks_of(dense)), 3, method=method, seed=0
    )
    assert 2 <= len(passes) <= most


def test_one_pass_is_the_accumulator(dense):
    sketch = ts.TuckerSketch.for_rank(SHAPE, 3, seed=4)
    sketch.update(dense)
    model = ts.tucker(ts.Stream(SHAPE, blocks_of(dense)), 3, method=ts.methods.OnePass(k=7), seed=4)
    np.testing.assert_allclose(model.to_dense(), sketch.recover(3).to_dense(), atol=1e-9)
    assert model.report.error == pytest.approx(sketch.recover(3).report.error)


def test_rel_error_and_warnings_in_one_pass(rng):
    dense = decaying(rng, (60, 61, 62), 0.5)
    model = ts.tucker(ts.Stream(dense.shape, blocks_of(dense)), rel_error=1e-3, seed=0)
    assert true_error(dense, model) <= 1e-3
    assert max(model.rank) <= 12
    with pytest.warns(ts.AccuracyWarning, match="read only once.*raise k"):
        ts.tucker(
            ts.Stream(dense.shape, blocks_of(dense)),
            rel_error=1e-9,
            method=ts.methods.OnePass(k=15),
            seed=0,
        )
    noise = rng.standard_normal(dense.shape)
    with pytest.warns(ts.AccuracyWarning, match="sketch was too small.*raise k"):
        ts.tucker(ts.Stream(dense.shape, blocks_of(noise)), 2, seed=0)
    with pytest.raises(ValueError, match="the smallest size that works is 3"):
        ts.tucker(dense, 3, method=ts.methods.OnePass(k=2))


def test_blocks_that_overlap_are_summed_before_the_norm(dense, rng, monkeypatch):
    extra = random_sparse(rng, SHAPE, 500)
    stream = ts.Stream(SHAPE, lambda: [*blocks_of(dense - extra.to_dense()), extra])
    model = ts.tucker(stream, 3, seed=0)
    assert not model.report.error_is_estimate
    assert model.report.error == pytest.approx(true_error(dense, model))

    monkeypatch.setattr(passes, "_MAX_MERGING_PASSES", 0)
    model = ts.tucker(stream, 3, seed=0, max_sweeps=3)
    assert model.report.error_is_estimate
    assert model.report.error == pytest.approx(true_error(dense, model), rel=0.1)


def test_missing_blocks_of_a_summed_stream_are_zeros_and_float32_stays(dense):
    single = dense.astype(np.float32)
    model = ts.tucker(ts.Stream(SHAPE, lambda: [((2, 0, 0), single[2:20])], summed=True), 3, seed=0)
    single[:2] = single[20:] = 0
    assert model.core.dtype == np.float32
    assert model.report.error == pytest.approx(true_error(single, model), rel=1e-5)


@pytest.mark.parametrize("method", TUCKER.entries)
@pytest.mark.parametrize("blocks", [[], [((0, 0, 0), np.zeros(SHAPE))]])
def test_a_stream_of_zeros(method, blocks):
    model = ts.tucker(ts.Stream(SHAPE, lambda: blocks, summed=not blocks), 2, method=method, seed=0)
    assert (model.norm(), model.report.error) == (0, 0)
    assert model.rank == (2, 2, SHAPE[2] if method == "robust" else 2)


def test_models_measure_and_transform_streams(dense):
    model = ts.tucker(dense, 3, seed=0)
    assert model.error(ts.Stream(SHAPE, lambda: blocks_of(dense))) == pytest.approx(
        model.report.error
    )
    assert model.error(ts.Stream(SHAPE, blocks_of(dense))) == pytest.approx(
        model.report.error, rel=0.1
    )
    assert_close(
        model.transform(ts.Stream(SHAPE, blocks_of(dense, sparse_from)), 1),
        model.transform(dense, 1),
    )


def test_bad_streams_are_named(dense):
    blocks = blocks_of(dense)
    with pytest.raises(ValueError, match="other blocks when it was read again"):
        ts.tucker(ts.Stream(SHAPE, lambda: blocks), 3)
    with pytest.raises(TypeError, match="block 0 must be a pair"):
        ts.tucker(ts.Stream(SHAPE, [dense]), 3)
    with pytest.raises(ValueError, match=r"offset \(1, 0, 0\) reaches index 26 in mode 0"):
        ts.tucker(ts.Stream(SHAPE, [((1, 0, 0), dense)]), 3)
    dense[9, 3, 14] = np.nan
    with pytest.raises(ValueError, match=r"NaN at \(9, 3, 14\)"):
        ts.tucker(ts.Stream(SHAPE, blocks_of(dense)), 3)
    with pytest.raises(ValueError, match="takes no init"):
        ts.tucker(np.ones(SHAPE), init=ts.tucker(np.ones(SHAPE), 1), method="hosvd")


@pytest.fixture(params=["npy", "fortran npy", "zarr", "h5py", "chunked h5py"])
def on_disk(request, tmp_path, dense):
    if request.param.endswith("npy"):
        np.save(
            tmp_path / "x.npy", np.asarray(dense, ">f8", "F" if "fortran" in request.param else "C")
        )
        yield ts.read(tmp_path / "x.npy")
    elif request.param == "zarr":
        yield zarr.create_array(tmp_path / "x.zarr", data=dense, chunks=(5, 8, 6))
    else:
        with h5py.File(tmp_path / "x.h5", "w") as file:
            yield file.create_dataset(
                "x", data=dense, chunks=(5, 8, 6) if "chunked" in request.param else None
            )


def test_arrays_on_disk(on_disk, dense):
    for x in (on_disk, ts.Stream.from_array(on_disk, memory=32_000)):
        model = ts.tucker(x, 3, seed=0)
        assert model.report.error == pytest.approx(true_error(dense, model))
        assert model.report.error < 0.05


def test_blocks_follow_the_layout_and_the_bound(on_disk):
    blocks = list(streams.blocks_of(ts.Stream.from_array(on_disk, memory=32_000)))
    assert sum(block.size for block, _ in blocks) == on_disk.size
    assert 500 < max(block.size for block, _ in blocks) <= 1000
    for block, offset in blocks:
        assert not np.mod(offset, getattr(on_disk, "chunks", None) or 1).any()
        assert block.flags.forc


def test_an_npy_path_and_damaged_files(tmp_path, dense):
    path = tmp_path / "x.npy"
    np.save(path, dense)
    assert ts.tucker(path, 3, seed=0).report.error == ts.tucker(dense, 3, seed=0).report.error
    with pytest.raises(ValueError, match="holds a tensor of shape"):
        ts.read(path, shape=(2, 2))
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(ValueError, match=r"x\.npy is damaged"):
        ts.read(path)


@pytest.mark.parametrize("method", ["auto", "one-pass", "sketched-hooi"])
def test_memory_does_not_grow_with_the_stream(method, rng):
    base = low_rank(rng, (2, 200, 200), 2, 0.01)
    stream = ts.Stream(
        (300, 200, 200),
        lambda: (((i, 0, 0), base * np.cos(i)) for i in range(0, 300, 2)),
        memory=8 << 20,
    )
    ts.tucker(base, 2, method=method, seed=0)  # what the first call imports is not counted
    tracemalloc.start()
    model = ts.tucker(stream, 2, method=method, seed=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 12 << 20
    assert model.report.error < 0.05


def test_progress_counts_the_blocks(dense):
    seen = []
    ts.tucker(ts.Stream(SHAPE, blocks_of(dense)), 3, progress=seen.append)
    assert [(step.stage, step.sweep) for step in seen] == [("block", n) for n in range(1, 9)]
