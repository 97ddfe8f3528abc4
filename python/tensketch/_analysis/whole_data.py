"""Giving every process of a study the whole tensor, so that each can make fits of its own."""

from typing import Any

import numpy as np

from .._data.foreign import labelling_of
from .._data.labels.labelling import Labelling, relabelled
from .._data.observed import Observed
from .._data.sparse_tensor import SparseTensor
from .._runtime.processes import Processes
from .._sources.distributed.shards import ArrayShard, united
from .._sources.prepared import Prepared


def on_every_process(x: Any, processes: Processes) -> Any:
    """From the same tensor on every process, from one that has it, or from shares of it."""
    if not processes.is_mpi:
        return x
    x = x.whole if isinstance(x, ArrayShard) else x
    data = None if x is None else Prepared(x)
    marks = processes.gather(data and (data.source().shape, data.source().fingerprint()))
    if not any(marks):
        raise ValueError("every rank passed None, so the tensor has no shape")
    if len(set(marks)) == 1:
        return x
    tensor = data and data.tensor
    if not isinstance(tensor, SparseTensor | Observed | np.ndarray | None):
        raise TypeError("a study cannot send a stream between ranks; give every rank the same one")
    if sum(map(bool, marks)) == 1:  # as it was given, since an array's NumPy form has no labels
        return next(given for given in processes.gather(x) if given is not None)
    is_array = isinstance(tensor, np.ndarray)
    tensor, shape, labelling = united(tensor, labelling_of(x) or Labelling(), processes, is_array)
    shards = [shard for shard in processes.gather(tensor) if shard is not None]
    if any(type(shard) is not type(shards[0]) for shard in shards):
        raise TypeError("the shards of a study must be of one kind")
    coords, values = (np.hstack([getattr(s, n) for s in shards]) for n in ("coords", "values"))
    return relabelled(type(shards[0])(coords, values, shape), labelling)
