"""Every operation of trains and trees, on long and badly scaled ones, against plain NumPy.

A network is drawn well scaled, and then disguised by powers of two, which change no digit. The
expected values come from the plain one, by Householder's QR.
"""

import math
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tensketch as ts
from plain import assert_close, random_train, sparse_from
from tensketch._numerics.linalg import qr
from tensketch._numerics.tree import parse_structure

FLAWS = ["none", "repeated", "collinear", "zero", "graded"]


class Plain(NamedTuple):
    """Each core has its mode's axis (or one of length 1), its children's, and its parent's."""

    nodes: tuple
    cores: list

    def norm(self):
        triangles = {}
        for v, (_, children) in enumerate(self.nodes):
            core = self.cores[v]
            for axis, child in enumerate(children, 1):
                core = np.moveaxis(np.tensordot(triangles[child], core, (1, axis)), 0, axis)
            triangles[v] = np.linalg.qr(core.reshape(-1, core.shape[-1]), mode="r")
        return abs(triangles[v].item())

    def at(self, coords):
        rows = {}
        for v, (mode, children) in enumerate(self.nodes):
            rows[v] = self.cores[v][0 * coords[0] if mode is None else coords[mode]]
            for child in children:
                rows[v] = np.einsum("na,na...->n...", rows[child], rows[v])
        return rows[v][:, 0]

    def times(self, factor):
        return Plain(self.nodes, [*self.cores[:-1], self.cores[-1] * factor])

    def plus(self, other):
        cores = []
        for a, b in zip(self.cores, other.cores, strict=True):
            cores.append(np.pad(a, [(0, 0), *((0, n) for n in b.shape[1:])]))
            cores[-1][(slice(None), *(slice(n, None) for n in a.shape[1:]))] = b
        return Plain(self.nodes, [*cores[:-1], cores[-1].sum(axis=-1, keepdims=True)])

    def entrywise(self, other):
        pairs = zip(self.cores, other.cores, strict=True)
        return Plain(self.nodes, [np.stack(list(map(np.kron, a, b))) for a, b in pairs])

    def distance(self, other):
        return self.plus(other.times(-1)).norm()


def drawn(rng, tree, side, flaw):
    """A network of unit norm."""
    ranks = tuple(rng.integers(2, 4, tree.root))
    cores = [rng.standard_normal(s) for s in tree.core_shapes(ranks, (side,) * len(tree.holders))]
    for core in cores[:-1]:
        if flaw in ("repeated", "collinear"):
            core[..., 1] = core[..., 0] + 1e-7 * (flaw == "collinear") * core[..., 1]
        core *= {"zero": [1, 0, 1], "graded": [1, 1e-2, 1e-9]}.get(flaw, [1] * 3)[: core.shape[-1]]
        core /= np.linalg.norm(core) / 1.5
    plain = Plain(tree.nodes, cores)
    return plain.times(1 / plain.norm())


