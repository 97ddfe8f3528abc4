"""Threads, forks, signals, progress and configuration."""

import gc
import os
import time
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl

import tensketch as ts
from plain import assert_close, low_rank, run_python, sparse_from
from tensketch._runtime.threads import load_blas, run_parallel, using_threads

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs fork and signals")


def blas_threads():
    """Of the libraries that a call may use: NumPy's, and SciPy's if the core takes that."""
    unused = "scipy.libs" if load_blas() == "NumPy" else "no such folder"
    libraries = threadpoolctl.ThreadpoolController().select(user_api="blas").info()
    return {lib["num_threads"] for lib in libraries if unused not in lib["filepath"]}


def test_thread_counts_and_cpu_levels_differ_by_rounding(cpu_level, form, rng):
    x = form(low_rank(rng, (70, 60, 50), 5, 0.3))
    one, many = (ts.tucker(x, 5, seed=0, threads=count, tol=1e-12) for count in (1, 64))
    assert many.report.error == pytest.approx(one.report.error, rel=1e-11)
    assert_close(many.to_dense(), one.to_dense(), np.float32)


def test_calls_from_several_python_threads(form, rng):
    x = form(low_rank(rng, (70, 60, 50), 5, 0.3))
    expected = [ts.tucker(x, 4, seed=seed).core for seed in range(6)]
    before = blas_threads()
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda seed: ts.tucker(x, 4, seed=seed).core, range(6)))
    np.testing.assert_equal(found, expected)
    assert blas_threads() == before


def test_blas_is_held_to_one_thread_during_a_call(rng):
    dense, seen = low_rank(rng, (9, 8, 7), 2, 0.3), set()
    ts.tucker(dense, 2)
    with threadpoolctl.threadpool_limits(2, "blas"):
        ts.tucker(dense, 2, progress=lambda _: seen.update(blas_threads()))
        assert (seen, blas_threads()) == ({1}, {2})


def test_blas_is_held_though_it_was_loaded_after_the_package():
    printed = run_python("""
        import tensketch as ts, threadpoolctl
        ts._runtime.threads._numpys_routines = lambda: None
        x, seen = ts.datasets.flights(), set()
        ts.tucker(x, 2)
        ts._runtime.threads.load_blas()
        blas = threadpoolctl.ThreadpoolController().select(user_api="blas")
        counts = lambda: {library["num_threads"] for library in blas.info()}
        with blas.limit(limits=2):
            ts.tucker(x, 2, progress=lambda _: seen.update(counts()))
            print(seen, counts())
    """)
    assert printed == "{1} {2}\n"


def test_blas_is_held_whichever_thread_calls(rng):
    dense, seen = low_rank(rng, (9, 8, 7), 2, 0.3), set()
    ts.tucker(dense, 2)
    before = blas_threads()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(ts.tucker, dense, 2, progress=lambda _: seen.update(blas_threads())).result()
        ts.tucker(dense, 2, progress=lambda _: seen.update(blas_threads()))
    assert (seen, blas_threads()) == ({1}, before)


@posix_only
def test_a_child_forked_after_a_call():
    run_python("""
        import os, signal, numpy as np, tensketch as ts
        dense = np.random.default_rng(0).random((70, 60, 50))
        x = ts.SparseTensor(np.nonzero(dense), dense.ravel())
        def fit():
            return [ts.tucker(data, 3, seed=0, threads=2).report.error for data in (x, dense)]
        before = fit()
        if os.fork() == 0:
            signal.alarm(60)
            os._exit(fit() != before)
        assert os.wait()[1] == 0 and fit() == before
    """)


@posix_only
@pytest.mark.parametrize("threads", [1, 3])
def test_ctrl_c_stops_a_kernel_and_leaves_the_library_usable(threads):
    # Left alone, this one kernel call would make 2e13 multiply-adds, and outlast the timeout.
    printed = run_python(f"""
        import os, signal, threading, numpy as np, tensketch as ts
        from tensketch import _core
        signal.signal(signal.SIGINT, signal.default_int_handler)
        line = np.arange(2_000_000)
        x = ts.SparseTensor([line, 0 * line, 0 * line], np.ones(len(line)))
        tree = _core.Csf(x._coo, [0, 1, 2], 1)
        factors = [np.ones((2_000_000, 1)), np.ones((1, 3200)), np.ones((1, 3200))]
        threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
        try:
            _core.project(tree, factors, 0, 1.0, 3200**2, {threads})
        except KeyboardInterrupt:
            print("stopped", ts.tucker(x, 1).report.error < 1e-9)
    """)
    assert printed == "stopped True\n"


def test_a_callback_sees_every_sweep_and_can_stop_the_run():
    x, seen = ts.datasets.flights(), []
    report = ts.tucker(x, 4, seed=0, progress=seen.append).report
    sweeps = [step for step in seen if step.stage == "sweep"]
    assert seen[0].stage == "start"
    assert [step.sweep for step in sweeps] == list(range(1, report.sweeps + 1))
    assert [step.error for step in sweeps] == pytest.approx(report.history, rel=1e-3)
    with pytest.raises(ZeroDivisionError):
        ts.tucker(x, 4, progress=lambda _: 1 / 0)


