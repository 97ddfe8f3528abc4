"""Embeddings of networks. The plain way is a tree of Gaussian tensors, or a chain of hashes."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse

import tensketch as ts
from calls import Pair, times
from calls.operators import alike, normals


@cache
def _plan(side: int, rank: int, size: int) -> ts.Plan:
    return ts.plan_embedding("ir,jr,kr->ijkr", [(side, rank)] * 3, sketch="ijk", size=size)


def _gaussians(side: int, size: int) -> list[np.ndarray]:
    """A matrix for each mode, and two tensors that each merge two sketches."""
    rng, shapes = np.random.default_rng(0), [(size, side)] * 3 + [(size, size * size)] * 2
    return [rng.standard_normal(shape) / size**0.5 for shape in shapes]


def _of_factors(maps: Sequence[np.ndarray], factors: Any) -> np.ndarray:
    sketch, *others = (leaf @ factor for leaf, factor in zip(maps, factors, strict=False))
    for merge, other in zip(maps[3:], others, strict=True):
        sketch = merge @ (sketch[:, None] * other).reshape(-1, other.shape[1])
    return sketch


@times("{}", of=["Embedding.__call__", "Plan.embedding"])
def embed(name: str, large: bool) -> Pair:
    side, rank, size = (5000, 64, 128) if large else (30, 3, 16)
    plan, factors = _plan(side, rank, size), list(normals(3, side, rank))
    given = f"CP of {side:,}³ and rank {rank} to {size}"
    if name == "Plan.embedding":
        return Pair(
            f"{given}, drawn and used once",
            lambda: plan.embedding(0)(*factors),
            lambda: _of_factors(_gaussians(side, size), factors),
            agree=alike,
        )
    ours, maps = plan.embedding(0), _gaussians(side, size)
    return Pair(given, lambda: ours(*factors), lambda: _of_factors(maps, factors), agree=alike)


@times("Embedding.apply")
def embed_plain(large: bool) -> Pair:
    side, size = (200, 64) if large else (20, 16)
    ours, x = _plan(side, 1, size).embedding(0), normals(side, side, side, 1)
    a, b, c, first, second = _gaussians(side, size)

    def plain() -> np.ndarray:
        small = b @ (a @ x.reshape(side, -1)).reshape(size, side, side) @ c.T
        return second @ (first @ small.reshape(-1, size)).reshape(-1, 1)

    return Pair(f"{side}³ to {size}", lambda: ours.apply(x), plain, agree=alike)


@times("plan_embedding")
def planning(large: bool) -> Pair:
    """The plain way searches for a path through the data and a chain of Gaussian tensors."""
    import opt_einsum

    order, side, rank, size = (60 if large else 3), 500, 8, 64
    names = iter(map(opt_einsum.get_symbol, range(1000)))
    modes, bonds, leaves, merged = ([next(names) for _ in range(order + 1)] for _ in range(4))
    terms, sketch = [bonds[n] + modes[n] + bonds[n + 1] for n in range(order)], "".join(modes[:-1])
    shapes = [(rank, side, rank)] * order
    ends, merged[0] = bonds[0] + bonds[-1], leaves[0]
    maps = [modes[n] + leaves[n] for n in range(order)]
    maps += [merged[n - 1] + leaves[n] + merged[n] for n in range(1, order)]
    whole = f"{','.join(terms + maps)}->{merged[order - 1]}{ends}"
    every = shapes + [(side, size)] * order + [(size,) * 3] * (order - 1)
    equation = f"{','.join(terms)}->{sketch}{ends}"
    return Pair(
        f"a train of order {order}",
        lambda: ts.plan_embedding(equation, shapes, sketch=sketch, size=size),
        lambda: opt_einsum.contract_path(whole, *every, shapes=True)[1],
        "opt_einsum",
        lambda ours, plain: ours.size == size and ours.flops <= plain.opt_cost,
    )


@times("network_to_tree")
def ring_to_tree(large: bool) -> Pair:
    order, side, rank = (8, 100, 8) if large else (4, 5, 2)
    ring, bonds, modes = list(normals(order, rank, side, rank)), "abcdefgh", "ijklmnop"[:order]
    terms = [bonds[n] + modes[n] + bonds[(n + 1) % order] for n in range(order)]

    def plain() -> list[np.ndarray]:
        cores, rest = [], np.eye(rank)[None]  # the new bond, and the ring's two open ones
        for core in ring[:-1]:
            joined = np.tensordot(rest, core, 1).transpose(0, 2, 1, 3)
            basis, triangle = np.linalg.qr(joined.reshape(-1, rank * rank))
            cores.append(basis.reshape(len(rest), side, -1))
            rest = triangle.reshape(-1, rank, rank)
        return [*cores, np.tensordot(rest, ring[-1], ([1, 2], [2, 0]))[..., None]]

    def agree(ours: ts.TreeNetwork, cores: list[np.ndarray]) -> bool:
        cells = tuple(np.random.default_rng(0).integers(side, size=(order, 20)))
        return np.allclose(ours[cells], ts.TensorTrain(cores)[cells])

    equation, given = f"{','.join(terms)}->{modes}", f"a ring of {order}, side {side}, rank {rank}"
    return Pair(given, lambda: ts.network_to_tree(equation, *ring), plain, agree=agree)


def count_sketch(n: int, size: int) -> scipy.sparse.csc_array:
    rng = np.random.default_rng(n)
    parts = rng.integers(2, size=n) * 2.0 - 1, rng.integers(size, size=n), np.arange(n + 1)
    return scipy.sparse.csc_array(parts, (size, n))


@times("TrainEmbedding.{}", of=["__matmul__", "apply_to_cores"])
def embed_train(name: str, large: bool) -> Pair:
    order, side, rank, size = (12, 32, 16, 2048) if large else (4, 5, 3, 20)
    cores = [normals(1, side, rank), *normals(order - 2, rank, side, rank), normals(rank, side, 1)]
    train, ours = ts.TensorTrain(cores), ts.TrainEmbedding((side,) * order, size, seed=0)
    maps = [count_sketch(min(side**n, size) * side, size) for n in range(order)]

    def plain() -> np.ndarray:
        sketch = np.ones((1, 1))
        for core, matrix in zip(cores, maps, strict=True):
            sketch = (sketch @ core.reshape(len(core), -1)).reshape(-1, core.shape[2])
            sketch = matrix @ sketch if len(sketch) > size else sketch
        return sketch

    given = f"order {order}, side {side}, rank {rank} to {size:,}"
    if name == "__matmul__":
        return Pair(given, lambda: ours @ train, lambda: plain()[:, 0], "SciPy", alike)
    return Pair(given, lambda: ours.apply_to_cores(cores), plain, "SciPy", alike)


@times("TrainEmbedding.to_matrix")
def train_matrix(large: bool) -> Pair:
    shape, size = ((20,) * 4, 64) if large else ((5,) * 3, 16)

    def plain() -> np.ndarray:
        rng, rows, signs = np.random.default_rng(0), np.zeros(1, int), np.ones(1)
        for side in shape:
            moved, flips = rng.integers(size, size=size), rng.integers(2, size=size) * 2 - 1
            signs = np.outer(signs * flips[rows], rng.integers(2, size=side) * 2 - 1).ravel()
            rows = np.add.outer(moved[rows], rng.integers(size, size=side)).ravel() % size
        matrix = np.zeros((size, len(rows)))
        matrix[rows, np.arange(len(rows))] = signs
        return matrix

    given = f"{size} x {np.prod(shape):,}, drawn anew"
    return Pair(
        given, lambda: ts.TrainEmbedding(shape, size, seed=0).to_matrix(), plain, agree=alike
    )
