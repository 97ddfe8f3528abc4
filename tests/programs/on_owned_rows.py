"""Run under mpiexec by test_mpi.py, with each factor row on one rank."""

import contextlib
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI

import tensketch as ts
from plain import cp_dense
from tensketch._numerics.rows import DividedRows
from tensketch._runtime import mpi, processes
from tensketch._sources.adapt import as_source
from tensketch._sources.distributed import halo
from tensketch._sources.memory.tuning import Heavy
from tensketch._strategies.cp import auto, count_fit
from tensketch._strategies.tucker import wide
from tensketch._strategies.tuning import PROBE

COMM, FOLDER = MPI.COMM_WORLD, Path(sys.argv[1])
ME, COUNT = COMM.rank, COMM.size
RNG = np.random.default_rng(0)
halo.LONGEST_WHOLE = 8
SHAPE = (60, 7, 50)
FACTORS = [RNG.random((n, 3)) * (RNG.random((n, 3)) < 0.4) for n in SHAPE]
EXACT = cp_dense(np.array([30.0, 20, 10]), FACTORS)
DENSE = np.round(EXACT + (RNG.random(SHAPE) < 0.01) * (EXACT.any(axis=(1, 2)))[:, None, None])
FEW = {"seed": 1, "max_sweeps": 3, "tol": 0}


def sparse(dense):
    return ts.SparseTensor(np.nonzero(dense), dense[dense != 0], dense.shape)


def share_of(x):
    """The first two ranks hold half of every entry, or half of the observations."""
    if ME > 1:
        return None
    if isinstance(x, ts.Observed):
        return ts.Observed(x.coords[:, ME::2], x.values[ME::2], x.shape)
    return ts.SparseTensor(x.coords, x.values / 2, x.shape)


def check(fit, x, *arguments, close=1e-4, **options):
    """The same model on every rank, with a true error, which is that of one process."""
    found = fit(share_of(x), *arguments, comm=COMM, **options)
    errors = COMM.allgather(found.error(x))
    assert len(set(errors)) == 1
    assert found.report.error == pytest.approx(errors[0], rel=1e-6, abs=1e-7), options
    if ME == 0:
        expected = fit(x, *arguments, **options)
        assert found.rank == expected.rank
        assert errors[0] == pytest.approx(expected.report.error, rel=close, abs=1e-6), options
    return found


def tall_algebra_matches_numpy():
    owners = RNG.integers(COUNT - 1, size=23)  # the last rank owns nothing
    tall = RNG.standard_normal((23, 4)) * [1, 1e-6, 1, 1e6]
    with processes.together(COMM) as ranks:
        rows = DividedRows(np.flatnonzero(owners == ME), 23, ranks)
        for matrix in (tall, tall[:, [0, 1, 1, 3]] * [1, 1, 1, 0], tall.astype(np.float32)):
            mine, slack = rows.mine(matrix), 50 * np.finfo(matrix.dtype).eps
            basis, triangle = rows.qr(mine)
            basis = rows.whole(basis)
            np.testing.assert_allclose(basis.T @ basis, np.eye(4), atol=slack)
            assert (abs(basis @ triangle - matrix) <= slack * abs(matrix).max(axis=0)).all()
            peaks = matrix[abs(matrix).argmax(axis=0), range(4)]
            np.testing.assert_array_equal(rows.column_peaks(mine), peaks)
            np.testing.assert_array_equal(rows.take(mine, np.array([5, 0, 5])), matrix[[5, 0, 5]])


def rows_have_one_owner_and_entries_are_even():
    zipf = np.minimum(RNG.zipf(1.2, (3, 20_000)), 3000) - 1
    one_slice = RNG.integers(3000, size=(3, 20_000))
    one_slice[0, 2000:] = 7
    for coords in (zipf, one_slice):
        x = ts.SparseTensor(coords, np.ones(20_000), (3000,) * 3)
        with processes.together(COMM) as ranks:
            source = as_source(share_of(x), processes=ranks, divides=True)
            assert len(source.entry_list().values) <= 1.25 * x.nnz / COUNT
            for mode in range(3):
                owned = np.sort(np.concatenate(COMM.allgather(source.slices(mode))))
                np.testing.assert_array_equal(owned, np.unique(coords[mode]))
                assert len(source.slices(mode)) <= 2 * len(owned) / COUNT
    check(ts.tucker, x, 2, close=1e-3, **FEW)


def tucker_matches_one_process():
    x = sparse(DENSE)
    start = check(ts.tucker, x, 3, **FEW)
    for method in ("hooi", ts.methods.HOOI(start="random")):
        check(ts.tucker, x, (3, 2, 4), method=method, **FEW)
    check(ts.tucker, x, 4, init=start, **FEW)
    check(ts.tucker, x, 3, modes=[0, 1], **FEW)
    check(ts.tucker, x, rel_error=0.2, seed=0, close=1e-2)
    assert check(ts.tucker, sparse(EXACT), 5, seed=0).report.error < 1e-10


