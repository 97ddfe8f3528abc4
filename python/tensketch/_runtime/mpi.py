"""The ranks of an MPI communicator, with all that can fail done before or after the sending.

Every step begins with a message of one fixed size, which says if a rank has failed or is at another
step. So an error on one is raised on all. A small sum travels in that message. A rank that ran out
of memory halfway through a larger one would leave the others waiting for ever. So a label travels
first, with the sizes. The ranks allocate, agree that all could, and only then move the bytes.
"""

import itertools
import os
import pickle
import signal
import threading
import zlib
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np

from .._base.cgroups import cpu_quotas
from .._base.checks import warn
from .._base.memory import own_limit, shared_limits
from .._base.types import Array
from .processes import Processes, T
from .threads import thread_count

# MPI counts in 32 bits, and a sum needs a buffer of its own as long as the message.
MESSAGE_BYTES = 1 << 24
# An object this small travels in its label.
_LABEL_BYTES = 2048
# So many numbers fit in the message that begins a step.
_CARRIED = 1024
_OUT_OF_STEP = (
    "the ranks took different steps; give them the same arguments and the same kind of CPU"
)

_NO_NUMBERS = np.zeros(0)

Label = bytes | list[int]


def in_messages(*arrays: Array) -> Iterator[Array]:
    for array in arrays:
        flat, step = array.reshape(-1), MESSAGE_BYTES // array.itemsize
        yield from (flat[start : start + step] for start in range(0, len(flat), step))


class Parcel(NamedTuple):
    """A pickle, and the memory of its arrays, which is not copied."""

    label: Label
    buffers: list[Array]

    @classmethod
    def of(cls, item: Any) -> "Parcel":
        apart: list[pickle.PickleBuffer] = []
        head = pickle.dumps(item, 5, buffer_callback=apart.append)
        views = [memoryview(head), *(buffer.raw() for buffer in apart)]
        buffers = [np.frombuffer(view, np.uint8) for view in views]
        if sum(map(len, buffers)) <= _LABEL_BYTES:
            return cls(pickle.dumps(item, 5) if apart else head, [])
        return cls(list(map(len, buffers)), buffers)

    @classmethod
    def room_for(cls, label: Label) -> "Parcel":
        sizes = [] if isinstance(label, bytes) else label
        return cls(label, [np.empty(size, np.uint8) for size in sizes])

    def opened(self) -> Any:
        if isinstance(self.label, bytes):
            return pickle.loads(self.label)
        return pickle.loads(self.buffers[0].data, buffers=[b.data for b in self.buffers[1:]])


