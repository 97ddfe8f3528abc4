"""Whole fits and studies, beside TensorLy. The two agree if our error is no worse."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

import tensketch as ts
from calls import Pair, times
from real_tensors import load
from synthetic import with_noise

MARGIN = 1.01  # our error may be this many times the peer's


def words(x: Any, rank: object) -> str:
    return f"{' x '.join(map(str, np.shape(x)))}, rank {rank}"


def planted(shape: tuple[int, ...], rank: int, noise: float = 0.1) -> np.ndarray:
    """Non-negative terms, under noise of that relative norm."""
    rng = np.random.default_rng(0)
    factors = [rng.gamma(1.0, size=(side, rank)) for side in shape]
    return with_noise(rng, ts.CP(None, factors).to_dense(), noise)


@functools.cache
def clip() -> np.ndarray:
    """Two seconds of a video, at half its resolution."""
    return np.asarray(load("carphone"))[:60, ::2, ::2].astype(float)


def seen_cells(x: np.ndarray, gaps: float) -> np.ndarray:
    return np.random.default_rng(1).random(x.shape) >= gaps


def dense(model: Any) -> np.ndarray:
    if isinstance(model, np.ndarray):
        return model
    return model.to_dense() if hasattr(model, "to_dense") else model.to_tensor()


def no_worse(
    x: np.ndarray, cells: Any = ..., rebuilt: Callable[[Any], np.ndarray] = dense
) -> Callable[[Any, Any], bool]:
    def agree(*models: Any) -> bool:
        ours, plain = (np.linalg.norm((x - rebuilt(model))[cells]) for model in models)
        return bool(ours <= MARGIN * plain)

    return agree


def peer(name: str) -> Any:
    from tensorly import decomposition

    return getattr(decomposition, name)


def _fit(name: str, x: np.ndarray, rank: Any, gaps: float = 0.0) -> Pair:
    """With gaps, the errors are those in the gaps."""
    theirs = peer({"cp": "parafac", "tucker": "tucker", "tt": "tensor_train"}[name])
    fit, given = getattr(ts, name), words(x, rank)
    rank_of_theirs = [1, *rank, 1] if name == "tt" else rank
    if not gaps:
        ours, plain = lambda: fit(x, rank, seed=0), lambda: theirs(x, rank_of_theirs)
        return Pair(given, ours, plain, "TensorLy", no_worse(x))
    seen = seen_cells(x, gaps)
    holed, filled = np.where(seen, x, np.nan), np.where(seen, x, x[seen].mean())
    return Pair(
        given,
        lambda: fit(ts.Observed.from_array(holed), rank, seed=0),
        lambda: theirs(filled, rank, mask=seen, random_state=0),
        "TensorLy",
        no_worse(x, ~seen),
    )


@times("{}", of=["cp", "tucker", "tt"])
def whole(name: str, large: bool) -> Pair:
    x = clip() if large else planted((8, 9, 10), 3)
    ranks = {"cp": (3, 10), "tucker": ([3] * 3, [10, 20, 20, 3]), "tt": ([3, 3], [10, 40, 3])}
    return _fit(name, x, ranks[name][large])


@times("cp, high rank")
def high_rank(large: bool) -> Pair:
    return _fit("cp", clip()[:20, :36, :44], 100) if large else _fit("cp", clip()[:8, :9, :10], 12)


@times("{}, 70% gaps", of=["cp", "tucker"])
def with_gaps(name: str, large: bool) -> Pair:
    x = clip()[:30] if large else planted((12, 13, 14), 2)
    ranks = {"cp": (2, 10), "tucker": ([2] * 3, [10, 20, 20, 3])}
    return _fit(name, x, ranks[name][large], 0.7)


@times("tree")
def tree(large: bool) -> Pair:
    x, rank = (clip(), 20) if large else (planted((5, 6, 7, 8), 3), 3)

    def basis(*modes: int) -> np.ndarray:
        rows = np.moveaxis(x, modes, range(len(modes)))
        matrix = rows.reshape(np.prod(rows.shape[: len(modes)]), -1)
        if len(modes) > 1:
            return np.linalg.svd(matrix, full_matrices=False)[0][:, :rank]
        return np.linalg.eigh(matrix @ matrix.T)[1][:, -rank:]

    def plain() -> tuple[np.ndarray, ...]:
        """The hierarchical SVD. The leaves' and the pairs' bases define its cores."""
        return (*map(basis, range(4)), basis(0, 1))

    def rebuilt(model: Any) -> np.ndarray:
        if not isinstance(model, tuple):
            return dense(model)
        *leaves, pair = model
        cut = (pair @ (pair.T @ x.reshape(len(pair), -1))).reshape(x.shape)
        return np.einsum("abcd,ia,jb,kc,ld", cut, *(u @ u.T for u in leaves), optimize=True)

    ours = functools.partial(ts.tree, x, ((0, 1), (2, 3)), rank, seed=0)
    return Pair(words(x, rank), ours, plain, agree=no_worse(x, rebuilt=rebuilt))


def shifting(large: bool) -> tuple[np.ndarray, int]:
    """Slices whose profiles are turned each in its own way, and their rank."""
    rng, (count, rows, columns, rank) = np.random.default_rng(0), SLICES[large]
    amounts, spectra = rng.uniform(0.2, 1, (count, 1, rank)), rng.gamma(0.5, size=(columns, rank))
    turns = np.linalg.qr(rng.normal(size=(count, rows, rank))).Q
    profiles = turns @ np.linalg.cholesky(0.7 * np.eye(rank) + 0.3).T
    return with_noise(rng, profiles * amounts @ spectra.T, 0.1), rank


SLICES = (5, 6, 7, 2), (30, 100, 60, 4)


@times("parafac2")
def parafac2(large: bool) -> Pair:
    x, rank = shifting(large)
    ours = functools.partial(ts.parafac2, x, rank, seed=0)
    plain = functools.partial(peer("parafac2"), x, rank, init="svd", random_state=0)
    return Pair(words(x, rank), ours, plain, "TensorLy", no_worse(x))


def two_blocks(large: bool) -> tuple[np.ndarray, np.ndarray, int]:
    """A tensor and a matrix that share their first factor, and their rank."""
    rng, rank = np.random.default_rng(0), 5 if large else 2
    a, b, c, d = (rng.gamma(1.0, size=(n, rank)) for n in BLOCKS[large])
    x, y = ts.CP(None, [a, b, c]).to_dense(), a @ d.T
    return with_noise(rng, x, 0.1), with_noise(rng, y, 0.1), rank


BLOCKS = (12, 8, 7, 6), (200, 40, 30, 50)


def blocks_no_worse(x: np.ndarray, y: np.ndarray) -> Callable[[Any, Any], bool]:
    return lambda a, b: no_worse(x)(a[0], b[0]) and no_worse(y)(a[1], b[1])


@times("coupled")
def coupled(large: bool) -> Pair:
    x, y, rank = two_blocks(large)
    ours = functools.partial(ts.coupled, "ijk,il", x, y, rank=rank, weights=(1, 1), seed=0)
    plain = functools.partial(peer("coupled_matrix_tensor_3d_factorization"), x, y, rank)
    return Pair(words(x, rank), ours, plain, "TensorLy", blocks_no_worse(x, y))


@times("coupled, 70% gaps")
def coupled_with_gaps(large: bool) -> Pair:
    """TensorLy takes no gaps here, so the plain way fills them from the model at each sweep."""
    x, y, rank = two_blocks(large)
    seen = seen_cells(x, 0.7)
    holed = np.where(seen, x, np.nan)

    def plain() -> np.ndarray:
        a, b, c, d = (np.random.default_rng(n).random((n, rank)) for n in BLOCKS[large])
        model, last = np.full(x.shape, x[seen].mean()), np.inf
        for _ in range(1000):
            filled = np.where(seen, x, model)
            right = np.einsum("ijr,jr->ir", filled @ c, b) + y @ d
            a = np.linalg.solve((b.T @ b) * (c.T @ c) + d.T @ d, right.T).T
            part = np.tensordot(a, filled, (0, 0))
            b = np.linalg.solve((a.T @ a) * (c.T @ c), np.einsum("rjk,kr->rj", part, c)).T
            c = np.linalg.solve((a.T @ a) * (b.T @ b), np.einsum("rjk,jr->rk", part, b)).T
            d = np.linalg.solve(a.T @ a, a.T @ y).T
            model = (a[:, None] * b) @ c.T
            loss = np.sum(np.square(filled - model) * seen) + np.sum(np.square(y - a @ d.T))
            if last - loss < 1e-6 * loss:
                break
            last = loss
        return model

    def ours() -> ts.CP:
        return ts.coupled("ijk,il", ts.Observed.from_array(holed), y, rank=rank, seed=0)[0]

    return Pair(words(x, rank), ours, plain, agree=no_worse(x, ~seen))


def _held_out_errors(x: np.ndarray, seen: np.ndarray, ranks: Any) -> list[float]:
    held = seen & (np.random.default_rng(2).random(x.shape) < 0.1)
    kept = seen & ~held
    filled = np.where(kept, x, x[kept].mean())
    fits = (peer("parafac")(filled, rank, mask=kept, random_state=0) for rank in ranks)
    return [float(np.linalg.norm((x - dense(fit))[held])) for fit in fits]


@times("complete")
def complete(large: bool) -> Pair:
    """The plain way chooses the rank of a masked CP on held-out cells, and fits it again."""
    x = clip()[:20, :36, :44] if large else planted((12, 13, 14), 2)
    seen, ranks = seen_cells(x, 0.7), (4, 8, 16, 32, 64) if large else (1, 2, 4, 8)
    holed = np.where(seen, x, np.nan)

    def plain() -> Any:
        rank = ranks[np.argmin(_held_out_errors(x, seen, ranks))]
        return peer("parafac")(np.where(seen, x, x[seen].mean()), rank, mask=seen, random_state=0)

    given = words(x, "unknown, 70% gaps")
    return Pair(given, lambda: ts.complete(holed, seed=0), plain, "TensorLy", no_worse(x, ~seen))


@times("select_rank")
def select_rank(large: bool) -> Pair:
    """The plain way restarts each rank, and takes the lowest that predicts about as well as any."""
    x, ranks = planted((40, 40, 30) if large else (8, 9, 10), 2 + large), range(1, 4 + 2 * large)

    def plain() -> tuple[int, Any]:
        fit = functools.partial(peer("parafac"), x, init="random", return_errors=True)
        runs = [[fit(rank, random_state=seed) for seed in range(3)] for rank in ranks]
        errors = np.array(_held_out_errors(x, np.ones(x.shape, bool), ranks))
        best = int(np.argmax(errors < 1.02 * errors.min()))
        return ranks[best], min(runs[best], key=lambda run: run[1][-1])[0]

    return Pair(
        words(x, f"1 to {ranks[-1]}"),
        lambda: ts.select_rank(x, ranks, restarts=3, seed=0),
        plain,
        "TensorLy",
        lambda study, found: study.rank == found[0] and no_worse(x)(study.best, found[1]),
    )


def _matched(a: list[np.ndarray], b: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The scores of the best pairs of columns, and the order of `b` that makes them."""
    from scipy.optimize import linear_sum_assignment

    norm = functools.partial(np.linalg.norm, axis=0)
    cosines = [f.T @ g / np.outer(norm(f), norm(g)) for f, g in zip(a, b, strict=True)]
    scores = np.abs(np.prod(cosines, axis=0))
    rows, order = linear_sum_assignment(scores, maximize=True)
    return scores[rows, order], order


