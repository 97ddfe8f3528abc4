"""Each operator against the same map from NumPy, SciPy or scikit-learn, on small and large input.

An operator is applied again, so the other side has its matrix or its permutations stored already.
"""

import functools
import timeit
from collections.abc import Callable, Iterator

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.sparse

import tensketch as ts
from harness import Figures, Settings, isolated, print_header, print_row

# What is done, to what, by whom else, and the two calls.
Case = tuple[str, str, str, Callable[[], object], Callable[[], object]]


def _stored(sketch: ts.CountSketch | ts.SparseSign, given: str, a: np.ndarray) -> Case:
    """SciPy takes the quicker of its two forms for a dense matrix, which is CSC."""
    matrix = sketch.to_sparse()
    matrix = matrix.tocsr() if scipy.sparse.issparse(a) else matrix
    name = f"`{type(sketch).__name__}` to {sketch.size:,}"
    return name, given, "a SciPy matrix", lambda: sketch @ a, lambda: matrix @ a


def _hashed(rng: np.random.Generator) -> Iterator[Case]:
    sparse = scipy.sparse.random_array((200_000, 500), density=0.01, format="csr", rng=rng)
    for kind in ts.CountSketch, ts.SparseSign:
        yield _stored(kind(1000, 50, seed=0), "1,000", rng.random(1000))
        yield _stored(kind(10**6, 2000, seed=0), "1,000,000", rng.random(10**6))
        sketch = kind(200_000, 2000, seed=0)
        yield _stored(sketch, "200,000 x 64", rng.random((200_000, 64)))
        yield _stored(sketch, "200,000 x 500, 1% filled", sparse)
        matrix, y = sketch.to_sparse().T, rng.random((2000, 64))
        calls = functools.partial(sketch.T.__matmul__, y), functools.partial(matrix.dot, y)
        yield f"`{kind.__name__}.T` to 200,000", "2,000 x 64", "a SciPy matrix", *calls


def _ssrft(rng: np.random.Generator) -> Iterator[Case]:
    def case(size: int, *shape: int) -> Case:
        sketch, a, n = ts.SSRFT(shape[0], size, seed=0), rng.random(shape), shape[0]
        signs = rng.choice([-1.0, 1.0], (2, n, *[1] * (a.ndim - 1)))
        orders = [rng.permutation(n) for _ in range(3)]

        def transforms() -> np.ndarray:
            b = a
            for order, sign in zip(orders, signs, strict=False):
                b = scipy.fft.dct(b[order] * sign, axis=0, norm="ortho", overwrite_x=True)
            return b[orders[2][:size]] * (n / size) ** 0.5

        given = " x ".join(f"{side:,}" for side in shape)
        return f"`SSRFT` to {size}", given, "`scipy.fft`", lambda: sketch @ a, transforms

    yield from (case(50, 1000), case(400, 100_000), case(400, 100_000, 32))


def _gaussian(rng: np.random.Generator) -> Iterator[Case]:
    from sklearn.random_projection import GaussianRandomProjection

    small, vector, points = (
        ts.Gaussian(1000, 50, seed=0),
        rng.random(1000),
        rng.random((64, 50_000)),
    )
    matrix = small.to_matrix()
    yield "`Gaussian` to 50", "1,000", "a matrix", lambda: small @ vector, lambda: matrix @ vector
    yield (
        "`Gaussian` to 200, drawn anew",
        "50,000 x 64",
        "scikit-learn",
        lambda: points @ ts.Gaussian(50_000, 200, seed=0).T,
        lambda: GaussianRandomProjection(200, random_state=0).fit_transform(points),
    )


