"""Problems with a known answer, which the default Tucker must solve from 19 seeds of 20."""

import numpy as np
import pytest

import tensketch as ts
from plain import low_rank, rebuild, true_error, unfold

SHAPE, RANK = (40, 36, 44), 5


def exact(rng):
    return low_rank(rng, SHAPE, RANK, 0), 0


def graded(rng):
    """Each component is thirty times weaker than the last."""
    core = np.zeros((RANK,) * 3)
    core[np.diag_indices(RANK, 3)] = 30.0 ** -np.arange(RANK)
    return rebuild(core, [rng.standard_normal((side, RANK)) for side in SHAPE]), 0


def coherent(rng):
    """Each factor is a few columns of the identity."""
    factors = [np.eye(side)[:, rng.choice(side, RANK, replace=False)] for side in SHAPE]
    signal = rebuild(rng.standard_normal((RANK,) * 3), factors)
    noise = 0.01 * rng.standard_normal(SHAPE) * (rng.random(SHAPE) < 0.2)
    return signal + noise, np.linalg.norm(noise)


def spiky(rng):
    ones = 1.0 * (rng.random(SHAPE) < 0.1)
    dense = ones.copy()
    dense[tuple(rng.choice(side, RANK, replace=False) for side in SHAPE)] = 1000
    return dense, np.linalg.norm(ones)


def block_diagonal(rng):
    """The best model keeps the strongest five of eight blocks, which are the smallest."""
    dense, start, norms = np.zeros(SHAPE), 0, 0.85 ** np.arange(8)
    for side, norm in enumerate(norms, 1):
        block = rebuild(np.ones((1, 1, 1)), list(1 + rng.random((3, side, 1))))
        dense[(slice(start, start + side),) * 3] = block * norm / np.linalg.norm(block)
        start += side
    return dense, np.linalg.norm(norms[RANK:])


@pytest.mark.parametrize("plant", [exact, graded, coherent, spiky, block_diagonal])
def test_planted_models_are_found(plant, form, rng):
    dense, residual = plant(rng)
    x, allowed = form(dense), 1.002 * residual / np.linalg.norm(dense) + 1e-9
    errors = [true_error(dense, ts.tucker(x, RANK, seed=seed)) for seed in range(20)]
    assert sum(error <= allowed for error in errors) >= 19


def converged_error(dense, ranks):
    """Textbook HOOI on the first two modes, from the HOSVD."""
    total, factors = np.square(dense).sum(), [None] * dense.ndim
    for mode in [1, *[0, 1] * 150]:
        others = [None if f is None or m == mode else f.T for m, f in enumerate(factors)]
        partial = unfold(rebuild(dense, others), mode)
        values, vectors = np.linalg.eigh(partial @ partial.T)
        factors[mode] = vectors[:, -ranks[mode] :]
    return np.sqrt(1 - values[-ranks[1] :].sum() / total)


@pytest.mark.parametrize(("sides", "mean"), [((48, 48), 0), ((64, 32), 0), ((48, 48), 2)])
def test_flat_spectra_are_swept_to_the_error_of_converged_hooi(sides, mean, dtype, rng):
    """Like convolution kernels, at half their ranks."""
    decays = [np.linalg.qr(rng.standard_normal((n, n)))[0] * np.geomspace(1, 0.4, n) for n in sides]
    dense = rebuild(rng.standard_normal((*sides, 3, 3)), [*decays, None, None]) + mean
    ranks = [side // 2 for side in sides]
    model = ts.tucker(dense.astype(dtype), ranks, modes=[0, 1], seed=0)
    assert model.report.converged
    assert true_error(dense, model) <= 1.001 * converged_error(dense, ranks)
