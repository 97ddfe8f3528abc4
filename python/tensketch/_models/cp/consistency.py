"""Bro and Kiers's core consistency: how nearly diagonal the best core for a CP's factors is."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._base.checks import MAX_AXES
from ..._base.memory import require_memory
from ..._base.types import Array
from ..._data.observed import Observed, index_columns
from ..._data.sparse_tensor import SparseTensor
from ..._sources.adapt import as_source
from ..._sources.memory.sparse import SparseSource
from ..._sources.protocol import Chains
from .algebra import Kruskal


def core_bytes(rank: int, order: int) -> int:
    return 24 * rank**order


def core_consistency(x: Any, terms: Kruskal, entries: Callable[[Array], Array]) -> float:
    """`terms` is a float64 model of every slice, at the data's own scale."""
    data = x if isinstance(x, Observed) else as_source(x)
    if data.shape != (shape := tuple(map(len, terms.factors))):
        raise ValueError(f"the tensor has shape {data.shape}, but the model {shape}")
    if isinstance(data, Observed):
        return _with_gaps(data, data.values - entries(data.coords), terms)
    if not data.can_reread:
        raise ValueError("core consistency needs a stream that can be read again")
    return consistency_on(data, terms)


def consistency_on(source: Chains, terms: Kruskal) -> float:
    return _score(_best_core(source, _duals(_weighted(terms, source.scale))))


def _with_gaps(x: Observed, residuals: Array, terms: Kruskal) -> float:
    """The gaps take the model's values, so the core is the model's plus that of the residuals."""
    columns = index_columns(x)
    sums = SparseTensor(columns, residuals, x.shape)
    counts = SparseTensor(columns, np.ones(x.nnz), x.shape)
    if counts.nnz < x.nnz:  # a cell that was observed several times counts once, with its mean
        _, cells, repeats = np.unique(columns, axis=1, return_inverse=True, return_counts=True)
        sums = SparseTensor(columns, residuals / repeats[cells], x.shape)
    source = SparseSource(sums)
    factors = _weighted(terms, source.scale)
    duals = _duals(factors)
    own = Kruskal(
        np.ones(len(terms.weights)), [d.T @ f for d, f in zip(duals, factors, strict=True)]
    )
    core = own.block([slice(None)] * len(factors))
    return _score(core + _best_core(source, duals))


def _weighted(terms: Kruskal, scale: float) -> list[Array]:
    """The score depends on which factor bears the weights. In TLViz it is the first."""
    order, rank = len(terms.factors), len(terms.weights)
    if order > MAX_AXES:
        raise ValueError(f"core consistency needs at most {MAX_AXES} modes, not {order}")
    require_memory(core_bytes(rank, order), f"a core of {rank}^{order} cells", "lower the rank")
    return [terms.factors[0] * (terms.weights * scale), *terms.factors[1:]]


def _duals(factors: Sequence[Array]) -> list[Array]:
    return [np.linalg.pinv(factor, 1e-14).T for factor in factors]


def _best_core(source: Chains, duals: Sequence[Array]) -> Array:
    # G = X ×ₙ A⁽ⁿ⁾⁺ over all n.
    if source.energy == 0:
        return np.zeros([dual.shape[1] for dual in duals])
    return source.project([dual[source.slices(mode)] for mode, dual in enumerate(duals)])


def _score(core: Array) -> float:
    # 100 (1 − ‖G − T‖² / R), where T has ones on its diagonal.
    difference = np.array(core, np.float64)
    difference[np.diag_indices(len(core), core.ndim)] -= 1
    return 100 * (1 - float(np.vdot(difference, difference)) / len(core))
