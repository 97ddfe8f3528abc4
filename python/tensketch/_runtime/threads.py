"""What a call runs on: its threads, the CPU level and BLAS.

Two thread pools that take turns spin against each other, so BLAS is held to one thread during a
call, and only the core's pool is kept awake.
"""

import ctypes
import functools
import os
import sys
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar, copy_context
from typing import Any, NamedTuple, TypeVar

import numpy as np
import threadpoolctl

from .. import _core
from .._base.cgroups import cpu_quotas
from .._base.checks import check_int
from .._base.version import __version__


class _Limit(NamedTuple):
    """A BLAS library's limit on its threads."""

    library: Any
    get: Callable[[], int]
    set: Any
    is_per_thread: bool  # for each calling thread, as in MKL and in OpenBLAS on OpenMP


def _limit_of(library: Any) -> _Limit:
    """Calls the library's own functions: threadpoolctl's take microseconds, and from its version
    3.8 the thread that last set a limit on OpenBLAS shuts out all the others.
    """
    names, is_per_thread = ("MKL_Get_Max_Threads", "MKL_Set_Num_Threads_Local"), True
    if library.internal_api == "openblas":
        names = "omp_get_max_threads", "omp_set_num_threads"
        if library.threading_layer != "openmp" or not hasattr(library.dynlib, names[0]):
            name = next((n for n in library.check_symbols if hasattr(library.dynlib, n)), "none")
            names, is_per_thread = (name, name.replace("_get_", "_set_")), False
    getter, setter = (getattr(library.dynlib, name, None) for name in names)
    if getter and setter:
        return _Limit(library, getter, setter, is_per_thread)
    return _Limit(library, lambda: library.num_threads or 1, library.set_num_threads, False)


class _Hold:
    """A limit is lifted by the last of the overlapping calls that it binds."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        # The counts to put back: those of each thread that is in a call, and those of the process.
        self.holders: dict[int, list[tuple[Any, Any, int]]] = {}
        self._shared: list[tuple[Any, Any, int]] = []
        self.limits: dict[str, _Limit] = {}
        self.find_libraries()

    def acquire(self, thread: int) -> None:
        with self._lock:
            own = self.holders.setdefault(thread, [])
            for _, get, put, is_per_thread in self.limits.values():
                if (count := get()) != 1:
                    (own if is_per_thread else self._shared).append((get, put, count))
                    put(1)

    def release(self, thread: int) -> None:
        with self._lock:
            lifted = self.holders.pop(thread, [])
            if not self.holders:
                self._shared += lifted
                lifted = self._shared
            while lifted:  # in reverse, since two libraries may share one OpenMP and so one limit
                get, put, count = lifted.pop()
                if get() == 1:  # or else the program has set its own limit since
                    put(count)

    def find_libraries(self) -> None:
        with self._lock:
            found = threadpoolctl.ThreadpoolController().select(user_api="blas")
            for library in found.lib_controllers:
                self.limits.setdefault(library.filepath, _limit_of(library))

    def after_fork(self) -> None:
        self._lock, me = threading.RLock(), threading.get_ident()
        self.holders = {me: self.holders[me]} if me in self.holders else {}


# The search takes longer than many whole fits. It finds NumPy's BLAS now, and a library that is
# loaded later matters only if the core uses it.
_hold = _Hold()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_hold.after_fork)


def _address(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def _numpys_routines() -> dict[str, int] | None:
    """Those of the OpenBLAS in NumPy's wheels, which needs no slow import and no second pool."""
    for limit in _hold.limits.values():
        library = limit.library.dynlib
        if hasattr(library, "scipy_dgemm_64_") and sys.byteorder == "little":
            names = "sgemm", "dgemm", "ssyrk", "dsyrk"
            return {name: _address(getattr(library, f"scipy_{name}_64_")) for name in names}
    return None


@functools.cache
def load_blas() -> str:
    """Hand the core a BLAS at the first dense product, and say whose it is."""
    whose, routines = "NumPy", _numpys_routines()
    if routines is None:
        from scipy.linalg import cython_blas

        whose, routines = "SciPy", vars(cython_blas)["__pyx_capi__"]
        with using_threads():  # calls that are under way must hold the new library too
            _hold.find_libraries()
            _hold.acquire(threading.get_ident())
    setters = [_address(limit.set) for limit in _hold.limits.values() if limit.is_per_thread]
    _core.set_blas(routines, setters)
    return whose


MAX_THREADS = 1024  # the largest value of `threads` that a call accepts

