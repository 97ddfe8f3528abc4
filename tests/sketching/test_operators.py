import copy
import functools
import math
import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import tensketch as ts
from plain import assert_close, random_sparse, run_python, sparse_from
from tensketch._numerics import fft
from tensketch._runtime.threads import using_threads
from tensketch._sketching.tuning import Operators

SHAPE = (7, 5, 9)
N = math.prod(SHAPE)

ON_TENSORS = {
    "TensorSketch": ts.TensorSketch,
    "KhatriRao": ts.KhatriRao,
    "sparse KhatriRao": functools.partial(ts.KhatriRao, factors="sparse"),
}
ON_VECTORS = {
    kind.__name__: kind for kind in (ts.CountSketch, ts.SparseSign, ts.Gaussian, ts.SSRFT)
}


@pytest.fixture(params=[*ON_VECTORS, *ON_TENSORS])
def make(request):
    """make(size, seed) gives each kind of operator on vectors of length N."""
    kind = (ON_VECTORS | ON_TENSORS)[request.param]
    return lambda size, seed: kind(N if request.param in ON_VECTORS else SHAPE, size, seed=seed)


@pytest.fixture(params=ON_TENSORS)
def kind(request):
    return ON_TENSORS[request.param]


def dense(result):
    if isinstance(result, ts.SparseTensor):
        return result.to_dense()
    return result.toarray() if scipy.sparse.issparse(result) else result


@pytest.mark.parametrize("size", [1, 37, 64])
@pytest.mark.parametrize("trailing", [(), (1,), (41,), (3, 4)])
@pytest.mark.parametrize("density", [0.01, 1])
def test_products_equal_the_explicit_matrix(size, trailing, density, make, dtype, rng):
    sketch = make(size, 1)
    a = (rng.standard_normal((N, *trailing)) * (rng.random((N, *trailing)) < density)).astype(dtype)
    expected = np.tensordot(sketch.to_matrix(), a, 1)
    # A sketch of one row is a single sum, whose rounding follows its terms and not its result.
    terms = np.tensordot(np.abs(sketch.to_matrix()), np.abs(a), 1).max()
    inputs = [a, np.asfortranarray(a), sparse_from(a)]
    if a.ndim == 2:
        inputs += [getattr(scipy.sparse, k)(a) for k in ("csr_array", "csc_matrix", "coo_array")]
    for given_input in inputs:
        found = sketch @ given_input
        assert found.dtype == dtype
        assert found.shape == expected.shape
        assert np.abs(dense(found) - expected).max() <= 16 * np.finfo(dtype).eps * terms


def test_integers_lists_and_empty_columns(make):
    sketch = make(9, 1)
    assert_close(sketch @ list(range(N)), sketch.to_matrix() @ np.arange(N))
    assert_close(sketch @ np.ones((N, 2), bool), sketch.to_matrix() @ np.ones((N, 2)))
    assert (sketch @ np.ones((N, 0))).shape == (9, 0)


def test_the_linear_operator_and_its_transpose(make, rng):
    sketch = make(20, 1)
    operator, matrix = sketch.as_linear_operator(), sketch.to_matrix()
    a, b = rng.standard_normal((N, 3)), rng.standard_normal((20, 3))
    assert operator.shape == matrix.shape == (20, N)
    assert_close(operator @ a, matrix @ a)
    assert_close(operator @ a[:, 0], matrix @ a[:, 0])
    assert_close(operator.T @ b, matrix.T @ b)
    assert_close(operator.rmatvec(b[:, 0]), matrix.T @ b[:, 0])


def test_operators_are_immutable_values(make):
    sketch = make(20, None)
    same = make(20, sketch.seed)
    assert sketch == same == pickle.loads(pickle.dumps(sketch)) == copy.deepcopy(sketch)
    assert len({sketch, same, make(21, sketch.seed), make(20, sketch.seed + 1)}) == 3
    assert eval(repr(sketch), {name: getattr(ts, name) for name in ts.__all__}) == sketch
    np.testing.assert_array_equal(sketch.to_matrix(), same.to_matrix())
    with pytest.raises(AttributeError, match="cannot be changed"):
        sketch.size = 3