class _HeldInterrupts:
    """Ctrl-C waits inside a `with` block. It is the signal's handler until it is closed."""

    def __init__(self) -> None:
        self._usual: Any = signal.getsignal(signal.SIGINT)
        self._held: list[Any] | None = None
        if threading.current_thread() is threading.main_thread() and callable(self._usual):
            signal.signal(signal.SIGINT, self)

    def __call__(self, *arguments: Any) -> None:
        if self._held is None:
            self._usual(*arguments)
        else:
            self._held.append(arguments)

    def __enter__(self) -> None:
        self._held = []

    def __exit__(self, kind: object, *_: object) -> None:
        held, self._held = self._held, None
        if held and kind is None:
            self._usual(*held[0])

    def close(self) -> None:
        handler: object = signal.getsignal(signal.SIGINT)
        if handler is self:
            signal.signal(signal.SIGINT, self._usual)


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
        self._interrupts = _HeldInterrupts()

    def sum(self, array: Array) -> Array:
        if array.size > _CARRIED or array.dtype.kind != "f":
            return self._reduce(array, self._mpi.SUM, "sum")
        with self._step(f"sum {array.shape} {array.dtype.char}", array.reshape(-1)) as total:
            return total.reshape(array.shape).astype(array.dtype)

    def largest(self, array: Array) -> Array:
        if array.size * self.count > _CARRIED or array.dtype.kind != "f":
            return self._reduce(array, self._mpi.MAX, "largest")
        table = np.zeros((self.count, *array.shape), array.dtype)
        table[self.number] = array
        return np.asarray(self.sum(table).max(axis=0))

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
            for message in in_messages(*arrays)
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
                with self._interrupts:
                    self._agree("finish", error=error)
        finally:
            self._interrupts.close()
            self._comm.Free()

    def _reduce(self, array: Array, operation: Any, name: str) -> Array:
        result = np.require(array, requirements=["C", "W"])
        with self._step(f"{name} {result.shape} {result.dtype.str}"):
            for message in in_messages(result):
                self._comm.Allreduce(self._mpi.IN_PLACE, message, operation)
        return result

    def _scatter(self, parcels: Mapping[int, Parcel]) -> None:
        """Fill each parcel from the rank that it came from."""
        if any(parcel.buffers for parcel in parcels.values()):
            with self._step("scatter"):
                for number, parcel in parcels.items():
                    for message in in_messages(*parcel.buffers):
                        self._comm.Bcast(message, number)

    @contextmanager
    def _step(self, name: str, numbers: Array = _NO_NUMBERS) -> Iterator[Array]:
        """What is done inside must allocate nothing large, so that it cannot fail on one rank.

        Nor may a rank leave between an agreement and the step that it agreed to.
        """
        with self._interrupts:
            yield self._agree(name, numbers)

    def _agree(
        self, step: str, numbers: Array = _NO_NUMBERS, error: BaseException | None = None
    ) -> Array:
        """Returns the sum of the numbers. A step's mark is in halves, whose squares sum exactly."""
        high, low = divmod(zlib.crc32(step.encode()), 1 << 16)
        notes = [error is not None, high, low, high**2 + low**2]
        message = np.zeros(len(notes) + _CARRIED)
        carried = message[len(notes) :][: len(numbers)]
        message[: len(notes)], carried[:] = notes, numbers
        self._comm.Allreduce(self._mpi.IN_PLACE, message, self._mpi.SUM)
        # The marks are all one if their mean is this rank's, and they have no variance.
        if message[: len(notes)].tolist() == [0, *(self.count * note for note in notes[1:])]:
            return carried
        self._has_failed = True
        errors = self._comm.allgather(error and _portable(error, self.number))
        if error is None:
            raise next(filter(None, errors), RuntimeError(_OUT_OF_STEP))
        return carried


def _portable(error: BaseException, number: int) -> BaseException:
    """An error of the nearest type that can be sent, which names its rank."""
    message = f"on rank {number}: {error}"
    for kind in type(error).__mro__[: -len(Exception.__mro__)] or (type(error),):
        with suppress(Exception):  # its constructor or its pickling may be anything
            return pickle.loads(pickle.dumps(kind(message)))
    return RuntimeError(f"{message} ({type(error).__name__})")


def world() -> Any:
    """MPI's world communicator, once it is known to hold the whole job."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:  # mpi4py's wheels raise the second
        need = f"an MPI library: load your cluster's, or `pip install mpich`; mpi4py says: {error}"
        if getattr(error, "name", None) == "mpi4py":
            need = "mpi4py: install tensketch with its extra, [mpi]"
        raise ImportError(f"--mpi needs {need}") from None
    ranks, tasks = MPI.COMM_WORLD.Get_size(), os.environ.get("SLURM_NTASKS", "")
    if tasks.isdecimal() and int(tasks) != ranks:
        found = f"SLURM_NTASKS is {tasks}, but MPI has {ranks} rank{'s' * (ranks > 1)}"
        if ranks == 1:
            raise ValueError(
                f"{found}, so each task would do the whole job alone; start it with mpiexec, or "
                "with the --mpi= of srun that suits the MPI library (see srun --mpi=list)"
            )
        warn(found)  # mpiexec may be asked for any number of ranks within an allocation
    return MPI.COMM_WORLD
