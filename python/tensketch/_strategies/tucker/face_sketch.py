"""The sketch of each face in Algorithm 10 of Mahankali, Woodruff and Zhang."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import bsr_array, csr_array

from ..._base.types import Array, Shape
from ..._numerics.blocks import row_major_boxes
from ..._numerics.hashing import MAX_BUCKETS, TensorHash, combine_cells, split_cells
from ..._runtime.random import Random
from ..._runtime.threads import run_parallel
from ..._sources.linear_sketches import StoredUnfolding, Unfolding
from ..._sources.protocol import BLOCK_CELLS, Piece


class FaceSketch(NamedTuple):
    """B = [B_1, ..., B_n] with B_i = M(A^i) S_iᵀ T_iᵀ, where M unfolds face A^i along `mode`.

    Each face has a CountSketch S_i and a matrix of signs T_i of its own. Either is left out where
    it would not shrink the face.
    """

    mode: int
    face_mode: int
    faces: Array  # the non-empty ones of the whole tensor
    shape: Shape  # of the whole tensor
    buckets: int  # the rows of S_i
    columns: int  # the rows of T_i
    random: Random

    @property
    def placed(self) -> Mapping[int, int]:
        return {0: self.mode}

    @property
    def span(self) -> int:
        """The columns of each B_i."""
        return min(self._fibre_count, self.buckets, self.columns)

    def apply(self, piece: Piece) -> Unfolding:
        array = piece.array
        return StoredUnfolding(
            self._of_entries(piece) if array is None else self._of_array(piece, array)
        )

    @property
    def _others(self) -> list[int]:
        return [m for m in range(len(self.shape)) if m not in (self.mode, self.face_mode)]

    @property
    def _fibre_count(self) -> int:
        return math.prod(self.shape[mode] for mode in self._others)

    def _fibre_numbers(self, indices: Sequence[Array]) -> tuple[Array, Array]:
        """A signed number below 2^30 for each fibre of a face, from its other indices."""
        if not indices:
            return np.zeros(1, np.int64), np.ones(1)
        if self._fibre_count <= MAX_BUCKETS:
            sides = [self.shape[mode] for mode in self._others]
            return np.asarray(np.ravel_multi_index(tuple(indices), sides)), np.ones(1)
        hash = TensorHash(self.random.named("fibres"), MAX_BUCKETS)
        cells = [hash.cells(mode, rows) for mode, rows in zip(self._others, indices, strict=True)]
        return split_cells(combine_cells(cells, MAX_BUCKETS))

    def _count_sketch(self, places: Array, indices: Sequence[Array]) -> tuple[Array, Array]:
        """Where S_i sends some fibres, as i * buckets + bucket, and with which signs."""
        numbers, signs = self._fibre_numbers(indices)
        if self._fibre_count > self.buckets:
            keys = places * MAX_BUCKETS + numbers
            cells = self.random.named("S").signed_buckets(keys.ravel(), self.buckets)
            numbers, flips = split_cells(cells.reshape(keys.shape))
            signs = signs * flips
        keys = places * self.buckets + numbers
        return keys, np.broadcast_to(signs, keys.shape)

    def _signs(self, keys: Array) -> Array:
        """The rows of T_iᵀ for these buckets."""
        if min(self._fibre_count, self.buckets) <= self.columns:
            return np.eye(self.span)[keys % self.buckets]
        return np.copysign(self.span**-0.5, self.random.named("T").normal(keys, self.span))

    def _of_array(self, piece: Piece, array: Array) -> Array:
        moved = np.moveaxis(array, (self.face_mode, self.mode), (0, -1))
        extent, slices = moved.shape[-1], [piece.slices(mode) for mode in self._others]
        places = np.searchsorted(self.faces, piece.slices(self.face_mode))
        sketch, scale = np.zeros((len(self.faces), self.span, extent)), piece.scale
        most = max(BLOCK_CELLS // max(extent, self.span), 1)
        step = max(most // math.prod(moved.shape[1:-1]), 1)

        def add_faces(number: int) -> None:
            chosen = slice(number * step, (number + 1) * step)
            for box in row_major_boxes(moved.shape[1:-1], most) if slices else [()]:
                runs = (rows[run] for rows, run in zip(slices, box, strict=True))
                grid = [indices.ravel() for indices in np.meshgrid(*runs, indexing="ij")]
                keys, signs = self._count_sketch(places[chosen, None], grid)
                maps = self._signs(keys.ravel()).reshape(*keys.shape, -1) * signs[:, :, None]
                fibres = np.multiply(moved[(chosen, *box)], scale, dtype=np.float64, order="C")
                sketch[places[chosen]] += maps.swapaxes(1, 2) @ fibres.reshape(*keys.shape, -1)

        run_parallel(add_faces, math.ceil(len(places) / step))
        return sketch.reshape(-1, extent).T

    def _of_entries(self, piece: Piece) -> bsr_array:
        """Only the rows of each B_i that have a non-zero are held."""
        coords, values = piece.entries()
        count, extent = len(self.faces), piece.extents[self.mode]
        places = np.searchsorted(self.faces, coords[self.face_mode])
        keys, signs = self._count_sketch(places, list(coords[self._others]))
        rows = np.searchsorted(piece.slices(self.mode), coords[self.mode])
        used_keys, bucket_ids = np.unique(keys, return_inverse=True)
        used_rows, row_ids = np.unique(rows * count + places, return_inverse=True)
        counted = csr_array((values * signs * piece.scale, (row_ids, bucket_ids)))
        starts = np.searchsorted(used_rows, np.arange(extent + 1) * count)
        blocks = (counted @ self._signs(used_keys))[:, None]
        return bsr_array((blocks, used_rows % count, starts), (extent, count * self.span))