def test_bad_input_is_named(make):
    sketch, a = make(20, 1), np.ones((N, 2))
    with pytest.raises(ValueError, match=rf"length {N}, but the input has shape \(2, {N}\)"):
        sketch @ a.T
    with pytest.raises(TypeError, match="complex"):
        sketch @ (a * 1j)
    a[17, 1] = np.nan
    for bad in (a, scipy.sparse.csr_array(a)):
        with pytest.raises(ValueError, match=r"NaN at \(17, 1\)"):
            sketch @ bad
    with pytest.raises(ValueError, match="size must be at least 1"):
        make(0, 1)


def test_impossible_settings_are_refused():
    with pytest.raises(ValueError, match="size 11 cannot exceed n = 10"):
        ts.SSRFT(10, 11)
    with pytest.raises(ValueError, match="nonzeros must be at most 4"):
        ts.SparseSign(10, 4, nonzeros=5)
    with pytest.raises(ValueError, match="factors must be one of"):
        ts.KhatriRao((3, 4), 5, factors="dense")
    with pytest.raises(MemoryError, match="apply the operator"):
        ts.Gaussian(2**50, 100).to_matrix()


def test_the_structure_of_each_matrix():
    assert set(np.count_nonzero(ts.CountSketch(500, 20, seed=0).to_matrix(), axis=0)) == {1}
    assert set(
        np.count_nonzero(ts.SparseSign(500, 21, nonzeros=4, seed=0).to_matrix(), axis=0)
    ) == {4}
    rows = ts.SSRFT(101, 30, seed=0).to_matrix()
    assert_close(rows @ rows.T, 101 / 30 * np.eye(30))
    for row in ts.KhatriRao((6, 7), 5, seed=0).to_matrix():
        assert np.linalg.matrix_rank(row.reshape(6, 7)) == 1
    entries = ts.KhatriRao((3000,), 3, factors="sparse", seed=0).to_matrix()
    assert set(entries.round(12).ravel()) == {-1, 0, 1}
    assert np.abs(entries).mean() == pytest.approx(1 / 3, abs=0.02)


@pytest.mark.parametrize("modes", [None, (1, 3, 0), (-1, 0, 2)])
def test_apply_sketches_the_named_modes(modes, kind, form, dtype, rng):
    sketch, places = kind(SHAPE, 31, seed=2), modes or (0, 1, 2)
    a = (rng.standard_normal((*SHAPE, 4)) * (rng.random((*SHAPE, 4)) < 0.3)).astype(dtype)
    found = sketch.apply(form(np.moveaxis(a, (0, 1, 2), places)), modes)
    assert found.dtype == dtype
    assert_close(found, sketch.to_matrix() @ a.reshape(N, 4), dtype)
    assert_close(sketch @ form(a[..., 0]), sketch.to_matrix() @ a[..., 0].ravel(), dtype)


@pytest.mark.parametrize("size", [1, 2, 31, 48, 1009])
def test_kron_and_khatri_rao_equal_the_explicit_products(size, kind, dtype, rng):
    sketch = kind(SHAPE, size, seed=3)
    matrices = [
        rng.standard_normal(pair).astype(dtype) for pair in zip(SHAPE, (3, 8, 7), strict=True)
    ]
    found = sketch.kron(matrices)
    assert found.dtype == dtype
    assert_close(found, sketch.to_matrix() @ functools.reduce(np.kron, matrices), dtype)

    matrices = [np.asfortranarray(rng.standard_normal((side, 1100)), dtype) for side in SHAPE]
    found = sketch.khatri_rao(matrices)
    assert found.dtype == dtype
    assert_close(
        found, sketch.to_matrix() @ functools.reduce(scipy.linalg.khatri_rao, matrices), dtype
    )


