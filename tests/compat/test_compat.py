import inspect
import pickle
import sys
import types

import numpy as np
import pytest
import tensorly as tl
from tensorly import decomposition as theirs
from tensorly.parafac2_tensor import parafac2_to_slices
from tensorly.random import random_parafac2

from tensketch import AccuracyWarning
from tensketch.compat import tensorly as ours
from tensketch.compat._calls import ORIGINALS

pytestmark = pytest.mark.filterwarnings("ignore:(Trying to compute SVD|Given only one int)")

SHAPE = (9, 8, 7)
CP_FUNCTIONS = ["parafac", "non_negative_parafac", "non_negative_parafac_hals"]


@pytest.fixture
def factors(rng):
    return [rng.random((side, 3)) ** 3 for side in SHAPE]


@pytest.fixture
def x(rng, factors):
    return tl.cp_to_tensor((None, factors)) + 0.01 * rng.random(SHAPE)


def error(x, rebuilt, mask=1):
    return np.linalg.norm(mask * (x - rebuilt)) / np.linalg.norm(mask * x)


@pytest.fixture(autouse=True)
def handed_on(monkeypatch):
    """The calls that went to TensorLy. A test that expects some must take them off the list."""
    names = []

    def noted(name, function):
        return lambda *given, **named: names.append(name) or function(*given, **named)

    for name, function in ORIGINALS.items():
        monkeypatch.setitem(ORIGINALS, name, noted(name, function))
    yield names
    assert not names


def test_every_name_has_tensorlys_signature_and_can_be_pickled():
    names = [name for name, value in vars(theirs).items() if callable(value) and name[0] != "_"]
    assert set(names) < set(ours.__all__)
    for name in names:
        mine = getattr(ours, name)
        assert inspect.signature(mine) == inspect.signature(getattr(theirs, name))
        assert pickle.loads(pickle.dumps(mine)) is mine


@pytest.mark.parametrize(
    "name", ["CP", "CP_NN", "CP_NN_HALS", "ConstrainedCP", "Tucker", "TensorTrain", "Parafac2"]
)
def test_the_classes(x, name):
    options = {"n_iter_max": 20, "return_errors": True} if name == "Parafac2" else {}
    mine, known = (getattr(m, name)(3, random_state=0, **options) for m in (ours, theirs))
    assert type(mine.fit(x).decomposition_) is type(known.fit(x).decomposition_)
    assert vars(mine).keys() == vars(known).keys()
    mine, known = (error(x, fitted.decomposition_.to_tensor()) for fitted in (mine, known))
    assert mine <= 1.001 * known


@pytest.mark.parametrize("init", ["svd", "random"])
@pytest.mark.parametrize("name", CP_FUNCTIONS)
def test_cp_is_as_good_and_of_the_same_form(x, name, init):
    options = {"init": init, "random_state": 1, "return_errors": True}
    found, errors = getattr(ours, name)(x, 3, **options)
    known, _ = getattr(theirs, name)(x, 3, **options)
    assert type(found) is type(known)
    np.testing.assert_array_equal(found.weights, np.ones(3))
    assert errors[-1] == pytest.approx(error(x, found.to_tensor()))
    assert errors[-1] <= 1.001 * error(x, known.to_tensor())
    assert name == "parafac" or min(factor.min() for factor in found.factors) >= 0
    again = getattr(ours, name)(x, 3, init=init, random_state=1, normalize_factors=True)
    np.testing.assert_allclose(again.to_tensor(), found.to_tensor())
    np.testing.assert_allclose([np.linalg.norm(f, axis=0) for f in again.factors], 1)


@pytest.mark.parametrize("rank", ["same", 0.2])
def test_ranks_may_be_shares_of_the_size(x, rank):
    for name in ("parafac", "tucker"):
        found, known = (getattr(m, name)(x, rank, n_iter_max=0) for m in (ours, theirs))
        assert found.rank == known.rank
    assert ours.tensor_train(x, rank).rank == theirs.tensor_train(x, rank).rank


