"""The papers' test tensors."""

from pathlib import Path

import numpy as np
import scipy.sparse

from real_tensors import CACHE, Coo, load, summed
from reference import expand


def orthonormal(rng: np.random.Generator, side: int, rank: int) -> np.ndarray:
    return np.linalg.qr(rng.standard_normal((side, rank)))[0]


def with_noise(rng: np.random.Generator, signal: np.ndarray, level: float) -> np.ndarray:
    spread = level * np.linalg.norm(signal) / np.sqrt(signal.size)
    for piece in signal:
        piece += spread * rng.standard_normal(piece.shape)
    return signal


def low_rank(
    rng: np.random.Generator, side: int, rank: int, noise: float = 0, order: int = 3
) -> np.ndarray:
    """A normal core times orthonormal factors, plus noise of that relative norm."""
    factors = [orthonormal(rng, side, rank) for _ in range(order)]
    return with_noise(rng, expand(rng.standard_normal((rank,) * order), factors), noise)


def sparse_tucker(rng: np.random.Generator, side: int, rank: int, density: float) -> Coo:
    """Ma and Solomonik's equation E.2: the core and the factors are normal, with this density."""

    def draw(*shape: int) -> np.ndarray:
        return rng.standard_normal(shape) * (rng.random(shape) < density)

    first, second, third = (scipy.sparse.csr_array(draw(side, rank)) for _ in range(3))
    core = scipy.sparse.csr_array(draw(rank, rank * rank))
    unfolding = (first @ core @ scipy.sparse.kron(second, third).T).tocoo()
    return summed([unfolding.row, *np.divmod(unfolding.col, side)], (side,) * 3, unfolding.data)


def with_spikes(rng: np.random.Generator, x: Coo, count: int = 10) -> Coo:
    """Their coherent tensor: a few entries that hold as much energy as all the others."""
    coords = np.hstack([x.coords, [rng.integers(side, size=count) for side in x.shape]])
    spikes = rng.normal(np.linalg.norm(x.values) / np.sqrt(count), 1, count)
    return summed(coords, x.shape, np.concatenate([x.values, spikes]))


def scattered_block(rng: np.random.Generator, block: np.ndarray, side: int) -> Coo:
    """A dense block spread over random slices of a cube, like Malik and Becker's sparse tensors."""
    places = [np.sort(rng.choice(side, length, replace=False)) for length in block.shape]
    coords = np.array(np.meshgrid(*places, indexing="ij")).reshape(block.ndim, -1)
    return Coo(coords, block.ravel(), (side,) * block.ndim)


FIELDS = "turbulence", "flame", "charges"


def field(name: str, side: int = 128) -> np.ndarray:
    """A float32 cube: smooth random turbulence, a thin flame front, or twenty point charges."""
    rng = np.random.default_rng(0)
    x, y, z = np.meshgrid(*[np.arange(side) / side] * 3, indexing="ij", sparse=True)
    if name == "turbulence":  # Kolmogorov's spectrum, cut off smoothly
        k = np.fft.fftfreq(side) * side
        size = np.sqrt(k[:, None, None] ** 2 + k[:, None] ** 2 + k[: side // 2 + 1] ** 2)
        size[0, 0, 0] = 1
        waves = np.fft.rfftn(rng.standard_normal((side,) * 3)) * size ** (-11 / 6)
        cube = np.fft.irfftn(waves * np.exp(-((size / 20) ** 2)), (side,) * 3, axes=(0, 1, 2))
    elif name == "flame":
        radius = np.sqrt((x - 0.4) ** 2 + (y - 0.5) ** 2 + (z - 0.45) ** 2)
        cube = np.tanh(40 * (radius - 0.3 + 0.04 * np.sin(14 * x * y + 9 * z)))
    else:
        squares = ((x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2 for a, b, c in rng.random((20, 3)))
        cube = sum(1 / np.sqrt(1e-4 + square) for square in squares)
    return cube.astype(np.float32)


def dense_workload(name: str) -> Path:
    """A dense tensor as float64 in a file, so that loading it sets no peak of memory."""
    path, rng = CACHE / f"{name}.float64.npy", np.random.default_rng(0)
    made = {"cube": (400, 10, 0.1, 3), "order6": (18, 4, 0.1, 6)}
    if not path.exists():
        build = field if name in FIELDS else load
        array = low_rank(rng, *made[name]) if name in made else build(name)
        CACHE.mkdir(parents=True, exist_ok=True)
        np.save(path.with_suffix(".partial.npy"), array.astype(np.float64))
        path.with_suffix(".partial.npy").rename(path)
    return path