def test_an_unfolding_is_sketched_as_its_factors_are(kind, form, rng):
    sketch = kind(SHAPE, 31, seed=2)
    a, b, c = (rng.standard_normal((side, 2)) for side in SHAPE)
    x = form(np.einsum("ir,jr,kr->ijk", a, b, c))
    assert_close(sketch.apply(x, modes=[2, 0]), sketch.khatri_rao([a, None, c]) @ b.T)
    assert_close(sketch.kron([a, None, c])[:, [0, 3]], sketch.khatri_rao([a, None, c]))


def test_mismatched_tensors_and_matrices_are_named(kind):
    sketch = kind(SHAPE, 8)
    with pytest.raises(ValueError, match=r"mode 1 of the input has length 9, but mode 1 .* 5"):
        sketch.apply(np.ones((7, 9, 5)))
    with pytest.raises(ValueError, match="2 modes of an input"):
        sketch.apply(np.ones((7, 5)))
    with pytest.raises(ValueError, match=r"matrix 2 has shape \(8, 2\), but needs 9 rows"):
        sketch.kron([np.ones((7, 2)), np.ones((5, 2)), np.ones((8, 2))])
    with pytest.raises(ValueError, match=r"equally many columns, but they have \[2, 3, 2\]"):
        sketch.khatri_rao([np.ones((7, 2)), np.ones((5, 3)), np.ones((9, 2))])


@given(data=st.data(), shape=st.lists(st.integers(1, 5), min_size=1, max_size=4))
def test_any_small_tensor_in_any_layout(data, shape, kind):
    rng = np.random.default_rng(0)
    modes = data.draw(st.permutations(range(len(shape))))[: data.draw(st.integers(1, len(shape)))]
    layout = data.draw(st.permutations(range(len(shape))))
    a = np.ascontiguousarray(rng.standard_normal(shape).transpose(layout)).transpose(
        np.argsort(layout)
    )
    sketch = kind([shape[mode] for mode in modes], data.draw(st.integers(1, 20)), seed=0)
    moved = np.moveaxis(a, modes, range(len(modes)))
    expected = np.tensordot(
        sketch.to_matrix(), moved.reshape(sketch.n, *moved.shape[len(modes) :]), 1
    )
    for x in (a, sparse_from(a)):
        np.testing.assert_allclose(dense(sketch.apply(x, modes)), expected, atol=1e-12)


def test_the_result_stays_sparse_where_dense_would_be_larger(rng):
    x = random_sparse(rng, (50, 60, 2**40), 1000)
    sketch = ts.TensorSketch((50, 60), 16, seed=0)
    found = sketch.apply(x)
    assert (type(found), found.shape) == (ts.SparseTensor, (16, 2**40))
    flat = ts.SparseTensor([x.coords[0] * 60 + x.coords[1], x.coords[2]], x.values, (3000, 2**40))
    assert_close((sketch @ flat).values, found.values)

    matrix = scipy.sparse.random_array((3000, 900), density=0.002, format="csr", random_state=rng)
    assert isinstance(ts.CountSketch(3000, 500) @ matrix, scipy.sparse.csr_array)
    assert isinstance(ts.CountSketch(3000, 5) @ matrix, np.ndarray)


def test_huge_shapes_need_no_linear_index(kind, rng):
    shape = (2**62, 2**50, 2**40)
    x = random_sparse(rng, shape, 500)
    assert np.linalg.norm(kind(shape, 4000, seed=0).apply(x)) == pytest.approx(x.norm(), rel=0.1)


def test_thread_counts_agree(kind, threads, rng):
    sketch, matrices = kind(SHAPE, 512, seed=0), [rng.random((side, 2000)) for side in SHAPE]
    with using_threads(1):
        expected = sketch.khatri_rao(matrices)
    with using_threads(threads):
        assert_close(sketch.khatri_rao(matrices), expected)


