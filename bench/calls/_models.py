"""Random models of each kind, with the NumPy that a user would write for their arrays."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import tensketch as ts
from tensketch._data.labels.labelling import check_labelling
from tensketch._models.base import described

KINDS = "CP", "Tucker", "TensorTrain", "TreeNetwork", "Parafac2"
NAMES = "user", "item", "day"
TOY, DENSE, TALL = (10, 9, 8), (200, 150, 120), (2_000, 200_000, 300)


class Built(NamedTuple):
    model: Any
    given: str
    block: Callable[..., Any]  # from three slices
    at: Callable[..., Any]  # from three arrays of indices
    fibre: Callable[[int, int], Any]  # along the middle mode
    cell: Callable[[int, int, int], Any]
    norm: Callable[[], Any]

    def dense(self) -> Any:
        return self.block(*[slice(None)] * 3)


def _cp(a: Any, b: Any, c: Any, core: Any) -> tuple[Any, ...]:
    model = ts.CP(0.8 ** np.arange(len(core)), [a, b, c])
    w, (a, b, c) = model

    def block(i: slice, j: slice, k: slice) -> Any:
        pairs = (a[i] * w)[:, None] * b[j]
        return (pairs.reshape(-1, len(w)) @ c[k].T).reshape(*pairs.shape[:2], -1)

    def at(i: Any, j: Any, k: Any) -> Any:
        return (a[i] * b[j] * c[k]) @ w

    def norm() -> Any:
        return np.sqrt(w @ ((a.T @ a) * (b.T @ b) * (c.T @ c)) @ w)

    return model, block, at, lambda i, k: b @ (w * a[i] * c[k]), at, norm


def _star(model: Any, a: Any, b: Any, c: Any, core: Any, norm: Any) -> tuple[Any, ...]:
    rank, flat = len(core), core.reshape(len(core), -1)

    def block(i: slice, j: slice, k: slice) -> Any:
        pairs = b[j] @ (a[i] @ flat).reshape(-1, rank, rank)
        return (pairs.reshape(-1, rank) @ c[k].T).reshape(*pairs.shape[:2], -1)

    def at(i: Any, j: Any, k: Any) -> Any:
        return np.einsum("eqr,eq,er->e", (a[i] @ flat).reshape(-1, rank, rank), b[j], c[k])

    def fibre(i: int, k: int) -> Any:
        return b @ (a[i] @ (core @ c[k]))

    return model, block, at, fibre, lambda i, j, k: a[i] @ (core @ c[k]) @ b[j], norm


def _tucker(a: Any, b: Any, c: Any, core: Any) -> tuple[Any, ...]:
    model: Any = ts.Tucker(core, [a, b, c])
    return _star(model, *model.factors, model.core, lambda: np.linalg.norm(model.core))  # type: ignore[call-arg]


def _tree(a: Any, b: Any, c: Any, core: Any) -> tuple[Any, ...]:
    def norm() -> Any:
        turned = (b.T @ b) @ (a.T @ a @ core.reshape(len(core), -1)).reshape(core.shape) @ (c.T @ c)
        return np.sqrt(np.vdot(turned, core))

    return _star(ts.TreeNetwork((0, 1, 2), [a, b, c, core]), a, b, c, core, norm)


def _train(a: Any, b: Any, c: Any, core: Any) -> tuple[Any, ...]:
    rank, middle = len(core), np.ascontiguousarray(b @ core)

    def block(i: slice, j: slice, k: slice) -> Any:
        pairs = a[i] @ middle[:, j].reshape(rank, -1)
        return (pairs.reshape(-1, rank) @ c[k].T).reshape(len(pairs), -1, len(c[k]))

    def at(i: Any, j: Any, k: Any) -> Any:
        return np.einsum("ep,peq,eq->e", a[i], middle[:, j], c[k])

    def norm() -> Any:
        left = (a.T @ a @ middle.reshape(rank, -1)).reshape(-1, rank)
        return np.sqrt(np.vdot(left.T @ middle.reshape(-1, rank), c.T @ c))

    def fibre(i: int, k: int) -> Any:
        return a[i] @ (middle @ c[k])

    model = ts.TensorTrain([a[None], middle, c.T[..., None]])
    return model, block, at, fibre, lambda i, j, k: a[i] @ middle[:, j] @ c[k], norm


def _parafac2(a: Any, b: Any, c: Any, core: Any) -> tuple[Any, ...]:
    rng, a = np.random.default_rng(1), np.abs(a) + 0.5
    profiles = np.stack([np.roll(b, rng.integers(len(b)), axis=0) for _ in a])
    w = 0.8 ** np.arange(len(core))

    def block(i: slice, j: slice, k: slice) -> Any:
        return (profiles[i, j] * (a[i] * w)[:, None]) @ c[k].T

    def at(i: Any, j: Any, k: Any) -> Any:
        return (a[i] * profiles[i, j] * c[k]) @ w

    def norm() -> Any:
        tall = (profiles * (a * w)[:, None]).reshape(-1, len(w))
        return np.sqrt(np.vdot(tall.T @ tall, c.T @ c))

    model = ts.Parafac2(w, [a, list(profiles), c])
    return model, block, at, lambda i, k: profiles[i] @ (w * a[i] * c[k]), at, norm


@functools.cache
def labels_of(shape: tuple[int, ...]) -> list[list[str]]:
    return [[f"{name}{n}" for n in range(side)] for name, side in zip(NAMES, shape, strict=True)]


@functools.cache
def built(kind: str, shape: tuple[int, ...], rank: int = 20) -> Built:
    """Its modes have names and labels, and its components fall in size, as after a fit."""
    rng, rank = np.random.default_rng(0), 3 if shape == TOY else rank
    if shape == TALL and kind in ("TensorTrain", "Parafac2"):  # these hold far more for each slice
        shape = (2_000, 20_000, 300) if kind == "TensorTrain" else (20, 20_000, 300)
    core = rng.standard_normal((rank,) * 3) * 0.8 ** np.indices((rank,) * 3).sum(axis=0)
    a, b, c = (rng.standard_normal((side, rank)) for side in shape)
    make = dict(zip(KINDS, (_cp, _tucker, _train, _tree, _parafac2), strict=True))[kind]
    model, *plain = make(a, b, c, core)
    model = described(model, check_labelling(shape, NAMES, labels_of(shape)), None)
    return Built(model, f"{' × '.join(f'{side:,}' for side in shape)}, rank {rank}", *plain)


@functools.cache
def with_data(kind: str, large: bool) -> tuple[Built, Any]:
    """A model, and its tensor with a tenth of noise."""
    own = built(kind, DENSE if large else TOY)
    x = own.dense()
    return own, x + 0.1 * x.std() * np.random.default_rng(1).standard_normal(x.shape)
