"""Running SPLATT's executable, and reading its timers."""

import functools
import re

from harness import Figures, Settings, run_command
from real_tensors import frostt_file, load


def _timer(printed: str, name: str) -> float:
    return float(re.findall(rf"^\s+{name}\s+([\d.]+)s", printed, re.M)[-1])


def _run(settings: Settings, name: str, flags: str, blas_threads: int) -> Figures:
    # Writing a Tucker model crashes this branch of SPLATT, so its own figure for the fit is used.
    command = [settings.splatt, "tucker", frostt_file(name), "--nowrite", "-v", *flags.split()]
    printed, peak = run_command(
        settings, [*command, "-t", settings.threads], OPENBLAS_NUM_THREADS=str(blas_threads)
    )
    fit = float(re.findall(r"fit = (\S+)", printed)[-1])
    times = {"seconds": _timer(printed, "TUCKER"), "read": _timer(printed, "IO")}
    return times | {"peak": peak, "energy": 1 - (1 - fit) ** 2}


class Tucker:
    """SPLATT's Tucker on one tensor, at the quickest of its settings in a short trial."""

    def __init__(self, settings: Settings, name: str, rank: int) -> None:
        self._run = functools.partial(_run, settings, name)
        order = len(load(name).shape)
        self._flags = f"-r {rank} --tol 1e-4"
        trials = {
            (trees, blas): self._run(f"{self._flags} -c {trees} -i 2 --seed 1", blas)
            for trees in (2, order)
            for blas in {1, settings.threads}
        }
        self._trees, self._blas = min(trials, key=lambda choice: trials[choice]["seconds"])
        self.least_peak = min(trial["peak"] for trial in trials.values())

    def __call__(self, seed: int) -> Figures:
        return self._run(f"{self._flags} -c {self._trees} --seed {seed + 1}", self._blas)


def tucker_once(settings: Settings, name: str, rank: int) -> Figures:
    """The quicker of one thread and all threads for its BLAS, which decides at high ranks."""
    flags = f"-r {rank} --tol 1e-4 --seed 1"
    blas = min(
        {1, settings.threads}, key=lambda n: _run(settings, name, f"{flags} -i 1", n)["seconds"]
    )
    return _run(settings, name, flags, blas)


class CP:
    """SPLATT's CP-ALS at its own limits, with its quickest count of trees in a short trial."""

    def __init__(self, settings: Settings, name: str, rank: int) -> None:
        self._settings, self._name, self._rank = settings, name, rank
        self._trees = min(
            ("one", "two", "all"), key=lambda trees: self._run(trees, 0, "-i 2")["seconds"]
        )

    def __call__(self, seed: int) -> Figures:
        return self._run(self._trees, seed)

    def _run(self, trees: str, seed: int, limits: str = "") -> Figures:
        flags = f"-r {self._rank} {limits} --csf {trees} --seed {seed + 1} --nowrite -v"
        command = [self._settings.splatt, "cpd", frostt_file(self._name), *flags.split()]
        printed, peak = run_command(
            self._settings, [*command, "-t", self._settings.threads], OPENBLAS_NUM_THREADS="1"
        )
        fit = float(re.findall(r"Final fit: (\S+)", printed)[-1])
        sweeps = len(re.findall(r"its =", printed))
        return {"seconds": _timer(printed, "CPD"), "fit": fit, "peak": peak, "sweeps": sweeps}


def read_seconds(settings: Settings, name: str) -> Figures:
    return {"seconds": _run(settings, name, "-r 2 -i 1", 1)["read"]}