def test_inner_products_are_unbiased(make, rng):
    # The mean is within 4 standard errors but for a chance of 1e-4.
    pair = 1 + rng.standard_normal((N, 2))
    grams = np.array([(lambda y: y.T @ y)(make(16, seed) @ pair) for seed in range(600)])
    assert (np.abs(grams.mean(axis=0) - pair.T @ pair) < 4 * stats.sem(grams)).all()


def test_distortion_meets_chebyshevs_bound(make):
    # Each kind has a variance of at most (2 + 3^order) / size on a unit vector, so a distortion of
    # eps has probability under delta. A count above the limit has probability under 1e-6.
    size, delta, trials = 300, 0.2, 150
    order = len(getattr(make(size, 0), "shape", ()))
    eps = math.sqrt((2 + 3**order) / (size * delta))
    vectors = np.column_stack(
        [np.full(N, N**-0.5), np.eye(N)[3], np.eye(N)[:2].sum(axis=0) / 2**0.5]
    )
    squares = np.array([((make(size, seed) @ vectors) ** 2).sum(axis=0) for seed in range(trials)])
    failures = (np.abs(squares - 1) > eps).sum(axis=0)
    assert failures.max() <= stats.binom.isf(1e-6, trials, delta)
    assert squares.var(axis=0).max() < 1.5 * (2 + 3**order) / size


def test_tensor_sketch_embeds_a_subspace(rng):
    # Avron, Nguyen and Woodruff: size = d² (2 + 3^order) / (eps² delta) suffices.
    eps, delta, trials = 0.5, 0.1, 60
    size = math.ceil(4**2 * (2 + 3**2) / (eps**2 * delta))
    bases = [np.linalg.qr(rng.standard_normal((200, 2)) ** 3)[0] for _ in range(2)]
    sketches = [ts.TensorSketch((200, 200), size, seed=seed).kron(bases) for seed in range(trials)]
    failures = sum(np.linalg.norm(y.T @ y - np.eye(4), 2) > eps for y in sketches)
    assert failures <= delta * trials


def test_fft_plans_are_reused_and_sizes_are_fast(monkeypatch):
    sketch, matrices = ts.TensorSketch((5, 6), 1234, seed=0), [np.ones((5, 2)), np.ones((6, 2))]
    expected = sketch.kron(matrices)
    monkeypatch.setattr(fft, "_new_plan", None)
    np.testing.assert_array_equal(sketch.kron(matrices), expected)
    assert [fft.fast_size(size) for size in (1, 1009, 1600, 10_007)] == [2, 1024, 1600, 10_080]


def test_only_large_transforms_load_pyfftw():
    printed = run_python("""
        import sys, numpy as np, tensketch as ts
        sketch = ts.TensorSketch((3, 4), 8)
        sketch.apply(np.ones((3, 4)))
        sketch.kron([np.eye(3), np.eye(4)])
        print("pyfftw" in sys.modules)
        ts.TensorSketch((3, 4), 8192).kron([np.eye(3), np.eye(4)])
        print("pyfftw" in sys.modules)
    """)
    assert printed.split() == ["False", "True"]


@pytest.mark.parametrize("trailing", [(), (0,), (19,), (3, 4)])
def test_the_adjoint_equals_the_transposed_matrix(trailing, make, dtype, rng):
    sketch = make(20, 1)
    y = rng.standard_normal((20, *trailing)).astype(dtype)
    expected = np.tensordot(sketch.to_matrix().T, y, 1)
    for given_input in (y, np.asfortranarray(y), *([sparse_from(y)] if y.size else [])):
        found = sketch.T @ given_input
        assert (found.dtype, found.shape) == (dtype, expected.shape)
        np.testing.assert_allclose(found, expected, atol=200 * np.finfo(dtype).eps)


