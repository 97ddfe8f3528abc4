"""TensorLy's tensor train."""

import math
from typing import Any

import numpy as np
from tensorly.tt_tensor import TTTensor, validate_tt_rank

from .._decompose.fit_tree import tt
from .._numerics.tree import Tree
from ._options import as_array, converter_like, seed_of


def fit_train(tensor: Any, rank: Any, svd: str, random_state: Any, verbose: bool) -> Any:
    array = as_array(tensor)
    bonds = [int(bond) for bond in validate_tt_rank(array.shape, rank=rank)]
    for mode, side in enumerate(array.shape[:-1], 1):  # as far as TensorLy's SVDs allow
        bonds[mode] = min(bonds[mode], bonds[mode - 1] * side, math.prod(array.shape[mode:]))
    usable = Tree.path(array.ndim).attainable(tuple(bonds[1:-1]), array.shape)
    method = "auto" if svd == "randomized_svd" else "svd"
    model = tt(array, usable, method=method, seed=seed_of(random_state), progress=False)
    convert, cores = converter_like(tensor, model.dtype), []
    for mode, core in enumerate(model.cores):
        padding = [(0, bonds[mode] - len(core)), (0, 0), (0, bonds[mode + 1] - core.shape[2])]
        cores.append(convert(np.pad(core, padding)))
        if verbose:
            print(f"TT factor {mode} computed with shape {tuple(cores[-1].shape)}")
    return TTTensor(cores)
