import inspect

import numpy as np
import pytest
import tensorly as tl
from tensorly import decomposition as theirs

from tensketch import AccuracyWarning
from tensketch.compat import tensorly as ours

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


@pytest.mark.parametrize("name", ours.__all__)
def test_the_signatures_are_tensorlys(name):
    mine, known = (
        [(p.name, p.default) for p in inspect.signature(getattr(module, name)).parameters.values()]
        for module in (ours, theirs)
    )
    assert mine[: len(known)] == known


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
    with pytest.raises(NotImplementedError, match="weights"):
        getattr(ours, name)(x, 3, mask=0.5 * mask)


@pytest.mark.parametrize("fixed", [None, [1]])
def test_l2_reg_is_the_same_penalty(x, factors, fixed):
    x, free = 50 * x, [m for m in range(3) if m not in (fixed or ())]
    start = [2 * factor / np.linalg.norm(factor, axis=0) for factor in factors]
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
    with pytest.raises(NotImplementedError, match="fixed_modes with a mask"):
        ours.parafac(x, 3, fixed_modes=[0], mask=x > 0.01)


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


@pytest.mark.parametrize(
    ("name", "option", "value"),
    [
        ("parafac", "orthogonalise", True),
        ("parafac", "sparsity", 0.1),
        ("parafac", "callback", print),
        ("non_negative_parafac_hals", "sparsity_coefficients", [None, 0.1, None]),
        ("tucker", "fixed_factors", [0]),
        ("tensor_train", "svd", np.linalg.svd),
    ],
)
def test_what_is_not_supported_raises(x, name, option, value):
    with pytest.raises(NotImplementedError, match=option):
        getattr(ours, name)(x, 2, **{option: value})


def test_sweeps_are_limited_and_can_be_printed(x, capsys):
    errors = ours.parafac(x, 3, n_iter_max=4, tol=None, verbose=1, return_errors=True)[1]
    assert len(errors) == capsys.readouterr().out.count("reconstruction error") == 4
