"""Making, laying out and standardizing tensors in memory, and taking other libraries' models."""

import contextlib
import functools
import io
from typing import Any

import numpy as np

import tensketch as ts
from calls import Pair, times
from calls.files import same_entries


@functools.cache
def _entries(large: bool) -> tuple[np.ndarray, np.ndarray, tuple[int, ...], str]:
    (side, count), rng = (200, 1_000_000) if large else (10, 100), np.random.default_rng(0)
    coords = rng.integers(side, size=(3, count))
    return coords, rng.random(count), (side,) * 3, f"{count:,} entries of {side}³"


@functools.cache
def _cube(large: bool) -> np.ndarray:
    return np.random.default_rng(0).random((200 if large else 10,) * 3)


@times("SparseTensor")
def sparse_tensor(large: bool) -> Pair:
    coords, values, shape, given = _entries(large)

    def plain() -> Any:
        cells, which = np.unique(np.ravel_multi_index(coords, shape), return_inverse=True)
        return np.unravel_index(cells, shape), np.bincount(which, values)

    return Pair(given, lambda: ts.SparseTensor(coords, values, shape), plain, agree=same_entries)


@times("Observed")
def observed(large: bool) -> Pair:
    coords, values, shape, given = _entries(large)

    def plain() -> Any:
        assert ((coords.min(axis=1) >= 0) & (coords.max(axis=1) < shape)).all()
        known = ~np.isnan(values)
        return coords[:, known], values[known]

    return Pair(given, lambda: ts.Observed(coords, values, shape), plain, agree=same_entries)


@times("{}.norm", of=("SparseTensor", "Observed"))
def norm(kind: str, large: bool) -> Pair:
    count = 10_000_000 if large else 100
    x = getattr(ts, kind)([np.arange(count)], values := np.random.default_rng(0).random(count))
    return Pair(f"{count:,} entries", x.norm, lambda: np.linalg.norm(values))


@times("{}.to_dense", of=("SparseTensor", "Observed"))
def to_dense(kind: str, large: bool) -> Pair:
    *parts, shape, given = _entries(large)
    distinct = ts.SparseTensor(*parts, shape)
    coords, values = tuple(distinct.coords), distinct.values

    def plain() -> np.ndarray:
        dense = np.zeros(shape) if kind == "SparseTensor" else np.full(shape, np.nan)
        dense[coords] = values
        return dense

    agree = functools.partial(np.array_equal, equal_nan=True)
    return Pair(given, getattr(ts, kind)(coords, values, shape).to_dense, plain, agree=agree)


@times("Observed.from_array")
def from_array(large: bool) -> Pair:
    x = np.where(_cube(large) < 0.7, np.nan, _cube(large))

    def plain() -> Any:
        return np.nonzero(known := ~np.isnan(x)), x[known]

    given = f"{len(x)}³, 70% gaps"
    return Pair(given, lambda: ts.Observed.from_array(x), plain, agree=same_entries)


@times("Observed.split")
def split(large: bool) -> Pair:
    coords, values, shape, given = _entries(large)
    x = ts.Observed(coords, values, shape)

    def plain() -> Any:
        held = np.zeros(x.nnz, bool)
        held[np.random.default_rng(0).choice(x.nnz, x.nnz // 5, replace=False)] = True
        return [(coords[:, part], values[part]) for part in (~held, held)]

    def agree(ours: Any, plain: Any) -> bool:
        every = np.sort(np.concatenate([part.values for part in ours]))
        return ours[1].nnz == len(plain[1][1]) and np.array_equal(every, np.sort(values))

    return Pair(given, lambda: x.split(0.2, seed=0), plain, agree=agree)


@times("Stream.from_array")
def stream(large: bool) -> Pair:
    """A stream does nothing until it is read, so both sides find a model's error in blocks."""
    x = _cube(large)
    factors, step = list(np.random.default_rng(0).random((3, len(x), 5))), len(x) // 5
    model = ts.CP(None, factors)

    def plain() -> float:
        lost = total = 0.0
        for at in range(0, len(x), step):
            block = x[at : at + step]
            residual = block - (factors[0][at : at + step, None] * factors[1]) @ factors[2].T
            lost, total = lost + np.vdot(residual, residual), total + np.vdot(block, block)
        return np.sqrt(lost / total)

    memory = 32 * x[:step].size
    return Pair(f"{len(x)}³", lambda: model.error(ts.Stream.from_array(x, memory=memory)), plain)


@times("standardize")
def standardize(large: bool) -> Pair:
    x = _cube(large)

    def plain() -> np.ndarray:
        centred = x - x.mean(axis=0)
        return centred / np.sqrt((centred**2).mean(axis=(0, 2), keepdims=True))

    return Pair(f"{len(x)}³", lambda: ts.standardize(x, center=0, scale=1).tensor, plain)


@times("Standardized.__getitem__")
def refuse_indexing(large: bool) -> Pair:
    """It only refuses, and names `.tensor`. The plain way is Python's own refusal."""
    x = ts.standardize(_cube(large), center=0)

    def is_refused(given: Any) -> bool:
        with contextlib.suppress(TypeError):
            return given[0] is None
        return True

    return Pair(f"{len(_cube(large))}³", lambda: is_refused(x), lambda: is_refused(object()))


@times("from_{}", of=("tensorly", "pyttb"))
def from_peer(peer: str, large: bool) -> Pair:
    import pyttb
    from tensorly.cp_tensor import CPTensor

    side, rank = (100_000, 32) if large else (10, 3)
    factors = list(np.random.default_rng(0).standard_normal((3, side, rank)))
    theirs = pyttb.ktensor(factors) if peer == "pyttb" else CPTensor((np.ones(rank), factors))
    given = theirs.factor_matrices if peer == "pyttb" else theirs.factors

    def plain() -> Any:
        lengths = [np.linalg.norm(factor, axis=0) for factor in given]
        weights = theirs.weights * np.prod(lengths, axis=0)
        order = np.argsort(-weights)
        return weights[order], [(f / n)[:, order] for f, n in zip(given, lengths, strict=True)]

    def agree(ours: ts.CP, plain: Any) -> bool:
        return np.allclose(
            ours[:4, :4, :4], np.einsum("r,ir,jr,kr", plain[0], *(f[:4] for f in plain[1]))
        )

    ours = functools.partial(getattr(ts, f"from_{peer}"), theirs)
    return Pair(f"{side:,}³, rank {rank}", ours, plain, agree=agree)


@times("show_config")
def show_config(large: bool) -> Pair:
    import threadpoolctl

    def ours() -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            ts.show_config()
        return printed.getvalue()

    def agree(printed: str, found: Any) -> bool:
        return any(each["version"] in printed for each in found if each["user_api"] == "blas")

    return Pair("no input", ours, threadpoolctl.threadpool_info, "threadpoolctl", agree)
