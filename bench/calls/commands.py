"""Each command in a new process, beside a short script that does the same in another.

So the imports of both count. Both sides print JSON, and sync and rename what they save.
"""

import functools
import json
import os
import re
import subprocess
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import tensketch as ts
from calls import Pair, times
from calls.files import place


class Command(NamedTuple):
    arguments: str
    peer: str
    script: str  # it sets `out`, and `R` is the rank
    agree: Callable[[Any, Any], bool]  # from what we printed and that, in the folder of the files
    side: int = 150  # of the large cube


def _as_good(ours: Any, error: float) -> bool:
    return ours["error"] <= 1.05 * error


def _same_files(*_: object) -> bool:
    return np.allclose(np.load("a.npy"), np.load("b.npy"), atol=0.05)


def _same_span(*_: object) -> bool:
    """Two sketches of one tensor have the same leading subspace."""
    ours, plain = (np.linalg.svd(np.load(f"{n}.sk.npz")["factor_sketch_0"])[0] for n in "ab")
    return np.linalg.norm(ours[:, 0] @ plain[:, : np.load("cp.npz")["weights"].size]) > 0.99


def _drawn(*_: object) -> bool:
    from matplotlib.image import imread

    return all(imread(f"{name}.png").std() > 0.02 for name in "ab")


_X = "x = np.load('x.npy')\n"
_TL = "import tensorly as tl, tensorly.decomposition as td\n"
_ERROR = "\nout = np.linalg.norm(m.to_tensor() - x) / np.linalg.norm(x)"
_CP = "m = np.load('cp.npz'); w, F = m['weights'], [m[f'factor_{n}'] for n in range(3)]\n"
_DENSE = "dense = ((w * F[0])[:, None] * F[1]) @ F[2].T\n"
_MAPS = """
rng = np.random.default_rng(0); k = min(2 * R + 1, N); s = min(2 * k + 1, N)
P = rng.standard_normal((3, N, s))
"""
_SKETCH = f"""{_X}{_MAPS}
Y = [np.moveaxis(x, n, 0).reshape(N, -1) @ rng.standard_normal((N * N, k)) for n in range(3)]
Z = np.einsum('ijk,ia,jb,kc->abc', x, *P, optimize=True)
np.savez('b.sk.npz', core_sketch=Z, **{{f'factor_sketch_{{n}}': y for n, y in enumerate(Y)}})
"""
_FLIGHTS = os.path.join(os.path.dirname(ts.datasets.__file__), "flights.npz")

