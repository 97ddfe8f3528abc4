"""One pass over real arrays, frame by frame and in any order, against the default in memory."""

import warnings

import numpy as np

import tensketch as ts
from harness import Figures, Settings, isolated, print_header, print_row, seconds, timed
from synthetic import dense_workload

GOALS = {
    "indian_pines": [(30, 30, 10), 0.05],
    "bikes": [(10, 10, 10, 3), 0.15],
    "cube": [(10, 10, 10), 0.1],
}


def _numbers(model: ts.Tucker) -> int:
    return model.core.size + sum(factor.size for factor in model.factors)


def fit(name: str, goal: list[int] | float, in_order: bool) -> Figures:
    x = np.ascontiguousarray(np.load(dense_workload(name)))
    asked = {"rel_error": goal} if isinstance(goal, float) else {"rank": goal}
    best, in_memory = timed(lambda: ts.tucker(x, **asked, seed=0))
    step = 1 if in_order else 10
    starts = list(range(0, len(x), step))[:: 1 if in_order else -1]
    blocks = (((t,) + (0,) * (x.ndim - 1), x[t : t + step]) for t in starts)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model, elapsed = timed(lambda: ts.tucker(ts.Stream(x.shape, blocks), **asked, seed=0))
    return {
        "error": model.error(x),
        "reported": model.report.error,
        "best": best.report.error,
        "numbers": _numbers(model) / _numbers(best),
        "warnings": len(caught),
        "seconds": elapsed,
        "in memory": in_memory,
    }


def run(settings: Settings) -> None:
    errors = "error", "reported", "error in memory"
    print_header("tensor", "goal", "blocks", *errors, "size ratio", "warns", "time", "in memory")
    for name in settings.chosen(GOALS):
        dense_workload(name)
        rank, rel_error = GOALS[name]
        for goal, in_order in (list(rank), True), (rel_error, True), (list(rank), False):
            found = isolated(settings, fit, name, goal, in_order)
            print_row(
                name,
                goal,
                "frames in order" if in_order else "slabs backwards",
                *(f"{found[key]:.4f}" for key in ("error", "reported", "best")),
                f"{found['numbers']:.2f}",
                "yes" if found["warnings"] else "no",
                seconds(found["seconds"]),
                seconds(found["in memory"]),
            )
