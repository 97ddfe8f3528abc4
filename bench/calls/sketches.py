"""The accumulators. The plain way has stored maps of the same sizes, and sketches the error too."""

import math
from functools import cache
from typing import Any

import numpy as np

import tensketch as ts
from calls import Pair, times
from calls.embeddings import count_sketch
from calls.operators import normals


@cache
def _tensor(large: bool) -> tuple[str, np.ndarray, int]:
    side, rank = (160, 10) if large else (12, 2)
    x = _product(normals(rank, rank, rank), list(normals(3, side, rank)))
    return f"{side}³, rank {rank}", x + 0.01 * x.std() * normals(*x.shape), rank


def _product(x: np.ndarray, matrices: list[np.ndarray]) -> np.ndarray:
    a, b, c = matrices
    return b @ (a @ x.reshape(len(x), -1)).reshape(len(a), *x.shape[1:]) @ c.T


def _cut(core: np.ndarray, bases: list[np.ndarray], rank: int) -> tuple[Any, list[np.ndarray]]:
    from tensorly.decomposition import tucker

    core, turns = tucker(core, [rank] * 3)
    return core, [basis @ turn for basis, turn in zip(bases, turns, strict=True)]


class _PlainTucker:
    def __init__(self, shape: tuple[int, ...], k: int) -> None:
        rng, s = np.random.default_rng(0), min(2 * k + 1, *shape)
        self.maps = [rng.standard_normal((side, k)) for side in shape]
        self.core_maps = [rng.standard_normal((s, side)) for side in shape]
        self.arrays = [*(np.zeros((side, k)) for side in shape), np.zeros((s,) * 3), np.zeros(4096)]
        self.hash: Any = None

    def update(self, x: np.ndarray) -> None:
        self.hash = count_sketch(x.size, 4096) if self.hash is None else self.hash
        (a, b, c), rows = self.maps, x.reshape(-1, x.shape[2])
        last = (rows @ c).reshape(*x.shape[:2], -1)
        self.arrays[0] += np.einsum("ijr,jr->ir", last, b)
        self.arrays[1] += np.einsum("ijr,ir->jr", last, a)
        self.arrays[2] += rows.T @ (a[:, None] * b).reshape(len(rows), -1)
        self.arrays[3] += _product(x, self.core_maps)
        self.arrays[4] += self.hash @ x.ravel()

    def recover(self, rank: int) -> tuple[Any, float]:
        bases = [np.linalg.qr(sketch)[0] for sketch in self.arrays[:3]]
        inverses = [np.linalg.pinv(m @ q) for m, q in zip(self.core_maps, bases, strict=True)]
        model = _cut(_product(self.arrays[3], inverses), bases, rank)
        residual = self.hash @ _product(*model).ravel() - self.arrays[4]
        return model, np.linalg.norm(residual) / np.linalg.norm(self.arrays[4])


class _PlainTrain:
    def __init__(self, shape: tuple[int, ...], width: int, size: int) -> None:
        rng, (a, b, c) = np.random.default_rng(0), shape
        self.rights = rng.standard_normal((b * c, width)), rng.standard_normal((c, width))
        self.left, self.hash = count_sketch(a * b, min(size, a * b)), count_sketch(a * b * c, 4096)
        shapes = (a, width), (a, b, width), (min(size, a * b), c), 4096
        self.arrays = [np.zeros(sides) for sides in shapes]

    def update(self, x: np.ndarray) -> None:
        rows = x.reshape(-1, x.shape[2])
        self.arrays[0] += x.reshape(len(x), -1) @ self.rights[0]
        self.arrays[1] += (rows @ self.rights[1]).reshape(self.arrays[1].shape)
        self.arrays[2] += self.left @ rows
        self.arrays[3] += self.hash @ x.ravel()

    def recover(self, rank: int) -> tuple[Any, float]:
        import teneva

        first, middle, last, whole = self.arrays
        first = np.linalg.qr(first)[0]
        middle = np.linalg.qr(np.tensordot(first.T, middle, 1).reshape(-1, middle.shape[2]))[0]
        middle = middle.reshape(first.shape[1], -1, middle.shape[1])
        left = self.left @ np.tensordot(first, middle, 1).reshape(-1, middle.shape[2])
        last = np.linalg.lstsq(left, last)[0]
        cores = teneva.truncate([first[None], middle, last[..., None]], 0.0, rank)
        residual = self.hash @ teneva.full(cores).ravel() - whole
        return cores, np.linalg.norm(residual) / np.linalg.norm(whole)


def _filled(kind: str, large: bool) -> tuple[Any, Any]:
    _, x, rank = _tensor(large)
    if kind == "TuckerSketch":
        pair: Any = (
            ts.TuckerSketch.for_rank(x.shape, rank, seed=0),
            _PlainTucker(x.shape, 2 * rank + 1),
        )
    else:
        ours = ts.TTSketch(x.shape, rank, seed=0)
        pair = ours, _PlainTrain(x.shape, max(ours.width), ours.size)
    for sketch in pair:
        sketch.update(x)
    return pair


def _as_good(ours: Any, plain: Any) -> bool:
    """The two draw different maps, so their errors are only near each other."""
    return bool(ours.report.error < 2 * plain[-1] < 0.2)


KINDS = "TuckerSketch", "TTSketch"