@times("compare")
def compare(large: bool) -> Pair:
    side, rank = (50_000, 32) if large else (10, 3)
    factors = np.random.default_rng(0).standard_normal((2, 3, side, rank))
    a, b = list(factors[0]), list(factors.sum(axis=0))
    first, second = ts.CP(None, a), ts.CP(None, b)
    return Pair(
        f"{side:,}³, rank {rank}",
        lambda: ts.compare(first, second, weights=False).score,
        lambda: _matched(a, b)[0].mean(),
        "SciPy",
    )


@times("bootstrap")
def bootstrap(large: bool) -> Pair:
    """The two agree if their intervals for the last factor are about as wide."""
    x, draws = planted((60, 40, 30) if large else (12, 9, 10), 3), 30
    model = ts.cp(x, 3, seed=0)
    samples, *others = model.factors

    def plain() -> np.ndarray:
        rng, found = np.random.default_rng(0), []
        for picks in rng.integers(len(x), size=(draws, len(x))):
            init = np.ones(3), [samples[picks] * model.weights, *others]
            _, (_, *factors) = peer("parafac")(x[picks], 3, init=init)
            last = factors[-1][:, _matched(others, factors)[1]]
            found.append(last / np.linalg.norm(last, axis=0) * np.sign((last * others[-1]).sum(0)))
        return np.quantile(found, [0.05, 0.95], axis=0)

    return Pair(
        f"{words(x, 3)}, {draws} draws",
        lambda: ts.bootstrap(x, model, 0, draws=draws, seed=0),
        plain,
        "TensorLy",
        lambda s, ends: 0.8 < np.mean(s.high[-1] - s.low[-1]) / np.mean(ends[1] - ends[0]) < 1.5,
    )


