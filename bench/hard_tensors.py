"""Generated tensors that meet the defaults' shortcuts, each with the rank to fit it at.

Most skewed tensors have over 500,000 non-zeros, so that a fit starts on their heaviest entries, and
hide a pattern among the light ones. Dense ones are large enough for CP to start on a Tucker core.
"""

import functools
import math
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import tensketch as ts
from real_tensors import CACHE
from synthetic import low_rank, with_noise

Rng = np.random.Generator
Pattern = Callable[[Rng, int], tuple[np.ndarray, np.ndarray]]  # for an order: cells and values
_COMMON, _SIDE = 3000, 4000  # the labels of the skewed counts, and those with the rare ones


def _counted(events: np.ndarray, side: int) -> ts.SparseTensor:
    x = ts.SparseTensor(events, np.ones(events.shape[1]), (side,) * len(events))
    return ts.SparseTensor(x.coords, np.log1p(x.values), x.shape)


def _zipf(rng: Rng, side: int, power: float, size: Any) -> np.ndarray:
    odds = np.arange(1, side + 1) ** -power
    return rng.choice(side, size, p=odds / odds.sum())


def _grid(*labels: np.ndarray) -> np.ndarray:
    return np.array(np.meshgrid(*labels, indexing="ij")).reshape(len(labels), -1)


