"""`ts.tucker` away from the main cases: other orders, ranks, precisions, layouts and CPU levels."""

import signal
import warnings
from typing import Any, NamedTuple

import numpy as np

import splatt
import tensketch as ts
from comparison import Findings, Row
from harness import (
    Figures,
    Settings,
    best_time,
    isolated,
    measured,
    medians,
    timed,
)
from peers import dense_tucker
from real_tensors import Coo, load
from reference import dense_error, energy_explained
from synthetic import dense_workload


class Case(NamedTuple):
    tensor: str
    rank: int | tuple[int, ...]
    peer_rank: int | None = None  # SPLATT takes one rank, no larger than the shortest mode
    dtype: str = "float64"
    cpu: str = ""


SPARSE = {
    "rank-2": Case("trigrams", 2),
    "rank-32": Case("trigrams", 32),
    "rank-64": Case("flights3", 64),
    "unequal": Case("trigrams", (20, 5, 10), 10),
    "order-5": Case("fivegrams", 5),
    "order-6": Case("sixgrams", 4),
    "float32": Case("trigrams", 10, dtype="float32"),
    "short-mode": Case("flights_late", (10, 10, 10, 2), 2),
    "graph": Case("graph", 10),
    "shuffled": Case("shuffled_trigrams", 10),
    "avx2": Case("trigrams", 10, cpu="avx2"),
}
DENSE = {
    "dense-rank-2": Case("cube", 2),
    "dense-rank-64": Case("cube", 64),
    "dense-order-6": Case("order6", 4),
    "dense-float32": Case("cube", 10, dtype="float32"),
    "dense-avx2": Case("cube", 10, cpu="avx2"),
}
RIVALS = {
    "hooi": "hooi",
    "hosvd": "hosvd",
    "sthosvd": "sthosvd",
    "two-pass": "two-pass",
    "sketched-hooi": ts.methods.SketchedHOOI(oversampling=4, exact_sweeps=2),
    "leverage-hooi": ts.methods.LeverageHOOI(oversampling=4, exact_sweeps=2),
}


def _input(name: str) -> tuple[Case, Coo | np.ndarray]:
    import scipy.linalg  # noqa: F401  (no side's imports are timed)

    if name in DENSE:
        return DENSE[name], np.load(dense_workload(DENSE[name].tensor)).astype(
            DENSE[name].dtype, copy=False
        )
    x = load(SPARSE[name].tensor)
    return SPARSE[name], x._replace(values=x.values.astype(SPARSE[name].dtype))


def _solve(x: Coo | np.ndarray, case: Case, **options: Any) -> ts.Tucker:
    return ts.tucker(ts.SparseTensor(*x) if isinstance(x, Coo) else x, case.rank, **options)


def fit(name: str, seed: int) -> Figures:
    case, x = _input(name)
    model, found = measured(lambda: _solve(x, case, seed=seed))
    core, factors = model.core.astype(float), [factor.astype(float) for factor in model.factors]
    if isinstance(x, Coo):
        exact = x._replace(values=x.values.astype(float))
        return found | {"energy": energy_explained(exact, factors, core)}
    return found | {"energy": 1 - dense_error(x, core, factors) ** 2}


def dense_peer(name: str, who: str, seed: int) -> Figures:
    case, x = _input(name)
    found = dense_tucker.fit_array(x, [case.rank] * x.ndim, who, seed)
    return found | {"energy": 1 - found["error"] ** 2}


def quickest_rival(name: str) -> Figures:
    """Of those within 0.5% of auto's energy, explained or left, in up to twice its time."""

    def give_up(*_: object) -> None:
        raise TimeoutError

    warnings.simplefilter("ignore", ts.AccuracyWarning)
    signal.signal(signal.SIGALRM, give_up)
    case, x = _input(name)
    ts.tucker(np.ones((3, 3)), 1, method="sketched-hooi")  # the imports are not timed
    model, own = best_time(lambda: _solve(x, case, seed=0), 3)
    left = model.report.error**2
    found = {"none": np.inf}
    for rival, method in RIVALS.items():
        for _ in range(2):
            try:
                signal.setitimer(signal.ITIMER_REAL, 2 * own)
                model, elapsed = timed(lambda m=method: _solve(x, case, method=m, seed=0))
                signal.setitimer(signal.ITIMER_REAL, 0)
            except (TimeoutError, MemoryError):
                signal.setitimer(signal.ITIMER_REAL, 0)
                break
            if model.report.error**2 <= left + 0.005 * min(left, 1 - left):
                found[rival] = min(elapsed / own, found.get(rival, np.inf))
    best = min(found, key=found.get)
    return {"rival": "" if best == "none" else f"`{best}`: {found[best]:.2f} of the time"}


def _peer(settings: Settings, name: str) -> tuple[str, Figures | None]:
    if name in DENSE:
        dense_workload(DENSE[name].tensor)
        runs = ((who, isolated(settings, dense_peer, name, who, 0)) for who in dense_tucker.PEERS)
        return min(runs, key=lambda run: run[1]["seconds"])
    tensor, rank, peer_rank, *_ = SPARSE[name]
    load(tensor)
    found = settings.splatt and splatt.tucker_once(settings, tensor, peer_rank or rank)
    return f"SPLATT, rank {peer_rank}" if peer_rank else "SPLATT", found


def compare(settings: Settings) -> Findings:
    for name in settings.chosen(SPARSE | DENSE):
        case = (SPARSE | DENSE)[name]
        capped = settings._replace(launcher=[f"TENSKETCH_CPU={case.cpu}"])
        peer, theirs = _peer(settings, name)
        runs = [isolated(capped, fit, name, seed) for seed in range(settings.seeds)]
        ours, energies = medians(runs), [run["energy"] for run in runs]
        rival = isolated(capped, quickest_rival, name)["rival"]
        job = f"Tucker, {case.rank}" + (f", capped at {case.cpu}" if case.cpu else "")
        given = case.tensor + ("" if case.dtype == "float64" else f", {case.dtype}")
        worst = f"worst seed {min(energies) / max(energies):.1%} of the best"
        note = "; ".join(filter(None, [worst if name.startswith("order") else "", rival]))
        yield Row(job, given, ours, peer, theirs, "energy", note)