def _pictures(given: str, ours: Callable[[], Any], plain: Callable[[Any], Any]) -> Pair:
    """Both figures are rendered. They agree if ours has every curve of the plain one."""
    from matplotlib import pyplot

    pyplot.switch_backend("agg")

    def curves(figure: Any) -> set[bytes]:
        figure.canvas.draw()
        pyplot.close(figure)
        lines = (line for axes in figure.axes for line in axes.lines)
        return {np.asarray(line.get_ydata(), float).tobytes() for line in lines}

    subplots = functools.partial(pyplot.subplots, layout="constrained", squeeze=False)
    both = lambda: curves(ours()), lambda: curves(plain(subplots))
    return Pair(given, *both, "Matplotlib", lambda a, b: bool(b) and a >= b)


@times("Study.plot")
def study_plot(large: bool) -> Pair:
    study = ts.select_rank(planted((10, 11, 12), 2), range(1, 11 if large else 4), seed=0)
    panels = ["error", "held_out_error"], ["agreement"], ["core_consistency"]

    def plain(subplots: Any) -> Any:
        figure, (row,) = subplots(1, 3, figsize=(9.6, 3.2))
        for axes, names in zip(row, panels, strict=True):
            for name in names:
                axes.plot(study.table["rank"], study.table[name].clip(0), ".-", label=name)
            axes.axvline(study.rank)
            axes.set(title=names[0], xlabel="rank", ylabel="score")
        row[0].legend()
        figure.suptitle(study.reason, wrap=True)
        return figure

    return _pictures(f"{len(study.table)} ranks", study.plot, plain)


@times("Spread.plot")
def spread_plot(large: bool) -> Pair:
    x, rank = (planted((100, 100, 50), 3), 3) if large else (planted((30, 30, 30), 1), 1)
    spread = ts.bootstrap(x, model := ts.cp(x, rank, seed=0), 0, draws=5, seed=0)

    def plain(subplots: Any) -> Any:
        figure, grid = subplots(rank, 3, figsize=(9.6, 1.4 * rank + 0.4))
        for (term, mode), axes in np.ndenumerate(grid):
            ends = spread.low[mode][:, term], spread.high[mode][:, term]
            axes.plot(model.factors[mode][:, term])
            axes.fill_between(range(x.shape[mode]), *ends, alpha=0.3)
            axes.set_title(f"mode {mode}, component {term + 1}")
        return figure

    return _pictures(words(x, rank), spread.plot, plain)