def _rare(rng: Rng, count: int) -> np.ndarray:
    return rng.choice(np.arange(_COMMON // 2, _SIDE), count, replace=False)


def block(rng: Rng, order: int, cells: int = 50_000) -> tuple[np.ndarray, np.ndarray]:
    coords = _grid(*(_rare(rng, round(cells ** (1 / order))) for _ in range(order)))
    return coords, np.ones(coords.shape[1])


def signed_block(rng: Rng, order: int) -> tuple[np.ndarray, np.ndarray]:
    coords = block(rng, order)[0]
    return coords, math.prod(rng.choice([-1.0, 1.0], _SIDE)[ids] for ids in coords)


def blocks(rng: Rng, order: int) -> tuple[np.ndarray, np.ndarray]:
    coords = np.hstack([block(rng, order, cells)[0] for cells in (30_000, 22_000, 15_000)])
    return coords, np.ones(coords.shape[1])


def slab(rng: Rng, order: int) -> tuple[np.ndarray, np.ndarray]:
    """One label that meets many others, as a crawler does."""
    coords = block(rng, order - 1)[0]
    return np.insert(coords, 1, _rare(rng, 1), axis=0), np.ones(coords.shape[1])


def jobs(rng: Rng, order: int) -> tuple[np.ndarray, np.ndarray]:
    """A few labels that meet at every seventh step of the last mode."""
    few = (_rare(rng, round(100 ** (1 / (order - 1)))) for _ in range(order - 1))
    coords = _grid(*few, np.arange(3, _SIDE, 7))
    return coords, np.ones(coords.shape[1])


def community(rng: Rng, order: int) -> tuple[np.ndarray, np.ndarray]:
    coords = block(rng, order, 200_000)[0]
    coords = coords[:, rng.random(coords.shape[1]) < 0.35]
    return coords, np.ones(coords.shape[1])


def skewed(
    rng: Rng, order: int, pattern: Pattern | None, share: float = 0, size: float = 1
) -> ts.SparseTensor:
    """Logarithms of counts under Zipf's law, and a pattern with this share of their energy."""
    power, events = {3: (1.1, 1_000_000), 4: (1.3, 1_000_000), 5: (1.5, 1_100_000)}[order]
    x = _counted(_zipf(rng, _COMMON, power, (order, int(size * events))), _SIDE)
    if pattern is None:
        return x
    coords, values = pattern(rng, order)
    values *= math.sqrt(share) * x.norm() / np.linalg.norm(values)
    return ts.SparseTensor(np.hstack([x.coords, coords]), np.append(x.values, values), x.shape)


def topics(rng: Rng, order: int, count: int, events: int, power: float) -> ts.SparseTensor:
    """Each topic has its own order of the labels."""
    sizes = rng.multinomial(events, rng.dirichlet(np.full(count, 3.0)))
    drawn = [
        [rng.permutation(1500)[_zipf(rng, 1500, power, size)] for _ in range(order)]
        for size in sizes
    ]
    return _counted(np.hstack(drawn), 1500)


def flat(rng: Rng, order: int, count: int) -> ts.SparseTensor:
    """Scattered ones, and blocks of 300 to 3,000 ones."""
    sides = np.rint(np.geomspace(300, 3000, count) ** (1 / order)).astype(int)
    grids = [_grid(*(rng.choice(1000, n, replace=False) for _ in range(order))) for n in sides]
    return _counted(np.hstack([rng.integers(1000, size=(order, 100_000)), *grids]), 1000)


def _axes(order: int) -> list[np.ndarray]:
    side = {3: 72, 4: 28, 5: 15}[order]
    return list(np.meshgrid(*[np.linspace(0, 1, side)] * order, indexing="ij", sparse=True))


def wave(rng: Rng, order: int, frequency: float) -> np.ndarray:
    axes = _axes(order)
    radius = np.sqrt(sum((axis - rng.uniform(-0.2, 0.6)) ** 2 for axis in axes))
    return np.sin(frequency * radius) / (1 + axes[0] * axes[1] + axes[-1])


def front(rng: Rng, order: int, steepness: float) -> np.ndarray:
    first, *others = _axes(order)
    place = 0.5 + sum(0.15 * np.sin(rng.uniform(2, 6) * axis + rng.random()) for axis in others)
    return np.tanh(steepness * (first - place))


def decay(rng: Rng, order: int) -> np.ndarray:
    return 1 / (0.05 + sum(rng.uniform(0.5, 2) * axis for axis in _axes(order)))


def plume(rng: Rng, order: int) -> np.ndarray:
    """A bump that drifts and spreads along the last mode."""
    *space, time = _axes(order)
    squares = sum((axis - 0.2 - rng.uniform(0.3, 0.6) * time) ** 2 for axis in space)
    return np.exp(-squares / (0.02 + 0.05 * time))


def collinear(rng: Rng, order: int, rank: int, cosine: float, noise: float) -> np.ndarray:
    side = _axes(order)[0].size
    own, shared = rng.standard_normal((order, side, rank)), rng.standard_normal((order, side, 1))
    factors = math.sqrt(1 - cosine) * own + math.sqrt(cosine) * shared
    return with_noise(rng, ts.CP(None, list(factors)).to_dense(), noise)


def faint(rng: Rng, order: int, rank: int, strength: float) -> np.ndarray:
    """Unit noise, and terms whose weights are `strength` times the fourth root of its cells."""
    shape = (_axes(order)[0].size,) * order
    factors = [np.linalg.qr(rng.standard_normal((side, rank)))[0] for side in shape]
    weights = strength * math.prod(shape) ** 0.25 * np.linspace(1, 1.3, rank)
    return ts.CP(weights, factors).to_dense() + rng.standard_normal(shape)


def patched(rng: Rng) -> np.ndarray:
    """Large enough for a sample of fibres, most of which pass by the patch."""
    x = low_rank(rng, 256, 3, 0.1).astype(np.float32)
    x[40:43, 100:103, 7:10] += 0.06 * np.linalg.norm(x)
    return x


class Case(NamedTuple):
    rank: int
    make: Callable[[Rng], Any]


def _case(rank: int, kind: Callable[..., Any], *arguments: Any) -> Case:
    return Case(rank, lambda rng: kind(rng, *arguments))


# The digit in a name is the order.
CASES = {
    "block3": _case(8, skewed, 3, block, 0.05),
    "block3-low": _case(2, skewed, 3, block, 0.08),
    "block3-high": _case(20, skewed, 3, block, 0.03),
    "block4": _case(5, skewed, 4, block, 0.04),
    "block5": _case(4, skewed, 5, block, 0.04),
    "block3-small": _case(5, skewed, 3, block, 0.05, 0.25),
    "signed4-small": _case(4, skewed, 4, signed_block, 0.05, 0.25),
    "signed3": _case(6, skewed, 3, signed_block, 0.04),
    "signed4": _case(4, skewed, 4, signed_block, 0.04),
    "blocks3": _case(10, skewed, 3, blocks, 0.08),
    "blocks4": _case(6, skewed, 4, blocks, 0.08),
    "slab3": _case(5, skewed, 3, slab, 0.03),
    "slab4": _case(6, skewed, 4, slab, 0.03),
    "jobs3": _case(6, skewed, 3, jobs, 0.04),
    "jobs4": _case(3, skewed, 4, jobs, 0.05),
    "community3": _case(8, skewed, 3, community, 0.08),
    "community4": _case(5, skewed, 4, community, 0.08),
    "skewed3": _case(12, skewed, 3, None),
    "skewed5": _case(4, skewed, 5, None),
    "topics3": _case(8, topics, 3, 12, 1_000_000, 1.2),
    "topics3-few": _case(3, topics, 3, 8, 150_000, 1.1),
    "topics3-many": _case(16, topics, 3, 24, 200_000, 1.3),
    "topics4": _case(6, topics, 4, 10, 150_000, 1.4),
    "topics5": _case(4, topics, 5, 8, 100_000, 1.6),
    "flat3": _case(6, flat, 3, 10),
    "flat3-many": _case(12, flat, 3, 14),
    "flat4": _case(4, flat, 4, 7),
    "flat5": _case(3, flat, 5, 5),
    "wave3": _case(15, wave, 3, 25),
    "wave3-high": Case(20, lambda rng: wave(rng, 3, 25)[:, ::2, ::2]),
    "wave3-slow": _case(6, wave, 3, 9),
    "wave4": _case(8, wave, 4, 8),
    "front3": _case(12, front, 3, 12),
    "front3-steep": _case(20, front, 3, 30),
    "front4": _case(7, front, 4, 6),
    "front3-noisy": Case(10, lambda rng: with_noise(rng, front(rng, 3, 12), 0.002)),
    "decay3": _case(6, decay, 3),
    "decay4": _case(5, decay, 4),
    "decay5": _case(3, decay, 5),
    "front5": _case(6, front, 5, 4),
    "plume3": _case(10, plume, 3),
    "plume4": _case(6, plume, 4),
    "collinear3": _case(8, collinear, 3, 8, 0.9, 0.01),
    "collinear4": _case(5, collinear, 4, 5, 0.95, 0.001),
    "faint3": _case(3, faint, 3, 3, 1.7),
    "faint3-many": _case(8, faint, 3, 8, 1.6),
    "faint3-weak": _case(4, faint, 3, 4, 1.25),
    "faint4-weak": _case(3, faint, 4, 3, 1.4),
    "faint4": _case(2, faint, 4, 2, 1.8),
    "faint5": _case(2, faint, 5, 2, 2.2),
    "patched3": _case(4, patched),
}
FOLDER = CACHE / "hard"


@functools.lru_cache(1)
def load(name: str) -> Any:
    """Sparse tensors are kept on disk, since they take longer to make than to fit."""
    path = FOLDER / f"{name}.npz"
    if path.exists():
        with np.load(path) as stored:
            return ts.SparseTensor(stored["coords"], stored["values"], tuple(stored["shape"]))
    x = CASES[name].make(np.random.default_rng(zlib.crc32(name.encode())))
    if isinstance(x, ts.SparseTensor):
        FOLDER.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(".partial.npz")
        np.savez(partial, coords=x.coords.astype(np.uint16), values=x.values, shape=x.shape)
        partial.rename(path)
    return x
