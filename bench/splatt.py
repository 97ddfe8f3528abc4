"""Running SPLATT's executable, and reading its timers and factors."""

import functools
import re
import tempfile
from pathlib import Path

import numpy as np

from harness import Figures, Settings, run_command
from real_tensors import frostt_file, load
from reference import energy_explained


def _timer(printed: str, name: str) -> float:
    return float(re.findall(rf"^\s+{name}\s+([\d.]+)s", printed, re.M)[-1])


def _run(settings: Settings, name: str, flags: str, blas_threads: int, folder: str) -> Figures:
    command = [settings.splatt, "tucker", frostt_file(name), "-v", "-t", settings.threads]
    printed, peak = run_command(
        settings, command + flags.split(), folder, OPENBLAS_NUM_THREADS=str(blas_threads)
    )
    return {"seconds": _timer(printed, "TUCKER"), "read": _timer(printed, "IO"), "peak": peak}


class Tucker:
    """SPLATT's Tucker on one tensor, at the quickest of its settings in a short trial."""

    def __init__(self, settings: Settings, name: str, rank: int) -> None:
        self._name = name
        self._run = functools.partial(_run, settings, name)
        self._order = len(load(name).shape)
        self._flags = f"-r {rank} --tol 1e-4"
        trials = {
            (trees, blas): self._run(f"{self._flags} -c {trees} -i 2 --seed 1 --nowrite", blas, ".")
            for trees in (2, self._order)
            for blas in {1, settings.threads}
        }
        self._trees, self._blas = min(trials, key=lambda choice: trials[choice]["seconds"])
        self.least_peak = min(trial["peak"] for trial in trials.values())

    def __call__(self, seed: int) -> Figures:
        with tempfile.TemporaryDirectory() as folder:
            figures = self._run(
                f"{self._flags} -c {self._trees} --seed {seed + 1}", self._blas, folder
            )
            factors = [np.loadtxt(Path(folder, f"mode{m + 1}.mat")) for m in range(self._order)]
        return figures | {"energy": energy_explained(load(self._name), factors)}


def read_seconds(settings: Settings, name: str) -> Figures:
    return {"seconds": _run(settings, name, "-r 2 -i 1 --nowrite", 1, ".")["read"]}
