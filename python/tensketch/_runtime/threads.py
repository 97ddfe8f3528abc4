"""The thread count of the current call, and BLAS held to one thread during it.

Two thread pools that take turns spin against each other, so only OpenMP's is kept awake.
"""

import functools
import os
import re
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import Any, TypeVar

import threadpoolctl

from .. import _core
from .._base.checks import check_int

MAX_THREADS = 1024

T = TypeVar("T")

_requested: ContextVar[int | None] = ContextVar("threads", default=None)


def thread_count() -> int:
    return _requested.get() or _core.default_threads()


class _BlasSearch(threadpoolctl.ThreadpoolController):  # type: ignore[misc]
    """Skips other libraries by name, since resolving all their links is most of a search."""

    def _make_controller_from_path(self, filepath: str) -> None:
        if re.search("blas|lapack|blis|mkl|accelerate", filepath.lower()):
            super()._make_controller_from_path(filepath)


@functools.cache
def _blas_controller() -> Any:
    return _BlasSearch().select(user_api="blas")


def blas_libraries() -> list[dict[str, Any]]:
    return _blas_controller().info()


def _set_blas_threads(counts: list[int]) -> None:
    for library, count in zip(_blas_controller().lib_controllers, counts, strict=True):
        library.set_num_threads(count)
        # From threadpoolctl 3.8, a thread that sets a limit shuts out the others until it lets go.
        if hasattr(library, "clear_controlling_thread"):
            library.clear_controlling_thread()


class _BlasHold:
    """The limit is global to the process, so the last of the overlapping calls lifts it."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._holders: list[int] = []
        self._lifted_counts: list[int] | None = None

    def acquire(self) -> None:
        with self._lock:
            self._holders.append(threading.get_ident())
            self._settle()

    def release(self) -> None:
        with self._lock:
            if threading.get_ident() in self._holders:
                self._holders.remove(threading.get_ident())
            self._settle()

    def cover_new_libraries(self) -> None:
        with self._lock:
            self._lift()
            _blas_controller.cache_clear()
            self._settle()

    def after_fork(self) -> None:
        self._lock = threading.RLock()
        self._holders = [holder for holder in self._holders if holder == threading.get_ident()]

    def _settle(self) -> None:
        if not self._holders:
            self._lift()
        elif self._lifted_counts is None:
            self._lifted_counts = [lib.num_threads for lib in _blas_controller().lib_controllers]
            _set_blas_threads([1] * len(self._lifted_counts))

    def _lift(self) -> None:
        if self._lifted_counts is not None:
            _set_blas_threads(self._lifted_counts)
            self._lifted_counts = None


_hold = _BlasHold()
_blas_controller()  # the search is quickest now, before a program has loaded its other libraries
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_hold.after_fork)


@functools.cache
def load_blas() -> None:
    """Hand SciPy's BLAS to the core. The slow import waits for the first dense product."""
    from scipy.linalg import cython_blas

    _core.set_blas(vars(cython_blas)["__pyx_capi__"])
    _hold.cover_new_libraries()


def check_threads(threads: int | None) -> int:
    if threads is None:
        return thread_count()
    return check_int(threads, "threads", least=1, most=MAX_THREADS)


@contextmanager
def using_threads(threads: int | None = None) -> Iterator[None]:
    token = _requested.set(check_threads(threads))
    try:
        _hold.acquire()
        yield
    finally:
        _hold.release()
        _requested.reset(token)


def run_parallel(task: Callable[[int], T], count: int, grain: int = 1) -> list[T]:
    """[task(0), task(1), ...] on Python threads, for NumPy and FFTW calls that release the GIL.

    Each thread gets at least `grain` tasks. Calls into the core from a task use one thread.
    """
    workers = min(thread_count(), count // grain)
    if workers <= 1:
        return [task(number) for number in range(count)]
    results: dict[int, T] = {}
    errors: list[BaseException] = []
    numbers = iter(range(count))

    def work() -> None:
        token = _requested.set(1)
        try:
            for number in numbers:
                if errors:
                    break
                results[number] = task(number)
        except BaseException as error:  # Ctrl-C too: the others must hear of it
            errors.append(error)
        finally:
            _requested.reset(token)

    helpers = [
        threading.Thread(target=copy_context().run, args=(work,)) for _ in range(workers - 1)
    ]
    for helper in helpers:
        helper.start()
    work()
    for helper in helpers:
        helper.join()
    if errors:
        raise errors[0]
    return [results[number] for number in range(count)]
