"""The sketch operators against NumPy, SciPy and scikit-learn."""

import numpy as np

import tensketch as ts
from harness import Figures, Settings, best_time, in_turn, print_header, print_row, seconds, side
from real_tensors import load
from roofline import read_bandwidth

VECTOR_SIZE, ROWS, FEATURES = 16384, 1000, 2048


def vector(who: str, seed: int) -> Figures:
    x = load("trigrams")
    if who == "tensketch":
        tensor = ts.SparseTensor(*x)
        sketch, elapsed = best_time(
            lambda: ts.TensorSketch(x.shape, VECTOR_SIZE, seed=seed) @ tensor
        )
        share = tensor.nnz * (4 * tensor.ndim + 8) / elapsed / read_bandwidth()
        return {"seconds": elapsed, "norm": np.linalg.norm(sketch) / tensor.norm(), "share": share}

    def formulation() -> np.ndarray:
        rng = np.random.default_rng(seed)
        buckets, values = 0, x.values
        for indices, length in zip(x.coords, x.shape, strict=True):
            buckets = buckets + rng.integers(VECTOR_SIZE, size=length)[indices]
            values = values * rng.choice([-1.0, 1.0], length)[indices]
        return np.bincount(buckets % VECTOR_SIZE, values, VECTOR_SIZE)

    sketch, elapsed = best_time(formulation)
    return {"seconds": elapsed, "norm": np.linalg.norm(sketch) / np.linalg.norm(x.values)}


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

    runs = [best_time(lambda a=a: sketch(a)) for a in (matrix, matrix.tocsc())]
    result, elapsed = min(runs, key=lambda run: run[1])
    return {"seconds": elapsed, "norm": np.linalg.norm(result.data) / np.linalg.norm(x.values)}


def polynomial(who: str, seed: int) -> Figures:
    from sklearn.kernel_approximation import PolynomialCountSketch

    points = np.random.default_rng(seed).standard_normal((10_000, 200))

    def features() -> np.ndarray:
        if who == "tensketch":
            return ts.TensorSketch((200,) * 3, FEATURES, seed=seed).khatri_rao([points.T] * 3).T
        peer = PolynomialCountSketch(degree=3, n_components=FEATURES, random_state=seed)
        return peer.fit_transform(points)

    result, elapsed = best_time(features, repeats=2)
    exact = np.sqrt(np.sum(np.sum(points**2, axis=1) ** 3))
    return {"seconds": elapsed, "norm": np.linalg.norm(result) / exact}


def random_entries(nnz: int, seed: int) -> Figures:
    rng = np.random.default_rng(seed)
    x = ts.SparseTensor(rng.integers(100_000, size=(3, nnz)), rng.random(nnz), (100_000,) * 3)
    return {"seconds": best_time(lambda: ts.TensorSketch(x.shape, VECTOR_SIZE, seed=seed) @ x)[1]}


JOBS = {
    "vector": (vector, "TensorSketch of trigrams to 16,384", "NumPy"),
    "count": (count_sketch, "CountSketch of the trigram unfolding to 1,000 rows", "SciPy"),
    "polynomial": (polynomial, "degree-3 sketch, 10,000 x 200 to 2,048", "scikit-learn"),
}


def run(settings: Settings) -> None:
    print_header("job", "tensketch", "peer", "its time", "ratio", "norm kept", "peak", "its peak")
    notes = []
    for name in settings.chosen(JOBS):
        job, title, peer = JOBS[name]
        ours, theirs = in_turn(
            settings, side(settings, job, "tensketch"), side(settings, job, peer)
        )
        times = seconds(ours["seconds"]), peer, seconds(theirs["seconds"])
        peaks = f"{ours['peak']:.0f} MB", f"{theirs['peak']:.0f} MB"
        ratio = f"{theirs['seconds'] / ours['seconds']:.1f}"
        print_row(title, *times, ratio, f"{ours['norm']:.3f}", *peaks)
        if "share" in ours:
            notes.append(f"{title} reads at {ours['share']:.0%} of the memory bandwidth.")
    if settings.chosen(["scaling"]):
        few, many = in_turn(
            settings, *(side(settings, random_entries, n) for n in (2 * 10**6, 2 * 10**7))
        )
        notes.append(
            f"2 M random non-zeros take {seconds(few['seconds'])} and 20 M take "
            f"{seconds(many['seconds'])}: {many['seconds'] / few['seconds']:.1f} times as long."
        )
    print("", *notes, sep="\n")
