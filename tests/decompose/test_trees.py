import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tensketch as ts
from plain import (
    assert_close,
    random_sparse,
    random_train,
    random_tree,
    sparse_from,
    train_dense,
    tree_dense,
    tt_svd_error,
    with_noise,
)

SHAPE = (9, 7, 8, 6, 10)
STRUCTURES = ["balanced", ((3, 0), 4, (1, 2)), {2: (0, {4: (3,)}, 1)}]


def in_blocks(dense, again=True):
    def blocks():
        rest = (0,) * (dense.ndim - 2)
        yield (0, 0, *rest), dense[:4]
        yield (4, 0, *rest), dense[4:, :3]
        yield (4, 3, *rest), dense[4:, 3:]

    return ts.Stream(dense.shape, blocks if again else blocks())


def distance(dense, rebuilt):
    return np.linalg.norm(dense - rebuilt) / np.linalg.norm(dense.astype(float))


@pytest.mark.parametrize("source", [np.asarray, np.asfortranarray, sparse_from, in_blocks])
@pytest.mark.parametrize("method", ["auto", "svd", "sketch"])
def test_exact_trains_are_recovered(method, source, rng):
    dense = train_dense(random_train(rng, SHAPE, (2, 4, 3, 3)).cores)
    dense[:, 2] = 0
    for goal in ({"rank": (2, 4, 3, 3)}, {"rel_error": 1e-9}):
        model = ts.tt(source(dense), method=method, seed=0, **goal)
        assert model.rank == (2, 4, 3, 3)
        assert distance(dense, train_dense(model.cores)) < 1e-10
        assert model.report.error < 1e-10


@pytest.mark.parametrize(
    "source", [np.asarray, sparse_from, in_blocks, lambda d: in_blocks(d, False)]
)
@pytest.mark.parametrize("structure", STRUCTURES, ids=str)
@pytest.mark.parametrize("method", ["auto", "sketch"])
def test_exact_trees_are_recovered(method, structure, source, rng):
    truth = random_tree(rng, SHAPE, structure, 3)
    dense = tree_dense(truth)
    model = ts.tree(source(dense), structure, 3, method=method, seed=0)
    assert (model.structure, model.rank) == (truth.structure, truth.rank)
    assert distance(dense, tree_dense(model)) < 1e-10
    assert model.report.error < 1e-10


@pytest.mark.parametrize("structure", ["train", *STRUCTURES], ids=str)
def test_very_sparse_data_takes_exact_sweeps(structure, rng):
    shape = (30, 7, 28, 6, 25)
    dense = sum(
        np.einsum("a,b,c,d,e", *(rng.standard_normal(n) * (rng.random(n) < 0.4) for n in shape))
        for _ in range(3)
    )
    model = ts.tree(sparse_from(dense), structure, 3, seed=0)
    assert model.report.sweeps > 0
    assert distance(dense, tree_dense(model)) < 1e-10


@pytest.mark.parametrize("method", ["auto", "svd", "sketch"])
def test_noisy_data_and_the_report(method, form, dtype, rng):
    dense = with_noise(rng, train_dense(random_train(rng, (12, 13, 11, 14), 3).cores), 0.1).astype(
        dtype
    )
    model, best = ts.tt(form(dense), 3, method=method, seed=0), tt_svd_error(dense, 3)
    assert (model.dtype, model.report.method) == (dtype, method)
    assert model.report.error == pytest.approx(distance(dense, train_dense(model.cores)), rel=1e-6)
    assert model.error(form(dense)) == pytest.approx(model.report.error, rel=1e-6)
    assert model.report.error < {"auto": 1.01, "svd": 1.0001, "sketch": 1.25}[method] * best
    np.testing.assert_equal(ts.tt(form(dense), 3, method=method, seed=0).cores, model.cores)


def test_auto_matches_tt_svd_on_real_counts():
    x = ts.datasets.flights()
    model = ts.tt(x, 8, seed=0)
    assert model.report.sweeps > 0
    assert model.report.error < 1.01 * tt_svd_error(x.to_dense(), 8)
    assert model.labels is x.labels
    assert ts.tt(x, init=model, tol=1e-6).report.error <= model.report.error
    assert ts.tt(x, 4, init=model).rank == (4, 4, 4)


@pytest.mark.parametrize("structure", ["train", "balanced"])
@pytest.mark.parametrize("target", [0.6, 0.3])
def test_rel_error_on_sparse_counts(structure, target):
    x = ts.datasets.flights()
    model = ts.tree(x, structure, rel_error=target, seed=0)
    assert 0.8 * target < model.report.error <= target
    assert model.report.error == pytest.approx(distance(x.to_dense(), tree_dense(model)), rel=1e-9)


