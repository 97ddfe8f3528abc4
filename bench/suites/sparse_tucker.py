"""`ts.tucker` at its defaults against SPLATT, on real count tensors."""

import statistics
import sys

import plots
import splatt
import tensketch as ts
from harness import (
    Figures,
    Settings,
    in_turn,
    print_header,
    print_row,
    run_command,
    seconds,
    side,
    timed,
)
from real_tensors import frostt_file, load
from reference import energy_explained

# The rank, and the most energy that any run is known to have explained at it.
CASES = {
    "flights3": (10, 0.0614),
    "lahman": (10, 0.0354),
    "trigrams": (10, 0.1273),
    "fourgrams": (8, 0.0226),
}


def fit(name: str, seed: int) -> Figures:
    x = load(name)
    model, elapsed = timed(lambda: ts.tucker(ts.SparseTensor(*x), CASES[name][0], seed=seed))
    energy = energy_explained(x, model.factors, model.core)
    assert abs(1 - model.report.error**2 - energy) < 1e-9, "the report is wrong"
    return {"seconds": elapsed, "energy": energy}


def run(settings: Settings) -> None:
    print_header(
        *("tensor", "rank", "tensketch", "SPLATT", "ratio", "energy", "of best known"),
        *("SPLATT's energy", "peak", "SPLATT's peak"),
    )
    ratios, times = [], {}
    for name in settings.chosen(CASES):
        rank, best = CASES[name]
        command = [sys.executable, "-m", "tensketch", "tucker", frostt_file(name), "--rank", rank]
        peak = max(run_command(settings, [*command, "--seed", seed])[1] for seed in range(2))
        peers = [splatt.Tucker(settings, name, rank)] if settings.splatt else []
        ours, *theirs = in_turn(settings, side(settings, fit, name), *peers)
        cells = ["not run"] * 4
        if peers:
            times[name] = ours["seconds"], theirs[0]["seconds"]
            ratios.append(theirs[0]["seconds"] / ours["seconds"])
            cells = [seconds(theirs[0]["seconds"]), f"{ratios[-1]:.1f}"]
            cells += [f"{theirs[0]['energy']:.4f}", f"{peers[0].least_peak:.0f} MB"]
        quality = f"{ours['energy']:.4f}", f"{ours['energy'] / best:.1%}"
        print_row(
            name,
            rank,
            seconds(ours["seconds"]),
            *cells[:2],
            *quality,
            cells[2],
            f"{peak:.0f} MB",
            cells[3],
        )
    if ratios:
        print(f"\nGeometric mean of the ratios: {statistics.geometric_mean(ratios):.1f}")
    if times and settings.figures:
        plots.times_beside_a_peer(times, "SPLATT", settings.figures / "sparse-tucker.png")