def _features(rng: np.random.Generator) -> Iterator[Case]:
    from sklearn.kernel_approximation import PolynomialCountSketch

    def cases(given: str, points: np.ndarray) -> Iterator[Case]:
        shape = (points.shape[1],) * 2
        hashed, dense = ts.TensorSketch(shape, 512, seed=0), ts.KhatriRao(shape, 512, seed=0)
        peer = PolynomialCountSketch(n_components=512, random_state=0).fit(points)
        first, second = rng.standard_normal((2, shape[0], 512))
        yield (
            "`TensorSketch.khatri_rao` to 512",
            given,
            "scikit-learn",
            lambda: hashed.khatri_rao([points.T] * 2),
            lambda: peer.transform(points),
        )
        yield (
            "`KhatriRao.khatri_rao` to 512",
            given,
            "two matrices",
            lambda: dense.khatri_rao([points.T] * 2),
            lambda: (points @ first) * (points @ second),
        )

    yield from cases("5 x 20", rng.random((5, 20)))
    yield from cases("4,000 x 200", rng.random((4000, 200)))
    sparse = scipy.sparse.random_array((4000, 2000), density=0.01, format="csr", rng=rng)
    yield from cases("4,000 x 2,000, 1% filled", sparse)


def _tensors(rng: np.random.Generator) -> Iterator[Case]:
    def cases(side: int, size: int) -> Iterator[Case]:
        x, given = rng.random((side,) * 3), f"{side}³"
        hashed, dense = ts.TensorSketch(x.shape, size, seed=0), ts.KhatriRao(x.shape, size, seed=0)
        matrix, (a, b, c) = hashed.to_sparse(), rng.standard_normal((3, side, size))

        def contracted() -> np.ndarray:
            partial = np.einsum("ijr,jr->ir", (x.reshape(-1, side) @ c).reshape(side, side, -1), b)
            return np.einsum("ir,ir->r", partial, a)

        calls = (lambda: hashed @ x), (lambda: matrix @ x.ravel())
        yield f"`TensorSketch` to {size}", given, "a SciPy matrix", *calls
        yield f"`KhatriRao` to {size}", given, "NumPy", lambda: dense @ x, contracted

    yield from (*cases(10, 32), *cases(200, 128))
    x, matrix = rng.random((20, 20, 20)), rng.random((5, 20))
    yield (
        "`ttm` to 5",
        "20³",
        "NumPy",
        lambda: ts.ttm(x, matrix, 1),
        lambda: np.moveaxis(np.tensordot(matrix, x, (1, 1)), 0, 1),
    )


def _rounding(rng: np.random.Generator) -> Iterator[Case]:
    import teneva

    def cases(side: int) -> Iterator[Case]:
        first, second = (teneva.rand([side] * 30, 20, seed=seed) for seed in (0, 1))
        a, b = ts.TensorTrain(first), ts.TensorTrain(second)
        given = f"order 30, side {side}, rank 20"
        yield (
            "a sum of two trains, to rank 20",
            given,
            "teneva",
            lambda: (a + b).round(20),
            lambda: teneva.truncate(teneva.add(first, second), 0.0, 20),
        )
        yield (
            "a sum of two trains, to 1e-4",
            given,
            "teneva",
            lambda: (a + b).round(rel_error=1e-4),
            lambda: teneva.truncate(teneva.add(first, second), 1e-4),
        )

    yield from (*cases(4), *cases(32))


GROUPS = {
    "hashed": _hashed,
    "ssrft": _ssrft,
    "gaussian": _gaussian,
    "features": _features,
    "tensors": _tensors,
    "rounding": _rounding,
}


def _best(call: Callable[[], object]) -> float:
    call()
    number = max(int(0.005 / timeit.timeit(call, number=1)), 1)
    return min(timeit.repeat(call, number=number, repeat=5)) / number


def group(name: str) -> Figures:
    cases = GROUPS[name](np.random.default_rng(0))
    return {"rows": [[*words, _best(ours), _best(theirs)] for *words, ours, theirs in cases]}


def _shown(seconds: float) -> str:
    return f"{seconds * 1e3:.3g} ms" if seconds >= 1e-3 else f"{seconds * 1e6:.3g} µs"


def run(settings: Settings) -> None:
    print_header("job", "input", "tensketch", "peer", "its time", "ratio")
    for name in settings.chosen(GROUPS):
        for job, given, peer, ours, theirs in isolated(settings, group, name)["rows"]:
            print_row(job, given, _shown(ours), peer, _shown(theirs), f"{theirs / ours:.2g}")
