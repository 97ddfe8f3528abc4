"""The one driver: it checks the shared keywords, runs a method and writes the report."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Generic, NamedTuple, TypeVar, cast

import numpy as np

from .._base.checks import check_int, check_one_goal, check_real, check_rel_error
from .._base.types import Path
from .._data.labels.labelling import check_same_labels, labelling_in
from .._data.lining_up import lined_up
from .._models.accuracy import warn_of_limit
from .._models.base import Model, archive_of, described
from .._models.error import is_estimate
from .._models.report import Report
from .._problem.call import Call, Fit
from .._runtime.checkpoint import Checkpoint, digest
from .._runtime.processes import Processes, shared_result, together
from .._runtime.progress import Monitor, ProgressOption
from .._runtime.random import Random, Seed, resolve_seed
from .._runtime.steps import recording_steps
from .._sources.adapt import as_observations, as_source
from .._sources.distributed.division import Distributed
from .._sources.memory.observed import Observations
from .._sources.memory.sparse import SparseSource
from .._sources.prepared import Prepared
from .._sources.protocol import Source
from .._strategies.registry import Method, Registry

M = TypeVar("M", bound=Model)
J = TypeVar("J", bound=Call)


class Keywords(NamedTuple):
    """The arguments that every decomposition takes, as the user gave them."""

    method: object = "auto"
    init: Any = None
    max_sweeps: int | None = None
    tol: float | None = None
    seed: Seed = None
    threads: int | None = None
    progress: ProgressOption = None
    comm: Any = None
    checkpoint: Path | None = None


class Outcome(NamedTuple, Generic[M]):
    """The model that the user gets, and what its report says."""

    model: M
    error: float
    history: Sequence[float] = ()
    converged: bool = True
    facts: Mapping[str, Any] = {}  # the report's other fields


class Task(ABC, Generic[J, M]):
    """What one kind of model adds to the driver. It is made anew for each call."""

    kind: type[M]
    methods: Registry
    arguments: Mapping[str, Any]  # those of the public function that are not `Keywords`
    fitted: Outcome[M] | None = None  # set by `pose`, if it fitted a stream as it read it

    def prepared(self, x: Any) -> Any:
        """The data, in the form that the fit needs."""
        return x

    @abstractmethod
    def pose(self, call: Call, method: Method) -> J:
        """Check the arguments against the data, and bring `init` to the source's slices."""

    def solve(self, job: J, method: Method) -> Fit[Any]:
        """Run the method, and run it again for restarts or until it meets `rel_error`."""
        return method.solve(job)

    @abstractmethod
    def finish(self, job: J, fit: Fit[Any]) -> Outcome[M]:
        """Measure the true error, warn, and put back the data's scale and its empty slices."""

    @abstractmethod
    def of_zeros(self, job: J) -> Outcome[M]:
        """The model of data that is all zeros."""


def decompose(x: Any, task: Task[J, M], given: Keywords) -> M:
    opening = calling(x, task.kind, task.methods, given, task.prepared, **task.arguments)
    with recording_steps("set-up") as record, opening as (call, method):
        job = task.pose(call, method)
        if (found := task.fitted) is not None:
            return with_report(
                found.model, job, method.name, *found[1:4], steps=record.steps(), **found.facts
            )
        record.begin("start" if method.entry.iterates else method.name)
        fits = [] if job.source.is_known_zero else [task.solve(job, method)]
        record.begin("finish")
        # A stream shows only now that it is all zeros. The fit is popped to free its factors.
        is_zero = not fits or job.source.energy == 0
        found = task.of_zeros(job) if is_zero else task.finish(job, fits.pop())
        facts = {"steps": record.steps(), **found.facts}
        return with_report(found.model, job, method.name, *found[1:4], **facts)


