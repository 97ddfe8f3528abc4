"""Makes public objects and describes them, the same way under any version.

Run as a script under a release, it writes that release's fixture for `test_released.py`.
"""

import dataclasses
import lzma
import pickle
import tempfile
import warnings
from pathlib import Path

import numpy as np

import tensketch as ts

FIXTURES = Path(__file__).parent / "fixtures"

SHAPE = 5, 4, 3
DENSE = np.cos(np.arange(60.0) ** 2).reshape(SHAPE) + 1.5
NETWORK = "ir,jr,kr->ijk", [(5, 2), (4, 2), (3, 2)]


def public_names():
    homes = {"ts": ts, "ts.methods": ts.methods, "ts.datasets": ts.datasets}
    return {
        f"{prefix}.{name}": getattr(home, name)
        for prefix, home in homes.items()
        for name in getattr(home, "__all__", ["flights"])
    }


def blocks():
    return [((0, 0, 0), DENSE[:2]), ((2, 0, 0), DENSE[2:])]


def labelled():
    return ts.SparseTensor(
        np.indices(SHAPE).reshape(3, -1),
        DENSE.ravel(),
        mode_names=["who", "what", "when"],
        labels=[list("abcde"), None, ["é", "y", "z"]],
    )


def empty_sketches():
    kinds = "khatri-rao", "sparse-khatri-rao", "gaussian", "ssrft"
    return {f"sketch {maps}": ts.TuckerSketch(SHAPE, 2, maps=maps, seed=1) for maps in kinds} | {
        "sketch growing": ts.TuckerSketch((None, 4, 3), 2, seed=1),
        "sketch train": ts.TTSketch(SHAPE, 1, width=2, size=20, paired=False, seed=1),
    }


def of_gaps_counts_and_studies(x):
    seen = ts.Observed(
        x.coords[:, 3:], x.values[3:], SHAPE, mode_names=x.mode_names, labels=x.labels
    )
    slabs = ts.IncrementalTucker(2)
    slabs.append(DENSE[:3])
    plain_cp = ts.cp(x, 2, seed=0, max_sweeps=5)
    return {
        "observed": seen,
        "cp of gaps": ts.cp(seen, 2, seed=0),
        "cp of counts": ts.cp(x, 2, loss="poisson", seed=0),
        "cp penalised": ts.cp(x, 2, nonnegative=["who"], ridge=1e-3, l1={"what": 0.01}, seed=0),
        "completed": ts.complete(seen, seed=0),
        "tucker of gaps": ts.tucker(seen, 2, seed=0),
        "tucker with a ridge": ts.tucker(x, 2, ridge=1e-3, seed=0),
        "slabs": slabs,
        "study": ts.select_rank(x, [1, 2], restarts=1, seed=0),
        "match": ts.compare(plain_cp, plain_cp),
    }


