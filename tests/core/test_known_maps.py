"""Every platform, CPU level and release must draw the same maps, or saved sketches will not merge.

Each wheel is held to these answers before it is released. They are never to be drawn anew.
"""

import hashlib

import numpy as np
import pytest

import tensketch as ts
from tensketch._runtime.random import Random

SEED = 2**63 + 2024
SHAPE = (9, 70, 61)
DATA = (np.arange(np.prod(SHAPE), dtype=np.int64) ** 3 % 101 - 50.0).reshape(SHAPE)
RANDOM = Random(SEED).named("known").child(3, 1)
FAR = np.arange(1000, dtype=np.int64) ** 6 * 9

# These are the same bit for bit.
EXACT = {
    "uniform": (lambda: RANDOM.uniform(1000), "c5e5677eca4b6ca6"),
    "buckets": (lambda: RANDOM.signed_buckets(FAR, 1001), "876dedc4394c26df"),
    "sparse signs": (lambda: np.sign(RANDOM.sparse_signs(FAR, 37)), "2bebb26b83b9ab4b"),
    "CountSketch": (lambda: ts.CountSketch(500, 37, seed=SEED).to_matrix(), "39b5692a3a74e8e9"),
    "SparseSign": (
        lambda: np.sign(ts.SparseSign(500, 37, seed=SEED).to_matrix()),
        "efdeb6f358627d42",
    ),
    "TensorSketch": (
        lambda: ts.TensorSketch((9, 8, 7), 37, seed=SEED).to_matrix(),
        "9dc26222ec736f8d",
    ),
}


def planned(structure):
    shapes = [(side, 2) for side in SHAPE]
    plan = ts.plan_embedding("ir,jr,kr->ijkr", shapes, sketch="ijk", size=8, structure=structure)
    return plan.embedding(seed=SEED)(*(DATA.ravel()[: 2 * side].reshape(-1, 2) for side in SHAPE))


# These pass through sums or logarithms, whose last bits depend on the instructions.
ROUNDED = {
    "normal": (lambda: RANDOM.normal(FAR, 37), 4.105416126641),
    "Gaussian": (lambda: ts.Gaussian(500, 37, seed=SEED).to_matrix(), 12.79433622471),
    "SSRFT": (lambda: ts.SSRFT(500, 37, seed=SEED).to_matrix(), -9.945010046909),
    "KhatriRao": (lambda: ts.KhatriRao((9, 8, 7), 37, seed=SEED).to_matrix(), -4.674521680159),
    "TrainEmbedding": (
        lambda: ts.TrainEmbedding((9, 8, 7), 37, seed=SEED).to_matrix(),
        3.699914387791,
    ),
    "network": (lambda: planned("network"), -1074871.675262),
    "tree": (lambda: planned("tree"), 1589813.00185),
    "train": (lambda: planned("train"), -4887855.506195),
    "khatri-rao": (lambda: planned("khatri-rao"), -1243245.027381),
    "kronecker": (lambda: planned("kronecker"), -2972449.812462),
}

PAIRED = {"width": (4, 40), "size": 44, "outer_size": 99, "paired": True}
SKETCHES = {
    "khatri-rao": (ts.TuckerSketch, {"maps": "khatri-rao"}, 143169.5208947),
    "sparse-khatri-rao": (ts.TuckerSketch, {"maps": "sparse-khatri-rao"}, 154604.809739),
    "gaussian": (ts.TuckerSketch, {"maps": "gaussian"}, 173068.0819707),
    "ssrft": (ts.TuckerSketch, {"maps": "ssrft"}, -727.4187107669),
    "train": (ts.TTSketch, {"size": 44, "paired": False}, -3040.733238231),
    "paired": (ts.TTSketch, PAIRED | {"signed": False}, -12637.18811821),
    "signed": (ts.TTSketch, PAIRED, -3491.26777655),
}


def digest(array):
    return hashlib.sha256((np.asarray(array, "<f8") + 0.0).tobytes()).hexdigest()[:16]


def weighted_sum(*arrays):
    """Any one entry that changes or moves will change this."""
    entries = np.concatenate([np.ravel(array) for array in arrays])
    return float(entries @ np.cos(np.arange(entries.size)))


@pytest.mark.parametrize("name", EXACT)
def test_hashes_and_signs(name, cpu_level):
    draw, known = EXACT[name]
    assert digest(draw()) == known


@pytest.mark.parametrize("name", ROUNDED)
def test_real_maps(name, cpu_level):
    draw, known = ROUNDED[name]
    assert weighted_sum(draw()) == pytest.approx(known, rel=1e-10)


@pytest.mark.parametrize("name", SKETCHES)
def test_sketches(name, form, cpu_level):
    kind, options, known = SKETCHES[name]
    sketch = kind(SHAPE, 3, seed=SEED, **options)
    sketch.update(form(DATA))
    assert weighted_sum(*sketch._arrays()) == pytest.approx(known, rel=1e-10)
