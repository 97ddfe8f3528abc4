"""Run under mpiexec by test_mpi.py. Each rank checks the shared result against a plain one."""

import os
import signal
import sys
import types
import warnings
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI

import tensketch as ts
from plain import assert_close, cp_dense, low_rank, with_noise
from tensketch._io.text import numeric as numeric_text
from tensketch._runtime import mpi, processes
from tensketch._runtime.threads import thread_count
from tensketch._sources.adapt import as_source
from tensketch._sources.distributed import partitioning as runs
from tensketch._sources.memory.tuning import Heavy
from tensketch._strategies.cp import auto as cp_auto

COMM, FOLDER = MPI.COMM_WORLD, Path(sys.argv[1])
ME, COUNT = COMM.rank, COMM.size
RNG = np.random.default_rng(0)
SHAPE = (31, 28, 33)
FACTORS = [RNG.standard_normal((n, 3)) * (RNG.random((n, 1)) < 0.6) for n in SHAPE]
EXACT = cp_dense(np.array([3.0, 2, 1]), FACTORS)
DENSE = with_noise(RNG, EXACT, 0.05) * (EXACT != 0) * (RNG.random(SHAPE) < 0.97)
DENSE[-1, -1, -1] = 0.01
CALLS = [
    (
        ts.tucker,
        "auto hooi tucker-ts tucker-ttmts sketched-hooi leverage-hooi one-pass two-pass robust",
    ),
    (ts.cp, "auto als leverage-als network-als via-tucker"),
    (ts.tt, "auto sketch"),
]


def sparse_share(dense):
    """Every entry is split between two ranks, and the last of three holds nothing."""
    coords, holders = np.array(np.nonzero(dense)), min(COUNT, 2)
    return (
        ts.SparseTensor(coords, dense[tuple(coords)] / holders, dense.shape)
        if holders > ME
        else None
    )


def whole(dense):
    return ts.SparseTensor(np.nonzero(dense), dense[dense != 0], dense.shape)


