"""A mode that is far longer than the others together gets no Gram matrix of its own."""

import numpy as np
import pytest

import tensketch as ts


@pytest.mark.parametrize("shape", [(700, 6, 5), (6, 5, 700)])
@pytest.mark.parametrize(
    ("unit", "order", "dtype"), [(1, "C", "f8"), (1e170, "C", "f8"), (1, "F", "f4")]
)
def test_fits_meet_their_error_and_match_an_svd(shape, unit, order, dtype, rng):
    plain = ts.CP(None, [rng.standard_normal((side, 4)) for side in shape]).to_dense()
    plain += 0.1 * rng.standard_normal(shape)
    x = np.array(plain * unit, dtype, order=order)

    def error(model):
        return np.linalg.norm(model.to_dense() / unit - plain) / np.linalg.norm(plain)

    for fit in ts.tt, ts.tucker:
        for goal in 0.2, 0.03:
            model = fit(x, rel_error=goal, seed=0)
            assert error(model) == pytest.approx(model.report.error, rel=1e-4)
            assert error(model) <= goal
    mode = int(np.argmax(shape))
    values = np.linalg.svd(np.moveaxis(plain, mode, 0).reshape(700, -1), compute_uv=False)
    best = np.linalg.norm(values[3:]) / np.linalg.norm(values)
    train = ts.tt(x, (6, 3) if mode else (3, 5), method="svd")
    assert error(train) == pytest.approx(best, rel=1e-4)
    assert error(ts.tucker(x, 3, modes=[mode], method="sthosvd")) == pytest.approx(best, rel=1e-4)
