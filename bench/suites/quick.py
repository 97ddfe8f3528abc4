"""A row for each job, on this build and another in turn, in under five minutes.

pip install --no-deps --target FOLDER OTHER_CHECKOUT
python bench/run.py quick --against FOLDER
"""

import statistics
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import tensketch as ts
from harness import Figures, Settings, best_time, isolated, print_header, print_row, seconds
from real_tensors import Coo, load
from synthetic import dense_workload

# Two builds of the same code differ by a few per cent, through the layout of their loops.
_LEAST_CHANGE = 0.05


class Job(NamedTuple):
    tensor: str
    work: Callable[[Any, int], Any]  # from the plain arrays and a seed
    needs: str = "tucker"  # a public name that older builds lack
    repeats: int = 1


def _tucker(rank: Any) -> Callable[[Any, int], Any]:
    return lambda x, seed: ts.tucker(_tensor(x), rank, seed=seed)


def _tensor(x: Any) -> Any:
    return ts.SparseTensor(*x) if isinstance(x, Coo) else x


def _cp(rank: int, **options: Any) -> Callable[[Any, int], Any]:
    return lambda x, seed: ts.cp(_tensor(x), rank, seed=seed, **options)


def _gaps(x: np.ndarray, seed: int) -> Any:
    return ts.cp(ts.Observed.from_array(x), 10, nonnegative=True, ridge=0, seed=seed)


def _study(x: np.ndarray, seed: int) -> Any:
    return ts.select_rank(ts.Observed.from_array(x), range(1, 5), seed=seed).best


def _one_pass(x: np.ndarray, seed: int) -> Any:
    slabs = (((start, 0, 0), x[start : start + 10]) for start in range(0, len(x), 10))
    return ts.tucker(ts.Stream(x.shape, slabs), (30, 30, 10), seed=seed)


def _sketch(x: Coo, seed: int) -> Any:
    return ts.TensorSketch(x.shape, 16384, seed=seed) @ x


JOBS = {
    "tucker-small": Job("flights3", _tucker(10), repeats=3),
    "tucker-lahman": Job("lahman", _tucker(10)),
    "tucker-trigrams": Job("trigrams", _tucker(10)),
    "tucker-fourgrams": Job("fourgrams", _tucker(8)),
    "tucker-rank-2": Job("trigrams", _tucker(2)),
    "tucker-order-5": Job("fivegrams", _tucker(5)),
    "tucker-image": Job("indian_pines", _tucker((30, 30, 10)), repeats=3),
    "tucker-cube": Job("cube", _tucker(10)),
    "cp-small": Job("flights3", _cp(25)),
    "cp-trigrams": Job("trigrams", _cp(25)),
    "cp-image": Job("indian_pines", _cp(25)),
    "train": Job("flights5", lambda x, seed: ts.tt(_tensor(x), 10, seed=seed)),
    "one-pass": Job("indian_pines", _one_pass),
    "gaps": Job("cells", _gaps, "Observed"),
    "counts": Job("flights3", _cp(10, loss="poisson"), "Observed"),
    "study": Job("il2", _study, "select_rank"),
    "sketch": Job("trigrams", _sketch, repeats=5),
    "ttm": Job("cube", lambda x, _: ts.ttm(x, np.ones((10, len(x))), 1), repeats=5),
}


def run_job(name: str, seed: int) -> Figures:
    import scipy.linalg  # noqa: F401  (no side's imports are timed)

    job = JOBS[name]
    if not hasattr(ts, job.needs):
        return {"seconds": np.nan, "error": np.nan}
    warnings.simplefilter("ignore")
    x = np.load(dense_workload("cube")) if job.tensor == "cube" else load(job.tensor)
    x = _tensor(x) if job.work is _sketch else x
    result, elapsed = best_time(lambda: job.work(x, seed), job.repeats)
    return {
        "seconds": elapsed,
        "error": result.report.error if hasattr(result, "report") else np.nan,
    }


def verdict(ours: list[float], theirs: list[float], least: float, words: tuple[str, str]) -> str:
    """A change counts if every run of one build beats the other's run beside it, by enough."""
    ratios = np.divide(ours, theirs)
    if ratios.max() < 1 and np.median(ratios) < 1 - least:
        return words[0]
    return words[1] if ratios.min() > 1 and np.median(ratios) > 1 + least else ""


def _cell(values: list[float], show: Callable[[float], str]) -> str:
    return "" if np.isnan(values).any() else show(statistics.median(values))


def run(settings: Settings) -> None:
    if settings.against is None or not (settings.against / "tensketch").is_dir():
        raise SystemExit(f"--against must name a folder with another build in it:\n{__doc__}")
    builds = [settings, settings._replace(launcher=[f"PYTHONPATH={settings.against}"])]
    print_header("job", "this build", "the other", "ratio", "error", "the other's", "changed")
    for name in settings.chosen(JOBS):
        dense_workload("cube") if JOBS[name].tensor == "cube" else load(JOBS[name].tensor)
        runs: list[list[Figures]] = [[], []]
        for seed in range(settings.seeds):
            for turn in (0, 1) if seed % 2 else (1, 0):
                runs[turn].append(isolated(builds[turn], run_job, name, seed))
        times, errors = (
            [[run[key] for run in own] for own in runs] for key in ("seconds", "error")
        )
        changes = (
            verdict(*times, _LEAST_CHANGE, ("**faster**", "**slower**")),
            verdict(*errors, 1e-4, ("**lower error**", "**higher error**")),
        )
        print_row(
            name,
            *(_cell(own, seconds) for own in times),
            _cell(list(np.divide(*times)), "{:.2f}".format),
            *(_cell(own, "{:.5f}".format) for own in errors),
            ", ".join(filter(None, changes)),
        )
