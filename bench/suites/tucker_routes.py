"""What each route of the default Tucker and train fits gains: a fit with it, and one without.

The times are CPU times, so `OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1` gives the clearest figures.
"""

import contextlib
import math
import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import tensketch as ts
from harness import Settings, print_header, print_row, seconds
from real_tensors import Coo, load
from synthetic import low_rank
from tensketch._strategies.tree import auto as train
from tensketch._strategies.tucker import auto, dense, multistart, observed, wide
from tensketch._strategies.tucker import start as starts


class Case(NamedTuple):
    data: Callable[[np.random.Generator], Any]
    fit: Callable[[Any, int], Any]
    switched_off: Any  # a patch that takes the route away


def _without(module: Any, name: str) -> Any:
    return mock.patch.object(module, "ROUTES", [r for r in module.ROUTES if r.name != name])


def _with(module: Any, topic: str, **changes: Any) -> Any:
    return mock.patch.multiple(getattr(module, topic), **changes)


def _real(name: str) -> Callable[[Any], Any]:
    return lambda _: ts.SparseTensor(*x) if isinstance(x := load(name), Coo) else x


def _planted(side: int, rank: int, noise: float = 0.1) -> Callable[[Any], Any]:
    return lambda rng: low_rank(rng, side, rank, noise)


def _listed(rng: np.random.Generator) -> ts.SparseTensor:
    x = low_rank(rng, 80, 5, 0.1)
    return ts.SparseTensor(np.indices(x.shape).reshape(3, -1), x.ravel())


def _thin(rng: np.random.Generator) -> ts.Observed:
    x = low_rank(rng, 50, 4, 0.01)
    return ts.Observed.from_array(x, rng.random(x.shape) < 0.03)


def _tucker(*rank: Any, **options: Any) -> Callable[[Any, int], Any]:
    return lambda x, seed: ts.tucker(x, *rank, seed=seed, **options)


def _tt(*rank: Any, **options: Any) -> Callable[[Any, int], Any]:
    return lambda x, seed: ts.tt(x, *rank, seed=seed, **options)


IMAGE = _real("indian_pines")
CASES = {
    "small": Case(_planted(20, 3, 3), _tucker(3), _without(auto, "small array")),
    "sampled": Case(_planted(300, 10), _tucker(10), _without(auto, "fibre sample")),
    "st-hosvd": Case(IMAGE, _tucker((30, 30, 10)), _without(auto, "st-hosvd")),
    "to-error": Case(IMAGE, _tucker(rel_error=0.05), _without(auto, "st-hosvd to the error")),
    "flat": Case(
        lambda rng: rng.standard_normal((128, 128, 9)),
        _tucker(32, modes=(0, 1)),
        _with(dense, "FLAT", least_residual=math.inf),
    ),
    "wide": Case(_real("lahman"), _tucker(10), _with(starts, "WIDE", extra_columns=0)),
    "clear-gap": Case(_listed, _tucker(5), _with(wide, "WIDE", clear_gap=-1)),
    "heavy": Case(_real("trigrams"), _tucker(10), _without(auto, "heavy part")),
    "nested": Case(_real("fourgrams"), _tucker(8), _with(wide, "HEAVY", nested_from=math.inf)),
    "multistart": Case(_real("fivegrams"), _tucker(5), _with(multistart, "MULTISTART", densest=0)),
    "gaps": Case(_thin, _tucker(4), _with(observed, "GAPS", quick_work=0)),
    "tt-svd": Case(IMAGE, _tt(20), _without(train, "tt-svd")),
    "tt-to-error": Case(IMAGE, _tt(rel_error=0.05), _without(train, "tt-svd to the error")),
    "tt-clear-gap": Case(_listed, _tt(5), _with(train, "TREE", nearly_all=2)),
    "tt-heavy": Case(_real("trigrams"), _tt(10), _without(train, "heavy part")),
}


def run(settings: Settings) -> None:
    print_header("route", "CPU time", "without it", "ratio", "error", "without it")
    for name in settings.chosen(CASES):
        case = CASES[name]
        x = case.data(np.random.default_rng(0))
        times, errors = ([], []), ([], [])
        case.fit(x, 0)  # or the side that goes first would pay for the imports and for fresh pages
        for seed in range(settings.seeds):
            for side, patch in enumerate([contextlib.nullcontext(), case.switched_off]):
                with patch:
                    began = time.process_time()
                    errors[side].append(case.fit(x, seed).report.error)
                    times[side].append(time.process_time() - began)
        on, off = map(statistics.median, times)
        means = (f"{statistics.mean(each):.5f}" for each in errors)
        print_row(name, seconds(on), seconds(off), f"{off / on:.2f}", *means)
