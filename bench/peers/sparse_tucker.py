"""`ts.tucker` at its defaults against SPLATT, on real count tensors."""

import sys

import plots
import splatt
import tensketch as ts
from comparison import Findings, Row, mean_ratio
from harness import (
    Figures,
    Settings,
    in_turn,
    run_command,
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
    "motion": (10, 0.3166),
}


def fit(name: str, seed: int) -> Figures:
    x = load(name)
    model, elapsed = timed(lambda: ts.tucker(ts.SparseTensor(*x), CASES[name][0], seed=seed))
    energy = energy_explained(x, model.factors, model.core)
    assert abs(1 - model.report.error**2 - energy) < 1e-9, "the report is wrong"
    return {"seconds": elapsed, "energy": energy}


def _row(settings: Settings, name: str) -> Row:
    """Each side's peak is that of its whole command, from the file."""
    rank, best = CASES[name]
    command = [sys.executable, "-m", "tensketch", "tucker", frostt_file(name), "--rank", rank]
    peak = max(run_command(settings, [*command, "--seed", seed])[1] for seed in range(2))
    peers = [splatt.Tucker(settings, name, rank)] if settings.splatt else []
    ours, *found = in_turn(settings, side(settings, fit, name), *peers)
    theirs = found[0] | {"peak": peers[0].least_peak} if peers else None
    note = f"{ours['energy'] / best:.1%} of the best known energy"
    return Row(f"Tucker, {rank}", name, ours | {"peak": peak}, "SPLATT", theirs, "energy", note)


def compare(settings: Settings) -> Findings:
    rows = [_row(settings, name) for name in settings.chosen(CASES)]
    yield from rows
    yield from mean_ratio("sparse Tucker", rows)
    if settings.splatt and settings.figures:
        times = {row.given: (row.ours["seconds"], row.theirs["seconds"]) for row in rows}
        plots.times_beside_a_peer(times, "SPLATT", settings.figures / "sparse-tucker.png")
