"""Holding BLAS to one thread during a call, and handing it to the core.

Two thread pools that take turns spin against each other, so only OpenMP's is kept awake.
"""

import ctypes
import functools
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import threadpoolctl

from .. import _core


class _ProcessLimit:
    """The limit of a library that has one for the whole process."""

    def __init__(self, library: Any) -> None:
        self.library = library

    def owner(self) -> int | None:
        """The thread whose limit `get` and `set` reach, or None for all threads."""
        return None

    def get(self) -> int:
        return int(self.library.num_threads or 1)

    def set(self, count: int) -> None:
        # From threadpoolctl 3.8, the thread that last set a limit shuts out all the others.
        release = getattr(self.library, "clear_controlling_thread", lambda force: None)
        release(force=True)
        self.library.set_num_threads(count)
        release(force=False)


class _ThreadLimit(_ProcessLimit):
    """MKL, and OpenBLAS on OpenMP, have a limit for each calling thread."""

    def __init__(self, library: Any, getter: str, setter: str) -> None:
        super().__init__(library)
        self._get, self.setter = getattr(library.dynlib, getter), getattr(library.dynlib, setter)

    def owner(self) -> int | None:
        return threading.get_ident()

    def get(self) -> int:
        return int(self._get())

    def set(self, count: int) -> None:
        self.setter(count)


def _limit_of(library: Any) -> _ProcessLimit:
    names = "MKL_Get_Max_Threads", "MKL_Set_Num_Threads_Local"
    if library.internal_api == "openblas" and library.threading_layer == "openmp":
        names = "omp_get_max_threads", "omp_set_num_threads"
    has_own = all(hasattr(library.dynlib, name) for name in names)
    return _ThreadLimit(library, *names) if has_own else _ProcessLimit(library)


class _Hold:
    """A limit is lifted by the last of the overlapping calls that it binds."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._holders: list[int] = []
        self._lifted: list[tuple[_ProcessLimit, int | None, int]] = []
        self.limits: dict[str, _ProcessLimit] = {}
        self.find_libraries()

    def acquire(self) -> None:
        with self._lock:
            self._holders.append(threading.get_ident())
            self.settle()

    def release(self) -> None:
        with self._lock:
            if threading.get_ident() in self._holders:
                self._holders.remove(threading.get_ident())
            self.settle()

    def find_libraries(self) -> None:
        with self._lock:
            for library in (
                threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers
            ):
                self.limits.setdefault(library.filepath, _limit_of(library))

    def after_fork(self) -> None:
        self._lock, me = threading.RLock(), threading.get_ident()
        self._holders = [holder for holder in self._holders if holder == me]
        self._lifted = [held for held in self._lifted if held[1] in (None, me)]

    def settle(self) -> None:
        with self._lock:
            me = threading.get_ident()
            is_bound = {None: bool(self._holders), me: me in self._holders}
            # In reverse, since two libraries may share one OpenMP and so one limit.
            for limit, owner, count in self._lifted[::-1]:
                if not is_bound.get(owner, True):
                    if limit.get() == 1:  # or else the program has set its own limit since
                        limit.set(count)
                    self._lifted.remove((limit, owner, count))
            for limit in self.limits.values():
                if is_bound[owner := limit.owner()] and (count := limit.get()) != 1:
                    self._lifted.append((limit, owner, count))
                    limit.set(1)


# The search is quickest now, before a program has loaded its other libraries.
_hold = _Hold()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_hold.after_fork)


@contextmanager
def blas_on_one_thread() -> Iterator[None]:
    try:
        _hold.acquire()
        yield
    finally:
        _hold.release()


def blas_libraries() -> list[dict[str, Any]]:
    return [limit.library.info() for limit in _hold.limits.values()]


@functools.cache
def load_blas() -> None:
    """Hand SciPy's BLAS to the core. The slow import waits for the first dense product."""
    from scipy.linalg import cython_blas

    _hold.find_libraries()
    _hold.settle()
    setters = [
        ctypes.cast(limit.setter, ctypes.c_void_p).value or 0
        for limit in _hold.limits.values()
        if isinstance(limit, _ThreadLimit)
    ]
    _core.set_blas(vars(cython_blas)["__pyx_capi__"], setters)