T = TypeVar("T")

_requested: ContextVar[int | None] = ContextVar("threads", default=None)


_core.unbind_thread()


def thread_count() -> int:
    if (requested := _requested.get()) is not None:
        return requested
    count = _core.default_threads()
    for quota in cpu_quotas().values():
        if quota < count and not os.environ.get("OMP_NUM_THREADS"):
            count = quota
    return count


def check_threads(threads: int | None) -> int:
    if threads is None:
        return thread_count()
    if type(threads) is int and 1 <= threads <= MAX_THREADS:
        return threads
    return check_int(threads, "threads", least=1, most=MAX_THREADS)


class using_threads:
    """Sets the thread count. A thread's outermost block also holds BLAS to one thread."""

    __slots__ = ("_has_shared", "_holder", "_threads", "_token")

    def __init__(self, threads: int | None = None) -> None:
        self._threads = check_threads(threads)
        self._holder: int | None = None

    def __enter__(self) -> None:
        self._token = _requested.set(self._threads)
        if (thread := threading.get_ident()) not in _hold.holders:
            # NumPy's arrays and the core's then reuse each other's pages.
            self._has_shared = _core.share_pool()
            self._holder = thread
            try:
                _hold.acquire(thread)
            except BaseException:
                self.__exit__(None, None, None)
                raise

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        if self._holder is not None:
            _hold.release(self._holder)
            if self._has_shared:
                _core.stop_sharing_pool()
        _requested.reset(self._token)


@functools.cache
def _pool(process: int) -> Any:
    """Its threads are kept, since starting one takes longer than many tasks. A fork has none."""
    from concurrent.futures import ThreadPoolExecutor

    return ThreadPoolExecutor(MAX_THREADS)


def run_parallel(task: Callable[[int], T], count: int, grain: int = 1) -> list[T]:
    """[task(0), task(1), ...] on Python threads, for NumPy and FFTW calls that release the GIL.

    Each thread gets at least `grain` tasks. Calls into the core from a task use one thread.
    """
    workers = min(thread_count(), count // grain)
    if workers <= 1:
        return [task(number) for number in range(count)]
    results: dict[int, T] = {}
    errors: list[BaseException] = []
    numbers, pending = iter(range(count)), deque[Any]()

    def run_next() -> bool:
        if errors or (number := next(numbers, None)) is None:
            return False
        try:
            with using_threads(1):
                results[number] = task(number)
        except BaseException as error:  # Ctrl-C too: the other threads must hear of it
            errors.append(error)
        return True

    def submit(work: Callable[[Any], None]) -> None:
        # Once the main thread has ended, pools refuse work, and this thread does all of it.
        with suppress(RuntimeError):
            pending.append(_pool(os.getpid()).submit(copy_context().run, work, work))

    # It is handed to itself: naming itself would keep the task's arrays until a garbage collection.
    def work(itself: Callable[[Any], None]) -> None:
        # One task at a time, because the interpreter waits at exit for all that a pool has queued.
        if run_next():
            submit(itself)

    for _ in range(workers - 1):
        submit(work)
    while run_next():
        pass
    while pending:
        if not (future := pending.popleft()).cancel():
            future.result()
    if errors:
        raise errors[0]
    return [results[number] for number in range(count)]


if _cap := os.environ.get("TENSKETCH_CPU", "").strip().lower():
    _core.cap_cpu_level(_cap)


def show_config() -> None:
    """Print the version, the CPU level, the default thread count and the BLAS in use.

    Cost: it loads SciPy's BLAS, if the core cannot use NumPy's.

    Example:
        >>> ts.show_config()  # doctest: +ELLIPSIS
        tensketch  ...
        CPU level  ...
        threads    ...
        BLAS       from ...; loaded: ...
    """
    import scipy

    whose = load_blas()
    infos = [limit.library.info() for limit in _hold.limits.values()]
    keys = "internal_api", "version", "architecture"
    libraries = [" ".join(str(info[key]) for key in keys if key in info) for info in infos]
    print(f"tensketch  {__version__} (NumPy {np.__version__}, SciPy {scipy.__version__})")
    print(f"CPU level  {_core.cpu_level()} (usable: {', '.join(_core.usable_cpu_levels())})")
    print(f"threads    {thread_count()} ({'OpenMP' if _core.has_openmp() else 'no OpenMP'})")
    print(f"BLAS       from {whose}; loaded: {', '.join(dict.fromkeys(libraries)) or 'unknown'}")
