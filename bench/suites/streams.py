"""Data larger than memory: a generated 32 GB stream, and a 4 GB file."""

import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import tensketch as ts
from harness import (
    Figures,
    Settings,
    isolated,
    memory_in_use,
    print_header,
    print_row,
    seconds,
    timed,
)
from real_tensors import CACHE
from reference import expand
from synthetic import orthonormal

RANK, NOISE = 10, 0.01


class Generated:
    """Rank 10 plus 1% noise, a few slices at a time. The noise is cut from one long random row."""

    def __init__(self, shape: tuple[int, int, int], thickness: int) -> None:
        self.shape, self._thickness, self.seconds = shape, thickness, 0.0
        rng = np.random.default_rng(0)
        self._factors = [orthonormal(rng, side, RANK) for side in shape]
        self._core = rng.standard_normal((RANK,) * 3)
        spread = NOISE * np.linalg.norm(self._core) / np.sqrt(np.prod(shape, dtype=float))
        self._noise = spread * rng.standard_normal(2 * thickness * shape[1] * shape[2])

    def block(self, start: int) -> np.ndarray:
        block = expand(
            self._core, [self._factors[0][start : start + self._thickness], *self._factors[1:]]
        )
        first = np.random.default_rng(start).integers(block.size)
        block += self._noise[first : first + block.size].reshape(block.shape)
        return block

    def __iter__(self) -> Iterator[tuple[tuple[int, int, int], np.ndarray]]:
        for start in range(0, self.shape[0], self._thickness):
            block, elapsed = timed(lambda start=start: self.block(start))
            self.seconds += elapsed
            yield (start, 0, 0), block

    def sampled_error(self, model: ts.Tucker) -> float:
        """The error on twenty evenly spaced blocks, with NumPy."""
        lost = total = 0.0
        for start in range(0, self.shape[0], self.shape[0] // 20):
            block, rows = self.block(start), model.factors[0][start : start + self._thickness]
            lost += np.sum((block - expand(model.core, [rows, *model.factors[1:]])) ** 2)
            total += np.sum(block**2)
        return np.sqrt(lost / total)


def _figures(model: ts.Tucker, data: Generated, elapsed: float, memory: float) -> Figures:
    size = 8.0 * np.prod(data.shape, dtype=float)
    errors = {"reported": model.report.error, "sampled": data.sampled_error(model)}
    return {"seconds": elapsed, "rate": size / elapsed, "memory": memory, **errors}


def stream() -> Figures:
    data = Generated((4000, 1000, 1000), 4)
    model, elapsed = timed(lambda: ts.tucker(ts.Stream(data.shape, iter(data)), RANK, seed=0))
    return _figures(model, data, elapsed - data.seconds, memory_in_use("VmHWM"))


def file(path: str, method: str) -> Figures:
    """Mapped pages belong to the page cache, so private memory is sampled every 2 ms."""
    samples, done = [], threading.Event()

    def watch() -> None:
        while not done.is_set():
            samples.append(memory_in_use("RssAnon"))
            time.sleep(0.002)

    threading.Thread(target=watch).start()
    try:
        model, elapsed = timed(lambda: ts.tucker(path, RANK, method=method, seed=0))
    finally:
        done.set()
    return _figures(model, Generated((800, 800, 800), 4), elapsed, max(samples))


def run(settings: Settings) -> None:
    def row(title: str, found: Figures) -> None:
        cells = (
            seconds(found["seconds"]),
            f"{found['rate'] / 1e9:.2f} GB/s",
            f"{found['memory'] / 1e6:.0f} MB",
        )
        print_row(title, *cells, f"{found['reported']:.4f}", f"{found['sampled']:.4f}")

    print_header("job, run once", "time", "throughput", "memory", "reported error", "sampled error")
    if settings.chosen(["stream"]):
        row("32 GB stream, read once", isolated(settings, stream))
    if settings.chosen(["file"]):
        CACHE.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=CACHE) as folder:
            path, data = str(Path(folder, "cube.npy")), Generated((800, 800, 800), 4)
            mapped = np.lib.format.open_memmap(path, "w+", np.float64, data.shape)
            for (start, _, _), block in data:
                mapped[start : start + len(block)] = block
            mapped.flush()
            for method in ("auto", "two-pass"):
                row(f"4.1 GB file, {method}", isolated(settings, file, path, method))