@pytest.mark.parametrize(
    ("progress", "terminal", "shown"),
    [(True, False, True), (None, True, True), (None, False, False), (False, True, False)],
)
def test_progress_goes_to_a_terminal(progress, terminal, shown, capsys, monkeypatch, rng):
    monkeypatch.setattr("tensketch._runtime.steps._QUIET_SECONDS", 0)
    monkeypatch.setattr("sys.stderr.isatty", lambda: terminal)
    ts.tucker(sparse_from(low_rank(rng, (9, 8, 7), 2, 0.3)), 2, progress=progress)
    printed = capsys.readouterr()
    assert printed.out == ""
    assert ("1 of at most 100" in printed.err) == shown


def test_the_environment_sets_the_cpu_level_and_threads():
    printed = run_python(
        "import tensketch as ts; ts.show_config()", TENSKETCH_CPU="baseline", OMP_NUM_THREADS="3"
    )
    assert "CPU level  baseline" in printed
    assert "threads    3" in printed
    assert "BLAS       from NumPy" in printed or "BLAS       from SciPy" in printed
    with pytest.raises(AssertionError, match="TENSKETCH_CPU is 'mmx'"):
        run_python("import tensketch", TENSKETCH_CPU="mmx")


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_cpu_affinity_is_honoured(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    printed = run_python("""
        import os
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
        import tensketch
        tensketch.show_config()
    """)
    assert "threads    1" in printed


def test_sparse_tucker_loads_no_slow_import():
    printed = run_python("""
        import sys, tensketch as ts
        ts.tucker(ts.datasets.flights(), 2)
        ts.cp(ts.datasets.flights(), 2)
        slow = "scipy", "tqdm", "pyfftw", "numpy.random", "json", "csv", "tensketch.methods"
        slow += "tensketch._sources.streaming.blocks", "tensketch._sources.distributed.mpi"
        print([name for name in slow if name in sys.modules], ts.methods.HOOI.__name__)
    """)
    assert printed == "[] HOOI\n"


def test_blas_is_held_while_another_thread_has_set_a_limit(rng):
    dense, seen = low_rank(rng, (9, 8, 7), 2, 0.3), set()
    ts.tucker(dense, 2)
    before = blas_threads()
    with threadpoolctl.threadpool_limits(3, "blas"), ThreadPoolExecutor(1) as pool:
        pool.submit(ts.tucker, dense, 2, progress=lambda _: seen.update(blas_threads())).result()
        assert (seen, blas_threads()) == ({1}, {3})
    assert blas_threads() == before


def test_an_error_in_a_parallel_task_stops_the_others():
    started = []

    def task(number):
        started.append(number)
        return 1 / number

    with using_threads(3):
        assert run_parallel(lambda number: number**2, 50) == [number**2 for number in range(50)]
        with pytest.raises(ZeroDivisionError):
            run_parallel(task, 10**6)
    assert len(started) < 10**6


@posix_only
def test_parallel_tasks_overlap_in_a_forked_child():
    run_python("""
        import os, threading
        from tensketch._runtime.threads import run_parallel, using_threads
        def meet():
            both = threading.Barrier(2)
            with using_threads(2):
                return sorted(run_parallel(lambda _: both.wait(30), 2))
        meet()
        if os.fork() == 0:
            os._exit(meet() != [0, 1])
        assert os.wait()[1] == 0
    """)


def test_parallel_tasks_run_after_the_main_thread_has_ended():
    printed = run_python("""
        import threading
        from tensketch._runtime.threads import run_parallel, using_threads
        def late():
            threading.main_thread().join()
            with using_threads(2):
                print(run_parallel(str, 3))
        threading.Thread(target=late).start()
    """)
    assert printed == "['0', '1', '2']\n"


@pytest.mark.parametrize(
    "fit",
    [
        "ts.cp(sparse, 8, threads=1, **endless)",
        "ts.tucker(dense, 30, method='hooi', threads=2, **endless)",
        "[endless['progress'](0), run_parallel(lambda _: ts.cp(dense, 2), 10**6)]",
    ],
)
def test_a_program_can_end_while_a_daemon_thread_fits(fit):
    # The slow clean-up gives the thread time to ask for the GIL during the exit.
    printed = run_python(f"""
        import sys, threading, time, numpy as np, tensketch as ts
        from tensketch._runtime.threads import run_parallel
        rng, started = np.random.default_rng(0), threading.Event()
        sparse = ts.SparseTensor(rng.integers(0, 2000, (3, 300_000)), rng.random(300_000))
        dense = rng.random((100, 100, 100))
        endless = dict(max_sweeps=10**6, tol=0, progress=lambda _: started.set())
        class Slow:
            def __del__(self, sleep=time.sleep):
                sleep(0.05)
        sys.modules["slow"] = Slow()
        threading.Thread(target=lambda: {fit}, daemon=True).start()
        started.wait()
        time.sleep(0.1)
        print("ended")
    """)
    assert printed == "ended\n"


def test_parallel_tasks_free_their_arrays_without_a_garbage_collection():
    def run(array):
        with using_threads(2):
            assert run_parallel(lambda number: array[number], 4) == [0, 1, 2, 3]
        return weakref.ref(array)

    gc.disable()
    try:
        held = run(np.arange(4))
        ends = time.monotonic() + 10  # the pool's thread lets go a moment later
        while held() is not None and time.monotonic() < ends:
            time.sleep(0.01)
    finally:
        gc.enable()
    assert held() is None