@pytest.mark.parametrize("name", ["parafac", "non_negative_parafac", "tucker"])
def test_a_mask_hides_cells(x, rng, name):
    mask = rng.random(SHAPE) < 0.7
    found = getattr(ours, name)(np.where(mask, x, 1e6), 3, mask=mask.astype(float))
    assert error(x, found.to_tensor(), ~mask) < 0.06
    light = getattr(ours, name)(np.where(mask, x, 1.0), 3, mask=np.where(mask, 1, 1e-5))
    assert error(x, light.to_tensor(), ~mask) < 0.08


@pytest.mark.parametrize(("fixed", "lengths"), [(None, 2), ([1], 2), ([1], [1, 2, 3])])
def test_l2_reg_is_the_same_penalty(x, factors, fixed, lengths):
    x, free = 50 * x, [m for m in range(3) if m not in (fixed or ())]
    start = [factor * lengths / np.linalg.norm(factor, axis=0) for factor in factors]
    options = {"l2_reg": 3.0, "init": (None, start), "fixed_modes": fixed, "tol": 1e-13}

    def loss(model):
        penalty = 3.0 * sum(np.sum(model.factors[mode] ** 2) for mode in free)
        return np.sum((x - model.to_tensor()) ** 2) + penalty

    found, known = (m.parafac(x, 3, n_iter_max=1000, **options) for m in (ours, theirs))
    assert loss(found) == pytest.approx(loss(known), rel=1e-5)
    assert error(known.to_tensor(), found.to_tensor()) < 1e-3


@pytest.mark.parametrize("name", CP_FUNCTIONS)
def test_fixed_modes_come_back_as_they_were_given(x, factors, rng, name):
    start = [factors[0] * [1, 30, 5], factors[1] * (-1 if name == "parafac" else 1)]
    start.append(rng.random((7, 3)))
    copies = [factor.copy() for factor in start]
    found = getattr(ours, name)(x, 3, init=(np.array([2.0, 1, 3]), start), fixed_modes=[0, 1])
    for mode in (0, 1):
        np.testing.assert_array_equal(found.factors[mode], copies[mode])
    np.testing.assert_array_equal(start[2], copies[2])
    assert error(x, found.to_tensor()) < 0.06


@pytest.mark.parametrize("name", CP_FUNCTIONS)
def test_fixed_modes_keep_tensorlys_own_start(x, name):
    found, known = (getattr(module, name)(x, 3, fixed_modes=[0]) for module in (ours, theirs))
    np.testing.assert_allclose(found.factors[0], known.factors[0])
    assert error(x, found.to_tensor()) <= 1.01 * error(x, known.to_tensor())
    one, other = (
        ours.parafac(x + n * (x < 0.01), 3, fixed_modes=[0], mask=x >= 0.01) for n in (0, 9)
    )
    np.testing.assert_allclose(one.to_tensor(), other.to_tensor())


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("constrained_parafac", {"non_negative": True, "fixed_modes": [0]}),
        ("constrained_parafac", {"non_negative": {0: True}, "n_iter_max": 0}),
        ("non_negative_parafac_hals", {"nn_modes": None, "fixed_modes": [0, 0]}),
    ],
)
def test_each_function_has_its_own_svd_start(x, name, options):
    found, known = (getattr(module, name)(x, 3, **options) for module in (ours, theirs))
    np.testing.assert_allclose(found.factors[0], known.factors[0], atol=1e-12)


def test_the_svd_start_fills_its_gaps(x, rng):
    mask = rng.random(SHAPE) < 0.8
    whole, found = (ours.parafac(x, 1, fixed_modes=[0], mask=m).factors[0] for m in (None, mask))
    filled = ours.parafac(np.where(mask, x, x[mask].mean()), 1, fixed_modes=[0]).factors[0]
    assert error(whole, found) < 0.7 * error(whole, filled)


def test_the_last_mode_is_fitted_if_no_factor_is_given(x):
    found = ours.parafac(x, 3, init="random", random_state=0, fixed_modes=[2])
    assert error(x, found.to_tensor()) < 0.06


def test_warnings_name_tensorlys_options_at_the_callers_line(rng):
    a, b = rng.standard_normal((2, 5))
    terms = [(a, a, b), (a, b, a), (b, a, a)]  # their sum has no best model of rank 2
    x = sum(np.einsum("i,j,k->ijk", *term) for term in terms)
    with pytest.warns(AccuracyWarning) as of_terms:
        ours.parafac(x, 2, init="random", random_state=0, n_iter_max=300)
    with pytest.warns(AccuracyWarning) as of_limit:
        ours.parafac(x, 2, init="random", random_state=0, n_iter_max=2)
    given = [*of_terms, *of_limit]
    text = " ".join(str(warning.message) for warning in given)
    assert "l2_reg" in text
    assert "raise n_iter_max" in text
    assert not any(word in text for word in ("max_sweeps", "ridge=", "nonnegative="))
    assert {warning.filename for warning in given} == {__file__}


