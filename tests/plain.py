"""Test tensors, and plain NumPy computations to hold the library against."""

import os
import subprocess
import sys
import textwrap

import numpy as np

import tensketch as ts


def ttm(tensor, matrix, mode):
    return np.moveaxis(np.tensordot(matrix, tensor, (1, mode)), 0, mode)


def rebuild(core, factors):
    for mode, factor in enumerate(factors):
        if factor is not None:
            core = ttm(core.astype(float), factor.astype(float), mode)
    return core


def unfold(tensor, mode):
    return np.moveaxis(tensor, mode, 0).reshape(tensor.shape[mode], -1)


def true_error(dense, model):
    return np.linalg.norm(dense - rebuild(*model)) / np.linalg.norm(dense.astype(float))


def sparse_from(dense):
    coords = np.nonzero(dense)
    return ts.SparseTensor(coords, dense[coords], dense.shape)


def random_sparse(rng, shape, nnz, dtype=np.float64):
    coords = [rng.integers(side, size=nnz) for side in shape]
    return ts.SparseTensor(coords, rng.standard_normal(nnz).astype(dtype), shape)


def low_rank(rng, shape, rank, noise=0.0):
    ranks = np.broadcast_to(rank, len(shape))
    factors = [
        np.linalg.qr(rng.standard_normal(pair))[0] for pair in zip(shape, ranks, strict=True)
    ]
    dense = rebuild(rng.standard_normal(ranks), factors)
    return dense + noise * np.linalg.norm(dense) / dense.size**0.5 * rng.standard_normal(shape)


def decaying(rng, shape, ratio):
    """A sum of rank-one terms whose weights fall by `ratio`."""
    terms = min(shape)
    core = np.zeros((terms,) * len(shape))
    core[(np.arange(terms),) * len(shape)] = ratio ** np.arange(terms)
    return rebuild(core, [np.linalg.qr(rng.standard_normal((side, terms)))[0] for side in shape])


def hooi_error(dense, rank, sweeps=30):
    """The error of textbook HOOI from the HOSVD."""

    def leading(tensor, mode):
        return np.linalg.svd(unfold(tensor, mode), full_matrices=False)[0][:, :rank]

    factors = [leading(dense, mode) for mode in range(dense.ndim)]
    for _ in range(sweeps):
        for mode in range(dense.ndim):
            others = [None if other == mode else f.T for other, f in enumerate(factors)]
            factors[mode] = leading(rebuild(dense, others), mode)
    return true_error(dense, (rebuild(dense, [f.T for f in factors]), factors))


def assert_close(found, expected, dtype=np.float64):
    """Equal to within rounding, relative to the largest entry."""
    assert found.shape == expected.shape
    tolerance = 200 * np.finfo(dtype).eps * np.abs(expected).max(initial=0)
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)


def assert_well_formed(model):
    assert np.isfinite(model.core).all()
    for factor in model.factors:
        if factor is not None:
            assert factor.dtype == model.core.dtype
            gram = factor.T.astype(float) @ factor
            assert_close(gram, np.eye(len(gram)), factor.dtype)


def run_python(code, timeout=120, **environment):
    """Run a script in a new interpreter, and return what it prints."""
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(code)],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout
