"""A model held against data, and against its own truncations."""

from typing import Any

import numpy as np

from calls import Pair, times
from calls._models import DENSE, KINDS, TALL, TOY, built, with_data


@times("{}.error", of=KINDS)
def error(kind: str, large: bool) -> Pair:
    own, x = with_data(kind, large)

    def plain() -> Any:
        return np.linalg.norm(x - own.dense()) / np.linalg.norm(x)

    return Pair(own.given, lambda: own.model.error(x), plain)


@times("{}.surprise", of=KINDS[:2])
def surprise(kind: str, large: bool) -> Pair:
    own, x = with_data(kind, large)

    def plain() -> Any:
        rows = own.dense().reshape(len(x), -1)
        return np.linalg.norm(x.reshape(len(x), -1) - rows, axis=1) / np.linalg.norm(rows, axis=1)

    return Pair(f"slices of {own.given}", lambda: own.model.surprise(x, 0), plain)


@times("{}.surprise, of each cell", of=KINDS[:2])
def surprise_of_cells(kind: str, large: bool) -> Pair:
    own, x = with_data(kind, large)
    return Pair(own.given, lambda: own.model.surprise(x), lambda: np.abs(x - own.dense()))


@times("{}.diagnose", of=KINDS[:2])
def diagnose(kind: str, large: bool) -> Pair:
    own, x = with_data(kind, large)

    def is_high(values: Any) -> Any:
        offsets = np.log(values) - np.median(np.log(values))
        return offsets > 3.5 * 1.48 * np.median(np.abs(offsets))

    def plain() -> Any:
        leverage = np.square(np.linalg.qr(own.model.factors[0])[0]).sum(axis=1)
        residual = np.sqrt(np.square(x - own.dense()).mean(axis=(1, 2)))
        return leverage, residual, np.flatnonzero(is_high(leverage) | is_high(residual))

    def agree(ours: Any, theirs: Any) -> bool:
        return np.allclose([ours.leverage, ours.residual], theirs[:2])

    return Pair(own.given, lambda: own.model.diagnose(x, 0), plain, agree=agree)


def _new_rows(model: Any, x: Any) -> Any:
    """By the normal equations."""
    middle, (_, b, c) = model
    if middle.ndim == 1:
        right = np.einsum("ijr,jr->ir", x @ c, b)
        return np.linalg.solve((b.T @ b) * (c.T @ c), right.T).T / middle
    flat = middle.reshape(len(middle), -1)
    return np.linalg.solve(flat @ flat.T, flat @ (b.T @ (x @ c)).reshape(len(x), -1).T).T


@times("{}.transform", of=KINDS[:2])
def transform(kind: str, large: bool) -> Pair:
    own, x = with_data(kind, large)
    model, new = own.model, x if large else x[:1]
    given = f"{len(new)} slices of {own.given}"
    return Pair(given, lambda: model.transform(new, 0), lambda: _new_rows(model, new))


@times("{}.fold_in", of=KINDS[:2])
def fold_in(kind: str, large: bool) -> Pair:
    own, x = with_data(kind, large)
    model, new = own.model, x if large else x[:4]
    middle, (_, *others) = model

    def plain() -> Any:
        rows = _new_rows(model, new)
        if kind == "CP":
            lengths = np.linalg.norm(rows, axis=0)
            return middle * lengths, [rows / lengths, *others]
        basis, triangle = np.linalg.qr(rows)
        return np.tensordot(triangle, middle, 1), [basis, *others]

    def agree(ours: Any, theirs: Any) -> bool:
        return np.allclose(ours.to_dense(), type(model)(*theirs).to_dense())

    given = f"{len(new)} slices of {own.given}"
    return Pair(given, lambda: model.fold_in(new, 0), plain, agree=agree)


@times("Parafac2.transform")
def new_amounts(large: bool) -> Pair:
    own = built("Parafac2", DENSE, 5) if large else built("Parafac2", TOY)
    (w, (_, profiles, c)), x = own.model, own.dense()

    def plain() -> Any:
        blueprint = np.linalg.cholesky(profiles[0].T @ profiles[0]).T
        normal, scores = (blueprint.T @ blueprint) * (c.T @ c), x @ c
        amounts, old = np.ones((len(x), len(w))), np.zeros((len(x), len(w)))
        while np.abs(amounts - old).max() > 1e-8 * amounts.max():
            left, _, right = np.linalg.svd((scores * amounts[:, None]) @ blueprint.T, False)
            products = (left @ right @ blueprint * scores).sum(axis=1)
            old, amounts = amounts, np.linalg.solve(normal, products.T).T
        return amounts / w

    return Pair(own.given, lambda: own.model.transform(x), plain)