def test_only_some_modes_may_be_non_negative(factors):
    x = tl.cp_to_tensor((None, [factors[0] - 0.3, *factors[1:]]))
    found = ours.non_negative_parafac_hals(x, 3, nn_modes={1, 2}, n_iter_max=500)
    assert [bool(factor.min() >= 0) for factor in found.factors] == [False, True, True]
    assert error(x, found.to_tensor()) < 1e-3


@pytest.mark.parametrize("init", ["svd", "random", "given"])
@pytest.mark.parametrize("rank", [[3, 2, 3], [1, 2, 5]])
def test_tucker(x, rank, init):
    known = theirs.tucker(x, rank, random_state=0)
    found, errors = ours.tucker(
        x, rank, init=known if init == "given" else init, random_state=0, return_errors=True
    )
    assert (type(found), found.rank) == (type(known), tuple(rank))
    assert errors[-1] == pytest.approx(error(x, found.to_tensor()))
    assert errors[-1] <= 1.01 * error(x, known.to_tensor())
    for factor in found.factors:
        np.testing.assert_allclose(factor.T @ factor, np.eye(factor.shape[1]), atol=1e-12)


def test_partial_tucker_keeps_the_order_of_its_modes(x):
    (core, factors), errors = ours.partial_tucker(x.astype(np.float32), [2, 3], modes=[2, 0])
    assert (core.shape, core.dtype) == ((3, 8, 2), np.float32)
    rebuilt = np.einsum("ajc,kc,ia->ijk", core, *factors)
    assert error(x, rebuilt) == pytest.approx(errors[-1], rel=1e-4)
    assert errors[-1] <= 1.001 * theirs.partial_tucker(x, [3, 2], modes=[0, 2])[1][-1]


@pytest.mark.parametrize("rank", [2, [1, 3, 2, 1], [1, 9, 1, 1], 100])
def test_tensor_train(x, rank):
    found, known = ours.tensor_train(x, rank), theirs.tensor_train(x, rank)
    assert (type(found), found.rank) == (type(known), known.rank)
    assert error(x, found.to_tensor()) <= 1.0001 * error(x, known.to_tensor()) + 1e-12


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("shape", "rank"),
    [((40, 40, 3, 3), [1, 17, 9, 1, 1]), ((50, 40, 30), 6), ((50, 40, 30), 12), ((900, 8, 7), 9)],
)
def test_a_train_is_never_worse_than_tt_svd(rng, shape, rank, dtype):
    for x in rng.standard_normal(shape), 1 / (1 + np.indices(shape).sum(axis=0)):
        found, known = (m.tensor_train(x.astype(dtype), rank) for m in (ours, theirs))
        assert (found.rank, found[0].dtype) == (known.rank, dtype)
        rounding = 20 * np.finfo(dtype).eps
        assert error(x, found.to_tensor()) <= 1.0001 * error(x, known.to_tensor()) + rounding


@pytest.mark.parametrize("name", [*CP_FUNCTIONS, "constrained_parafac"])
def test_a_warm_start_keeps_its_order_and_signs(factors, rng, name):
    factors[0] *= [1, 9, 3]
    x = tl.cp_to_tensor((None, factors)) + 0.01 * rng.random(SHAPE)
    signs = 1 if name.startswith("non_negative") else np.array([-1, 1, -1])
    start = [factors[0] * signs, factors[1] * signs, factors[2]]
    for given, found in zip(start, getattr(ours, name)(x, 3, init=(None, start))[1], strict=True):
        assert np.diag(np.corrcoef(given.T, found.T), 3).min() > 0.99


