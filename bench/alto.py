"""Running ALTO's executable, and reading its timers, with those of its set-up."""

import re
from pathlib import Path

from harness import Figures, Settings, run_command


def _run(settings: Settings, path: Path, flags: str, seed: int, timer: str) -> tuple[str, Figures]:
    command = [settings.alto, "-i", path, "-x", seed + 1, *flags.split()]
    printed, peak = run_command(settings, command, OPENBLAS_NUM_THREADS="1")
    set_up = sum(map(float, re.findall(r"ALTO: \w+ time = (\S+)", printed)))
    return printed, {"seconds": set_up + float(re.findall(timer, printed)[-1]), "peak": peak}


def cp(settings: Settings, path: Path, rank: int, seed: int) -> Figures:
    """At SPLATT's limits on sweeps."""
    flags = f"-l als -r {rank} -m 50 -e 1e-5"
    printed, found = _run(settings, path, flags, seed, r"Total time \(for MTTKRP\):\s+(\S+)")
    fits = re.findall(r"\sfit: (\S+)", printed)
    return found | {"fit": float(fits[-1]), "sweeps": len(fits)}


def poisson(settings: Settings, path: Path, rank: int, seed: int) -> Figures:
    flags = f"-l apr -r {rank} -m 20 -n 10"
    printed, found = _run(settings, path, flags, seed, r"main iteration time\s+= (\S+)")
    return found | {"likelihood": float(re.findall(r"log-likelihood = (\S+)", printed)[-1])}
