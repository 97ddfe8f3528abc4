import numpy as np
import pytest

import tensketch as ts
from plain import assert_close, assert_well_formed, rebuild, sparse_from, true_error, with_noise
from tensketch._models.tucker.algebra import TuckerFactors
from tensketch._problem.call import Fit
from tensketch._runtime.random import Random
from tensketch._sources.adapt import as_source
from tensketch._strategies.tucker.face_sketch import FaceSketch
from tensketch._strategies.tucker.robust import lewis_weights


def spoilt(rng, shape, rank, share, size=30):
    """Low-rank faces with 2% noise. Some are replaced by large ones of another low-rank pattern."""
    factors = [np.linalg.qr(rng.standard_normal((side, rank)))[0] for side in shape[:-1]]
    dense = with_noise(
        rng, rebuild(rng.standard_normal((rank,) * len(factors) + shape[-1:]), factors), 0.02
    )
    bad = np.sort(rng.choice(shape[-1], round(share * shape[-1]), replace=False))
    typical = np.linalg.norm(dense) / shape[-1] ** 0.5
    for face in bad:
        pattern = rebuild(
            rng.standard_normal((2,) * len(factors)),
            [rng.standard_normal((n, 2)) for n in shape[:-1]],
        )
        dense[..., face] = pattern * (size * typical / np.linalg.norm(pattern))
    return dense, factors, bad


def largest_sine(model, factors):
    return max(
        np.linalg.norm(f - u @ (u.T @ f), 2) for u, f in zip(model.factors, factors, strict=False)
    )


def in_blocks(dense):
    rest = (0,) * (dense.ndim - 1)
    return ts.Stream(dense.shape, lambda: [((0, *rest), dense[:7]), ((7, *rest), dense[7:])])


@pytest.mark.parametrize("source", [np.asarray, sparse_from, in_blocks])
@pytest.mark.parametrize(
    ("shape", "share"),
    [((61, 53, 100), 0.05), ((61, 53, 100), 0.1), ((31, 12, 13, 60), 0.1), ((90, 200), 0.05)],
)
def test_the_clean_subspaces_and_the_bad_faces_are_found(shape, share, source, rng):
    dense, factors, bad = spoilt(rng, shape, 3, share, size=30 if len(shape) > 2 else 8)
    model = ts.tucker(source(dense), 3, method="robust", seed=0)
    assert_well_formed(model)
    assert model.factors[-1] is None
    assert largest_sine(model, factors) < 0.05
    plain = ts.tucker(dense, 3, modes=range(len(shape) - 1), method="hooi", seed=0)
    assert largest_sine(plain, factors) > 0.5
    np.testing.assert_equal(np.sort(model.face_residuals.argsort()[-len(bad) :]), bad)
    residuals = np.linalg.norm((dense - rebuild(*model)).reshape(-1, shape[-1]), axis=0)
    np.testing.assert_allclose(model.face_residuals, residuals, rtol=1e-7)
    assert model.robust_loss == pytest.approx(residuals.sum())
    assert model.report.error == pytest.approx(true_error(dense, model))


def test_sweeps_lower_the_loss(rng):
    dense = spoilt(rng, (41, 43, 50), 3, 0.1)[0]
    losses = [
        ts.tucker(dense, 2, method="robust", max_sweeps=n, tol=0, seed=0).robust_loss
        for n in range(4)
    ]
    assert losses == sorted(losses, reverse=True)
    assert losses[-1] < losses[0]


def test_another_mode_empty_faces_and_saving(dtype, rng, tmp_path):
    dense, _, bad = spoilt(rng, (21, 22, 40), 2, 0.1)
    dense[..., np.setdiff1d(range(40), bad)[:3]] = 0
    x = sparse_from(np.moveaxis(dense, 2, 0).astype(dtype))
    model = ts.tucker(x, 2, method=ts.methods.Robust(mode=0), seed=0)
    assert (model.rank, model.dtype) == ((40, 2, 2), dtype)
    assert np.count_nonzero(model.face_residuals) == 37
    assert_close(
        ts.tucker(x, 2, method="robust", modes=(1, 2), seed=0).face_residuals, model.face_residuals
    )
    model.save(tmp_path / "m.npz")
    np.testing.assert_equal(ts.load(tmp_path / "m.npz").face_residuals, model.face_residuals)
    assert ts.tucker(x, init=model, method="hooi").report.error < model.report.error
    assert ts.tucker(x, init=ts.tucker(x, 2), method=ts.methods.Robust(mode=0)).rank == (40, 2, 2)
    assert ts.tucker(x, 2).face_residuals is None
    assert ts.tucker(np.zeros((4, 5, 6)), 2, method="robust").robust_loss == 0