def test_the_svd_start_is_the_hosvd_whatever_the_seed(rng):
    x = rng.standard_normal(SHAPE)
    for name in ("parafac", "non_negative_parafac", "tucker"):
        found, known = (getattr(module, name)(x, 3, n_iter_max=0) for module in (ours, theirs))
        np.testing.assert_allclose(found.to_tensor(), known.to_tensor(), atol=1e-9)
        one, other = (getattr(ours, name)(x, 3, random_state=seed) for seed in (1, 2))
        np.testing.assert_array_equal(one.to_tensor(), other.to_tensor())


@pytest.mark.parametrize("name", CP_FUNCTIONS)
def test_new_samples_are_scored(factors, rng, name):
    scores = rng.random((4, 3))
    new = tl.cp_to_tensor((None, [scores, *factors[1:]]))
    found = getattr(ours, name)(new, 3, init=(None, factors), fixed_modes=[1, 2])
    np.testing.assert_allclose(found.factors[0], scores, atol=1e-5)


@pytest.mark.parametrize(
    "options", [{}, {"orthogonalise": 3}, {"sparsity": 0.05}, {"l2_reg": 0.1}], ids=str
)
def test_a_callback_sees_tensorlys_sweeps_and_can_stop_them(x, options):
    def errors_seen(module):
        seen = []

        def callback(model, error):
            seen.append(error)
            return len(seen) == 8

        module.parafac(x, 3, init="random", random_state=0, callback=callback, **options)
        return seen

    np.testing.assert_allclose(errors_seen(ours), errors_seen(theirs), rtol=1e-6)


def test_a_callback_with_a_mask_sees_true_errors(x, rng):
    mask, seen = rng.random(SHAPE) < 0.7, []

    def callback(model, stated):
        seen.append(stated - error(x, model.to_tensor(), mask))

    found = ours.parafac(np.where(mask, x, 1e6), 3, mask=mask, n_iter_max=30, callback=callback)
    assert len(seen) > 5
    np.testing.assert_allclose(seen, 0, atol=1e-9)
    assert error(x, found.to_tensor(), ~mask) < 0.06


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("constrained_parafac", {"l1_reg": 0.003}),
        ("constrained_parafac", {"simplex": {0: 2.0}, "non_negative": {1: True}}),
        ("constrained_parafac", {"smoothness": {2: 0.1}}),
        ("non_negative_parafac_hals", {"sparsity_coefficients": [0.02, 0.02, 0.02]}),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:Sparsity coefficient is ignored")
def test_penalties_mean_what_they_do_in_tensorly(x, factors, name, options):
    found, known = (
        getattr(module, name)(x, 3, 60, init=(None, [f.copy() for f in factors]), **options)
        for module in (ours, theirs)
    )
    assert error(x, found.to_tensor()) == pytest.approx(error(x, known.to_tensor()), rel=0.05)


def test_fixed_factors_of_tucker(x):
    start = theirs.tucker(x, [3, 2, 3], n_iter_max=0)
    least = error(x, start.to_tensor())
    start.factors[1] = start.factors[1] @ [[1, 2], [0, 3]]
    found = ours.tucker(x, [3, 2, 3], init=start, fixed_factors=[1])
    np.testing.assert_array_equal(found.factors[1], start.factors[1])
    assert error(x, found.to_tensor()) <= least


def test_non_negative_tucker_continues_its_start(x):
    first, errors = ours.non_negative_tucker_hals(x, 3, return_errors=True)
    assert errors[-1] <= 1.01 * theirs.non_negative_tucker_hals(x, 3, 20, return_errors=True)[1][-1]
    start = first.core[::-1], [first.factors[0][:, ::-1], *first.factors[1:]]
    again = ours.non_negative_tucker(x, 3, init=start)
    np.testing.assert_allclose(again.factors[0], start[1][0], atol=0.05)
    assert min(part.min() for part in (again.core, *again.factors)) >= 0


@pytest.mark.parametrize("start", ["svd", "random", "given"])
def test_parafac2(rng, start):
    truth = random_parafac2([(16 + n, 9) for n in range(9)], 2, random_state=0)
    slices = [s + 0.003 * rng.standard_normal(s.shape) for s in parafac2_to_slices(truth)]
    init = truth if start == "given" else start
    found, errors = ours.parafac2(slices, 2, init=init, random_state=0, return_errors=True)
    rebuilt, best = (np.vstack(parafac2_to_slices(model)) for model in (found, truth))
    assert errors[-1] == pytest.approx(error(np.vstack(slices), rebuilt), rel=1e-3)
    assert errors[-1] < error(np.vstack(slices), best)
    if start == "given":
        assert np.diag(np.corrcoef(truth.factors[2].T, found.factors[2].T), 2).min() > 0.99


