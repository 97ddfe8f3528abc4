"""A study's fits are spread over the ranks, and come out as on one process."""

import sys

import numpy as np
import pytest
from mpi4py import MPI

import tensketch as ts

COMM = MPI.COMM_WORLD
ME, COUNT = COMM.Get_rank(), COMM.Get_size()

rng = np.random.default_rng(0)
dense = ts.CP(None, list(rng.standard_normal((3, 12, 2)))).to_dense()
dense += 0.1 * rng.standard_normal(dense.shape)
x = ts.SparseTensor(np.nonzero(dense), dense.ravel())
share = ts.SparseTensor(x.coords[:, ME::COUNT], x.values[ME::COUNT], x.shape)
options = {"ranks": [1, 2, 3], "restarts": 2, "seed": 0}
alone = ts.select_rank(x, **options)

for given in (x, share, x if ME == 1 else None):
    found = ts.select_rank(given, **options, comm=COMM)
    assert found.rank == 2
    np.testing.assert_equal(found.table.tolist(), alone.table.tolist())

if ME == 0:
    np.save(sys.argv[1], dense)
COMM.Barrier()
for given in (sys.argv[1], ts.read(sys.argv[1], comm=COMM)):
    found = ts.select_rank(given, ranks=[1, 2], restarts=1, seed=0, comm=COMM)
    assert found.models[2].error(dense) < 1.01 * alone.models[2].report.error
with pytest.raises(ValueError, match="nothing says where"):
    ts.select_rank(dense + ME, **options, comm=COMM)
print("passed")
