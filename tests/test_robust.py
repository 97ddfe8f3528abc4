import numpy as np
import pytest

import tensketch as ts
from plain import assert_close, assert_well_formed, rebuild, sparse_from, true_error, with_noise
from tensketch._decompose.tucker.robust_start import lewis_weights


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
        ts.tucker(ts.Stream(x.shape, lambda: [((0, 0, 0), x)] * 2), 2, method="robust")
