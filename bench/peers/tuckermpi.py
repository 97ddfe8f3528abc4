"""`ts.tucker` on dense float64 arrays against the serial ST-HOSVD of TuckerMPI."""

import math
import re
import tempfile
from pathlib import Path

import numpy as np

import tensketch as ts
from comparison import Findings, Row, mean_ratio
from harness import Figures, Settings, in_turn, measured, run_command, side
from reference import dense_error
from synthetic import FIELDS, dense_workload

Goal = float | list[int]
ERRORS = [0.05, 0.01, 0.003]
GOALS: dict[str, list[Goal]] = {
    "indian_pines": [*ERRORS, [30, 30, 10], [100, 100, 50]],
    "carphone": [*ERRORS, [60, 70, 90, 3]],
    "turbulence": [0.01],
    "flame": [0.01, [10, 10, 10]],
    "bikes": [*ERRORS, [30, 40, 60, 3]],
}


def numbers(ranks: list[int], shape: tuple[int, ...]) -> int:
    return math.prod(ranks) + int(np.dot(ranks, shape))


def fit(name: str, goal: Goal, seed: int) -> Figures:
    x = np.load(dense_workload(name))
    asked = {"rank" if isinstance(goal, list) else "rel_error": goal}
    model, found = measured(lambda: ts.tucker(x, **asked, seed=seed))
    return found | {"error": dense_error(x, *model), "numbers": numbers(model.rank, x.shape)}


def tuckermpi(settings: Settings, folder: Path, shape: tuple[int, ...], goal: Goal) -> Figures:
    """Its own timer, which leaves out reading the file, and its own bound on the error."""
    lines = {
        "Perform STHOSVD": "true",
        "Global dims": " ".join(map(str, shape)),
        "Input file list": folder / "list.txt",
        "Stats file": folder / "stats.txt",
        "SV directory": folder,
    }
    if isinstance(goal, list):
        lines["Ranks"] = " ".join(map(str, goal))
    else:
        lines |= {"Automatic rank determination": "true", "SV Threshold": goal}
    (folder / "job.txt").write_text("".join(f"{key} = {value}\n" for key, value in lines.items()))
    printed, peak = run_command(
        settings, [settings.tuckermpi, "--parameter-file", folder / "job.txt"]
    )
    lost, norm = re.findall(r"Error bound: \S+ (\S+) / (\S+)", printed)[0]
    sizes = re.findall(r"size after.*?: ([\d ]+),", printed)
    ranks = goal if isinstance(goal, list) else list(map(int, sizes[-1].split()))
    return {
        "seconds": float(re.findall(r"STHOSVD time: (\S+)", printed)[0]),
        "error": float(lost) / float(norm),
        "numbers": numbers(ranks, shape),
        "peak": peak,
    }


def compare(settings: Settings) -> Findings:
    if settings.tuckermpi is None:
        yield "TuckerMPI was not run: give its executable as --tuckermpi."
        return
    real = []
    for name in settings.chosen(GOALS):
        x = np.load(dense_workload(name), mmap_mode="r")
        with tempfile.TemporaryDirectory() as temporary:
            folder = Path(temporary)
            np.ascontiguousarray(x.T).tofile(folder / "x.raw")  # it wants the first mode fastest
            (folder / "list.txt").write_text(f"{folder / 'x.raw'}\n")
            for goal in GOALS[name]:
                ours, theirs = in_turn(
                    settings,
                    side(settings, fit, name, goal),
                    lambda _, job=(folder, x.shape, goal): tuckermpi(settings, *job),
                )
                job = f"Tucker, {tuple(goal) if isinstance(goal, list) else f'{100 * goal:g}%'}"
                note = f"{ours['numbers'] / theirs['numbers']:.2f} of its numbers"
                yield (row := Row(job, name, ours, "TuckerMPI", theirs, "error", note))
                real += [row] * (goal in ERRORS and name not in FIELDS)
    yield from mean_ratio("dense Tucker of real data to an error, against TuckerMPI", real)
