"""Every public call beside the plain way, on a small and a large input.

`--only` takes topics, such as `models`, and patterns of names, such as `CP.*` or `*.at`.
"""

import collections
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


def _holds(large: bool, peer: str, ours: float, plain: float) -> bool:
    if large:
        return plain / ours >= (LARGE_TABLE if peer == "polars" else LARGE)
    return plain / ours >= SMALL or ours <= INSTANT


def _summary(found: Sequence[tuple[float, bool]]) -> tuple[str, str, str]:
    ratios, holds = zip(*found, strict=True)
    mean = statistics.geometric_mean(ratios)
    return f"{sum(holds)} of {len(holds)}", f"{mean:.2f}", f"{min(ratios):.2f}"


def run(settings: Settings) -> None:
    print_header("call", "plain way", "small", "time", "ratio", "large", "time", "ratio")
    found: dict[tuple[str, int], list[tuple[float, bool]]] = collections.defaultdict(list)
    topics = list(dict.fromkeys(case.topic for case in _chosen(settings.only)))
    for name in topics:
        for call, *sizes in isolated(settings, topic, name, list(settings.only))["rows"]:
            cells = []
            for large, (given, peer, ours, plain) in enumerate(sizes):
                ratio, holds = plain / ours, _holds(large == 1, peer, ours, plain)
                for group in name, "all":
                    found[group, large].append((ratio, holds))
                cells += given, _shown(ours), f"{ratio:.3g}" if holds else f"**{ratio:.3g}**"
            print_row(f"`{call}`", sizes[1][1], *cells)
    print()
    print_header("topic", "small calls that hold", "mean", "least", "large ones", "mean", "least")
    for name in *topics, "all":
        print_row(name, *_summary(found[name, 0]), *_summary(found[name, 1]))
