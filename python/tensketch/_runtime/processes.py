"""The processes that share a call: one alone, or the ranks of an MPI communicator.

Before each exchange the ranks compare notes, so an error on one is raised on all, and none waits
for ever.
"""

import os
import pickle
import zlib
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from .. import _core
from .._base.memory import available_bytes, memory_limited_to
from .._base.types import Array
from .threads import check_threads, using_threads

T = TypeVar("T")

# MPI counts in 32 bits, and some implementations count bytes.
MESSAGE_BYTES = 1 << 30
# Sorted entries are dealt out in this many runs for each rank. In skewed data, an entry at one end
# of the order costs several times as much as one at the other.
RUNS_PER_RANK = 16


class Processes:
    """A process alone."""

    number = 0
    count = 1
    is_mpi = False

    def sum(self, array: Array) -> Array:
        """The sum over the ranks. It may overwrite `array`."""
        return array

    def gather(self, item: T) -> list[T]:
        return [item]

    def broadcast(self, item: T) -> T:
        """Rank 0's item."""
        return item

    def exchange(self, items: Sequence[T]) -> list[T]:
        """Send an item to each rank, and return the one from each."""
        return list(items)

    def total(self, number: float) -> float:
        return float(self.sum(np.array([number], np.float64))[0])

    def require_same(self, settings: Mapping[str, Any]) -> None:
        first, *others = self.gather(settings)
        for number, theirs in enumerate(others, start=1):
            for name in first:
                if theirs.get(name) != first[name]:
                    raise ValueError(
                        f"the ranks disagree: {name} is {first[name]} on rank 0, "
                        f"but {theirs.get(name)} on rank {number}"
                    )


ALONE = Processes()


class MpiProcesses(Processes):
    is_mpi = True

    def __init__(self, comm: Any) -> None:
        from mpi4py import MPI
        from mpi4py.util import pkl5

        if not isinstance(comm, MPI.Intracomm):
            raise TypeError(f"comm must be an mpi4py communicator, not {type(comm).__name__}")
        self._mpi = MPI
        # A copy keeps these messages apart from the program's own. pkl5 lifts the 2 GiB limit.
        self._comm = pkl5.Intracomm(comm.Dup())
        self._has_failed = False
        self.number, self.count = comm.Get_rank(), comm.Get_size()

    def sum(self, array: Array) -> Array:
        total = np.require(array, requirements=["C", "W"])
        self._agree(f"sum {total.shape} {total.dtype}")
        flat, step = total.reshape(-1), MESSAGE_BYTES // total.itemsize
        for start in range(0, len(flat), step):
            self._comm.Allreduce(self._mpi.IN_PLACE, flat[start : start + step])
        return total

    def gather(self, item: T) -> list[T]:
        self._agree("gather")
        return self._comm.allgather(item)

    def broadcast(self, item: T) -> T:
        self._agree("broadcast")
        received = self._comm.bcast(item if self.number == 0 else None)
        return item if self.number == 0 else received

    def exchange(self, items: Sequence[T]) -> list[T]:
        self._agree("exchange")
        return self._comm.alltoall(list(items))

    def share_of_node(self) -> tuple[int, int]:
        """The threads and the bytes that each rank can have, if all get the same."""
        self._agree("node")
        node = self._comm.Split_type(self._mpi.COMM_TYPE_SHARED)
        mine = (
            os.sched_getaffinity(0)
            if hasattr(os, "sched_getaffinity")
            else set(range(os.cpu_count() or 1))
        )
        neighbours = node.allgather(mine)
        node.Free()
        users = Counter(cpu for cpus in neighbours for cpu in cpus)
        cores = max(int(sum(1 / users[cpu] for cpu in mine) + 1e-9), 1)
        threads = _core.default_threads()
        if "OMP_NUM_THREADS" not in os.environ:
            threads = min(threads, cores)
        shares = self.gather((threads, available_bytes() // len(neighbours)))
        return min(share[0] for share in shares), min(share[1] for share in shares)

    def finish(self, error: BaseException | None) -> None:
        try:
            if not self._has_failed:
                self._agree("finish", error)
        finally:
            self._comm.Free()

    def _agree(self, step: str, error: BaseException | None = None) -> None:
        mark = zlib.crc32(step.encode())
        notes = np.array([error is not None, mark, -mark], np.int64)
        self._comm.Allreduce(self._mpi.IN_PLACE, notes, self._mpi.MAX)
        if not notes[0] and notes[1] == -notes[2]:
            return
        self._has_failed = True
        errors = self._comm.allgather(error and _portable(error, self.number))
        if error is None:
            raise next(
                filter(None, errors),
                RuntimeError(
                    "the ranks took different steps; "
                    "give them the same arguments and the same kind of CPU"
                ),
            )


def _portable(error: BaseException, number: int) -> BaseException:
    """An error of the same type if that can be sent, which names its rank."""
    message = f"on rank {number}: {error}"
    try:
        return pickle.loads(pickle.dumps(type(error)(message)))
    except Exception:  # its constructor or its pickling may be anything
        return RuntimeError(f"{message} ({type(error).__name__})")


@contextmanager
def together(comm: Any, threads: int | None = None) -> Iterator[Processes]:
    """The ranks of a call, with its threads set. Each takes the same decisions as the others."""
    if comm is None:
        with using_threads(threads):
            yield ALONE
        return
    ranks = MpiProcesses(comm)
    try:
        cores, memory = ranks.share_of_node()
        count = min(ranks.gather(cores if threads is None else check_threads(threads)))
        with using_threads(count), memory_limited_to(memory):
            yield ranks
    except BaseException as error:
        ranks.finish(error)
        raise
    ranks.finish(None)