@pytest.mark.parametrize("target", [1e-2, 1e-7, 1e-12])
def test_rel_error_on_a_smooth_function(target):
    dense = 1 / (1 + sum(np.ix_(*[np.linspace(0, 3, 14)] * 4)))
    for model in (ts.tt(dense, rel_error=target), ts.tree(dense, "balanced", rel_error=target)):
        assert distance(dense, model.to_dense()) <= target
        assert max(model.rank) < 14


@pytest.mark.parametrize("structure", ["train", "balanced"])
def test_the_sketched_error_falls_to_the_planted_model(structure, rng):
    """Theorems 1 and 17: within 1 + eps of the best of rank k, as the bicriteria rank grows."""
    signal = tree_dense(random_tree(rng, (30, 31, 32, 33), structure, 2))
    dense = with_noise(rng, signal, 0.1)

    def excess(width):
        method = ts.methods.Sketch(width=width, size=200 * width, bicriteria=True)
        models = [ts.tree(dense, structure, 2, method=method, seed=seed) for seed in range(3)]
        assert models[0].rank == (width,) * len(models[0].rank)
        return np.median([model.report.error for model in models]) / distance(dense, signal) - 1

    narrow, middle, wide = map(excess, (5, 10, 25))
    assert narrow > middle > wide
    assert wide < 0.1


def test_a_hundred_modes(rng):
    x = ts.SparseTensor(rng.integers(1000, size=(100, 4)), [4.0, 3.0, 2.0, 1.0], (1000,) * 100)
    for model in (
        ts.tt(x, 4, seed=0),
        ts.tt(x, 4, method="sketch", seed=0),
        ts.tree(x, "balanced", 4, seed=0),
    ):
        assert model.report.error < 1e-7
        assert_close(model.at(x.coords), x.values, np.float32)
        assert model.norm() == pytest.approx(x.norm())


@given(data=st.data(), shape=st.lists(st.integers(1, 5), min_size=2, max_size=5))
def test_any_tree_on_any_small_tensor(data, shape):
    parts = data.draw(st.permutations(range(len(shape))))
    while len(parts) > 1:
        count = data.draw(st.integers(2, len(parts)))
        first, *others = parts[:count]
        has_mode = isinstance(first, int) and data.draw(st.booleans())
        parts = [*parts[count:], {first: tuple(others)} if has_mode else (first, *others)]
    x = random_sparse(np.random.default_rng(0), shape, data.draw(st.integers(1, 40)))
    given = data.draw(st.sampled_from([x, x.to_dense()]))
    model = ts.tree(
        given,
        parts[0],
        rel_error=1e-7,
        method=data.draw(st.sampled_from(["auto", "sketch"])),
        seed=0,
    )
    assert distance(x.to_dense(), tree_dense(model)) < 1e-7


@pytest.mark.parametrize("method", ["auto", "svd", "sketch"])
def test_zeros_magnitudes_and_clipping(method, form, rng):
    zero = ts.tt(form(np.zeros((4, 5, 6))), 2, method=method)
    assert (zero.norm(), zero.report.error) == (0, 0)
    dense = with_noise(rng, train_dense(random_train(rng, (6, 7, 8), 2).cores), 0.05)
    plain = ts.tt(form(dense), 2, method=method, seed=0)
    for scale in (1e-200, 1e200):
        scaled = ts.tt(form(dense * scale), 2, method=method, seed=0)
        assert scaled.report.error == pytest.approx(plain.report.error, rel=1e-4)
        assert scaled.norm() / scale == pytest.approx(plain.norm(), rel=1e-4)
    with pytest.warns(UserWarning, match="from 7 to 6 above mode 0"):
        assert ts.tt(form(dense), 7, method=method, seed=0).rank == (6, 7)


def test_a_small_sketch_warns_or_is_refused(rng):
    noise = rng.standard_normal((20, 20, 20))
    with pytest.warns(ts.AccuracyWarning, match="raise width"):
        ts.tt(noise, 2, method=ts.methods.Sketch(size=16), seed=0)
    with pytest.warns(ts.AccuracyWarning, match="read only once"):
        ts.tt(in_blocks(noise, False), rel_error=0.01, seed=0)
    with pytest.raises(ValueError, match="smallest size that works is 8"):
        ts.tt(noise, 2, method=ts.methods.Sketch(size=5))