def blocks(dense, ranks=None):
    mine = [at for at in range(0, len(dense), 16) if ranks is None or at // 16 % ranks == ME]
    return ts.Stream(dense.shape, lambda: [((at, 0, 0), dense[at : at + 16]) for at in mine])


def assert_near(found, expected):
    assert found.report.error == pytest.approx(expected.report.error, rel=1e-5, abs=1e-12)
    np.testing.assert_allclose(
        found.to_dense(), expected.to_dense(), atol=1e-3 * expected.norm() / 100
    )


def on_every_rank(found):
    assert len(set(COMM.allgather((found.report.error, found.to_dense().tobytes())))) == 1
    return found


def every_method_matches_one_process():
    mpi.MESSAGE_BYTES = 4000  # so that long messages go in parts
    cases = []
    for fit, methods in CALLS:
        for method in methods.split():
            for share, plain in [
                (sparse_share(DENSE), whole(DENSE)),
                (blocks(DENSE, COUNT), blocks(DENSE)),
            ]:
                options = {"method": method, "seed": 1, "max_sweeps": 3}
                if (fit, method) == (ts.tt, "auto") and isinstance(plain, ts.Stream):
                    options |= {"tol": 1e-12, "max_sweeps": 20}  # alone, it would start from TT-SVD
                found = on_every_rank(fit(share, 3, comm=COMM, **options))
                cases.append((found, fit, plain, options))
    for found, fit, plain, options in cases[ME::COUNT]:  # one rank is enough for each
        assert_near(found, fit(plain, 3, **options))


def small_errors_goals_and_seeds():
    for share in (sparse_share(EXACT), blocks(EXACT, COUNT)):
        model = ts.tucker(share, rel_error=1e-10, seed=0, comm=COMM)
        assert (model.rank, model.report.error < 1e-10) == ((3, 3, 3), True)
        assert len(set(COMM.allgather(model.report.seed))) == 1
    assert model.error(sparse_share(DENSE), comm=COMM) == pytest.approx(model.error(DENSE))
    term = ts.Stream(SHAPE, lambda: [((0, 0, 0), DENSE / COUNT)], summed=True)
    overlapping = ts.tucker(term if ME else whole(DENSE / COUNT), 2, seed=0, comm=COMM)
    assert overlapping.report.error == pytest.approx(overlapping.error(DENSE))
    one = ts.SparseTensor([[1], [2], [3]], [2.0], SHAPE) if ME == COUNT - 1 else None
    for fit, _ in CALLS:
        assert fit(one, 1, comm=COMM).report.error < 1e-14
        assert fit(ts.SparseTensor([], [], SHAPE), 1, comm=COMM).norm() == 0


def a_skewed_tensor_starts_on_its_heavy_part():
    Heavy.least_entries = 100
    # On a plateau, rounding can decide where ALS stops. So the counts of sweeps are fixed.
    cp_auto._Tuning.heavy_sweeps = cp_auto._Tuning.heavy_sweeps.but(tol=0)
    x = ts.SparseTensor(np.minimum(RNG.zipf(1.3, (3, 30_000)), 300) - 1, np.ones(30_000))
    share = ts.SparseTensor(x.coords[:, ME::COUNT], x.values[ME::COUNT], x.shape)
    for fit in (ts.tucker, ts.cp):
        options = {"seed": 0, "max_sweeps": 3}
        found, expected = fit(share, 3, comm=COMM, **options), fit(x, 3, **options)
        assert found.report.error == pytest.approx(expected.report.error, rel=1e-3)


def skewed_entries_are_even_however_they_come():
    x = ts.SparseTensor((3000 ** RNG.random((3, 60_000))).astype(int), np.ones(60_000))
    in_order = slice(x.nnz * ME // COUNT, x.nnz * (ME + 1) // COUNT)
    for mine in in_order, RNG.integers(COUNT, size=x.nnz) == ME:
        share = ts.SparseTensor(x.coords[:, mine], x.values[mine].astype("df"[ME % 2]), x.shape)
        with processes.together(COMM) as ranks:
            source = as_source(share, processes=ranks, divides=True)
            for part in source, source.heavy_part(5000):
                counts = COMM.allgather(len(part.entry_list().values))
                assert max(counts) <= 1.3 * np.mean(counts)
            assert source.energy == pytest.approx((x.norm() * source.scale) ** 2)


def sums_and_maxima_are_exact():
    with processes.together(COMM) as ranks:
        for size in 0, 1, 341, 342, 1024, 1025:
            for first in np.float32(0.5), np.float64(-7), np.int64(2**60):
                each = first + np.arange(COUNT * size).reshape(COUNT, size).astype(first.dtype)
                for found, plain in (ranks.sum, np.sum), (ranks.largest, np.max):
                    np.testing.assert_array_equal(
                        found(each[ME].copy()), plain(each, axis=0), strict=True
                    )


def ranks_out_of_step_or_interrupted_all_end():
    is_last, usual = ME == COUNT - 1, signal.getsignal(signal.SIGINT)
    for other in (lambda r: r.sum(np.ones(4)), lambda r: r.gather(0), lambda r: None) * (COUNT > 1):
        with pytest.raises(RuntimeError, match="different steps"), processes.together(COMM) as r:
            other(r) if is_last else r.sum(np.ones(3))

    def interrupted_wait(requests):  # after the ranks have agreed to send, and before they have
        signal.raise_signal(signal.SIGINT)
        MPI.Request.Waitall(requests)
        waits.append(None)

    def exchange(ranks):
        if is_last:
            request = types.SimpleNamespace(Waitall=interrupted_wait)
            ranks._mpi = types.SimpleNamespace(**vars(MPI) | {"Request": request})
        ranks.exchange([np.ones(100_000)] * COUNT)
        ranks.total(1.0)

    waits = []
    with pytest.raises(KeyboardInterrupt), processes.together(COMM) as ranks:
        exchange(ranks)
    assert (len(waits), signal.getsignal(signal.SIGINT)) == (is_last, usual)


def accumulators_reduce():
    for make in (
        lambda: ts.TuckerSketch((None, 28, 33), 7, seed=0),
        lambda: ts.TTSketch(SHAPE, 3, seed=0),
    ):
        mine, plain = make(), make()
        mine.update(blocks(DENSE, COUNT), (0, 0, 0))
        plain.update(DENSE)
        assert_close(
            mine.allreduce(COMM).recover(3).to_dense(), plain.recover(3).to_dense(), np.float32
        )


def files_are_divided():
    numeric_text._LEAST_RUN_BYTES = 100
    if ME == 0:
        for name in ("x.tns", "x.ttx", "x.tns.gz", "x.npy"):
            ts.write(FOLDER / name, DENSE)
        ts.write(FOLDER / "exact.tns", EXACT)
        (FOLDER / "bad.tns").write_text("1 1 1 1\n" * 900 + "1 x 1 1\n" + "1 1 1 1\n" * 300)
        lines = (FOLDER / "x.tns").read_text().splitlines(keepends=True)
        (FOLDER / "twice.tns").write_text("".join(lines + lines[::-1]))
    COMM.barrier()
    for name in ("x.tns", "x.ttx", "x.tns.gz", "x.npy"):
        share = ts.read(FOLDER / name, comm=COMM)
        if name in ("x.tns", "x.ttx"):
            assert share.nnz == pytest.approx(np.count_nonzero(DENSE) / COUNT, rel=0.1)
        model = ts.tucker(share, 3, seed=0, comm=COMM)
        assert model.report.error == pytest.approx(model.error(DENSE))
    share = ts.read(FOLDER / "exact.tns", comm=COMM)
    with processes.together(COMM) as ranks:
        assert runs.in_even_runs(share, ranks) is share  # a sorted file needs no exchange
    model = ts.tucker(EXACT + 1e-7 * RNG.random(SHAPE), 3, seed=0)
    assert model.error(share, comm=COMM) == pytest.approx(model.error(EXACT), rel=1e-6)
    twice = ts.read(FOLDER / "twice.tns", comm=COMM)
    assert model.error(twice, comm=COMM) == pytest.approx(model.error(2 * DENSE))
    with pytest.raises(ValueError, match="line 901: index 'x'"):
        ts.read(FOLDER / "bad.tns", comm=COMM)


def gram_matrices_are_summed():
    for fit, method in [(ts.tucker, "hosvd"), (ts.tucker, "sthosvd"), (ts.tt, "svd")]:
        alone = fit(DENSE, 3, method=method, seed=0).report.error
        for share in (blocks(DENSE, COUNT), sparse_share(DENSE)):
            model = on_every_rank(fit(share, 3, method=method, seed=0, comm=COMM))
            assert model.report.error == pytest.approx(alone, rel=1e-3)
    for fit in (ts.tucker, ts.tt):
        model = on_every_rank(fit(blocks(EXACT, COUNT), rel_error=1e-6, seed=0, comm=COMM))
        assert sum(step.passes for step in model.report.steps) <= len(SHAPE) + 2
        assert model.error(EXACT) <= 1e-6
        assert model.rank == fit(EXACT, rel_error=1e-6).rank


def a_checkpoint_resumes():
    def stop(step):
        if (step.stage, step.sweep, ME) == ("sweep", 2, COUNT - 1):
            raise KeyboardInterrupt

    x = low_rank(RNG, SHAPE, 3, 2.0)
    options = {"seed": 0, "max_sweeps": 5, "tol": 1e-9, "comm": COMM}
    with pytest.raises(KeyboardInterrupt):
        ts.tucker(blocks(x, COUNT), 3, checkpoint=FOLDER / "c.npz", progress=stop, **options)
    assert_near(
        on_every_rank(ts.tucker(blocks(x, COUNT), 3, checkpoint=FOLDER / "c.npz", **options)),
        ts.tucker(blocks(x, COUNT), 3, **options),
    )


def faults_are_raised_on_every_rank():
    is_last = ME == COUNT - 1
    spoilt = ts.Stream(SHAPE, lambda: [((0, 0, 0), DENSE * (np.nan if is_last else 1))])
    with pytest.raises(ValueError, match="NaN"):
        ts.tucker(spoilt, 2, comm=COMM)
    with pytest.raises(TypeError, match="complex"):
        ts.cp(DENSE * 1j if is_last else None, 2, comm=COMM)
    with pytest.raises(ValueError, match="max_sweeps must be"):
        ts.tt(DENSE, 2, max_sweeps=-int(is_last), comm=COMM)
    with pytest.raises(ValueError, match="cannot be distributed"):
        ts.cp(sparse_share(DENSE), 2, method=ts.methods.FPT(seconds=1), comm=COMM)
    if COUNT > 1:
        with pytest.raises(ValueError, match=r"shape \(31, 28, 33\) on rank 0, but \(30, 28, 33\)"):
            ts.tucker(whole(DENSE[int(is_last) :]), 2, comm=COMM)
        with pytest.raises(ValueError, match="the ranks disagree: rank is 2 on rank 0"):
            ts.tucker(DENSE, 2 + is_last, comm=COMM)
        with pytest.raises(ValueError, match="the ranks disagree: seed"):
            ts.TuckerSketch(SHAPE, 3).allreduce(COMM)


def gaps_are_fitted():
    """The last of three ranks holds nothing."""
    x = ts.Observed.from_array(EXACT, np.random.default_rng(1).random(SHAPE) < 0.4)
    mine = slice(ME, None, min(COUNT, 2))
    share = ts.Observed(x.coords[:, mine], x.values[mine], SHAPE) if ME < 2 else None
    for fit in (ts.cp, ts.tucker):
        options = {"ridge": 1e-3, "seed": 0, "tol": 1e-8}
        model, alone = fit(share, 3, comm=COMM, **options), fit(x, 3, **options)
        assert model.report.error == pytest.approx(alone.report.error, rel=1e-3)
        assert model.error(share, comm=COMM) == pytest.approx(model.error(x))
    assert ts.complete(share, rank=4, seed=0, comm=COMM).error(x) < 1e-3


def a_path_means_the_file():
    counts = np.rint(4 * np.abs(EXACT))
    path = COMM.bcast(FOLDER / "counts.npy")
    if ME == 0:
        np.save(path, counts)
    COMM.Barrier()
    for given in path, path if ME != 1 else None, counts if ME == 0 else None:
        model = ts.tucker(given, 3, comm=COMM, seed=0, max_sweeps=2)
        assert model.error(counts) == pytest.approx(model.report.error)
        assert model.error(given, comm=COMM) == pytest.approx(model.report.error)
    for given in path, blocks(counts, COUNT):
        model = ts.cp(given, 1, loss="poisson", comm=COMM, seed=0)
        assert model.to_dense().sum() == pytest.approx(counts.sum(), rel=1e-2)
    for loss in ("squares", "poisson") if COUNT > 1 else ():
        for given, fault in [
            (counts, "nothing says where"),
            (counts[: 4 + ME], "nothing says where"),
            (ts.read(path), "nothing says where"),
            (blocks(counts), "overlap"),
            (blocks(counts, COUNT) if ME else None, "had covered"),
        ]:
            with pytest.raises(ValueError, match=fault):
                ts.cp(given, 1, loss=loss, comm=COMM)


def labels_place_the_arrays():
    import xarray

    data = xarray.DataArray(EXACT, {"t": range(31), "y": range(28)}, ("t", "y", "x"), "heat")
    model = ts.tucker(data[ME::COUNT].T if ME else data[::COUNT, ::-1], 3, comm=COMM, seed=0)
    assert (model.name, model.error(data) < 1e-6) == ("heat", True)
    turned = [((ME, 0, 0), data[ME : ME + 1, :: -1 if ME else 1])]
    for given, fault in [
        (data[ME:], "overlap or leave cells out"),
        (data[[ME, ME]], "a label twice"),
        (ts.Stream((COUNT, 28, 33), lambda: turned), "order the labels of mode 1 differently"),
    ] * (COUNT > 1):
        with pytest.raises(ValueError, match=fault):
            ts.tucker(given, 1, comm=COMM)


def cores_are_shared():
    with processes.together(COMM):
        assert "OMP_NUM_THREADS" in os.environ or thread_count() <= max(os.cpu_count() // COUNT, 1)


warnings.simplefilter("ignore", ts.AccuracyWarning)
every_method_matches_one_process()
small_errors_goals_and_seeds()
a_skewed_tensor_starts_on_its_heavy_part()
skewed_entries_are_even_however_they_come()
sums_and_maxima_are_exact()
ranks_out_of_step_or_interrupted_all_end()
accumulators_reduce()
files_are_divided()
gram_matrices_are_summed()
a_checkpoint_resumes()
faults_are_raised_on_every_rank()
gaps_are_fitted()
a_path_means_the_file()
labels_place_the_arrays()
cores_are_shared()
print("passed")
