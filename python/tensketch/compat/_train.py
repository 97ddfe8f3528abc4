"""TensorLy's tensor trains."""

import math
from typing import Any

import numpy as np
from tensorly.tt_matrix import TTMatrix
from tensorly.tt_tensor import TTTensor, validate_tt_rank

from .._base.types import Array
from .._decompose.fit_tree import tt
from .._numerics.linalg import complete_basis
from ._calls import Call, Declined

# Up to this many multiply-adds, LAPACK's SVD of a matrix takes less time than setting up a fit.
_SMALL_WORK = 1 << 19


def tensor_train(call: Call) -> Any:
    return TTTensor(call.tensors(_cores(call, call.array(call.input_tensor))))


def tensor_train_matrix(call: Call) -> Any:
    array = call.array(call.tensor)
    half = array.ndim // 2
    if array.ndim % 2:
        raise Declined
    pairs = list(zip(array.shape[:half], array.shape[half:], strict=True))
    paired = array.transpose([axis for mode in range(half) for axis in (mode, half + mode)])
    cores = _cores(call, paired.reshape([math.prod(pair) for pair in pairs]))
    split = [core.reshape(len(core), *pair, -1) for core, pair in zip(cores, pairs, strict=True)]
    return TTMatrix(call.tensors(split))


def _cores(call: Call, array: Array) -> list[Array]:
    """TT-SVD, bond by bond. `ts.tt` would first narrow a bond that is wider than the next can use,
    and so cut the tensor at another place."""
    if array.ndim < 2:
        raise Declined
    bonds, cores, rest = validate_tt_rank(array.shape, rank=call.rank), [], array.reshape(1, -1)
    for side, bond in zip(array.shape[:-1], bonds[1:], strict=False):
        matrix = rest.reshape(len(rest) * side, -1)
        basis, rest = _cut(call, matrix, min(int(bond), *matrix.shape))
        cores.append(basis.reshape(-1, side, len(rest)))
    cores.append(rest[:, :, None])
    for mode, core in enumerate(cores if call.verbose else ()):
        print(f"TT factor {mode} computed with shape {core.shape}")
    return cores


def _cut(call: Call, matrix: Array, rank: int) -> tuple[Array, Array]:
    """The leading left singular vectors, and the matrix in their terms."""
    if matrix.size * min(matrix.shape) <= _SMALL_WORK and matrix.dtype.char in "fd":
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
        return left[:, :rank], values[:rank, None] * right[:rank]
    method = "auto" if call.svd == "randomized_svd" else "svd"
    first, second = tt(matrix, rank, method=method, seed=0, progress=False).cores
    rest = np.pad(second[:, :, 0], [(0, rank - len(second)), (0, 0)])
    return complete_basis(first[0], rank), rest
