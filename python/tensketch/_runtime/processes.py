"""The processes that share a call: one alone, or the ranks of an MPI communicator.

Before each exchange the ranks compare notes, so an error on one is raised on all, and none waits
for ever.
"""

import itertools
import os
import pickle
import zlib
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np

from .._base.cgroups import cpu_quotas
from .._base.memory import memory_limited_to, own_limit, shared_limits, sparing_memory
from .._base.types import Array
from .messages import Parcel, in_messages, interrupts_held
from .threads import check_threads, thread_count, using_threads

T = TypeVar("T")

# Sorted entries are cut into this many runs for each rank. In skewed data, an entry at one end
# of the order costs several times as much as one at the other.
RUNS_PER_RANK = 16
# With more ranks than this, memory is spared, and entries are partitioned by their rarest slice.
FEW_RANKS = 4

_shares_results = ContextVar("shares_results", default=True)


class Processes:
    """A process alone."""

    number = 0
    count = 1
    is_mpi = False

    def sum(self, array: Array) -> Array:
        """The sum over the ranks. It may overwrite `array`."""
        return array

    def largest(self, array: Array) -> Array:
        """Likewise, the maximum."""
        return array

    def gather(self, item: T) -> list[T]:
        return [item]

    def broadcast(self, item: T) -> T:
        """Rank 0's item."""
        return item

    def exchange(self, items: Sequence[T]) -> list[T]:
        """Send an item to each rank, and return the one from each."""
        return list(items)

    def swap(self, sent: Sequence[Sequence[Array]], received: Sequence[Sequence[Array]]) -> None:
        """Send some contiguous arrays to each other rank, and fill those that it sends here."""

    def collect(self, item: T) -> list[T]:
        """Each rank's item on rank 0, and nothing on the others."""
        parts = self.exchange([[item], *[list[T]()] * (self.count - 1)])
        return list(itertools.chain(*parts))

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

        if not isinstance(comm, MPI.Intracomm):
            raise TypeError(f"comm must be an mpi4py communicator, not {type(comm).__name__}")
        self._mpi = MPI
        self._comm = MPI.Intracomm(comm).Dup()  # which keeps our messages from the program's
        self._has_failed = False
        self.number, self.count = comm.Get_rank(), comm.Get_size()

    def sum(self, array: Array) -> Array:
        return self._reduce(array, self._mpi.SUM, "sum")

    def largest(self, array: Array) -> Array:
        return self._reduce(array, self._mpi.MAX, "largest")

    def gather(self, item: T) -> list[T]:
        mine = Parcel.of(item)
        with self._step("gather"):
            labels = self._comm.allgather(mine.label)
        parcels = [mine if n == self.number else Parcel.room_for(x) for n, x in enumerate(labels)]
        self._scatter(dict(enumerate(parcels)))
        return [item if parcel is mine else parcel.opened() for parcel in parcels]

    def broadcast(self, item: T) -> T:
        parcel = Parcel.of(item if self.number == 0 else None)
        with self._step("broadcast"):
            label = self._comm.bcast(parcel.label)
        parcel = parcel if self.number == 0 else Parcel.room_for(label)
        self._scatter({0: parcel})
        return item if self.number == 0 else parcel.opened()

    def exchange(self, items: Sequence[T]) -> list[T]:
        sent = [Parcel.of(None if n == self.number else item) for n, item in enumerate(items)]
        with self._step("exchange"):
            labels = self._comm.alltoall([parcel.label for parcel in sent])
        received = [Parcel.room_for(label) for label in labels]
        self.swap([parcel.buffers for parcel in sent], [parcel.buffers for parcel in received])
        return [items[n] if n == self.number else p.opened() for n, p in enumerate(received)]

    def swap(self, sent: Sequence[Sequence[Array]], received: Sequence[Sequence[Array]]) -> None:
        jobs = [
            (start, message, number)
            for start, lists in ((self._comm.Irecv, received), (self._comm.Isend, sent))
            for number, arrays in enumerate(lists)
            for array in arrays
            for message in in_messages(array)
        ]
        with self._step("swap"):
            self._mpi.Request.Waitall([start(message, number) for start, message, number in jobs])

    def node_allowance(self) -> tuple[int, int]:
        """The threads and the bytes that each rank can have, if all get the same."""
        cpus = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
        cpus = cpus or set(range(os.cpu_count() or 1))
        memory, quotas = shared_limits(), cpu_quotas()
        with self._step("node"):
            node = self._comm.Split_type(self._mpi.COMM_TYPE_SHARED)
            used = node.allgather([*cpus, *{*memory, *quotas}])
            node.Free()
        users = Counter(itertools.chain(*used))
        threads = thread_count()
        if not os.environ.get("OMP_NUM_THREADS"):
            cores = [int(sum(1 / users[cpu] for cpu in cpus) + 1e-9)]
            cores += [quota // users[group] for group, quota in quotas.items()]
            threads = max(min(threads, *cores), 1)
        size = min(own_limit(), *(left // users[group] for group, left in memory.items()))
        counts, sizes = zip(*self.gather((threads, max(size, 0))), strict=True)
        return min(counts), min(sizes)

    def finish(self, error: BaseException | None) -> None:
        try:
            if not self._has_failed:
                with interrupts_held():
                    self._agree("finish", error)
        finally:
            self._comm.Free()

    def _reduce(self, array: Array, operation: Any, name: str) -> Array:
        result = np.require(array, requirements=["C", "W"])
        with self._step(f"{name} {result.shape} {result.dtype}"):
            for message in in_messages(result):
                self._comm.Allreduce(self._mpi.IN_PLACE, message, operation)
        return result

    def _scatter(self, parcels: Mapping[int, Parcel]) -> None:
        """Fill each parcel from the rank that it came from."""
        if any(parcel.buffers for parcel in parcels.values()):
            with self._step("scatter"):
                for number, parcel in parcels.items():
                    for message in parcel.messages():
                        self._comm.Bcast(message, number)

    @contextmanager
    def _step(self, name: str) -> Iterator[None]:
        """What is done inside must allocate nothing large, so that it cannot fail on one rank."""
        with interrupts_held():
            self._agree(name)
            yield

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
    """An error of the nearest type that can be sent, which names its rank."""
    message = f"on rank {number}: {error}"
    for kind in type(error).__mro__[: -len(Exception.__mro__)] or (type(error),):
        with suppress(Exception):  # its constructor or its pickling may be anything
            return pickle.loads(pickle.dumps(kind(message)))
    return RuntimeError(f"{message} ({type(error).__name__})")


@contextmanager
def result_on_first_rank() -> Iterator[None]:
    """For a command, where one rank writes the model. What the others get is of no use."""
    token = _shares_results.set(False)
    try:
        yield
    finally:
        _shares_results.reset(token)


def shared_result(result: T, processes: Processes) -> T:
    return processes.broadcast(result) if _shares_results.get() else result


@contextmanager
def together(comm: Any, threads: int | None = None) -> Iterator[Processes]:
    """The ranks of a call, with its threads set. Each takes the same decisions as the others."""
    if comm is None:
        with using_threads(threads):
            yield ALONE
        return
    processes = MpiProcesses(comm)
    try:
        cores, memory = processes.node_allowance()
        count = min(processes.gather(cores if threads is None else check_threads(threads)))
        are_many = processes.count > FEW_RANKS
        with using_threads(count), memory_limited_to(memory), sparing_memory(are_many):
            yield processes
    except BaseException as error:
        processes.finish(error)
        raise
    processes.finish(None)
