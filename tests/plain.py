"""Test tensors, and plain NumPy computations to hold the library against."""

import functools
import os
import subprocess
import sys
import textwrap

import numpy as np

import tensketch as ts
from tensketch._numerics.tree import parse_structure


def ttm(tensor, matrix, mode):
    return np.moveaxis(np.tensordot(matrix, tensor, (1, mode)), 0, mode)


def rebuild(core, factors):
    for mode, factor in enumerate(factors):
        if factor is not None:
            core = ttm(core.astype(float), factor.astype(float), mode)
    return core


def unfold(tensor, mode):
    return np.moveaxis(tensor, mode, 0).reshape(tensor.shape[mode], -1)


def cp_dense(weights, factors):
    terms = weights.astype(float)
    for factor in factors:
        terms = terms[..., None, :] * factor
    return terms.sum(axis=-1)


def mttkrp(dense, factors, mode):
    rows = np.ones((1, factors[0].shape[1]))
    for factor in factors[:mode] + factors[mode + 1 :]:
        rows = (rows[:, None] * factor).reshape(-1, rows.shape[1])
    return unfold(dense, mode) @ rows


def random_train(rng, shape, rank):
    bonds = [1, *np.broadcast_to(rank, len(shape) - 1), 1]
    return ts.TensorTrain(
        [rng.standard_normal((bonds[m], n, bonds[m + 1])) for m, n in enumerate(shape)]
    )


def train_dense(cores):
    return functools.reduce(lambda a, b: np.tensordot(a, b, 1), cores, np.ones(1))[..., 0]


def random_tree(rng, shape, structure, rank):
    tree = parse_structure(structure, len(shape))
    cores = [
        rng.standard_normal(
            [rank] * len(below)
            + [shape[m] for m in [mode] if m is not None]
            + [rank] * (v < tree.root)
        )
        for v, (mode, below) in enumerate(tree.nodes)
    ]
    return ts.TreeNetwork(tree.structure(), cores)


def tree_dense(model):
    """By einsum, from the public structure and cores alone."""
    cores, operands = iter(model.cores), []

    def visit(part, is_root=False):
        mode, below = (part, ()) if isinstance(part, int) else (None, part)
        if isinstance(part, dict):
            ((mode, below),) = part.items()
        axes = [visit(child) for child in below] + [mode] * (mode is not None)
        bond = model.ndim + len(operands) // 2
        operands.extend([next(cores).astype(float), axes + [bond] * (not is_root)])
        return bond

    visit(model.structure, is_root=True)
    return np.einsum(*operands, range(model.ndim), optimize=("greedy", 10**9))


def tt_svd_error(dense, rank):
    rest = dense.astype(float).reshape(1, -1)
    for side in dense.shape[:-1]:
        _, values, rows = np.linalg.svd(rest.reshape(len(rest) * side, -1), full_matrices=False)
        rest = values[:rank, None] * rows[:rank]
    return np.sqrt(1 - np.sum(rest**2) / np.sum(dense.astype(float) ** 2))


def with_noise(rng, dense, noise):
    return dense + noise * np.linalg.norm(dense) / dense.size**0.5 * rng.standard_normal(
        dense.shape
    )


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
    return with_noise(rng, rebuild(rng.standard_normal(ranks), factors), noise)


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
    if not np.abs(found - expected).max(initial=0) <= tolerance < np.inf:  # NumPy's check is slow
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