COMMANDS = {
    "demo": Command(
        "",
        "TensorLy",
        f"""{_TL}f = np.load({_FLIGHTS!r}); x = np.zeros((105, 16, 20, 52))
x[tuple(f['coords'])] = f['counts']; m = td.tucker(x, (20, 10, 14, 4)){_ERROR}""",
        lambda text, error: float(text.split("error")[1].split(",")[0]) <= 1.05 * error,
    ),
    "info": Command(
        "x.tns --json",
        "NumPy",
        """t = np.loadtxt('x.tns'); used = [np.unique(column) for column in t.T[:3]]
out = [[len(u) for u in used], len(t), np.linalg.norm(t[:, 3])]""",
        lambda ours, plain: ours["nnz"] == plain[1] and np.isclose(ours["norm"], plain[2]),
        side=100,
    ),
    "plot": Command(
        "cp.npz -o a.png",
        "Matplotlib",
        f"""import matplotlib.pyplot as plt
{_CP}figure, axes = plt.subplots(R + 1, 3, figsize=(10, 1.2 * R + 2), layout='constrained')
axes[0, 0].bar(range(R), w)
for r, n in np.ndindex(R, 3): axes[r + 1, n].plot(F[n][:, r])
figure.savefig('b.png')""",
        _drawn,
    ),
    "compare": Command(
        "cp.npz other.npz --no-weights --json",
        "SciPy",
        f"""from scipy.optimize import linear_sum_assignment
{_CP}o = np.load('other.npz')
scores = np.prod([abs(f.T @ o[f'factor_{{n}}']) for n, f in enumerate(F)], axis=0)
out = scores[linear_sum_assignment(scores, maximize=True)].mean()""",
        lambda ours, score: np.isclose(ours["score"], score),
    ),
    "tucker": Command(
        "x.npy --rank {R} --seed 0 -o a.npz --json",
        "TensorLy",
        f"{_TL}{_X}m = td.tucker(x, [R] * 3); np.savez('b.npz', m.core, *m.factors){_ERROR}",
        _as_good,
    ),
    "cp": Command(
        "x.npy --rank {R} --seed 0 -o a.npz --json",
        "TensorLy",
        f"{_TL}{_X}m = td.parafac(x, R); np.savez('b.npz', m.weights, *m.factors){_ERROR}",
        _as_good,
    ),
    "tt": Command(
        "x.npy --rank {R} --seed 0 -o a.npz --json",
        "TensorLy",
        f"{_TL}{_X}m = td.tensor_train(x, [1, R, R, 1]); np.savez('b.npz', *m.factors){_ERROR}",
        _as_good,
    ),
    "parafac2": Command(
        "x.npy --rank {R} --seed 0 -o a.npz --json",
        "TensorLy",
        f"""{_TL}{_X}m = td.parafac2(x, R, n_iter_max=50, random_state=0)
np.savez('b.npz', m.weights, *m.factors, *m.projections){_ERROR}""",
        _as_good,
        side=50,
    ),
    "complete": Command(
        "gaps.npy --rank {R} --seed 0 -o a.npy --json",
        "TensorLy",
        f"""{_TL}x = np.load('gaps.npy'); known = ~np.isnan(x)
m = td.parafac(np.nan_to_num(x), R, mask=known)
np.save('b.npy', np.where(known, x, m.to_tensor()))""",
        lambda *_: (
            np.std(np.load("a.npy") - np.load("x.npy"))
            <= 1.1 * np.std(np.load("b.npy") - np.load("x.npy"))
        ),
        side=50,
    ),
    "select-rank": Command(
        "x.npy --ranks {R},{S} --restarts 2 --seed 0 --json",
        "TensorLy",
        f"""{_TL}{_X}known = np.random.default_rng(0).random(x.shape) > 0.1; out = []
for r in R, R + 1:
    fits = [td.parafac(x * known, r, mask=known, init='random', random_state=s) for s in (0, 1)]
    lost = min(np.linalg.norm((m.to_tensor() - x)[~known]) for m in fits)
    out += [lost / np.linalg.norm(x[~known])]""",
        lambda ours, errors: ours["table"][0]["held_out_error"] <= 1.3 * errors[0],
        side=50,
    ),
    "predict": Command(
        "named.npz cells.csv -o a.csv --json",
        "polars",
        f"""import polars as pl
{_CP.replace("cp.npz", "named.npz")}t = pl.read_csv('cells.csv')
labels = pl.Enum([f's{{i}}' for i in range(N)])
rows = [f[t[name].cast(labels).to_physical()] for f, name in zip(F, 'ijk')]
t.with_columns(prediction=(rows[0] * rows[1] * rows[2]) @ w).write_csv('b.csv')""",
        lambda *_: np.allclose(
            *(np.loadtxt(f"{n}.csv", delimiter=",", skiprows=1, usecols=3) for n in "ab")
        ),
        side=100,
    ),
    "score": Command(
        "cp.npz x.npy --json",
        "NumPy",
        f"""{_X}{_CP}{_DENSE}r = abs(x - dense); worst = np.argpartition(-r.ravel(), 5)[:5]
slices = [np.argsort(-(r**2).sum(a) / (x**2).sum(a))[:5] for a in ((1, 2), (0, 2), (0, 1))]
out = [np.linalg.norm(r) / np.linalg.norm(x), r.ravel()[worst].max()]""",
        lambda ours, plain: np.allclose(
            [ours["error"], ours["surprising_entries"][0]["surprise"]], plain
        ),
        side=250,
    ),
    "diagnose": Command(
        "cp.npz x.npy --json",
        "NumPy",
        f"""{_X}{_CP}{_DENSE}leverage = (np.linalg.qr(F[0])[0] ** 2).sum(1)
out = [leverage.tolist(), np.sqrt(((x - dense) ** 2).mean((1, 2))).tolist()]""",
        lambda ours, plain: np.allclose([ours["leverage"], ours["residual"]], plain),
        side=250,
    ),
    "sketch": Command("x.npy --rank {R} -o a.sk.npz --json", "NumPy", _SKETCH, _same_span, 250),
    "merge": Command(
        "part.npz part.npz -o sum.npz --json",
        "NumPy",
        """a, b = np.load('part.npz'), np.load('part.npz')
np.savez('b.npz', **{name: a[name] + b[name] for name in a if 'sketch' in name})""",
        lambda *_: np.allclose(*(np.load(n)["core_sketch"] for n in ("sum.npz", "b.npz"))),
    ),
    "recover": Command(
        "sketch.npz --rank {R} -o a.npz --json",
        "NumPy",
        f"""{_MAPS}z = np.load('plain.npz')
Q = [np.linalg.qr(z[f'factor_sketch_{{n}}'])[0] for n in range(3)]
turn = lambda t, ms: np.einsum('ijk,ai,bj,ck->abc', t, *ms, optimize=True)
core = turn(z['core_sketch'], [np.linalg.pinv(p.T @ q) for p, q in zip(P, Q)])
U = [np.linalg.svd(np.moveaxis(core, n, 0).reshape(k, -1), False)[0][:, :R] for n in range(3)]
np.savez('b.npz', turn(core, [u.T for u in U]), *(q @ u for q, u in zip(Q, U)))""",
        lambda *_: (
            ts.load("a.npz").error(x := np.load("x.npy"))
            <= 1.5 * ts.Tucker((b := [*np.load("b.npz").values()])[0], b[1:]).error(x)
        ),
    ),
    "plan": Command(
        "ir,jr,kr->ijkr {N}x{R} {N}x{R} {N}x{R} --sketch ijk --size 100 --json",
        "opt_einsum",
        """import opt_einsum
shapes = [(N, R)] * 3 + [(N, N, N, 100)]
out = float(opt_einsum.contract_path('ir,jr,kr,ijks->sr', *shapes, shapes=True)[1].opt_cost)""",
        lambda ours, flops: 0.5 < ours["unstructured_flops"] / flops < 2,
    ),
    "compress": Command(
        "x.npy --max-error 0.02 -o small.npz --json",
        "SZ3",
        f"""import imagecodecs
{_X}out = open('b.sz3', 'wb').write(imagecodecs.sz3_encode(x, mode='abs', abs=0.02))""",
        lambda ours, size: ours["max_error"] <= 0.02 and ours["file_bytes"] <= size + 2000,
    ),
    "reconstruct": Command(
        "cp.npz -o a.npy --json", "NumPy", f"{_CP}{_DENSE}np.save('b.npy', dense)", _same_files, 250
    ),
}