def test_lewis_weights_meet_their_definition(rng):
    rows = rng.standard_normal((200, 5)) * rng.lognormal(size=(200, 1))
    weights = lewis_weights(rows)
    leverages = np.sum(np.linalg.qr(rows / weights[:, None] ** 0.5)[0] ** 2, axis=1)
    np.testing.assert_allclose(leverages, weights, rtol=0.1)


def test_mistakes():
    x = np.ones((4, 5, 6))
    with pytest.raises(ValueError, match="mode 2 holds the faces"):
        ts.tucker(x, 2, method="robust", modes=(0, 1, 2))
    with pytest.raises(ValueError, match="takes no rel_error"):
        ts.tucker(x, rel_error=0.1, method="robust")
    with pytest.raises(ValueError, match="share no entry"):
        ts.tucker(ts.Stream(x.shape, lambda: [((0, 0, 0), x)] * 2, summed=True), 2, method="robust")


def coherent(rng, side=60, rank=8, faces=50):
    """Each component lies in one entry of a face. The planted factors have a loss of 0.9."""
    u, v = (np.eye(side)[:, rng.choice(side, rank, replace=False)] for _ in range(2))
    dense = (u @ v.T)[:, :, None] * (1 + 0.1 * rng.random(faces))
    for face in range(3):
        a, b = rng.standard_normal((2, side))
        bad = np.outer(a - u @ (u.T @ a), b - v @ (v.T @ b))
        dense[:, :, face] = 0.3 * bad / np.linalg.norm(bad)
    return dense


def test_the_start_alone_keeps_every_component_of_coherent_data(form, rng, monkeypatch):
    """Least squares would find them too, so it is made to offer nothing."""
    x, useless = form(coherent(rng)), ts.tucker(coherent(rng), 1, modes=(0, 1))
    monkeypatch.setattr(
        "tensketch._strategies.tucker.robust.auto",
        lambda job: Fit(TuckerFactors(0 * useless.core, useless.factors), [], True),
    )
    fits = (ts.tucker(x, 8, method="robust", max_sweeps=0, seed=seed) for seed in range(20))
    assert sum(fit.robust_loss < 1.5 * 0.9 for fit in fits) >= 19


@pytest.mark.parametrize("bicriteria", [False, True])
@pytest.mark.parametrize("max_sweeps", [0, None])
def test_the_loss_is_never_above_that_of_least_squares(bicriteria, max_sweeps, rng):
    dense = coherent(rng)
    starved = ts.methods.Robust(bicriteria=bicriteria, buckets=1, columns=1, samples=9, trials=1)
    for seed in range(3):
        plain = ts.tucker(dense, 8, modes=(0, 1), seed=seed)
        loss = np.linalg.norm(dense - rebuild(*plain), axis=(0, 1)).sum()
        model = ts.tucker(dense, 8, method=starved, max_sweeps=max_sweeps, seed=seed)
        assert model.robust_loss <= loss * (1 + 1e-5)
        assert model.rank[0] == 8 + bicriteria


def test_the_bicriteria_model_is_wider_and_better(form, rng):
    dense = spoilt(rng, (41, 43, 50), 3, 0.1)[0]
    options = ts.methods.Robust(bicriteria=True, samples=17)
    model = ts.tucker(form(dense), 3, method=options, max_sweeps=0, seed=0)
    assert_well_formed(model)
    assert model.rank == (17, 17, 50)
    residuals = np.linalg.norm(dense - rebuild(*model), axis=(0, 1))
    np.testing.assert_allclose(model.face_residuals, residuals, atol=1e-7 * np.linalg.norm(dense))
    assert model.robust_loss < ts.tucker(dense, 3, method="robust", seed=0).robust_loss


@pytest.mark.parametrize(("buckets", "columns"), [(500, 500), (40, 500), (500, 30), (60, 30)])
def test_each_face_has_a_sketch_of_its_own_that_keeps_its_norm(buckets, columns, rng):
    dense = np.repeat(rng.standard_normal((7, 11, 9, 1)), 200, axis=3)
    question = FaceSketch(0, 3, np.arange(200), dense.shape, buckets, columns, Random(0))
    sources = map(
        as_source, (dense, sparse_from(dense), ts.Stream.from_array(dense, memory=99_999))
    )
    sketches = [s.answer([question])[0].transposed_times(np.eye(7)) / s.scale for s in sources]
    for sketch in sketches[1:]:
        assert_close(sketch, sketches[0])
    shares = np.square(sketches[0]).reshape(200, -1).sum(axis=1) / np.square(dense[..., 0]).sum()
    assert shares.mean() == pytest.approx(1, abs=0.03)
    assert (shares.std() > 0.01) == (question.span < 99)


def test_wrong_sizes():
    with pytest.raises(ValueError, match="samples=2 is too few for rank 3"):
        ts.tucker(np.ones((4, 5, 6)), 3, method=ts.methods.Robust(samples=2))
    with pytest.raises(ValueError, match="buckets"):
        ts.methods.Robust(buckets=0)
