"""What schedulers, containers and other builds of the libraries impose."""

import builtins
import glob
import io
import os
import threading
from types import SimpleNamespace

import numpy as np
import pytest

import tensketch as ts
from plain import low_rank, run_python, sparse_from
from tensketch import _core
from tensketch._base import cgroups, memory
from tensketch._runtime.threads import _hold, _limit_of, run_parallel, thread_count, using_threads
from tensketch._strategies.cp import sweeps
from tensketch._strategies.tuning import SmallArray

GIB = 1 << 30
V2 = "0::/slurm/job/step\n"
V1 = "5:cpu,cpuacct:/slurm/job/step\n4:memory:/slurm/job/step\n"
several_cpus = pytest.mark.skipif(
    not hasattr(os, "sched_getaffinity") or len(os.sched_getaffinity(0)) < 2, reason="needs 2 CPUs"
)


@pytest.fixture
def in_groups(monkeypatch):
    real_open = builtins.open

    def place(membership, files):
        texts = {f"/sys/fs/cgroup/{name}": str(text) for name, text in files.items()}
        texts["/proc/self/cgroup"] = membership

        def mocked(path, *arguments, **options):
            if path in texts:
                return io.StringIO(texts[path])
            if str(path).startswith("/sys/fs/cgroup"):
                raise FileNotFoundError(path)
            return real_open(path, *arguments, **options)

        monkeypatch.setattr(builtins, "open", mocked)
        cgroups.cpu_quotas.cache_clear()

    yield place
    cgroups.cpu_quotas.cache_clear()


@pytest.mark.parametrize(
    ("membership", "limit", "usage"),
    [
        (V2, "slurm/job/memory.max", "anon"),
        ("0::/\n", "memory.max", "anon"),
        (V1, "memory/slurm/job/memory.limit_in_bytes", "total_rss"),
        (V1, "memory/memory.limit_in_bytes", "total_rss"),
    ],
)
def test_a_limit_on_any_enclosing_group_binds(in_groups, membership, limit, usage):
    used = f"anon_thp 1\n{usage} {64 * GIB - (1 << 20)}\nfile {GIB}\n"
    stat = os.path.join(os.path.dirname(limit), "memory.stat")
    in_groups(membership, {limit: 64 * GIB, stat: used, "slurm/job/step/memory.max": "max"})
    assert memory.available_bytes() == 1 << 20


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        (V2, {"slurm/cpu.max": "250000 100000", "slurm/job/cpu.max": "max 100000"}, 3),
        (V1, {"cpu/slurm/cpu.cfs_quota_us": 50000, "cpu/slurm/cpu.cfs_period_us": 100000}, 1),
        (V1, {"cpu/slurm/cpu.cfs_quota_us": -1, "cpu/slurm/cpu.cfs_period_us": 100000}, 64),
    ],
)
def test_a_cpu_quota_lowers_the_default(in_groups, monkeypatch, membership, files, expected):
    monkeypatch.setattr(_core, "default_threads", lambda: 64)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    in_groups(membership, files)
    assert thread_count() == expected
    monkeypatch.setenv("OMP_NUM_THREADS", "64")
    assert thread_count() == 64


@several_cpus
def test_omp_proc_bind_leaves_python_threads_their_cpus():
    code = """
        import os, concurrent.futures
        before = os.sched_getaffinity(0)
        import numpy as np, tensketch as ts
        def cpus_after_a_call():
            ts.tucker(np.random.default_rng(0).random((90, 90, 90)), 3, threads=2)
            return os.sched_getaffinity(0)
        other = concurrent.futures.ThreadPoolExecutor().submit(cpus_after_a_call).result()
        print(before == other == cpus_after_a_call())
    """
    assert run_python(code, OMP_PROC_BIND="true") == "True\n"