def cp_matches_one_process():
    x = sparse(DENSE)
    start = check(ts.cp, x, 3, method="als", **FEW)
    check(ts.cp, x, 3, seed=0, close=1e-2)
    for options in ({"nonnegative": True, "restarts": 1}, {"ridge": 1e-3, "l1": 1e-3}):
        check(ts.cp, x, 3, method="als", **options, **FEW)
    fixed = check(ts.cp, sparse(DENSE * (np.arange(50) > 5)), init=start, fixed=[2], **FEW)
    np.testing.assert_allclose(abs(fixed.factors[2]), abs(start.factors[2]), atol=1e-12)
    assert check(ts.cp, sparse(EXACT), 3, seed=0, tol=1e-12).report.error < 1e-6


def gaps_match_one_process():
    is_seen = RNG.random(SHAPE) < 0.3
    is_seen[3] = False
    x = ts.Observed.from_array(EXACT + 0.1 * RNG.standard_normal(SHAPE), is_seen)
    for fit in (ts.tucker, ts.cp):
        start = check(fit, x, 3, ridge=1e-3, seed=0, close=2e-2)
        check(fit, x, 3, ridge=1e-3, init=start, **FEW)
        assert 0 < check(fit, x, 3, seed=0, close=0.2).report.held_out_error < 0.2
    check(ts.cp, x, 3, ridge=0, nonnegative=True, l1=1e-4, init=start, close=1e-2, **FEW)


def counts_match_one_process():
    x, gappy = sparse(DENSE), ts.Observed.from_array(DENSE, RNG.random(SHAPE) < 0.5)
    options = FEW | {"loss": "poisson"}
    start = check(ts.cp, x, 3, close=1e-2, **options)
    expected = ts.cp(x, init=start, fixed=[0], **options).report.log_likelihood
    path = FOLDER / "counts.npz"
    found = ts.cp(share_of(x), init=start, fixed=[0], comm=COMM, checkpoint=path, **options)
    assert found.report.log_likelihood == pytest.approx(expected, rel=1e-4)
    check(ts.cp, gappy, init=start, close=1e-2, **options)
    tuning = count_fit._Tuning
    usual = tuning.least_sample, tuning.sample_per_slice
    tuning.least_sample, tuning.sample_per_slice = 1, 0  # a sampled start
    check(ts.cp, x, 3, close=1e-2, **options)
    tuning.least_sample, tuning.sample_per_slice = usual
    spoilt = DENSE.copy()
    spoilt[50, 1, 40] = -1
    with pytest.raises(ValueError, match=r"value at \(50, 1, 40\) is -1"):
        ts.cp(share_of(sparse(spoilt)), 1, loss="poisson", comm=COMM)


def skewed_data_starts_on_its_heavy_part():
    Heavy.least_entries, wide.HEAVY.nested_from = 100, 100
    x = ts.SparseTensor(np.minimum(RNG.zipf(1.3, (3, 30_000)), 300) - 1, np.ones(30_000))
    check(ts.tucker, x, 3, close=1e-3, seed=0)
    # CP crosses a plateau here, on which rounding would decide whether the sweeps go on.
    auto._Tuning.heavy_sweeps = auto._Tuning.heavy_sweeps.but(max_sweeps=12)
    early = check(ts.cp, x, 3, close=3e-4, max_sweeps=12, seed=0)
    assert ts.cp(share_of(x), 3, comm=COMM, seed=0).report.error <= early.report.error
    # A block among the rare labels is left to the probe.
    block, values = 300 + np.indices((12,) * 3).reshape(3, -1), np.log1p(x.values)
    hidden = ts.SparseTensor(np.hstack([x.coords, block]), np.append(values, np.ones(12**3)))
    Heavy.least_score = 0.9
    for fit in (ts.tucker, ts.cp, ts.tt):
        model = fit(share_of(hidden), 3, comm=COMM, seed=0)
        assert any(step.name == "sweeps / probe" and step.sweeps for step in model.report.steps)
        assert abs(model.at(block) - 1).max() < 0.05
    PROBE.largest_sample = 1.0  # so that the ranks sample slices for it too
    assert abs(ts.tucker(share_of(hidden), 3, comm=COMM, seed=0).at(block) - 1).max() < 0.05
    Heavy.least_entries = 10**9
    # So is a block of small entries among many large ones, which the ranks clip for it.
    coords = np.hstack([block - 300, RNG.integers(8000, size=(3, 10_000))])
    spiky = ts.SparseTensor(coords, np.append(np.ones(12**3), RNG.uniform(20, 25, 10_000)))
    for fit in (ts.tucker, ts.cp, ts.tt):
        assert fit(share_of(spiky), 1, comm=COMM, seed=0).norm() ** 2 > 0.95 * 12**3
    phrases = ts.SparseTensor(np.minimum(RNG.zipf(1.2, (5, 3000)), 200) - 1, 1 + RNG.random(3000))
    check(ts.tucker, phrases, 2, close=1e-3, seed=0)  # by a search among the heaviest entries


