"""The thread count of the current call."""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar, copy_context
from typing import TypeVar

from .. import _core
from .._base.cgroups import cpu_quotas
from .._base.checks import check_int
from .blas import blas_on_one_thread

MAX_THREADS = 1024  # the largest value of `threads` that a call accepts

T = TypeVar("T")

_requested: ContextVar[int | None] = ContextVar("threads", default=None)


_core.unbind_thread()


def thread_count() -> int:
    if (requested := _requested.get()) is not None:
        return requested
    quotas = () if os.environ.get("OMP_NUM_THREADS") else cpu_quotas().values()
    return min([_core.default_threads(), *quotas])


def check_threads(threads: int | None) -> int:
    if threads is None:
        return thread_count()
    return check_int(threads, "threads", least=1, most=MAX_THREADS)


@contextmanager
def using_threads(threads: int | None = None) -> Iterator[None]:
    token = _requested.set(check_threads(threads))
    has_shared = _core.share_pool()  # NumPy's arrays and the core's then reuse each other's pages
    try:
        with blas_on_one_thread():
            yield
    finally:
        if has_shared:
            _core.stop_sharing_pool()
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

    def run_next() -> bool:
        if errors or (number := next(numbers, None)) is None:
            return False
        try:
            with using_threads(1):
                results[number] = task(number)
        except BaseException as error:  # Ctrl-C too: the other threads must hear of it
            errors.append(error)
        return True

    def work() -> None:
        # One task at a time, because the interpreter waits at exit for all that a pool has queued.
        if run_next():
            pool.submit(copy_context().run, work)

    with ExitStack() as stack:
        # Once the main thread has ended, pools refuse work, and this thread does all of it.
        with suppress(RuntimeError):
            from concurrent.futures import ThreadPoolExecutor

            pool = stack.enter_context(ThreadPoolExecutor(workers - 1))
            for _ in range(workers - 1):
                pool.submit(copy_context().run, work)
        while run_next():
            pass
    if errors:
        raise errors[0]
    return [results[number] for number in range(count)]
