"""The processes that share a call: one alone, or the ranks of an MPI communicator."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from .._base.checks import holding
from .._base.memory import memory_limited_to, sparing_memory
from .._base.types import Array
from .threads import check_threads, using_threads

if TYPE_CHECKING:
    from .mpi import MpiProcesses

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


def result_on_first_rank() -> AbstractContextManager[bool]:
    """For a command, where one rank writes the model. What the others get is of no use."""
    return holding(_shares_results, False)


def shared_result(result: T, processes: Processes) -> T:
    return processes.broadcast(result) if _shares_results.get() else result


@contextmanager
def connected(comm: Any) -> Iterator["MpiProcesses"]:
    """The ranks of a call. An error on one is raised on all."""
    from .mpi import MpiProcesses

    processes = MpiProcesses(comm)
    try:
        yield processes
    except BaseException as error:
        processes.finish(error)
        raise
    processes.finish(None)


@contextmanager
def together(comm: Any, threads: int | None = None) -> Iterator[Processes]:
    """The ranks of a call, with its threads set. Each takes the same decisions as the others."""
    if comm is None:
        with using_threads(threads):
            yield ALONE
        return
    with connected(comm) as processes:
        cores, memory = processes.node_allowance()
        count = min(processes.gather(cores if threads is None else check_threads(threads)))
        are_many = processes.count > FEW_RANKS
        with using_threads(count), memory_limited_to(memory), sparing_memory(are_many):
            yield processes