def test_a_limit_for_each_thread_is_set_and_lifted_in_each(monkeypatch):
    own = threading.local()
    dynlib = SimpleNamespace(
        MKL_Get_Max_Threads=lambda: getattr(own, "count", 8),
        MKL_Set_Num_Threads_Local=lambda count: setattr(own, "count", count),
    )
    for name in ("one library", "another on the same runtime"):
        limit = _limit_of(SimpleNamespace(internal_api="mkl", dynlib=dynlib))
        monkeypatch.setitem(_hold.limits, name, limit)
    inside, first_is_done, seen = threading.Event(), threading.Event(), []

    def overlapping():
        with using_threads(1):
            seen.append(limit.get())
            inside.set()
            first_is_done.wait(30)
        seen.append(limit.get())

    second, both = threading.Thread(target=overlapping), threading.Barrier(2)
    with using_threads(2):
        second.start()
        inside.wait(30)
        assert run_parallel(lambda _: (both.wait(30), limit.get())[1], 2) == [1, 1]
    after = limit.get()
    first_is_done.set()
    second.join()
    assert (seen, after) == ([1, 8], 8)


@pytest.mark.parametrize("hides_numpys", [False, True])
def test_scipys_blas_is_imported_only_if_numpys_cannot_serve(hides_numpys):
    has_own = bool(glob.glob(os.path.dirname(np.__file__) + ".libs/*scipy_openblas64_*"))
    if not (has_own or hides_numpys):
        pytest.skip("this NumPy is not a wheel with its own OpenBLAS")
    printed = run_python(f"""
        import sys, numpy as np, tensketch as ts
        if {hides_numpys}:
            ts._runtime.threads._hold.limits.clear()
        x = np.einsum("ir,jr,kr->ijk", *np.random.default_rng(0).standard_normal((3, 60, 3)))
        print([ts.tucker(x.astype(kind), 3, method="sthosvd").error(x) < 1e-5 for kind in "fd"])
        print("scipy.linalg" in sys.modules)
    """)
    assert printed == f"[True, True]\n{hides_numpys}\n"


@pytest.mark.parametrize("fit", [ts.tucker, ts.cp, ts.tt])
def test_free_memory_changes_no_bit(fit, form, rng, monkeypatch):
    """Every limit either refuses the call, or gives the same model."""
    monkeypatch.setattr(memory, "_ALWAYS_FITS", 0)
    monkeypatch.setattr("tensketch._sources.memory.tuning.Sparse.environment_entries", 1000)
    monkeypatch.setattr(sweeps, "SMALL_WORK", 0)  # a small fit never asks how much is free
    monkeypatch.setattr(SmallArray, "most_work", 0)
    x = low_rank(rng, (30, 29, 28), 3, 0.3)
    x = form(x * (x > 0) if form is sparse_from else x)
    expected, sizes = (
        fit(x, 3, seed=0, max_sweeps=3).to_dense(),
        [1 << n for n in range(23, 13, -1)],
    )
    for size in sizes:
        try:
            with memory.memory_limited_to(size):
                model = fit(x, 3, seed=0, max_sweeps=3)
        except MemoryError:
            break
        np.testing.assert_array_equal(model.to_dense(), expected)
    assert sizes[0] > size > sizes[-1]


@pytest.mark.parametrize(
    ("membership", "limit", "stat"),
    [
        (V2, "slurm/job/memory.max", "anon {half}\nfile {half}\nshmem {half}\n"),
        (V2, "slurm/job/memory.max", "anon {half}\nactive_anon {half}\nunevictable {half}\n"),
        (V2, "slurm/job/memory.max", "anon {half}\nslab_unreclaimable {half}\n"),
        (V1, "memory/slurm/memory.limit_in_bytes", "total_rss {half}\ntotal_shmem {half}\n"),
    ],
)
def test_memory_that_cannot_be_dropped_is_not_free(in_groups, membership, limit, stat):
    path = os.path.join(os.path.dirname(limit), "memory.stat")
    in_groups(membership, {limit: 64 * GIB + (1 << 20), path: stat.format(half=32 * GIB)})
    assert memory.available_bytes() == 1 << 20