def specimens():
    x, sketches = labelled(), empty_sketches()
    for sketch in sketches.values():
        sketch.update(DENSE[:2], (0, 0, 0))
    train = ts.tt(x, 2, seed=0)
    formed = train - 2 * train
    assert formed.cores
    plans = {
        f"plan {name}": ts.plan_embedding(*NETWORK, sketch="ijk", size=8, structure=name)
        for name in ("network", "tree", "train", "khatri-rao", "kronecker")
    }
    used = plans["plan network"].embedding(3)
    used.apply(DENSE)
    methods = ts.methods
    return {
        "tucker": ts.tucker(x, 2, seed=0),
        "tucker of some modes": ts.tucker(DENSE.astype(np.float32), 2, modes=[0, 2], seed=0),
        "tucker robust": ts.tucker(x, 2, method="robust", seed=0),
        "tucker recovered": sketches["sketch gaussian"].recover(1),
        "tucker by hand": ts.Tucker(DENSE[:2, :2, :2], [DENSE[:, :2, 0], None, DENSE[:3, 0, :2]]),
        "cp": ts.cp(x, 2, seed=0, max_sweeps=5),
        "cp nonnegative": ts.cp(x, 2, nonnegative=True, seed=0, max_sweeps=5),
        "cp by hand": ts.CP(None, [DENSE[0], DENSE[1]]),
        "train": train,
        "train sum": train + train * train,
        "train sum formed": formed,
        "tree": ts.tree(x, ((0, 1), 2), 2, seed=0),
        "tree of a network": ts.network_to_tree("ia,ja->ij", DENSE[0], DENSE[1]),
        "sparse": x,
        "sparse float32": ts.SparseTensor([[0, 7], [1, 2]], np.float32([1, 2]), (9, 4)),
        "stream": ts.Stream(SHAPE, blocks(), memory=1 << 20),
        "CountSketch": ts.CountSketch(9, 4, seed=1),
        "SparseSign": ts.SparseSign(9, 4, nonzeros=2, seed=1),
        "Gaussian": ts.Gaussian(9, 4, seed=1),
        "SSRFT": ts.SSRFT(9, 4, seed=1),
        "TensorSketch": ts.TensorSketch((3, 4), 5, seed=1),
        "KhatriRao": ts.KhatriRao((3, 4), 5, seed=1),
        "KhatriRao sparse": ts.KhatriRao((3, 4), 5, factors="sparse", seed=1),
        "TrainEmbedding": ts.TrainEmbedding(SHAPE, 7, seed=1),
        "TrainEmbedding whole": ts.TrainEmbedding((2, 3), 50, seed=1),
        **sketches,
        **plans,
        "step": plans["plan tree"].steps[0],
        "embedding": plans["plan train"].embedding(2),
        "embedding used": used,
        "report": train.report,
        "progress": ts.Progress("sweep", 2, 0.5, 1.5),
        "warning": ts.AccuracyWarning("too few sweeps"),
        **{f"method {name}": getattr(methods, name)() for name in methods.__all__},
        "method with options": methods.ViaTucker(tucker=methods.TuckerTS(oversampling=12), rank=3),
        **of_gaps_counts_and_studies(x),
        "names": [value for value in public_names().values() if callable(value)],
    }


def plain(value):
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value) if field.name[0] != "_"]
        return {name: plain(getattr(value, name)) for name in names}
    if isinstance(value, list | tuple):
        return list(map(plain, value))
    if isinstance(value, dict):
        return {name: plain(item) for name, item in value.items()}
    if isinstance(value, ts.CP):
        return facts(value)
    return str(value) if isinstance(value, np.dtype) else value


def facts(value):
    """What a user can see of an object, as plain data."""
    if isinstance(value, list):
        return {"names": [item.__name__ for item in value]}
    names = (
        "shape dtype rank mode_names labels report core factors weights cores structure args "
        "face_residuals coords values n size seed k s maps width description flops memory "
        "score permutation"
    )
    seen = {name: plain(getattr(value, name)) for name in names.split() if hasattr(value, name)}
    seen |= plain(value) if dataclasses.is_dataclass(value) else {}
    seen.pop("has_guarantee", None)  # version 0.1 claimed it at any size
    if isinstance(value, ts.Plan):
        value = value.embedding(5)
    if isinstance(value, ts.Embedding):
        seen["applied"] = value.apply(DENSE)
        seen["called"] = value(*(DENSE[:side, :2, 0] for side in SHAPE))
    for call in ("to_dense", "to_matrix", "norm"):
        if hasattr(value, call):
            seen[call] = getattr(value, call)()
    if isinstance(value, ts.IncrementalTucker):
        seen["recovered"] = value.recover().to_dense()
    return {"class": type(value).__name__, **seen}


def as_file(value):
    with tempfile.TemporaryDirectory() as folder:
        value.save(Path(folder) / "saved.npz")
        return (Path(folder) / "saved.npz").read_bytes()


if __name__ == "__main__":
    warnings.simplefilter("ignore", ts.AccuracyWarning)
    release = ts.__version__.rpartition(".")[0]
    # The pickles come first, since looking at a sum of trains forms its cores.
    objects = specimens()
    pickles = {name: [pickle.dumps(value, p) for p in (2, 4, 5)] for name, value in objects.items()}
    seen = {name: facts(value) for name, value in objects.items()}
    files = {name: as_file(value) for name, value in objects.items() if hasattr(value, "save")}
    for kind, stored in ("pickles", pickles), ("files", files):
        fixture = {name: (data, seen[name]) for name, data in stored.items()}
        (FIXTURES / f"{kind}_{release}.xz").write_bytes(lzma.compress(pickle.dumps(fixture, 4)))