def disguised(rng, plain, spread, exponent=0):
    """The cores of 2^exponent times the tensor, with a random scale on each index of each bond."""
    cores, shifts, count = [], {}, len(plain.cores)
    drift = rng.integers(-spread, spread + 1) * np.minimum(np.arange(count), np.arange(count)[::-1])
    for v, (_, children) in enumerate(plain.nodes):
        core, is_root = plain.cores[v], v == count - 1
        shifts[v] = rng.integers(-spread, spread + 1, core.shape[-1]) * (not is_root)
        shifts[v] += drift[v] * all(len(node.children) < 2 for node in plain.nodes)
        grids = np.ix_(*(-shifts[child] for child in children), shifts[v])
        cores.append(np.ldexp(core, sum(grids) + (exponent + v) // count))
    return cores


def as_train(cores):
    return ts.TensorTrain([cores[0][None], *(core.transpose(1, 0, 2) for core in cores[1:])])


def as_tree(tree, cores):
    cores = [
        core[0] if node.mode is None else np.moveaxis(core, 0, -2)
        for node, core in zip(tree.nodes, cores, strict=True)
    ]
    return ts.TreeNetwork(tree.structure(), [*cores[:-1], cores[-1][..., 0]])


def as_plain(tree, model, exponent=0):
    """A rounded model over 2^exponent."""
    if isinstance(model, ts.TensorTrain):
        cores = [model.cores[0][0], *(core.transpose(1, 0, 2) for core in model.cores[1:])]
    else:
        cores = [
            core[None] if node.mode is None else np.moveaxis(core, -2, 0)
            for node, core in zip(
                tree.nodes, [*model.cores[:-1], model.cores[-1][..., None]], strict=True
            )
        ]
    sizes = [math.frexp(np.abs(core).max())[1] for core in cores]
    unit = Plain(tree.nodes, [np.ldexp(c, -size) for c, size in zip(cores, sizes, strict=True)])
    return unit.times(math.ldexp(1, sum(sizes) - exponent))


def assert_entries(model, plain, rng):
    coords = rng.integers(model.shape[0], size=(model.ndim, 9))
    expected = plain.at(coords)
    np.testing.assert_allclose(model.at(coords), expected, 0, 1e-9 * np.abs(expected).max())


CASES = {
    "seed": st.integers(0, 2**32),
    "order": st.sampled_from([2, 3, 7, 30, 60]),
    "flaws": st.tuples(st.sampled_from(FLAWS), st.sampled_from(FLAWS)),
    "spread": st.sampled_from([0, 20, 200]),
}


@settings(max_examples=40)
@given(**CASES)
def test_sums_and_products_of_trains(seed, order, flaws, spread):
    rng, tree = np.random.default_rng(seed), parse_structure("train", order)
    x, y = (drawn(rng, tree, 3, flaw) for flaw in flaws)
    a, b = (as_train(disguised(rng, plain, spread)) for plain in (x, y))
    for found, expected in [
        (a, x),
        (a + b, x.plus(y)),
        (a * 1e200 * 1e-200 - b / 4, x.plus(y.times(-0.25))),
        (a * b, x.entrywise(y)),
    ]:
        assert found.norm() == pytest.approx(expected.norm(), rel=1e-9, abs=0)
        assert_entries(found, expected, rng)
    both = x.plus(y)
    assert (a + b).inner(a) == pytest.approx((both.plus(x).norm() ** 2 - 1) / 4, abs=1e-9)
    assert a.error(b) == pytest.approx(x.distance(y), rel=1e-9)
    assert (a + 1e-6 * b).error(a) == pytest.approx(1e-6, rel=1e-4)


@settings(max_examples=40)
@given(
    **CASES,
    method=st.sampled_from(["deterministic", "randomized"]),
    exponent=st.sampled_from([0, 0, 700, -700]),
)
def test_rounding_keeps_every_term(seed, order, flaws, spread, method, exponent):
    rng, tree = np.random.default_rng(seed), parse_structure("train", order)
    x, y = (drawn(rng, tree, 3, flaw) for flaw in flaws)
    exponent *= min(order // 2, 3)  # from order 7 on, the norm is past the range of floats
    a, b = (as_train(disguised(rng, plain, spread, exponent)) for plain in (x, y))
    total, expected = a + b * 1e-3 + a, x.times(2).plus(y.times(1e-3))
    for goal, allowed in [({"rank": 6}, 1e-9), *(({"rel_error": e}, e) for e in (1e-8, 0.3))]:
        rounded = total.round(**goal, method=method)
        error = as_plain(tree, rounded, exponent).distance(expected) / expected.norm()
        assert error <= allowed
        assert rounded.error(total) == pytest.approx(error, abs=1e-10)
        assert max(rounded.rank) <= 6


@settings(max_examples=30)
@given(**CASES, structure=st.sampled_from(["train", "balanced"]))
def test_long_trees(seed, order, flaws, spread, structure):
    rng, tree = np.random.default_rng(seed), parse_structure(structure, order)
    x, y = (drawn(rng, tree, 3, flaw) for flaw in flaws)
    expected = x.plus(x.plus(y.times(1e-3)))
    model = as_tree(tree, disguised(rng, expected, spread))
    assert model.norm() == pytest.approx(expected.norm(), rel=1e-9)
    assert_entries(model, expected, rng)
    for goal, allowed in [({"rank": 6}, 1e-9), *(({"rel_error": e}, e) for e in (1e-8, 0.3))]:
        assert as_plain(tree, model.truncate(**goal)).distance(expected) <= allowed * model.norm()


@settings(max_examples=30)
@given(
    **CASES | {"order": st.integers(2, 6)},
    structure=st.sampled_from(["train", "balanced"]),
    form=st.sampled_from([np.asarray, sparse_from]),
)
def test_entries_and_errors_against_data(seed, order, flaws, spread, structure, form):
    rng, tree = np.random.default_rng(seed), parse_structure(structure, order)
    plain = drawn(rng, tree, 3, flaws[0])
    cores = disguised(rng, plain, spread)
    model = as_train(cores) if structure == "train" else as_tree(tree, cores)
    dense = plain.at(np.indices(model.shape).reshape(order, -1)).reshape(model.shape)
    assert_close(model.to_dense(), dense)
    data = dense + 0.1 * rng.standard_normal(model.shape)
    data[1] = 0
    expected = np.linalg.norm(data - dense) / np.linalg.norm(data)
    assert model.error(form(data)) == pytest.approx(expected, rel=1e-9)


@given(seed=st.integers(0, 2**32), dtype=st.sampled_from([np.float32, np.float64]))
def test_the_qr_gives_back_each_column_of_a_singular_matrix(seed, dtype):
    rng, limit = np.random.default_rng(seed), np.finfo(dtype).maxexp * 3 // 4
    columns = rng.standard_normal((rng.integers(6, 40), 6)) * [1, 1, 1, 1, 1, 0]
    columns = columns[:, rng.integers(6, size=6)].astype(dtype)
    exponents = rng.integers(-limit, limit, 6)
    basis, triangle = qr(np.ldexp(columns, exponents))
    assert_close(basis.T @ basis, np.eye(6), dtype)
    assert_close(basis @ np.ldexp(triangle, -exponents), columns, dtype)


def test_a_norm_past_the_range_of_floats_is_refused_by_name():
    ones = ts.TensorTrain([np.ones((1, 1000, 1))] * 220)
    with pytest.raises(OverflowError, match="norm is about 1e330"):
        ones.norm()
    with pytest.raises(OverflowError, match="inner product is about 1e660"):
        ones.inner(ones)
    for method in ("deterministic", "randomized"):
        twice = (ones + ones).round(rel_error=1e-3, method=method)
        assert twice.at([[0]] * 220) == pytest.approx(2)
        assert twice.error(ones) == pytest.approx(1)
    assert (ones + ones).error_by_rank() == pytest.approx({1: 0, 2: 0}, abs=1e-10)


def test_a_long_train_of_float32_is_rounded(rng):
    cores = [core.astype(np.float32) for core in random_train(rng, (10,) * 80, 3).cores]
    model = ts.TensorTrain(cores)
    assert model.norm() > np.finfo(np.float32).max.item()
    rounded = (model + model).round(3)
    assert rounded.dtype == np.float32
    assert rounded.error(2 * model) < 1e-5
