"""What every decomposition does first and last: the shared keywords, and the report."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from .._checks import check_int, check_real, check_rel_error
from .._models.base import Model
from .._models.report import Report
from .._progress import Monitor, ProgressOption
from .._random import Random, Seed, resolve_seed
from .._sources.adapt import as_source
from .._sources.protocol import Source
from .._threads import using_threads

M = TypeVar("M", bound=Model)


@dataclass(frozen=True)
class Call:
    source: Source
    max_sweeps: int | None  # here and in `tol`, None leaves it to the method
    tol: float | None
    random: Random
    monitor: Monitor


@contextmanager
def calling(
    x: Any, max_sweeps: Any, tol: Any, seed: Seed, threads: int | None, progress: ProgressOption
) -> Iterator[Call]:
    sweeps = None if max_sweeps is None else check_int(max_sweeps, "max_sweeps", least=0)
    if tol is not None and check_real(tol, "tol") < 0:
        raise ValueError(f"tol must be at least 0, not {tol}")
    seed = resolve_seed(seed)
    with Monitor(progress) as monitor, using_threads(threads):
        source = as_source(x, seed, lambda: monitor.sweep_done("block", math.nan, None))
        yield Call(source, sweeps, tol, Random(seed), monitor)


def check_goal(rank: Any, rel_error: Any, init: Any) -> float | None:
    """The error to reach, if that is what was asked for."""
    if rank is not None and rel_error is not None:
        raise ValueError("give either rank or rel_error, not both")
    if rank is None and rel_error is None and init is None:
        raise ValueError("give a rank, or rel_error for the accuracy to reach")
    return None if rel_error is None else check_rel_error(rel_error)


def check_init(init: Any, kind: type[Model], source: Source) -> None:
    if not isinstance(init, kind):
        raise TypeError(f"init must be a {kind.__name__} model, not {type(init).__name__}")
    if init.shape != source.shape:
        raise ValueError(f"init has shape {init.shape}, but the tensor has {source.shape}")


def with_report(
    model: M, call: Call, method: str, error: float, history: Sequence[float], converged: bool
) -> M:
    """The last of the history becomes the error that was measured."""
    errors = (*history[:-1], error)[: len(history)]
    is_estimate, seed = call.source.error_sketch is not None, call.random.seed
    model._labelling = call.source.labelling
    model._report = Report(
        error, is_estimate, method, seed, len(errors), converged, errors, call.monitor.seconds
    )
    return model