def test_coupled_blocks_are_weighed_as_in_tensorly(x, factors, rng):
    y = factors[0] @ rng.random((3, 6)) + 0.2 * rng.standard_normal((9, 6))
    tensor, matrix, errors = ours.coupled_matrix_tensor_3d_factorization(x, y, 3)
    np.testing.assert_array_equal(tensor.factors[0], matrix.factors[0])
    squares = np.sum((x - tensor.to_tensor()) ** 2) + np.sum((y - matrix.to_tensor()) ** 2)
    assert errors[-1] == pytest.approx(squares)
    assert (
        squares <= 1.001 * theirs.coupled_matrix_tensor_3d_factorization(x, y, 3, tol=1e-3)[2][-1]
    )


@pytest.mark.parametrize("name", [*CP_FUNCTIONS, "non_negative_tucker", "parafac2"])
def test_zeros_have_an_error(name):
    model, errors = getattr(ours, name)(np.zeros((4, 5, 6)), 2, return_errors=True)
    assert errors[-1] == 0
    assert not model.to_tensor().any()


def test_complex_values_go_to_tensorly(x, handed_on):
    z = x + 1j * x[::-1]
    found = ours.tucker(z, [2, 2, 2])
    np.testing.assert_array_equal(found.core, theirs.tucker(z, [2, 2, 2]).core)
    assert handed_on.pop(0) == "tucker"


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.filterwarnings("ignore:Converting a tensor with requires_grad")  # in TensorLy
def test_pytorch_keeps_its_type_and_its_gradients(x, dtype, handed_on):
    torch = pytest.importorskip("torch")
    tensor = torch.tensor(x, dtype=getattr(torch, dtype), requires_grad=True)
    with tl.backend_context("pytorch"):
        for name in ORIGINALS.keys() - {"partial_tucker", "tensor_train_matrix"}:
            with torch.no_grad():
                blocks = (tensor, tensor[:, 0]) if name.startswith("coupled") else (tensor,)
                found = getattr(ours, name)(*blocks, 2)
            factor = (found[0] if blocks[1:] else found).factors[0]
            assert (factor.dtype, factor.requires_grad) == (tensor.dtype, False)
        ours.tensor_train(tensor, 2)[2].square().sum().backward()
    assert handed_on.pop() == "tensor_train"
    assert tensor.grad.any()


def test_install_reaches_imported_modules_and_is_undone(monkeypatch):
    monkeypatch.undo()  # install looks for TensorLy's own functions
    original = theirs.parafac
    early, late, direct = (types.ModuleType(name) for name in ("early", "late", "direct"))
    early.parafac, direct.parafac = original, ours.parafac
    for module in early, late, direct:
        monkeypatch.setitem(sys.modules, module.__name__, module)
    with ours.install():
        with ours.install():
            late.parafac = theirs.parafac
        assert early.parafac is late.parafac is theirs._cp.parafac is ours.parafac
    assert early.parafac is late.parafac is theirs.parafac is theirs._cp.parafac is original
    assert direct.parafac is ours.parafac is not original


def test_sweeps_are_limited_and_can_be_printed(x, capsys):
    errors = ours.parafac(x, 3, n_iter_max=4, tol=None, verbose=1, return_errors=True)[1]
    assert len(errors) == capsys.readouterr().out.count("reconstruction error") == 4


@pytest.mark.parametrize("fixed", [[0], [0, 1]])
def test_a_masked_fit_with_fixed_modes_is_not_shrunk(fixed, factors, x, rng):
    x, mask = x + 3 * x.std() * rng.normal(size=SHAPE), rng.random(SHAPE) < 0.7
    errors = []
    for module in ours, theirs:
        init = tl.cp_tensor.CPTensor((None, [factor.copy() for factor in factors]))
        found = module.parafac(x * mask, 3, mask=mask, init=init, fixed_modes=list(fixed))
        errors.append(np.linalg.norm((x - found.to_tensor())[mask]))
    assert errors[0] < 1.002 * errors[1]
