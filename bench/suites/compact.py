"""The files of `ts.compress` against TTHRESH's, SZ3's and SPERR's, and against compact models."""

import os
import statistics
import tempfile
from pathlib import Path

import imagecodecs
import numpy as np

import real_tensors
import tensketch as ts
from harness import Settings, best_time, print_header, print_row, run_command
from synthetic import FIELDS, field

ERRORS = {"indian_pines": (0.03, 0.01, 0.003), **dict.fromkeys(FIELDS, (0.001,))}
BOUNDS = 1e-2, 1e-3  # on every cell, as fractions of the range


def error_of(rebuilt: np.ndarray, x: np.ndarray) -> float:
    return float(np.linalg.norm(rebuilt.astype(float) - x) / np.linalg.norm(x.astype(float)))


def kilobytes(size: float) -> str:
    return f"{size / 1000:,.{int(size < 1e5)}f}"


def ours(
    settings: Settings, x: np.ndarray, folder: Path, **bound: float
) -> tuple[int, np.ndarray, list[str]]:
    """The file's size, what it gives back, and the MB/s to the file and from it."""
    path = folder / "small.npz"
    _, writing = best_time(lambda: ts.compress(x, threads=settings.threads, **bound).save(path), 2)
    back, reading = best_time(lambda: ts.load(path).to_dense(), 2)
    return os.path.getsize(path), back, [f"{x.nbytes / 1e6 / t:.0f}" for t in (writing, reading)]


def tthresh(settings: Settings, x: np.ndarray, folder: Path, goal: float) -> tuple[int, float]:
    """Its file's size and its true error, which is not quite the one asked for."""
    raw, code, back = (folder / name for name in ("x.raw", "x.tthresh", "back.raw"))
    x.ravel("F").tofile(raw)
    flags = ["-i", raw, "-t", "float", "-s", *x.shape, "-e", goal, "-c", code, "-o", back]
    run_command(settings, [settings.tthresh, *flags])
    rebuilt = np.fromfile(back, np.float32).reshape(x.shape, order="F")
    return os.path.getsize(code), error_of(rebuilt, x)


def at_relative_errors(settings: Settings, arrays: dict[str, np.ndarray], folder: Path) -> None:
    print_header(
        "data", "true error", "`compress`, kB", "TTHRESH", "ratio", "compact model", "MB/s in, out"
    )
    ratios = []
    for name, x in arrays.items():
        for goal in ERRORS[name]:
            theirs, error = tthresh(settings, x, folder, goal) if settings.tthresh else (0, goal)
            size, back, speeds = ours(settings, x, folder, rel_error=error)
            assert error_of(back, x) <= error
            model = ts.tucker(x, rel_error=error / 1.02, seed=0, threads=settings.threads)
            model.save(folder / "model.npz", compact=True)
            ratios += [size / theirs] if theirs else []
            peer = (kilobytes(theirs), f"{size / theirs:.2f}") if theirs else ("not run", "")
            compact = kilobytes(os.path.getsize(folder / "model.npz"))
            print_row(name, f"{error:.3%}", kilobytes(size), *peer, compact, ", ".join(speeds))
    if ratios:
        print(f"\nGeometric mean of the ratio to TTHRESH: {statistics.geometric_mean(ratios):.2f}")


def at_bounds(settings: Settings, arrays: dict[str, np.ndarray], folder: Path) -> None:
    print_header("data", "bound / range", "`compress`, kB", "SZ3", "SPERR", "ratio", "MB/s in, out")
    ratios = []
    for name, x in arrays.items():
        for fraction in BOUNDS:
            bound = fraction * float(np.ptp(x))
            size, back, speeds = ours(settings, x, folder, max_error=bound)
            assert np.abs(back.astype(float) - x).max() <= bound
            sz3 = len(imagecodecs.sz3_encode(x, mode="abs", abs=bound))
            sperr = len(imagecodecs.sperr_encode(x, level=bound, mode="pwe"))
            ratios.append(size / min(sz3, sperr))
            sizes = map(kilobytes, (size, sz3, sperr))
            print_row(name, f"{fraction:g}", *sizes, f"{ratios[-1]:.2f}", ", ".join(speeds))
    print(f"\nGeometric mean of the ratio to the smaller: {statistics.geometric_mean(ratios):.2f}")


def run(settings: Settings) -> None:
    arrays = {
        name: np.ascontiguousarray((field if name in FIELDS else real_tensors.load)(name), "f4")
        for name in settings.chosen(ERRORS)
    }
    with tempfile.TemporaryDirectory() as folder:
        at_relative_errors(settings, arrays, Path(folder))
        print()
        at_bounds(settings, arrays, Path(folder))