def test_products_from_the_right_and_the_adjoints_errors(make, rng):
    sketch, rows = make(20, 1), rng.standard_normal((4, N))
    matrix = sketch.to_matrix()
    assert sketch.T.T is sketch
    assert pickle.loads(pickle.dumps(sketch.T)) == sketch.T
    assert_close(rows @ sketch.T, rows @ matrix.T)
    assert_close(dense(scipy.sparse.csr_array(rows) @ sketch.T), rows @ matrix.T)
    assert_close(rows[0, :20] @ sketch, rows[0, :20] @ matrix)
    with pytest.raises(ValueError, match="adjoint takes a first axis of length 20"):
        sketch.T @ rows
    with pytest.raises(ValueError, match="NaN"):
        sketch.T @ np.full(20, np.nan)
    with pytest.raises(OverflowError, match="too large for float32"):
        sketch @ np.copysign(3e38, matrix[0]).astype(np.float32)


@pytest.mark.parametrize("nonzeros", [1, 3, 8])
@pytest.mark.parametrize("columns", [1, 7, 83])
def test_long_hashed_products_equal_scipys(nonzeros, columns, cpu_level, threads, dtype, rng):
    n = 70_001 // columns
    sketch = ts.SparseSign(n, 29, nonzeros=nonzeros, seed=0)
    matrix, a = sketch.to_sparse(), rng.standard_normal((n, columns)).astype(dtype)
    with using_threads(threads):
        for given_input in (a, np.asfortranarray(a)):
            assert_close(sketch @ given_input, matrix @ a, dtype)
        assert_close(sketch.T @ a[:29], matrix.T @ a[:29], dtype)


@pytest.mark.parametrize("kind", [ts.CountSketch, ts.SparseSign])
@pytest.mark.parametrize("size", [9, 900])
def test_long_compressed_matrices(kind, size, threads, rng):
    sketch = kind(9000, size, seed=0)
    a = scipy.sparse.random_array((9000, 400), density=0.02, format="csr", random_state=rng)
    with using_threads(threads):
        for given_input in (a, a.tocsc()):
            assert_close(dense(sketch @ given_input), dense(sketch.to_sparse() @ a))


def test_the_sparse_form_is_the_matrix():
    for sketch in ts.CountSketch(N, 9), ts.SparseSign(N, 21), ts.TensorSketch(SHAPE, 9):
        np.testing.assert_array_equal(sketch.to_sparse().toarray(), sketch.to_matrix())


def test_kept_tables_change_no_result_and_are_not_pickled(make, monkeypatch, rng):
    sketch, a = make(20, 1), rng.standard_normal((N, 200))
    empty, first = pickle.dumps(sketch), sketch @ a
    np.testing.assert_array_equal(sketch @ a, first)
    assert pickle.dumps(sketch) == empty
    assert_close(sketch @ a, sketch.to_matrix() @ a)
    monkeypatch.setattr(Operators, "kept_bytes", 0)
    monkeypatch.setattr(Operators, "block_numbers", 100)
    assert_close(make(20, 1) @ a, first)
    assert_close(make(20, 1).T @ first, sketch.T @ first)


@pytest.mark.parametrize("n", [1, 2, 3, 8, 1001, 4096])
def test_the_ssrft_is_orthogonal_at_any_length(n, rng):
    sketch, a = ts.SSRFT(n, n, seed=0), rng.standard_normal((n, 2, 3))
    assert_close(sketch.T @ (sketch @ a), a)
    assert_close(sketch @ a[:, ::-1], (sketch @ np.asfortranarray(a))[:, ::-1])


