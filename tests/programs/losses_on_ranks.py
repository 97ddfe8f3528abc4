"""Run under mpiexec by test_mpi.py: losses and weights give the model of one process."""

import numpy as np
from mpi4py import MPI

import tensketch as ts
from tensketch._sources.memory.cells import Zeros

COMM, RNG, SHAPE = MPI.COMM_WORLD, np.random.default_rng(0), (24, 20, 18)
MEAN = ts.CP(None, [RNG.gamma(1, size=(side, 2)) for side in SHAPE]).to_dense()
COUNTS = RNG.negative_binomial(4, 4 / (4 + MEAN)) * 1.0
SPIKED = RNG.normal(MEAN, 0.05) + 100 * (RNG.random(SHAPE) < 0.03)
WEIGHTS = RNG.uniform(0.1, 3, SHAPE) * (RNG.random(SHAPE) < 0.8)


class OwnGamma(ts.losses.Gamma):
    pass


def part(x, kind, mine):
    coords = np.argwhere(x if kind is ts.SparseTensor else WEIGHTS)[mine].T
    weights = {} if kind is ts.SparseTensor else {"weights": WEIGHTS[tuple(coords)]}
    return kind(coords, x[tuple(coords)], SHAPE, **weights)


def check(fit, x, kind, loss, tolerance=0.03):
    shard = part(x, kind, slice(COMM.rank, None, COMM.size))
    options = {"loss": loss, "seed": 0, "ridge": None if kind is ts.SparseTensor else 1e-3}
    found = fit(shard, 2, comm=COMM, **options)
    expected = fit(part(x, kind, slice(None)), 2, **options)
    assert len(set(COMM.allgather(found.to_dense().tobytes()))) == 1
    assert np.allclose(found.to_dense(), expected.to_dense(), atol=tolerance * MEAN.max()), loss
    assert np.isclose(found.error(shard, comm=COMM), found.report.error), loss
    assert type(found.loss) is type(expected.loss)


check(ts.cp, np.sign(COUNTS), ts.SparseTensor, "bernoulli")
check(ts.tucker, SPIKED, ts.SparseTensor, "huber")
for loss in ("squares", "poisson", OwnGamma()):
    check(ts.cp, COUNTS + 0.5, ts.Observed, loss)
Zeros.least, Zeros.per_entry = 2000, 0
check(ts.cp, COUNTS, ts.SparseTensor, "negative-binomial", 0.1)
print("passed")
