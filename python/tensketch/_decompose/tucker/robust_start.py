"""Algorithm 10 of Mahankali, Woodruff and Zhang: each factor from a sketch of each face."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..._base.memory import require_memory
from ..._base.types import Array
from ..._numerics.linalg import complete_basis, cross, qr, times
from ..._runtime.random import Random
from ..._sketching.hashing import MAX_BUCKETS, Tables, TensorHash
from ..._sources.questions import UnfoldingSketch
from ..._sources.unfolding import Unfolding
from .job import Job

# Lewis weights for the 1-norm gain a bit with each round (Cohen and Peng).
_LEWIS_ROUNDS = 6
_REWEIGHTING_ROUNDS = 8
_SMALL_SKETCH = 1 << 22


class _FaceHash(NamedTuple):
    """A TensorSketch of each face's fibres, into `span` columns that are the face's own."""

    inner: TensorHash
    face_mode: int
    faces: Array
    span: int

    @property
    def size(self) -> int:
        return len(self.faces) * self.span

    def tables(self, slices: Mapping[int, Array]) -> Tables:
        modes, cells, _ = self.inner.tables(slices)
        places = np.searchsorted(self.faces, slices[self.face_mode])
        cells[modes.index(self.face_mode)] = (places * self.span).astype(np.uint32)
        return modes, cells, self.size


def lewis_weights(rows: Array) -> Array:
    """The 1-norm Lewis weights. They sum to the rank."""
    weights = np.ones(len(rows))
    for _ in range(_LEWIS_ROUNDS):
        scaled = rows / np.sqrt(np.maximum(weights, 1e-300))[:, None]
        values, vectors = np.linalg.eigh(cross(scaled, scaled))
        kept = values > 1e-13 * values[-1]
        whitened = times(rows, vectors[:, kept] / np.sqrt(values[kept]))
        weights = np.sqrt(np.einsum("ij,ij->i", whitened, whitened))
    return weights


def _sampled_columns(rank: int) -> int:
    return math.ceil(rank * max(math.log(rank), 2) ** 2) + 10


def robust_start(job: Job, face_mode: int) -> list[Array | None]:
    """One pass, at O(order) for each non-zero and mode."""
    source, rank = job.source, max(rank or 0 for rank in job.ranks)
    faces, summands = source.slices(face_mode), len(source.shape) - 2
    per_bucket = len(faces) * max(summands, 1) * _sampled_columns(rank)
    buckets = min(max(max(source.cost.numbers // 4, _SMALL_SKETCH) // per_bucket, 1), 2 * rank + 10)
    require_memory(32 * per_bucket * buckets, "the sketch of the faces", "lower rank")
    inner = TensorHash(job.random.named("faces"), buckets)
    hash = _FaceHash(inner, face_mode, faces, summands * (buckets - 1) + 1)
    if hash.size > MAX_BUCKETS:
        raise MemoryError(f"{len(faces):,} faces are too many to sketch; choose another mode")
    sketches = source.answer([UnfoldingSketch(hash, mode) for mode in job.modes])
    factors: list[Array | None] = [None] * len(job.ranks)
    for mode, sketch in zip(job.modes, sketches, strict=True):
        random = job.random.named("columns").child(mode)
        wide = _bicriteria(sketch, source.slices(mode), job.ranks[mode] or 0, random)
        factors[mode] = times(
            wide, _narrowed(sketch.transposed_times(wide), hash.span, job.ranks[mode] or 0)
        )
    return factors


def _bicriteria(sketch: Unfolding, slices: Array, rank: int, random: Random) -> Array:
    """The ℓ1,2 low-rank approximation: a basis of columns drawn by their Lewis weights."""
    if len(slices) <= _sampled_columns(rank):
        return np.eye(len(slices))
    weights = lewis_weights(sketch.transposed_times(random.normal(slices, 2 * rank + 10)))
    # Exponential clocks draw without replacement.
    clocks = weights / -np.log(random.child(0).uniform(len(weights)))
    chosen = np.argsort(-clocks)[: _sampled_columns(rank)]
    selection = np.zeros((len(weights), len(chosen)))
    selection[chosen, np.arange(len(chosen))] = 1
    columns = sketch.times(selection)
    lengths = np.linalg.norm(columns, axis=0)
    return complete_basis(qr(columns / np.where(lengths > 0, lengths, 1))[0], rank)


def _narrowed(columns: Array, span: int, rank: int) -> Array:
    """Axes with a low sum of the faces' residual norms. At first each face counts the same."""
    energies = np.square(columns).reshape(-1, span * columns.shape[1]).sum(axis=1)
    costs, floor = energies, 1e-6 * np.sqrt(energies)
    for _ in range(_REWEIGHTING_ROUNDS):
        weighted = columns * np.repeat(np.where(costs > 0, costs, np.inf) ** -0.5, span)[:, None]
        axes = np.linalg.eigh(cross(weighted, weighted))[1][:, ::-1][:, :rank]
        kept = np.square(times(columns, axes)).reshape(len(energies), -1).sum(axis=1)
        costs = np.maximum(np.sqrt(np.maximum(energies - kept, 0)), floor)
    return axes
