import os
import signal
import warnings

import dask.array as da
import numpy as np
import pytest
import xarray
import zarr
from distributed import Client, LocalCluster

import tensketch as ts
from plain import assert_close, low_rank

SHAPE, CHUNKS = (26, 21, 23), ((10, 16), (21,), (12, 0, 11))
# Dask leaves sockets for the collector to close.
pytestmark = pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)


@pytest.fixture
def dense(rng):
    return low_rank(rng, SHAPE, 3, 0.05)


def as_stream(dense):
    return ts.Stream(SHAPE, lambda: [((0, 0, 0), dense)])


@pytest.mark.parametrize(
    ("fit", "method"),
    [(ts.tucker, name) for name in ("auto", "hooi", "hosvd", "leverage-hooi", "two-pass", "robust")]
    + [(ts.cp, "als"), (ts.cp, "via-tucker"), (ts.tt, "svd")],
)
def test_chunks_give_the_result_of_one_block(fit, method, dense):
    options = {"method": method, "seed": 0, "max_sweeps": 3}
    found = fit(da.from_array(dense, CHUNKS), 3, **options)
    expected = fit(as_stream(dense), 3, **options)
    assert not found.report.error_is_estimate
    assert found.report.error == pytest.approx(expected.report.error, rel=1e-5)


@pytest.mark.parametrize(
    ("fit", "method"),
    [
        (ts.tucker, "one-pass"),
        (ts.tucker, "sketched-hooi"),
        (ts.cp, "network-als"),
        (ts.tt, "sketch"),
    ],
)
@pytest.mark.filterwarnings("ignore:the sketch was too small")  # which at this noise it is
def test_one_pass_methods_compute_each_chunk_once(fit, method, dense):
    computed = []
    lazy = da.from_array(dense, 13).map_blocks(
        lambda block: computed.append(1) or block, meta=dense[:0, :0, :0]
    )
    model = fit(lazy, 3, method=method, seed=0)
    assert len(computed) == lazy.npartitions
    assert model.report.error_is_estimate
    assert model.report.error == pytest.approx(model.error(dense), rel=0.1)


def test_accumulators_zarr_and_xarray(dense, tmp_path):
    zarr.create_array(tmp_path / "z", data=dense, chunks=(9, 9, 9))
    labelled = xarray.DataArray(
        da.from_zarr(tmp_path / "z"), {"day": np.arange(26) + 1}, ("day", "y", "x")
    )
    model = ts.tt(labelled, 3, seed=0)
    assert (model.mode_names, model.labels[0][0], model.labels[1]) == (("day", "y", "x"), "1", None)
    assert model.report.error == pytest.approx(ts.tt(dense, 3).report.error, rel=1e-3)
    lazy, plain = (ts.TuckerSketch((None, 21, 23), 7, seed=0) for _ in range(2))
    for _ in range(2):
        lazy.update(labelled, decay=0.5)
        plain.update(dense, decay=0.5)
    assert_close(lazy.recover(3).to_dense(), plain.recover(3).to_dense(), np.float32)


def test_bad_arrays_are_named(dense):
    dense[20, 3, 15] = np.nan
    lazy = da.from_array(dense, CHUNKS)
    with pytest.raises(ValueError, match=r"NaN at \(20, 3, 15\)"):
        ts.tucker(lazy, 2)
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        ts.tucker(lazy[lazy[:, 0, 0] > 0], 2)


@pytest.mark.skipif(os.name != "posix", reason="it sends SIGKILL")
def test_a_cluster_of_processes_that_loses_a_worker(dense, tmp_path):
    mark, here = tmp_path / "killed", os.getpid()

    def dies_once(block, block_id=None):
        assert os.getpid() != here
        if block_id == (1, 0, 0) and not mark.exists():
            mark.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return block

    def models(x):
        return [fit(x, 3, seed=0, max_sweeps=1).to_dense() for fit in (ts.tucker, ts.cp, ts.tt)]

    lazy = da.from_array(dense, (13, 21, 23))
    expected = models(lazy)
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with (
        warnings.catch_warnings(action="ignore"),
        LocalCluster(**options) as cluster,
        Client(cluster),
    ):
        found = models(lazy.map_blocks(dies_once, meta=dense[:0, :0, :0]))
    assert mark.exists()
    for mine, theirs in zip(found, expected, strict=True):
        assert_close(mine, theirs)
