"""Giving every process of a study the whole tensor, so that each can make fits of its own."""

from typing import Any

import numpy as np

from .._data.observed import Observed
from .._data.sparse_tensor import SparseTensor
from .._runtime.processes import Processes
from .._sources.prepared import Prepared


def on_every_process(x: Any, processes: Processes) -> Any:
    """From the same tensor on every process, from one that has it, or from shares of it."""
    if not processes.is_mpi:
        return x
    data = None if x is None else Prepared(x)
    marks = processes.gather(data and (data.source().shape, data.source().fingerprint()))
    if not any(marks):
        raise ValueError("every rank passed None, so the tensor has no shape")
    if len(set(marks)) == 1:
        return x
    if len(shapes := {mark[0] for mark in marks if mark}) > 1:
        raise ValueError(
            f"the shares have the shapes {sorted(shapes)}; give each the shape of the whole tensor"
        )
    tensor = data and data.tensor
    if not isinstance(tensor, SparseTensor | Observed | np.ndarray | None):
        raise TypeError("a study cannot send a stream between ranks; give every rank the same one")
    # What was given is sent, since an array's labels are not in its NumPy form.
    shares = [share for share in processes.gather(x) if share is not None]
    return shares[0] if len(shares) == 1 else _united([Prepared(s).tensor for s in shares])


def _united(shares: list[Any]) -> Any:
    first = shares[0]
    if any(type(share) is not type(first) for share in shares):
        raise TypeError("the shares of a study must be of one kind")
    if isinstance(first, np.ndarray):
        return sum(shares)
    for share in shares:
        pairs = zip(first.labels or (), share.labels or (), strict=False)
        if not all(np.array_equal(ours, theirs) for ours, theirs in pairs):
            raise ValueError("the shares of a study must have the same labels")
    coords, values = (np.hstack([getattr(s, n) for s in shares]) for n in ("coords", "values"))
    labels = Prepared(first).source().labelling.typed_labels()
    return type(first)(coords, values, first.shape, mode_names=first.mode_names, labels=labels)