@times("{}.update", of=KINDS)
def update(kind: str, large: bool) -> Pair:
    """Small blocks wait to be sketched together, so a turn adds several and then reads the sums."""
    (given, x, rank), (ours, plain) = _tensor(large), _filled(kind, large)
    count = 1 if large else 20

    def run(sketch: Any) -> None:
        for _ in range(count):
            sketch.update(x)
        if sketch is ours and not large:
            sketch.allreduce(None)

    def agree(*_: None) -> bool:
        return _as_good(ours.recover(rank), plain.recover(rank))

    given = given if large else f"{count} of {given}"
    return Pair(given, lambda: run(ours), lambda: run(plain), agree=agree)


@times("{}.recover", of=KINDS)
def recover(kind: str, large: bool) -> Pair:
    (given, _, rank), (ours, plain) = _tensor(large), _filled(kind, large)
    peer = "TensorLy" if kind == "TuckerSketch" else "teneva"
    return Pair(given, lambda: ours.recover(rank), lambda: plain.recover(rank), peer, _as_good)


def _to_merge(kind: str, large: bool) -> tuple[str, Any, list[np.ndarray]]:
    shape, rank = ((400,) * 3, 40 if kind == "TuckerSketch" else 6) if large else ((12,) * 3, 2)
    make = ts.TuckerSketch.for_rank if kind == "TuckerSketch" else ts.TTSketch
    sketch = make(shape, rank, seed=0)
    sketch.update(normals(12, 12, 12))
    arrays = [np.array(array) for array in sketch.__getstate__()["arrays"].values()]
    return f"{sketch.nbytes / 1e6:.2g} MB", sketch, arrays


def _holds(sketch: Any, arrays: list[np.ndarray]) -> bool:
    return all(map(np.allclose, sketch.__getstate__()["arrays"].values(), arrays))


@times("{}.__add__", of=KINDS)
def merge(kind: str, large: bool) -> Pair:
    (given, a, first), (_, b, second) = _to_merge(kind, large), _to_merge(kind, large)
    return Pair(given, lambda: a + b, lambda: list(map(np.add, first, second)), agree=_holds)


@times("{}.allreduce", of=KINDS)
def allreduce(kind: str, large: bool) -> Pair:
    from mpi4py.MPI import COMM_SELF

    given, sketch, arrays = _to_merge(kind, large)

    def plain() -> list[np.ndarray]:
        totals = list(map(np.empty_like, arrays))
        for array, total in zip(arrays, totals, strict=True):
            COMM_SELF.Allreduce(array, total)
        return totals

    return Pair(f"{given}, one rank", lambda: sketch.allreduce(COMM_SELF), plain, "mpi4py", _holds)


@times("TuckerSketch.{}", of=["for_rank", "for_memory"])
def new_sketch(name: str, large: bool) -> Pair:
    shape, rank = ((2000,) * 3, 30) if large else ((12,) * 3, 2)
    memory = ts.TuckerSketch.for_rank(shape, rank).nbytes
    goal = rank if name == "for_rank" else memory

    def agree(ours: ts.TuckerSketch, plain: _PlainTucker) -> bool:
        return ours.nbytes == sum(array.nbytes for array in plain.arrays)

    def ours() -> Any:
        return getattr(ts.TuckerSketch, name)(shape, goal, seed=0)

    given = f"{shape[0]:,}³, rank {rank}"
    return Pair(given, ours, lambda: _PlainTucker(shape, 2 * rank + 1), agree=agree)


def _summary(slabs: list[np.ndarray], width: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each slab joins the model so far, and a sequentially truncated HOSVD cuts the two."""
    core, bases = np.zeros((0, 0, 0)), [np.zeros((side, 0)) for side in (0, *slabs[0].shape[1:])]

    def gram(x: np.ndarray, mode: int) -> np.ndarray:
        return np.tensordot(x, x, ([m for m in range(3) if m != mode],) * 2)

    for slab in slabs:
        for mode in 1, 2:
            old = bases[mode]
            new = np.linalg.eigh(old @ gram(core, mode) @ old.T + gram(slab, mode))[1][:, -width:]
            core = new.T @ old @ core if mode == 1 else core @ (old.T @ new)
            slab, bases[mode] = new.T @ slab if mode == 1 else slab @ new, new
        count, core = len(core), np.concatenate([core, slab])
        turn = np.linalg.eigh(gram(core, 0))[1][:, -width:]
        bases[0] = np.vstack([bases[0] @ turn[:count], turn[count:]])
        core = np.tensordot(turn.T, core, 1)
    return core, bases


@times("IncrementalTucker.{}", of=["append", "recover"])
def incremental(name: str, large: bool) -> Pair:
    given, x, rank = _tensor(large)
    slabs = np.split(x, math.gcd(len(x), 8))

    def appended() -> ts.IncrementalTucker:
        stream = ts.IncrementalTucker(rank)
        for slab in slabs:
            stream.append(slab)
        return stream

    def agree(ours: ts.Tucker, plain: Any) -> bool:
        return math.isclose(ours.error(x), ts.Tucker(*plain).error(x), rel_tol=0.05)

    if name == "append":
        return Pair(
            f"{given}, in {len(slabs)} slabs",
            appended,
            lambda: _summary(slabs, 2 * rank + 6),
            agree=lambda ours, plain: agree(ours.recover(), _cut(*plain, rank)),
        )
    stream, summary = appended(), _summary(slabs, 2 * rank + 6)
    return Pair(given, stream.recover, lambda: _cut(*summary, rank), "TensorLy", agree)