@pytest.mark.parametrize("structure", STRUCTURES, ids=str)
def test_the_tree_model(structure, rng, tmp_path):
    model = random_tree(rng, SHAPE, structure, 4)
    dense = tree_dense(model)
    assert model.shape == SHAPE
    assert model.norm() == pytest.approx(np.linalg.norm(dense))
    for key in [
        ...,
        (2, slice(None, None, -2), ..., [4, 1]),
        ([0, 8], [1, 2], 3, 4, [5, 6]),
        slice(0),
    ]:
        assert_close(model[key], dense[key])
    other = dense * (np.arange(10) % 2)
    assert model.error(sparse_from(other)) == pytest.approx(distance(other, dense))
    assert model.error(in_blocks(other, False)) == pytest.approx(distance(other, dense), rel=0.2)
    assert model.truncate(2).rank == (2,) * len(model.rank)
    assert 0.1 < distance(dense, tree_dense(model.truncate(rel_error=0.4))) <= 0.4
    assert_close(tree_dense(model.truncate(4)), dense)
    model.save(tmp_path / "m.npz")
    for copy in (ts.load(tmp_path / "m.npz"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_equal((copy.structure, copy.cores), (model.structure, model.cores))


GRAPHS = {
    "ring": "aib,bjc,ckd,dle,ema->ijklm",
    "grid": "iac,jabd,kbe,lcf,mdfg,neg->ijklmn",
    "with a hidden node": "abc,ia,jb,kcl->likj",
    "hyperedges": "ir,jr,kr,ks,s->ijk",
}


@pytest.mark.parametrize("name", GRAPHS)
def test_general_networks(name, rng):
    equation = GRAPHS[name]
    terms, output = equation.split("->")
    tensors = [
        rng.standard_normal([5 if i in output else 2 for i in term]) for term in terms.split(",")
    ]
    dense = np.einsum(equation, *tensors, optimize=True)
    exact = ts.network_to_tree(equation, *tensors)
    assert_close(tree_dense(exact), dense)
    assert name != "ring" or max(exact.rank) == 4
    for method in ("auto", "sketch"):
        assert (
            distance(dense, tree_dense(ts.tree(dense, equation, 2, method=method, seed=0))) < 1e-10
        )
    noisy = with_noise(rng, dense, 0.1)
    assert ts.tree(noisy, equation, 2, seed=0).report.error < distance(noisy, dense)


def test_ranks_that_cannot_fit_are_refused():
    x = ts.SparseTensor(np.arange(20_000).reshape(4, -1) % 5000, np.ones(5000))
    with pytest.raises(MemoryError, match=r"bonds of up to [\d,]+ needs .*; lower rank"):
        ts.tree(x, "aib,bjc,ckd,dla->ijkl", 100)
    ring = [np.broadcast_to(1.0, (100, 100, 100))] * 8
    with pytest.raises(MemoryError, match="the tree of this network needs"):
        ts.network_to_tree("aib,bjc,ckd,dle,emf,fng,goh,hpa->ijklmnop", *ring)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: ts.tree(x, (0, 1), 2), "names mode 2 0 times"),
        (lambda x: ts.tree(x, (0, (1, 1), 2), 2), "names mode 1 2 times"),
        (lambda x: ts.tree(x, (0, (), 1, 2), 2), "empty tuple"),
        (lambda x: ts.tree(x, "round", 2), "structure must be"),
        (lambda x: ts.tree(x, "ai,aj->ij", 2), "for each of the 3 modes"),
        (lambda x: ts.tt(x, (2, 2, 2)), "3 entries, but there are 2 bonds"),
        (lambda x: ts.tt(x), "give a rank"),
        (lambda x: ts.tt(in_blocks(x, False), 2, method="svd"), "read only once"),
        (lambda x: ts.tree(x, (0, 1, 2), init=ts.tree(x, "balanced", 1)), "init has the structure"),
        (lambda x: ts.TreeNetwork((0, 1), [x[0], x[0]]), "3 nodes, but there are 2 cores"),
        (lambda x: ts.TreeNetwork((0, 1), [x[0]] * 3), "has size 6 in one and 5 in the other"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(ValueError, match=message):
        call(np.ones((7, 5, 6)))


def test_an_error_is_the_same_when_the_entries_are_taken_in_parts(rng, monkeypatch):
    monkeypatch.setattr("tensketch._sources.memory.tuning.Sparse.environment_entries", 700)
    monkeypatch.setattr("tensketch._sources.memory.tuning.Sparse.sweep_indices", 4000)
    x = ts.SparseTensor(rng.integers(9, size=(4, 3001)), rng.random(3001))
    dense = x.to_dense()
    for model in (ts.tt(x, 3, seed=0), ts.tree(x, "balanced", 3, seed=0)):
        expected = np.linalg.norm(dense - model.to_dense()) / np.linalg.norm(dense)
        assert (model.report.error, model.error(x)) == pytest.approx((expected, expected))


@pytest.mark.parametrize(
    "wrap", [lambda part, n: (part,), lambda part, n: [part, n], lambda part, n: {n: (part,)}]
)
def test_a_tree_nested_too_deeply_is_refused(wrap):
    structure, endless = (0, 1), [0]
    endless += [endless, endless]
    for level in range(5000):
        structure = wrap(structure, level + 2)
    for nested in (structure, endless):
        with pytest.raises(ValueError, match=r"structure (is nested more than|has over)"):
            ts.tree(np.ones((2, 2)), nested, 1)
        with pytest.raises(ValueError, match=r"structure (is nested more than|has over)"):
            ts.TreeNetwork(nested, [])