def test_sparse_factors_stay_sparse(kind, dtype, rng):
    sketch = kind(SHAPE, 131, seed=3)
    matrices = [(rng.random((side, 9)) < 0.1).astype(dtype) for side in SHAPE]
    matrices[0][2] = 1
    mixed = [scipy.sparse.csr_array(matrices[0]), sparse_from(matrices[1]), matrices[2]]
    assert_close(sketch.kron(mixed), sketch.kron(matrices), dtype)
    assert_close(sketch.khatri_rao(mixed), sketch.khatri_rao(matrices), dtype)
    assert not sketch.khatri_rao([scipy.sparse.csr_array((7, 9)), *mixed[1:]]).any()

    wide, huge = random_sparse(rng, (2**40, 3), 20), kind((2**40, 2**40), 4000, seed=0)
    energies = np.bincount(wide.coords[1], wide.values**2)
    assert np.linalg.norm(huge.khatri_rao([wide] * 2), axis=0) == pytest.approx(energies, rel=0.2)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("mode", range(3))
def test_a_small_ttm(mode, order, dtype, rng):
    x = np.asarray(rng.standard_normal(SHAPE), dtype, order=order)
    matrix = rng.standard_normal((4, SHAPE[mode])).astype(dtype)
    found = ts.ttm(x, matrix, mode)
    assert (found.dtype, found.flags[order]) == (dtype, True)
    assert_close(found, np.moveaxis(np.tensordot(matrix, x, (1, mode)), 0, mode), dtype)
    x[1, 2, 3] = np.inf
    with pytest.raises(ValueError, match=r"infinity at \(1, 2, 3\)"):
        ts.ttm(x, matrix, mode)


@pytest.mark.parametrize("shape", [(70, 600), (20, 21, 90)])
@pytest.mark.parametrize("trailing", [(), (3,)])
def test_a_large_dense_tensor_sketch(shape, trailing, dtype, rng):
    sketch, x = ts.TensorSketch(shape, 13, seed=0), rng.random(shape + trailing).astype(dtype)
    assert_close(sketch.apply(x), sketch.to_sparse() @ x.reshape(-1, *trailing), dtype)


def test_features_are_the_same_on_a_second_call_and_from_csr(kind, dtype, rng):
    points = (rng.random((9, 5)) * (rng.random((9, 5)) < 0.6)).astype(dtype)
    sketch, rows = kind((5, 5), 70, seed=0), scipy.sparse.csr_array(points)
    first = sketch.khatri_rao([points.T] * 2)
    for given_input in points, rows:
        found = sketch.khatri_rao([given_input.T] * 2)
        assert found.dtype == dtype
        assert_close(found, first, dtype)
    points[2, 3] = np.nan
    for bad in points, scipy.sparse.csr_array(points):
        with pytest.raises(ValueError, match=r"NaN at \(3, 2\)"):
            sketch.khatri_rao([bad.T] * 2)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("threads", [1, 3])
def test_a_khatri_rao_map_of_many_points_in_any_layout(cpu_level, dtype, threads, rng):
    sketch = ts.KhatriRao((3, 4, 5), 261, seed=0)
    a, b, c = (rng.standard_normal((side, 1031)).astype(dtype) for side in sketch.shape)
    c *= rng.random(c.shape) < 0.4
    expected = sketch.to_matrix() @ np.einsum("ir,jr,kr->ijkr", a, b, c).reshape(60, -1)
    spaced = np.repeat(a, 2, axis=1)[:, ::2]
    for matrices in [a, np.asfortranarray(b), scipy.sparse.csc_array(c)], [spaced, b, c]:
        with using_threads(threads):
            assert_close(sketch.khatri_rao(matrices), expected, dtype)


@pytest.mark.parametrize("kind", [ts.TensorSketch, ts.KhatriRao])
@pytest.mark.parametrize("method", ["kron", "khatri_rao"])
@pytest.mark.parametrize("bad", [np.nan, -np.inf])
@pytest.mark.parametrize("width", [1, 40])
def test_a_bad_matrix_is_named_though_the_other_is_zero(kind, method, bad, width):
    a, b = np.zeros((3, width)), np.zeros((4, width))
    b[2, 0] = bad
    with pytest.raises(ValueError, match=r"at \(2, 0\) in matrix 1"):
        getattr(kind((3, 4), 64, seed=0), method)([a, b])