def more_ranks_than_entries():
    halo.LONGEST_WHOLE = 1
    x = ts.SparseTensor([[1, 8], [2, 2], [3, 0]], [2.0, 1.0], SHAPE)
    for fit in (ts.tucker, ts.cp):
        assert check(fit, x, 3, seed=0).report.error < 1e-6
        check(fit, ts.Observed(x.coords, x.values, SHAPE), 1, ridge=0.1, seed=0, close=1)
    assert check(ts.cp, x, 2, loss="poisson", seed=0, close=1).report.error < 1e-2
    halo.LONGEST_WHOLE = 8


def only_the_first_rank_assembles_for_a_command():
    with processes.result_on_first_rank():
        model = ts.tucker(share_of(sparse(DENSE)), 2, seed=0, comm=COMM)
    assert model.factors[0].any() == (ME == 0)


def a_checkpoint_resumes_on_other_ranks():
    def stop(step):
        if (step.stage, step.sweep, ME) == ("sweep", 2, 1):
            raise KeyboardInterrupt

    whole, pair = sparse(DENSE), COMM.Split(ME > 1)
    gappy = ts.Observed.from_array(DENSE, np.random.default_rng(1).random(SHAPE) < 0.5)
    cases = [
        (ts.tucker, whole, "auto", {}),
        (ts.tucker, whole, "hooi", {}),
        (ts.cp, whole, "als", {}),
        (ts.cp, whole, "auto", {"nonnegative": True, "l1": 1e-4}),
        (ts.cp, whole, "auto", {"loss": "poisson"}),
        (ts.cp, gappy, "auto", {"ridge": 1e-3}),
        (ts.tucker, gappy, "auto", {"ridge": 1e-3}),
    ]
    for number, (fit, x, method, problem) in enumerate(cases):
        path, seen = FOLDER / f"state{number}.npz", []
        options = FEW | {"max_sweeps": 4, "method": method} | problem
        with pytest.raises(KeyboardInterrupt):
            fit(share_of(x), 3, comm=COMM, checkpoint=path, progress=stop, **options)
        if ME < 2 and (method != "hooi" or ME == 0):
            share, comm = (x, None) if method == "hooi" else (share_of(x), pair)
            model = fit(share, 3, comm=comm, checkpoint=path, progress=seen.append, **options)
            if ME == 0:
                expected = fit(x, 3, **options).report.history
                assert model.report.history == pytest.approx(expected, rel=1e-3)
            assert sum(step.stage == "sweep" for step in seen) == model.report.sweeps - 2


@contextlib.contextmanager
def failing(owner, name, call):
    """The last rank runs out of memory at that call of a function."""
    real, calls = getattr(owner, name), []

    def counted(*arguments, **options):
        calls.append(None)
        if len(calls) == call and ME == COUNT - 1:
            raise MemoryError("no room")
        return real(*arguments, **options)

    setattr(owner, name, counted)
    try:
        yield calls
    finally:
        setattr(owner, name, real)


def a_failure_at_any_step_is_raised_on_all():
    share = share_of(sparse(DENSE))
    for owner, name in ((mpi.Parcel, "room_for"), (halo, "add_rows")):
        with failing(owner, name, 0) as calls:
            ts.tucker(share, 2, comm=COMM, **FEW)
        for call in COMM.bcast(np.linspace(1, len(calls), 4, dtype=int), COUNT - 1):
            with failing(owner, name, call), pytest.raises(MemoryError, match="no room"):
                ts.tucker(share, 2, comm=COMM, **FEW)


def labels_are_united():
    users = [["10", "9"], ["9", "2", "100"]][ME] if ME < 2 else None
    for kind in (ts.SparseTensor, ts.Observed):
        share = None
        if users:
            rows, years = list(range(len(users))), [2001 - ME]
            parts = [[rows, [0] * len(rows)], ["user", "year"], [users, years]]
            coords, names, labels = (part[:: 1 - 2 * ME] for part in parts)
            share = kind(coords, list(map(float, users)), mode_names=names, labels=labels)
        model = ts.cp(share, 2, ridge=0, seed=0, comm=COMM)
        assert model.mode_names == ("user", "year")
        assert [list(texts) for texts in model.labels] == [
            ["2", "9", "10", "100"],
            ["2000", "2001"],
        ]
        found = model.to_dense()[[0, 1, 1, 2, 3], [0, 0, 1, 1, 0]]
        np.testing.assert_allclose(found, [2, 9, 9, 10, 100], rtol=1e-3)


warnings.simplefilter("ignore")
for step in (
    tall_algebra_matches_numpy,
    rows_have_one_owner_and_entries_are_even,
    tucker_matches_one_process,
    cp_matches_one_process,
    gaps_match_one_process,
    counts_match_one_process,
    skewed_data_starts_on_its_heavy_part,
    more_ranks_than_entries,
    only_the_first_rank_assembles_for_a_command,
    a_checkpoint_resumes_on_other_ranks,
    a_failure_at_any_step_is_raised_on_all,
    labels_are_united,
):
    if step.__name__ in sys.argv[2:] or not sys.argv[2:]:
        step()
print("passed")
