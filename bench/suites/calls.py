"""Every public call beside the plain way, on a small and a large input.

`--only` takes topics, such as `models`, and patterns of names, such as `CP.*` or `*.at`.
"""

import fnmatch
import statistics
import timeit
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from calls import Case, cases
from harness import Figures, Settings, isolated, print_header, print_row

# The least ratios that count as holding, and the time under which a small call always does.
LARGE, LARGE_TABLE, SMALL, INSTANT = 1.0, 0.7, 1 / 3, 10e-6


def _chosen(only: Sequence[str]) -> list[Case]:
    def is_wanted(case: Case) -> bool:
        names = case.topic, case.name, case.name.partition(",")[0]
        return not only or any(fnmatch.filter(names, pattern) for pattern in only)

    return list(filter(is_wanted, cases()))


def _close(ours: Any, plain: Any) -> bool:
    ours, plain = np.asarray(ours, float), np.asarray(plain, float)
    return ours.shape == plain.shape and np.linalg.norm(ours - plain) <= 1e-6 * np.linalg.norm(
        plain
    )


def _best(*calls: Callable[[], object]) -> list[float]:
    """Each call's best of up to nine turns, which they take in turn. Slow calls get fewer."""
    best = [timeit.timeit(call, number=1) for call in calls]
    numbers = [max(int(0.002 / once), 1) for once in best]
    for _ in range(min(int(0.6 / sum(best)), 8)):
        times = (timeit.timeit(call, number=n) / n for call, n in zip(calls, numbers, strict=True))
        best = list(map(min, best, times))
    return best


def topic(name: str, only: list[str]) -> Figures:
    warnings.simplefilter("ignore")
    rows = []
    for case in (case for case in _chosen(only) if case.topic == name):
        row = [case.name]
        for large in False, True:
            given, ours, plain, peer, agree = case.pair(large)
            assert (agree or _close)(ours(), plain()), (
                f"the two ways differ in {case.name}, {given}"
            )
            row.append([given, peer, *_best(ours, plain)])
        rows.append(row)
    return {"rows": rows}


def _shown(seconds: float) -> str:
    unit, name = next(u for u in ((1, "s"), (1e-3, "ms"), (1e-6, "µs"), (0, "")) if seconds >= u[0])
    return f"{seconds / unit:.3g} {name}" if unit else "under 1 µs"


def run(settings: Settings) -> None:
    print_header("call", "plain way", "small", "time", "ratio", "large", "time", "ratio")
    ratios: tuple[list[float], list[float]] = [], []
    missed: tuple[list[str], list[str]] = [], []
    for name in dict.fromkeys(case.topic for case in _chosen(settings.only)):
        for call, *sizes in isolated(settings, topic, name, list(settings.only))["rows"]:
            cells = []
            for large, (given, peer, ours, plain) in enumerate(sizes):
                least = (LARGE_TABLE if peer == "polars" else LARGE) if large else SMALL
                holds = plain / ours >= least or (not large and ours <= INSTANT)
                ratios[large].append(plain / ours)
                missed[large].extend([] if holds else [call])
                cells += (
                    given,
                    _shown(ours),
                    ("{:.3g}" if holds else "**{:.3g}**").format(plain / ours),
                )
            print_row(f"`{call}`", sizes[1][1], *cells)
    for size, found, misses in zip(("Small", "Large"), ratios, missed, strict=True):
        print(
            f"\n{size} inputs: {len(found) - len(misses)} of {len(found)} hold, at a geometric "
            f"mean of {statistics.geometric_mean(found):.2g}. Missed: {', '.join(misses) or 0}."
        )