@contextmanager
def calling(
    x: Any,
    kind: type[Model],
    methods: Registry,
    given: Keywords,
    prepared: Callable[[Any], Any] = lambda x: x,
    **own: Any,
) -> Iterator[tuple[Call, Method]]:
    """`own` has the function's other arguments. Every check is made inside, for all the ranks."""
    with together(given.comm, given.threads) as processes:
        method, sweeps, tol = methods.resolve(given.method), given.max_sweeps, given.tol
        _check_goal(own, given.init)
        sweeps = None if sweeps is None else check_int(sweeps, "max_sweeps", least=0)
        if tol is not None and check_real(tol, "tol") < 0:
            raise ValueError(f"tol must be at least 0, not {tol}")
        if given.init is not None and not isinstance(given.init, kind):
            raise TypeError(
                f"init must be a {kind.__name__} model, not {type(given.init).__name__}"
            )
        is_fixed = isinstance(given.seed, int | np.integer)
        settings = {"the model": kind.__name__, **own, "method": (method.name, method.options)}
        settings |= {"max_sweeps": sweeps, "tol": tol}
        if given.init is not None and (given.checkpoint is not None or processes.is_mpi):
            settings["init"] = (
                f"{given.init!r} #{digest(archive_of(given.init).arrays.values()):08x}"
            )
        texts = {
            name: str(np.asarray(v).tolist() if isinstance(v, np.ndarray) else v)
            for name, v in settings.items()
        }
        processes.require_same(
            texts | {"seed": given.seed if is_fixed else None, "checkpoint": given.checkpoint}
        )

        checkpoint = Checkpoint(given.checkpoint, processes)
        seed = processes.broadcast(resolve_seed(given.seed))
        seed = seed if is_fixed else int(checkpoint.settings.get("seed", seed))
        shown = given.progress if processes.number == 0 or callable(given.progress) else False
        with Monitor(shown) as monitor:
            divides = method.entry.divides_rows and _has_every_factor(own, given.init)
            source = _source_of(
                prepared(x), given.init, seed, monitor, processes, checkpoint, divides
            )
            if given.init is not None and given.init.shape != source.shape:
                raise ValueError(
                    f"init has shape {given.init.shape}, but the tensor has {source.shape}"
                )
            if given.init is not None:
                check_same_labels(labelling_in(given.init), source.labelling)
            method = methods.suited(method, source, given.init is not None, processes.is_mpi, own)
            if checkpoint.is_on:
                data = {"the shape": str(source.shape), "the data": source.fingerprint()}
                if not isinstance(source, SparseSource | Distributed | Observations):
                    data["the ranks"] = str(processes.count)  # a pass saves each rank's place
                checkpoint.claim(texts | {"seed": str(seed)} | data)
            yield Call(source, sweeps, tol, Random(seed), monitor, checkpoint, processes), method
        checkpoint.write()


def _source_of(
    x: Any,
    init: Model | None,
    seed: int,
    monitor: Monitor,
    processes: Processes,
    saved: Checkpoint,
    divides: bool,
) -> Source:
    """Only a method that takes gaps is given observations, and it knows them by their type."""
    if isinstance(x, Prepared):
        return x.source()
    x = x if init is None else lined_up(x, init)
    return cast(Source | None, as_observations(x, processes, divides)) or as_source(
        x, seed, lambda: monitor.sweep_done("block", math.nan, None), processes, saved, divides
    )


def _has_every_factor(own: Mapping[str, Any], init: Any) -> bool:
    """A mode that is not compressed is an axis of the core, which every rank holds whole."""
    ranks = own["rank"] if np.iterable(own["rank"]) else ()
    given = [*ranks, *getattr(init, "factors", ())]
    return own.get("modes") is None and all(item is not None for item in given)


def _check_goal(own: Mapping[str, Any], init: Any) -> None:
    rank, rel_error = own["rank"], own.get("rel_error")
    check_one_goal(rank, rel_error)
    if rank is None and rel_error is None and init is None:
        raise ValueError(
            "give a rank" + ", or rel_error for the accuracy to reach" * ("rel_error" in own)
        )
    if rel_error is not None:
        check_rel_error(rel_error)
    if "restarts" in own:
        check_int(own["restarts"], "restarts", least=0)


def with_report(
    model: M,
    call: Call,
    name: str,
    error: float,
    history: Sequence[float],
    converged: bool,
    **more: Any,
) -> M:
    """The history ends on the error that was measured. Every rank gets rank 0's model."""
    method, error, seed = more.pop("method", name), float(error), call.random.seed
    estimated = more.pop("error_is_estimate", False) or is_estimate(call.source, error)
    if history and not converged and history[-1] in call.monitor.unsettled:
        warn_of_limit(len(history), error)
    errors = (*history[:-1], error)[: len(history)]
    more["has_gaps"] = isinstance(call.source, Observations)
    report = Report(
        error,
        estimated,
        method,
        seed,
        len(errors),
        bool(converged),
        errors,
        call.monitor.seconds,
        **more,
    )
    return shared_result(described(model, call.source.labelling, report), call.processes)
