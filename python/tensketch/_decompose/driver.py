"""The one driver: it checks the shared keywords, runs a method and writes the report."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from .._base.checks import check_int, check_one_goal, check_real, check_rel_error
from .._base.types import Path
from .._data.labels.labelling import check_same_labels, labelling_in
from .._data.lining_up import is_standardized, lined_up
from .._data.stream import Stream, seen_labelling
from .._models.base import Model, archive_of, described
from .._models.error import is_estimate
from .._models.report import Report, history_is_of_errors, warn_of_limit
from .._problem.call import Call, Fit
from .._runtime.checkpoint import Checkpoint, digest
from .._runtime.processes import Processes, shared_result, together
from .._runtime.random import Random, Seed, resolve_seed
from .._runtime.steps import Monitor, ProgressOption, Step, recording_steps
from .._sources.adapt import Prepared, as_observations, as_source
from .._sources.distributed.division import Distributed
from .._sources.memory.observed import Observations
from .._sources.memory.sparse import SparseSource
from .._strategies.registry import Method, Registry
from .predicting import check_standardized, in_data_units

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
    divides_rows = True  # whether MPI ranks may divide the rows of a factor among them
    fitted: Outcome[M] | None = None  # set by `pose`, if it fitted a stream as it read it

    def own_source(self, x: Any) -> Any:
        """The source, if it needs no adapting."""
        return x.source() if isinstance(x, Prepared) else None

    def prepared(self, x: Any, processes: Processes) -> Any:
        """The data, lined up with `init`, in the form that the fit needs."""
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

    def received(self, model: M) -> M:
        """With anything that sending the model to the other ranks has lost."""
        return model


def decompose(x: Any, task: Task[J, M], given: Keywords) -> M:
    """Every check is made inside `together`, so that all the ranks of a job hear of a failure."""
    if is_standardized(x):
        check_standardized(task.kind, task.arguments.get("loss"), given.comm)
        return in_data_units(decompose(x.tensor, task, given), x)
    with recording_steps("set-up") as record, together(given.comm, given.threads) as processes:
        shown = given.progress if processes.number == 0 or callable(given.progress) else False
        with Monitor(shown) as monitor:
            call, method = _opened(x, task, given, processes, monitor)
            job = task.pose(call, method)
            if (found := task.fitted) is None:
                is_zero = job.source.is_known_zero
                record.begin("start" if method.entry.iterates else method.name)
                fits = [] if is_zero else [task.solve(job, method)]
                record.begin("finish")
                # A stream shows only now if it is all zeros. The fit is popped so that it is freed.
                is_zero = is_zero or job.source.energy == 0
                found = task.of_zeros(job) if is_zero else task.finish(job, fits.pop())
            report = _report(found, job, method.name, record.steps())
            labelling = job.source.labelling
            if isinstance(x, Stream) and given.init is None and processes.count == 1:
                labelling = seen_labelling(x, found.model.shape)
            model, checkpoint = described(found.model, labelling, report), call.checkpoint
            del call, job, found  # the model then arrives in the memory that the source had
            model = shared_result(model, processes)
        checkpoint.write()
        return task.received(model)


def _opened(
    x: Any, task: Task[Any, Any], given: Keywords, processes: Processes, monitor: Monitor
) -> tuple[Call, Method]:
    """Checks the shared keywords, wraps the data in a source, and opens the checkpoint."""
    method, init, own = task.methods.resolve(given.method), given.init, task.arguments
    _check_goal(own, init)
    sweeps, tol = checked_limits(given.max_sweeps, given.tol)
    if init is not None and not isinstance(init, task.kind):
        raise TypeError(f"init must be a {task.kind.__name__} model, not {type(init).__name__}")

    has_seed, texts = isinstance(given.seed, int | np.integer), {}
    if given.checkpoint is not None or processes.is_mpi:
        # Every rank, and a call that resumes a checkpoint, must have been given the same.
        settings = {"the model": task.kind.__name__, **own, "method": (method.name, method.options)}
        settings |= {"max_sweeps": sweeps, "tol": tol}
        if init is not None:
            settings["init"] = f"{init!r} #{digest(archive_of(init).arrays.values()):08x}"
        texts = {
            n: str(v.tolist() if isinstance(v, np.ndarray) else v) for n, v in settings.items()
        }
        seeded = given.seed if has_seed else None
        processes.require_same(texts | {"seed": seeded, "checkpoint": given.checkpoint})
    checkpoint = Checkpoint(given.checkpoint, processes)
    seed = processes.broadcast(resolve_seed(given.seed))
    seed = seed if has_seed else int(checkpoint.settings.get("seed", seed))

    divides = method.entry.divides_rows and task.divides_rows and _has_every_factor(own, init)
    if (source := task.own_source(x)) is None:
        x = task.prepared(x if init is None else lined_up(x, init), processes)
        # Only a method that takes gaps is given observations, and it knows them by their type.
        source = as_observations(x, processes, divides) or as_source(
            x, seed, monitor.block_done, processes, checkpoint, divides
        )
    if init is not None:
        if init.shape != source.shape:
            raise ValueError(f"init has shape {init.shape}, but the tensor has {source.shape}")
        check_same_labels(labelling_in(init), source.labelling)
    method = task.methods.suited(method, source, init is not None, processes.is_mpi, own)
    if checkpoint.is_on:
        data = {"the shape": str(source.shape), "the data": source.fingerprint()}
        if not isinstance(source, SparseSource | Distributed | Observations):
            data["the ranks"] = str(processes.count)  # a pass saves each rank's place
        checkpoint.claim(texts | {"seed": str(seed)} | data)
    return Call(source, sweeps, tol, Random(seed), monitor, checkpoint, processes), method


def checked_limits(sweeps: int | None, tol: float | None) -> tuple[int | None, float | None]:
    if tol is not None and check_real(tol, "tol") < 0:
        raise ValueError(f"tol must be at least 0, not {tol}")
    return None if sweeps is None else check_int(sweeps, "max_sweeps", least=0), tol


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


def _report(found: Outcome[Any], call: Call, method: str, steps: tuple[Step, ...]) -> Report:
    """A history of errors ends on the one that was measured."""
    error, history = float(found.error), found.history
    if history and not found.converged and history[-1] in call.monitor.unsettled:
        warn_of_limit(len(history), error)
    if history and history_is_of_errors(found.facts.get("loss", "squares")):
        history = (*history[:-1], error)
    facts: dict[str, Any] = {
        "error": error,
        "error_is_estimate": "error_is_estimate" in found.facts
        or is_estimate(call.source, found.error),
        "method": method,
        "seed": call.random.seed,
        "sweeps": len(history),
        "converged": bool(found.converged),
        "history": tuple(map(float, history)),
        "seconds": call.monitor.seconds,
        "has_gaps": call.has_gaps,
        "steps": steps,
    }
    return Report(**facts | dict(found.facts))