def _python(*arguments: str) -> Any:
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return done.stdout if arguments[-1] in ("demo", "a.png") else json.loads(done.stdout)


def _script(text: str, side: int, rank: int) -> Any:
    for name in re.findall(r"'(b\.[\w.]+)'", text):
        text = text.replace(f"'{name}'", f"'new.{name}'")
        text += f"\nos.fsync(os.open('new.{name}', os.O_RDWR)); os.replace('new.{name}', '{name}')"
    top = f"import json, os, numpy as np; N, R, out = {side}, {rank}, 0\n"
    return _python("-c", f"{top}{text}\nprint(json.dumps(out))")


@functools.cache
def _inputs(side: int, rank: int) -> str:
    """A folder with a noisy cube of that rank and its model."""
    os.mkdir(folder := place(f"side{side}"))
    rng = np.random.default_rng(0)
    truth, other = (ts.CP(None, list(f)) for f in rng.standard_normal((2, 3, side, rank)))
    np.save(f"{folder}/x.npy", truth.to_dense() + 0.05 * rng.standard_normal((side,) * 3))
    truth.save(f"{folder}/cp.npz")
    other.save(f"{folder}/other.npz")
    return folder


def _prepare(name: str, side: int, rank: int) -> None:
    """The files that only one command reads."""
    x, rng = np.load("x.npy"), np.random.default_rng(1)
    if name == "info":
        ts.write("x.tns", x)
    elif name == "complete":
        np.save("gaps.npy", np.where(rng.random(x.shape) < 0.3, np.nan, x))
    elif name == "predict":
        labels = [[f"s{i}" for i in range(side)]] * 3
        coords = np.indices(x.shape).reshape(3, -1)
        named = ts.SparseTensor(coords, x.ravel(), mode_names=["i", "j", "k"], labels=labels)
        ts.cp(named, init=ts.load("other.npz"), max_sweeps=1, tol=0).save("named.npz")
        cells = ("s{},s{},s{}\n".format(*cell) for cell in rng.permutation(coords.T).tolist())
        with open("cells.csv", "w") as file:
            file.writelines(["i,j,k\n", *cells])
    elif name == "merge":
        (sketch := ts.TuckerSketch(x.shape, side // 2, seed=0)).update(x)
        sketch.save("part.npz")
    elif name == "recover":
        (sketch := ts.TuckerSketch.for_rank(x.shape, rank, seed=0)).update(x)
        sketch.save("sketch.npz")
        _script(_SKETCH.replace("b.sk.npz", "plain.npz"), side, rank)


@times("tensketch {}", of=COMMANDS)
def command(name: str, large: bool) -> Pair:
    arguments, peer, script, agree, side = COMMANDS[name]
    side, rank = (side, 5) if large else (10, 2)
    os.chdir(_inputs(side, rank))
    _prepare(name, side, rank)
    words = arguments.format(N=side, R=rank, S=rank + 1).split()
    return Pair(
        "its own data" if name == "demo" else f"{side}³, rank {rank}",
        lambda: _python("-m", "tensketch", name, *words),
        lambda: _script(script, side, rank),
        peer,
        agree,
    )
