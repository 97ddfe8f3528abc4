"""Compact files against the plain ones, and against ZFP and SZ3 at the same error."""

import os
import tempfile
from collections.abc import Callable

import numpy as np
import pysz
import zfpy

import real_tensors
import tensketch as ts
from harness import Settings, print_header, print_row, seconds, timed

CASES = {"indian_pines": (0.03, 0.01, 0.003)}
Codec = Callable[[np.ndarray, float], tuple[int, np.ndarray]]


def zfp(x: np.ndarray, tolerance: float) -> tuple[int, np.ndarray]:
    """ZFP rounds its tolerance down to a power of 2, so the data is scaled to it instead."""
    code = zfpy.compress_numpy(x / x.dtype.type(tolerance), tolerance=1.0)
    return len(code), zfpy.decompress_numpy(code) * tolerance


def sz3(x: np.ndarray, tolerance: float) -> tuple[int, np.ndarray]:
    config = pysz.szConfig()
    config.errorBoundMode, config.absErrorBound = pysz.szErrorBoundMode.ABS, tolerance
    code, _ = pysz.sz.compress(x, config)
    return len(code), pysz.sz.decompress(code, x.dtype.type, x.shape)[0]


def error_of(rebuilt: np.ndarray, x: np.ndarray) -> float:
    return float(np.linalg.norm(rebuilt.astype(float) - x) / np.linalg.norm(x.astype(float)))


def size_at(codec: Codec, x: np.ndarray, error: float) -> int:
    """The bytes at the tolerance that gives this relative error, to within 0.2%."""
    low, high = 0.0, np.inf
    tolerance = error * float(np.sqrt(np.mean(np.square(x, dtype=float))))
    for _ in range(30):
        size, rebuilt = codec(x, tolerance)
        found = error_of(rebuilt, x)
        if abs(found / error - 1) < 0.002:
            break
        low, high = (tolerance, high) if found < error else (low, tolerance)
        guess = tolerance * error / found
        tolerance = guess if low < guess < high else (low + high) / 2
    return size


def run(settings: Settings) -> None:
    print_header(
        "float32 data",
        "error",
        "once compact",
        "plain",
        "compact",
        "ZFP",
        "SZ3",
        "saving",
        "loading",
    )
    for name in settings.chosen(CASES):
        x = np.ascontiguousarray(real_tensors.load(name), np.float32)
        for goal in CASES[name]:
            model = ts.tucker(x, rel_error=goal, seed=0, threads=settings.threads)
            with tempfile.TemporaryDirectory() as folder:
                plain, compact = (os.path.join(folder, f"{n}.npz") for n in ("plain", "compact"))
                model.save(plain)
                _, saving = timed(lambda m=model, path=compact: m.save(path, compact=True))
                loaded, loading = timed(lambda path=compact: ts.load(path))
                sizes = list(map(os.path.getsize, (plain, compact)))
            error = error_of(loaded.to_dense(), x)
            sizes += [size_at(codec, x, error) for codec in (zfp, sz3)]
            print_row(
                f"{name}, rank {model.rank}",
                f"{model.report.error:.5f}",
                f"{error:.5f}",
                *(f"{size / 1000:,.0f} kB" for size in sizes),
                seconds(saving),
                seconds(loading),
            )
