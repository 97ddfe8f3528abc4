import pickle

import numpy as np
import pytest

import tensketch as ts
from plain import rebuild, sparse_from
from tensketch._cli import main

SHAPE, RANK = (20, 15, 12), (3, 4, 2)


@pytest.fixture
def x(rng):
    factors = [rng.random((side, rank)) ** 4 for side, rank in zip(SHAPE, RANK, strict=True)]
    return rebuild(rng.random(RANK), factors)


def with_gaps(x):
    return ts.Observed.from_array(x, np.random.default_rng(0).random(x.shape) < 0.6)


def as_stream(x):
    return ts.Stream.from_array(x, memory=1 << 14)


def least(model):
    return min(array.min() for array in (model.core, *model.factors) if array is not None)


@pytest.mark.parametrize("form", [np.asarray, sparse_from, with_gaps, as_stream, np.float32])
def test_planted_data_is_found(form, x, rng):
    noisy = form(x + 0.02 * x.std() * rng.normal(size=SHAPE))
    model = ts.tucker(noisy, RANK, nonnegative=True, seed=0)
    assert least(model) >= 0
    assert model.error(x) < 0.012
    assert model.report.error == pytest.approx(model.error(noisy), rel=1e-5)
    for factor in model.factors:
        np.testing.assert_allclose(np.linalg.norm(factor, axis=0), 1, 1e-6)


def test_every_method_stays_right_or_refuses(x, tmp_path):
    fitted = ts.tucker(x, RANK, nonnegative=True, seed=0)
    fitted.save(tmp_path / "model.npz")
    for model in fitted, ts.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(fitted)):
        dense, plain = rebuild(*model), ts.Tucker(*model)
        np.testing.assert_equal(tuple(model), tuple(fitted))
        np.testing.assert_allclose(model.to_dense(), dense)
        assert model.norm() == pytest.approx(np.linalg.norm(dense))
        assert model.error(sparse_from(x * (x > 0.1))) == pytest.approx(plain.error(x * (x > 0.1)))
        np.testing.assert_allclose(
            model.surprise(sparse_from(x * (x > 0.1)), 0), plain.surprise(x * (x > 0.1), 0)
        )
        assert model.error_by_rank()[1] == pytest.approx(plain.error_by_rank()[1], abs=1e-3)
        for new in dense, with_gaps(dense):
            np.testing.assert_allclose(model.transform(new, 1), model.factors[1], atol=1e-3)
        assert model.transform(-dense, 1).max() == 0
        with pytest.raises(ValueError, match="truncate needs orthonormal"):
            model.truncate(2)
        with pytest.raises(ValueError, match=r"compact=True\) needs orthonormal"):
            model.save(tmp_path / "small.npz", compact=True)
    assert ts.tucker(x, 2, init=fitted).report.error == pytest.approx(
        ts.tucker(x, 2).report.error, rel=1e-2
    )


def test_options(x, rng, tmp_path):
    x = x + 0.1 * x.std() * rng.normal(size=SHAPE)
    x[3] = 0
    first = ts.tucker(sparse_from(x), RANK, nonnegative=True, max_sweeps=1, tol=0, seed=0)
    assert not first.factors[0][3].any()
    more = ts.tucker(x, init=first, nonnegative=True, checkpoint=tmp_path / "c.npz")
    assert more.report.error <= first.report.error
    assert "purest rows" not in str(more.report)
    partial = ts.tucker(x, 3, modes=[0, 1], nonnegative=True, seed=0)
    assert (partial.factors[2], least(partial) >= 0) == (None, True)
    assert ts.tucker(x, RANK, nonnegative=True, ridge=0.05, seed=0).norm() < 0.99 * more.norm()
    assert ts.tucker(-np.abs(x), 2, nonnegative=True).report.error == pytest.approx(1)
    assert ts.tucker(0 * x, 2, nonnegative=True).norm() == 0
    np.save(tmp_path / "x.npy", x)
    main(
        [
            "tucker",
            str(tmp_path / "x.npy"),
            "--rank",
            "2",
            "--nonnegative",
            "-o",
            str(tmp_path / "m.npz"),
        ]
    )
    assert least(ts.load(tmp_path / "m.npz")) >= 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rel_error": 0.1}, "needs a rank"),
        ({"rank": 2, "method": "hosvd"}, "cannot honour nonnegative"),
        ({"rank": 2, "loss": "huber"}, "least squares"),
    ],
)
def test_what_has_no_meaning_is_refused(options, message, x):
    with pytest.raises(ValueError, match=message):
        ts.tucker(x, nonnegative=True, **options)


@pytest.mark.parametrize("mode", [0, 2])
def test_a_model_of_new_slices_keeps_its_signs_and_states_its_norm(mode, rng):
    x = ts.CP(None, [rng.random((side, 3)) for side in (9, 8, 7)]).to_dense()
    new = x.take([1, 4], axis=mode)
    folded = ts.tucker(x, 3, nonnegative=True, seed=0).fold_in(new, mode)
    assert min(part.min() for part in (folded.core, *folded.factors)) >= 0
    assert folded.norm() == pytest.approx(np.linalg.norm(folded.to_dense()))
    assert folded.error(new) < 0.02


@pytest.mark.parametrize("rank", [1, 2])
def test_a_positive_part_is_found_beside_a_larger_negative_one(rng, rank):
    x = 0.01 * rng.standard_normal((8, 9, 10))
    x[:4, :4, :4] += 1
    x[4:, 4:, 4:] -= 3
    best = np.linalg.norm(np.minimum(x, 0)) / np.linalg.norm(x)
    assert ts.tucker(x, rank, nonnegative=True, seed=0).report.error < best + 1e-3
