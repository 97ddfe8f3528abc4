"""The sketch operators against NumPy, SciPy and scikit-learn."""

import numpy as np

import tensketch as ts
from comparison import Findings, Row
from harness import (
    Figures,
    Settings,
    in_turn,
    measured,
    side,
)
from real_tensors import load
from roofline import read_bandwidth

VECTOR_SIZE, ROWS, FEATURES = 16384, 1000, 2048


def vector(who: str, seed: int) -> Figures:
    x = load("trigrams")
    if who == "tensketch":
        tensor = ts.SparseTensor(*x)
        sketch, found = measured(
            lambda: ts.TensorSketch(x.shape, VECTOR_SIZE, seed=seed) @ tensor, 5
        )
        share = tensor.nnz * (4 * tensor.ndim + 8) / found["seconds"] / read_bandwidth()
        return found | {"norm": np.linalg.norm(sketch) / tensor.norm(), "share": share}

    def formulation() -> np.ndarray:
        rng = np.random.default_rng(seed)
        buckets, values = 0, x.values
        for indices, length in zip(x.coords, x.shape, strict=True):
            buckets = buckets + rng.integers(VECTOR_SIZE, size=length)[indices]
            values = values * rng.choice([-1.0, 1.0], length)[indices]
        return np.bincount(buckets % VECTOR_SIZE, values, VECTOR_SIZE)

    sketch, found = measured(formulation, 5)
    return found | {"norm": np.linalg.norm(sketch) / np.linalg.norm(x.values)}


def count_sketch(who: str, seed: int) -> Figures:
    """Each side takes the quicker of CSR and CSC."""
    import scipy.linalg
    import scipy.sparse

    x = load("trigrams")
    fibres = np.unique(x.coords[0] * x.shape[1] + x.coords[1], return_inverse=True)[1]
    matrix = scipy.sparse.csr_array(
        (x.values, (fibres.astype(np.int32), x.coords[2].astype(np.int32)))
    )

    def sketch(a: scipy.sparse.sparray) -> scipy.sparse.sparray:
        if who == "tensketch":
            return ts.CountSketch(a.shape[0], ROWS, seed=seed) @ a
        return scipy.linalg.clarkson_woodruff_transform(a, ROWS, seed)

    runs = [measured(lambda a=a: sketch(a), 5) for a in (matrix, matrix.tocsc())]
    result, found = min(runs, key=lambda run: run[1]["seconds"])
    return found | {"norm": np.linalg.norm(result.data) / np.linalg.norm(x.values)}


def polynomial(who: str, seed: int) -> Figures:
    from sklearn.kernel_approximation import PolynomialCountSketch

    points = np.random.default_rng(seed).standard_normal((10_000, 200))

    def features() -> np.ndarray:
        if who == "tensketch":
            return ts.TensorSketch((200,) * 3, FEATURES, seed=seed).khatri_rao([points.T] * 3).T
        peer = PolynomialCountSketch(degree=3, n_components=FEATURES, random_state=seed)
        return peer.fit_transform(points)

    result, found = measured(features, 2)
    exact = np.sqrt(np.sum(np.sum(points**2, axis=1) ** 3))
    return found | {"norm": np.linalg.norm(result) / exact}


JOBS = {
    "vector": (vector, "TensorSketch to 16,384", "trigrams", "NumPy"),
    "count": (count_sketch, "CountSketch to 1,000", "trigrams, unfolded", "SciPy"),
    "polynomial": (polynomial, "degree-3 sketch to 2,048", "10,000 x 200", "scikit-learn"),
}


def compare(settings: Settings) -> Findings:
    for name in settings.chosen(JOBS):
        job, title, given, peer = JOBS[name]
        ours, theirs = in_turn(settings, *(side(settings, job, who) for who in ("tensketch", peer)))
        note = f"{ours['share']:.0%} of bandwidth" if "share" in ours else ""
        yield Row(title, given, ours, peer, theirs, "norm", note)