@times("CP.core_consistency")
def core_consistency(large: bool) -> Pair:
    own, x = with_data("CP", large)
    w, (a, b, c) = own.model

    def plain() -> Any:
        inverses = [np.linalg.pinv(factor) for factor in (a * w, b, c)]
        core = np.tensordot(inverses[0], inverses[1] @ (x @ inverses[2].T), 1)
        core[np.diag_indices(len(w), 3)] -= 1
        return 100 * (1 - np.square(core).sum() / len(w))

    return Pair(own.given, lambda: own.model.core_consistency(x), plain)


def _cut_core(core: Any, rank: int, sweeps: int) -> tuple[Any, list[Any]]:
    """By ST-HOSVD, and then HOOI."""

    def axes(tensor: Any, mode: int) -> Any:
        flat = np.moveaxis(tensor, mode, 0).reshape(tensor.shape[mode], -1)
        return np.linalg.eigh(flat @ flat.T)[1][:, : -rank - 1 : -1]

    v, w = np.eye(core.shape[1]), np.eye(core.shape[2])
    for sweep in range(1 + sweeps):
        u = axes(v.T @ core @ w if sweep else core, 0)
        half = np.tensordot(u.T, core, 1)
        v = axes(half @ w if sweep else half, 1)
        w = axes(v.T @ half, 2)
    return v.T @ half @ w, [u, v, w]


def _orthonormal(model: Any) -> tuple[Any, list[Any]]:
    """The core and the bases of a Tucker model, or of a tree with one inner node."""
    if hasattr(model, "core"):
        return model.core, model.factors
    *leaves, core = model.cores
    bases, (r, s, t) = zip(*map(np.linalg.qr, leaves), strict=True)
    return s @ np.tensordot(r, core, 1) @ t.T, list(bases)


@times("{}.truncate", of=("Tucker", "TreeNetwork"))
def truncate(kind: str, large: bool) -> Pair:
    own = built(kind, (2_000, 1_500, 1_200), 60) if large else built(kind, TOY)
    rank = 10 if large else 2

    def plain() -> Any:
        core, bases = _orthonormal(own.model)
        core, turns = _cut_core(core, rank, sweeps=2 if kind == "Tucker" else 0)
        return core, [basis @ turn for basis, turn in zip(bases, turns, strict=True)]

    def agree(ours: Any, theirs: Any) -> bool:
        return max(ours.rank) == rank and bool(ours.norm() > 0.999 * np.linalg.norm(theirs[0]))

    return Pair(f"{own.given} to {rank}", lambda: own.model.truncate(rank), plain, agree=agree)


def _kept_of_cp(model: Any) -> list[float]:
    """The heaviest terms stay, and the factor that gains most is fitted again."""
    w, grams = model.weights, [factor.T @ factor for factor in model.factors]

    def kept(rank: int, mode: int) -> float:
        normal = grams[mode - 1] * grams[mode - 2]
        right = w[:, None] * normal[:, :rank]
        return np.trace(np.linalg.solve(normal[:rank, :rank], right.T @ grams[mode] @ right))

    return [max(kept(rank, mode) for mode in range(3)) for rank in range(1, len(w) + 1)]


def _kept_of_parafac2(model: Any) -> list[float]:
    """As a total less the energy of the dropped terms."""
    w, (a, profiles, c) = model
    tall = np.vstack([b * (w * row) for row, b in zip(a, profiles, strict=True)])
    grams = (tall.T @ tall) * (c.T @ c)
    return [grams.sum() - grams[rank:, rank:].sum() for rank in range(1, len(w) + 1)]


def _kept_of_train(model: Any) -> list[float]:
    first, middle, last = model.cores
    middle = (
        np.tensordot(np.linalg.qr(first[0], "r"), middle, 1) @ np.linalg.qr(last[..., 0].T, "r").T
    )
    flat, found = middle.reshape(len(middle), -1), []
    axes = np.linalg.eigh(flat @ flat.T)[1][:, ::-1]
    for rank in range(1, len(middle) + 1):
        rest = (axes[:, :rank].T @ flat).reshape(-1, middle.shape[2])
        found.append(np.linalg.eigvalsh(rest.T @ rest)[-rank:].sum())
    return found


def _kept_of_core(model: Any) -> list[float]:
    core, sweeps = _orthonormal(model)[0], 2 if hasattr(model, "core") else 0
    return [np.square(_cut_core(core, r, sweeps)[0]).sum() for r in range(1, len(core) + 1)]


@times("{}.error_by_rank", of=KINDS)
def error_by_rank(kind: str, large: bool) -> Pair:
    own = built(kind, TOY if not large else DENSE if kind == "TensorTrain" else TALL)
    ways = {"CP": _kept_of_cp, "Parafac2": _kept_of_parafac2, "TensorTrain": _kept_of_train}

    def plain() -> Any:
        kept = np.array(ways.get(kind, _kept_of_core)(own.model))
        return np.sqrt(np.maximum(1 - kept / kept[-1], 0))

    def agree(ours: Any, theirs: Any) -> bool:
        return np.allclose(list(ours.values()), theirs, rtol=0.05, atol=1e-6)

    return Pair(own.given, own.model.error_by_rank, plain, agree=agree)
