"""The random operators and the products. The plain way has its matrices stored already."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import scipy.fft
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import tensketch as ts
from calls import Pair, times

HASHED = "CountSketch", "SparseSign", "TensorSketch"
OF_TENSORS = "TensorSketch", "KhatriRao"
KINDS = *HASHED, "Gaussian", "SSRFT", "KhatriRao"
Map = Callable[[np.ndarray], np.ndarray]


def normals(*shape: int) -> np.ndarray:
    return np.random.default_rng(shape).standard_normal(shape)


def sides(array: Any) -> str:
    return " x ".join(f"{side:,}" for side in array.shape)


def alike(ours: Any, plain: Any) -> bool:
    """Two draws of a random map give results of one shape, and nearly of one norm."""
    ours, plain = (a.toarray() if scipy.sparse.issparse(a) else a for a in (ours, plain))
    ratio = np.linalg.norm(ours) / np.linalg.norm(plain)
    return ours.shape == plain.shape and abs(math.log(ratio)) < 0.05 + 4 / math.sqrt(ours.size)


def _operator(kind: str, shape: tuple[int, ...], size: int) -> Any:
    return getattr(ts, kind)(shape if kind in OF_TENSORS else math.prod(shape), size, seed=0)


def _mode_maps(sketch: Any) -> list[np.ndarray]:
    """The (size, side) matrix of each mode. Those of a Khatri-Rao map each have its scale."""
    order = range(len(sketch.shape))
    units = ([np.eye(sketch.shape[m]) if m == mode else None for m in order] for mode in order)
    return [np.ascontiguousarray(sketch.kron(unit)) for unit in units]


def _transforms(n: int, size: int) -> tuple[Map, Map]:
    rng = np.random.default_rng(0)
    signs, orders = rng.choice([-1.0, 1.0], (2, n)), [rng.permutation(n) for _ in range(2)]
    kept, undone = rng.permutation(n)[:size], [np.argsort(order) for order in orders]

    def forward(a: np.ndarray) -> np.ndarray:
        for order, sign in zip(orders, signs, strict=True):
            a = scipy.fft.dct(a[order].T * sign, norm="ortho", overwrite_x=True).T
        return a[kept] * (n / size) ** 0.5

    def adjoint(y: np.ndarray) -> np.ndarray:
        a = np.zeros((n, *y.shape[1:]))
        a[kept] = y * (n / size) ** 0.5
        for order, sign in zip(undone[::-1], signs[::-1], strict=True):
            a = (scipy.fft.idct(a.T, norm="ortho", overwrite_x=True) * sign).T[order]
        return a

    return forward, adjoint


@cache
def _both(kind: str, large: bool) -> tuple[Any, Map, Map, dict[str, Any]]:
    """The operator, the plain map and its adjoint, and the rest of a `Pair`."""
    shape, size = ((60, 50, 40), 2000 if kind in HASHED else 64) if large else ((10, 10, 10), 50)
    sketch = _operator(kind, shape, size)
    if kind == "SSRFT":
        return sketch, *_transforms(sketch.n, size), {"peer": "SciPy", "agree": alike}
    matrix = sketch.to_sparse() if kind in HASHED else sketch.to_matrix()
    peer = {"peer": "SciPy" if kind in HASHED else "NumPy"}
    return sketch, matrix.__matmul__, matrix.T.__matmul__, peer


@times("{}.__matmul__", of=KINDS)
def product(kind: str, large: bool) -> Pair:
    sketch, plain, _, rest = _both(kind, large)
    a = normals(sketch.n, 64) if large else normals(sketch.n)
    return Pair(f"{sides(a)} to {sketch.size:,}", lambda: sketch @ a, lambda: plain(a), **rest)


@times("{}.__rmatmul__", of=KINDS)
def adjoint_product(kind: str, large: bool) -> Pair:
    sketch, _, plain, rest = _both(kind, large)
    y = normals(64, sketch.size) if large else normals(sketch.size)
    return Pair(f"{sides(y)} to {sketch.n:,}", lambda: y @ sketch, lambda: plain(y.T).T, **rest)


@times("{}.as_linear_operator", of=KINDS)
def wrapped(kind: str, large: bool) -> Pair:
    sketch, forward, adjoint, rest = _both(kind, large)
    a = normals(sketch.n, 32) if large else normals(sketch.n)

    def plain() -> LinearOperator:
        return LinearOperator((sketch.size, sketch.n), forward, adjoint, forward, float, adjoint)

    calls = (lambda: sketch.as_linear_operator() @ a), (lambda: aslinearoperator(plain()) @ a)
    return Pair(f"applied to {sides(a)}", *calls, **rest)


@times("{}.__matmul__, sparse", of=HASHED[:2])
def sparse_product(kind: str, large: bool) -> Pair:
    shape, size = ((200_000, 500), 2000) if large else ((1000, 20), 50)
    a = scipy.sparse.random_array(shape, density=0.01, format="csr", rng=0)
    sketch = _operator(kind, shape[:1], size)
    matrix = sketch.to_sparse().tocsr()

    def agree(ours: Any, plain: Any) -> bool:
        return bool(abs(ours - plain).max() < 1e-9)

    return Pair(f"{sides(a)}, 1% filled", lambda: sketch @ a, lambda: matrix @ a, "SciPy", agree)


def _drawn(kind: str, shape: tuple[int, ...], size: int) -> Any:
    rng, n = np.random.default_rng(0), math.prod(shape)
    if kind == "Gaussian":
        return rng.standard_normal((size, n)) / size**0.5
    if kind == "SSRFT":
        return _transforms(n, size)[1](np.eye(size)).T
    if kind == "KhatriRao":
        a, b = (rng.standard_normal((size, side)) for side in shape)
        return (a[:, :, None] / size**0.5 * b[:, None]).reshape(size, n)
    depth = 8 if kind == "SparseSign" else 1
    if kind == "TensorSketch":
        rows = np.add.outer(*(rng.integers(size, size=side) for side in shape)) % size
        signs = np.outer(*(rng.integers(2, size=side) * 2.0 - 1 for side in shape))
    else:
        rows = rng.integers(size // depth, size=(n, depth)) + np.arange(0, size, size // depth)
        signs = (rng.integers(2, size=(n, depth)) * 2 - 1) / depth**0.5
    starts = np.arange(0, n * depth + 1, depth)
    return scipy.sparse.csc_array((signs.ravel(), rows.ravel(), starts), (size, n))


@times("{}.to_matrix", of=KINDS)
def to_matrix(kind: str, large: bool) -> Pair:
    shape, size = ((200, 150), 128) if large else ((10, 10), 16)

    def plain() -> np.ndarray:
        matrix = _drawn(kind, shape, size)
        return matrix.toarray() if kind in HASHED else matrix

    given = f"{size} x {math.prod(shape):,}, drawn anew"
    return Pair(given, lambda: _operator(kind, shape, size).to_matrix(), plain, "SciPy", alike)


@times("{}.to_sparse", of=HASHED)
def to_sparse(kind: str, large: bool) -> Pair:
    shape, size = ((1000, 1000), 2000) if large else ((10, 10), 16)

    def agree(ours: Any, plain: Any) -> bool:
        return ours.shape == plain.shape and np.allclose(abs(ours.data), abs(plain.data))

    calls = (lambda: _operator(kind, shape, size).to_sparse()), (lambda: _drawn(kind, shape, size))
    return Pair(f"{size:,} x {math.prod(shape):,}, drawn anew", *calls, "SciPy", agree)


@times("{}.apply", of=OF_TENSORS)
def apply(kind: str, large: bool) -> Pair:
    side, size = (200, 128) if large else (10, 32)
    x, sketch = normals(side, side, side), _operator(kind, (side,) * 3, size)
    given = f"{side}³ to {size}"
    if kind == "TensorSketch":
        matrix = sketch.to_sparse()
        return Pair(given, lambda: sketch.apply(x), lambda: matrix @ x.ravel(), "SciPy")
    a, b, c = (np.ascontiguousarray(m.T) * size ** (1 / 3) for m in _mode_maps(sketch))

    def plain() -> np.ndarray:
        partial = np.einsum("ijr,jr->ir", (x.reshape(-1, side) @ c).reshape(side, side, -1), b)
        return np.einsum("ir,ir->r", partial, a)

    return Pair(given, lambda: sketch.apply(x), plain)


def _of_factors(kind: str, method: str, a: Any, b: Any, size: int) -> Pair:
    sketch = _operator(kind, (a.shape[0], b.shape[0]), size)
    first, second = _mode_maps(sketch)

    def joined(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        if method == "kron":
            return (left[:, :, None] * right[:, None]).reshape(len(left), -1)
        return left * right

    if kind == "KhatriRao":
        first *= size**0.5
    else:
        first, second = map(scipy.sparse.csr_array, (first, second))

    def plain() -> np.ndarray:
        if kind == "KhatriRao":
            return joined(first @ a, second @ b)
        spectra = scipy.fft.rfft(first @ a, axis=0), scipy.fft.rfft(second @ b, axis=0)
        return scipy.fft.irfft(joined(*spectra), size, axis=0)

    given = f"two of {sides(a)} to {size:,}"
    return Pair(given, lambda: getattr(sketch, method)([a, b]), plain)


@times("{}.kron", of=OF_TENSORS)
def kron(kind: str, large: bool) -> Pair:
    a, b = normals(2, 1000, 40) if large else normals(2, 20, 3)
    return _of_factors(kind, "kron", a, b, 2048 if large else 32)


@times("{}.khatri_rao", of=OF_TENSORS)
def khatri_rao(kind: str, large: bool) -> Pair:
    a, b = normals(2, 4000, 200) if large else normals(2, 5, 20)
    return _of_factors(kind, "khatri_rao", a.T, b.T, 512)


@times("KhatriRao.khatri_rao, sparse")
def sparse_khatri_rao(large: bool) -> Pair:
    shape, density = ((4000, 2000), 0.01) if large else ((10, 20), 0.2)
    points = scipy.sparse.random_array(shape, density=density, format="csr", rng=0)
    return _of_factors("KhatriRao", "khatri_rao", points.T, points.T, 512)


@times("ttm")
def ttm(large: bool) -> Pair:
    side, rows = (200, 32) if large else (20, 5)
    x, matrix = normals(side, side, side), normals(rows, side)
    return Pair(f"{side}³ to {rows}", lambda: ts.ttm(x, matrix, 1), lambda: matrix @ x)


@times("kron_lstsq")
def kron_lstsq(large: bool) -> Pair:
    side, rank = (3000, 20) if large else (20, 3)
    (a, b), target = normals(2, side, rank), normals(side, side)

    def plain() -> np.ndarray:
        return (np.linalg.pinv(a) @ target @ np.linalg.pinv(b).T).ravel()

    return Pair(f"two of {sides(a)}", lambda: ts.kron_lstsq([a, b], target), plain)
