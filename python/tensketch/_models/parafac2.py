"""The PARAFAC2 model."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .. import _core
from .._base.checks import check_finite, model_dtype
from .._base.files import Archive
from .._base.memory import require_memory
from .._base.pickling import public
from .._base.types import Array, Shape
from .._data.foreign import as_real_array
from .._data.labels.labelling import Labelling, check_same_labels, label_places, packed, unpacked
from .._data.labels.matching import some_of
from .._numerics.exponents import Scaled
from .._numerics.linalg import cross, largest_magnitude, unit_scale
from .._numerics.row_solves import RowPenalty, exact_rows
from .._runtime.threads import thread_count, using_threads
from .._sources.memory.ragged import Layout, Ragged, as_ragged, numbered, projections
from .._sources.protocol import Source
from .base import Model
from .cp.algebra import Kruskal
from .error import DIRECT_BELOW

_ALL = slice(None)
# An array of up to so many cells is compared with the rebuilt model, and not cut into slices.
_MOST_COMPARED = 1 << 24


@public
class Parafac2(Model):
    """A CP model in which each slice has profiles of its own, with one cross product for all.

    Slice k is `B[k] @ np.diag(weights * A[k]) @ C.T`, where `A, B, C = model.factors`. As an array,
    the model has the shape (slices, the most rows, columns), with zeros after a shorter slice.

    Args:
        weights: A number for each term, or None for ones.
        factors: The amounts A, with a row for each slice; a list of each slice's profiles, with a
            row for each of its rows; and C, with a row for each column. They are kept as they are.

    Cost: The model holds rank numbers for each slice, each column, and each row of each slice.

    Example:
        >>> profiles = [np.eye(2, 1), np.eye(3, 1)]
        >>> model = ts.Parafac2(None, [[[1.0], [2.0]], profiles, [[1.0], [3.0]]])
        >>> model.to_slices()[1][0]
        array([2., 6.])
    """

    _KIND = "parafac2"
    _row_labels: Array | None = None  # see `Ragged.row_labels`

    def __init__(self, weights: ArrayLike | None, factors: Sequence[Any]) -> None:
        if len(factors) != 3:
            raise ValueError(f"a PARAFAC2 model has three factors, not {len(factors)}")
        given = [as_real_array(f, "a factor") for f in (factors[0], *factors[1], factors[2])]
        vector = as_real_array(
            np.ones(given[0].shape[-1:]) if weights is None else weights, "weights"
        )
        if any(f.ndim != 2 or not f.size or f.shape[1:] != vector.shape for f in given):
            raise ValueError("every factor must be a matrix with a column for each weight")
        if len(given) - 2 != len(given[0]):
            raise ValueError(
                f"there are {len(given[0])} rows of amounts, and {len(given) - 2} slices"
            )
        dtype = model_dtype(np.result_type(*{f.dtype for f in given}))
        arrays = vector, given[0], np.vstack(given[1:-1]), given[-1]
        for array in arrays:
            check_finite(array, "the model")
        self._weights, self._amounts, self._tall, self._columns = (a.astype(dtype) for a in arrays)
        self._layout = Layout(np.array([len(f) for f in given[1:-1]]))
        self._longest = int(self._layout.lengths.max())

    @property
    def weights(self) -> Array:
        """The size of each term. After a fit it is the term's norm, and the weights fall."""
        return self._weights

    @property
    def factors(self) -> tuple[Array, list[Array], Array]:
        """The amounts, each slice's profiles, and the factor of the columns."""
        return self._amounts, self._layout.split(self._tall), self._columns

    @property
    def blueprint(self) -> Array:
        """The square matrix H for which each slice's profiles are its `projections` times H."""
        values, vectors = np.linalg.eigh(cross(self._tall, self._tall) / self.shape[0])
        return (vectors * np.sqrt(values.clip(0)) @ vectors.T).astype(self.dtype)

    @property
    def projections(self) -> list[Array]:
        """For each slice, orthonormal columns that turn the `blueprint` into its profiles."""
        turns = self._layout.polar(self._tall @ self.blueprint.T)
        return self._layout.split(turns.astype(self.dtype))

    @property
    def shape(self) -> Shape:
        return len(self._amounts), self._longest, len(self._columns)

    @property
    def rank(self) -> int:
        """The number of terms."""
        return len(self._weights)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self._weights.dtype

    def __iter__(self) -> Any:
        return iter((self.weights, self.factors))

    def to_slices(self) -> list[Array]:
        """Rebuild every slice.

        Returns:
            A matrix for each, with its own number of rows.
        """
        cells = len(self._tall) * len(self._columns)
        require_memory(cells * self.dtype.itemsize, "the slices", "index the model for some")
        tall = self._tall * (self._amounts * self._weights).repeat(self._layout.lengths, axis=0)
        whole = Kruskal(np.ones(self.rank, self.dtype), [tall, self._columns]).block([_ALL, _ALL])
        return [whole[start:end] for start, end in pairwise([0, *self._layout.ends.tolist()])]

    def error(self, x: Any) -> float:  # type: ignore[override]
        """The relative Frobenius error over all the slices. Sparse ones are not made dense.

        Args:
            x: Slices of the model's lengths, in any form that `ts.parafac2` takes. Labelled rows
                and columns are lined up with the model's, and labels that it lacks are an error.

        Returns:
            ‖x − model‖ / ‖x‖.
        """
        if self._is_even and (error := self._error_cell_by_cell(x, _MOST_COMPARED)) is not None:
            return error
        with using_threads():
            source = self._slices_of(x)
            if source.shape[0] == self.shape[0]:
                check_same_labels(self._labelling.transposed([0]), source.labelling)
            if not np.array_equal(source.layout.lengths, self._layout.lengths):
                raise ValueError("the slices do not have the model's numbers of rows")
            return error_on(self, source, self._places_of_rows(source))

    def _places_of_rows(self, source: Ragged) -> slice | Array:
        """Where each of the data's rows lies among the model's."""
        ours, theirs = (
            own if (shared := labelling.texts(1)) is None else np.tile(shared, self.shape[0])
            for own, labelling in (
                (self._row_labels, self._labelling),
                (source.row_labels, source.labelling),
            )
        )
        if ours is None or theirs is None or (ours == theirs).all():
            return _ALL
        places = np.arange(len(ours))
        for k, rows in enumerate(self._layout.split(places)):
            known, given = ours[rows], theirs[rows]
            found = np.asarray(
                label_places(Labelling(None, (known,)), Labelling(None, (given,)), 0)
            )
            if np.array_equal(np.sort(found), np.arange(len(rows))):
                rows[:] = rows[found]
            elif not any((texts == numbered(len(rows))).all() for texts in (known, given)):
                raise ValueError(
                    f"the rows of slice {k} are not the model's: it lacks "
                    f"{some_of(np.delete(known, found[found >= 0]))}"
                )
        return places

    def transform(self, new: Any) -> Array:
        """The amounts in new slices, whose profiles must have the model's cross product.

        Args:
            new: Slices of any lengths with the model's columns, as for `ts.parafac2`.

        Returns:
            A row for each slice, on the scale of `factors[0]`. They are non-negative if the model's
            amounts are, and the new profiles may have any sign.
        """
        with using_threads():
            source = self._slices_of(new)
            layout, blueprint = source.layout, self.blueprint.astype(np.float64)
            check_lengths(layout, self.rank)
            columns = self._columns.astype(np.float64)
            scores, normal = source.times(columns), blueprint @ blueprint * cross(columns, columns)
            # Every term begins with its usual sign, since sweeps cannot change one.
            usual = np.where(self._amounts.sum(axis=0) < 0, -1.0, 1.0)
            amounts = np.tile(usual, (len(layout.lengths), 1))
            penalty = RowPenalty.none(self.rank, bool(self._amounts.min() >= 0))
            for _ in range(500):
                turns = projections(layout, scores, amounts, blueprint)
                old, product = amounts, layout.sums(turns @ blueprint * scores)
                amounts = exact_rows(product, normal, penalty)
                if np.abs(amounts - old).max() <= 1e-8 * np.abs(amounts).max():
                    break
        weights = np.where(self._weights != 0, self._weights, np.inf)
        return (amounts / source.scale / weights).astype(self.dtype)

    def _slices_of(self, x: Any) -> Ragged:
        source = as_ragged(x, self._labelling)
        if source.shape[2] != self.shape[2]:
            raise ValueError(f"the slices have {source.shape[2]} columns, not {self.shape[2]}")
        return source

    def _weighted(self, scale: float) -> Array:
        """Each row of each slice is one of these times the transpose of C."""
        amounts = self._amounts * (self._weights.astype(np.float64) * scale)
        tall = amounts.repeat(self._layout.lengths, axis=0)
        return np.multiply(tall, self._tall, out=tall)

    def _grams(self) -> tuple[Array, float]:
        """The terms' inner products, at a scale."""
        scale = unit_scale(largest_magnitude(self._weights))
        tall, columns = self._weighted(scale), self._columns.astype(np.float64)
        return cross(tall, tall) * cross(columns, columns), scale

    def _norm(self) -> Scaled:
        grams, scale = self._grams()
        return Scaled.undoing(math.sqrt(max(grams.sum(), 0.0)), scale)

    def _lost_fractions(self, ranks: range) -> list[float]:
        grams = self._grams()[0]
        return [float(grams[rank:, rank:].sum() / (grams.sum() or 1)) for rank in ranks]

    def _spectra(self, names: Sequence[str]) -> dict[str, Array]:
        return {"weights": self._weights}

    def _components(self) -> dict[int, Array]:
        longest = self.factors[1][self._layout.lengths.argmax()]
        return {0: self._amounts, 1: longest, 2: self._columns}

    def _variants(self) -> dict[int, list[Array]]:
        return {1: self.factors[1][:: math.ceil(self.shape[0] / 40)]}

    def _check_compact(self) -> None:
        raise ValueError("a PARAFAC2 model cannot be saved compact")

    @property
    def _is_even(self) -> bool:
        return len(self._tall) == len(self._amounts) * self._longest

    def _in_tall(self, slices: Array, rows: Array) -> tuple[Array, Array]:
        """The place of each row, and whether its slice is long enough to have it."""
        lengths, ends = self._layout.lengths[slices], self._layout.ends[slices]
        return ends + np.minimum(rows - lengths, -1), rows < lengths

    def _entries(self, coords: Array) -> Array:
        ids, terms = (
            coords.copy(),
            Kruskal(self._weights, [self._amounts, self._tall, self._columns]),
        )
        if self._is_even:
            ids[1] += coords[0] * self._longest
            return terms.entries(ids)
        ids[1], is_there = self._in_tall(coords[0], coords[1])
        return terms.entries(ids) * is_there

    def _rebuild(self, rows: Sequence[slice | Array]) -> Array:
        amounts = self._amounts[rows[0]] * self._weights
        if self._is_even:
            stack = self._tall.reshape(-1, self._longest, self.rank)[rows[0]][:, rows[1]]
        else:
            slices, own = (np.arange(self.shape[mode])[rows[mode]] for mode in (0, 1))
            places, is_there = self._in_tall(slices[:, None], own)
            stack = self._tall.take(places, axis=0)
            stack[~is_there] = 0
        columns = self._columns[rows[2]]
        if len(stack) == 1:
            return _core.kruskal_block([amounts[0], stack[0], columns], thread_count())[None]
        arrays = [columns, stack * amounts[:, None]]
        return _core.network_block(arrays, (2, -2, 0, 1, -2), thread_count())[0]

    def _error(self, source: Source) -> float:
        raise TypeError("a PARAFAC2 model is compared with slices, by its `error`")

    def _contents(self) -> tuple[dict[str, Any], dict[str, Array]]:
        arrays = {"weights": self._weights, "amounts": self._amounts, "profiles": self._tall}
        arrays |= {} if self._row_labels is None else {"row_labels": packed(self._row_labels)}
        return {}, arrays | {"lengths": self._layout.lengths, "columns": self._columns}

    @classmethod
    def _from_contents(cls, archive: Archive) -> Self:
        arrays = archive.arrays
        profiles = np.split(arrays["profiles"], np.cumsum(arrays["lengths"])[:-1])
        model = cls(arrays["weights"], [arrays["amounts"], profiles, arrays["columns"]])
        model._row_labels = labels = unpacked(arrays.get("row_labels"))
        if labels is not None and len(labels) != len(model._tall):
            raise ValueError(f"it has {len(model._tall)} rows, but {len(labels)} labels of rows")
        return model


def parafac2_of(source: Ragged, weights: Array, factors: Sequence[Any]) -> Parafac2:
    model = Parafac2(weights, factors)
    model._row_labels = source.row_labels
    return model


def check_lengths(layout: Layout, rank: int) -> None:
    if (least := layout.lengths.min()) < rank:
        raise ValueError(
            f"slice {layout.lengths.argmin()} has {least} rows, but at rank {rank} each needs at "
            "least as many; leave it out, or lower the rank"
        )


def error_on(model: Parafac2, source: Ragged, rows: slice | Array = _ALL) -> float:
    tall, columns = model._weighted(source.scale)[rows], model._columns.astype(np.float64)
    own = float(np.vdot(cross(tall, tall), cross(columns, columns)))
    if source.energy == 0:
        return math.inf if own else 0.0
    residual = source.energy - 2 * float(np.vdot(tall, source.times(columns))) + own
    if residual < DIRECT_BELOW**2 * source.energy:
        residual = source.residual(tall, columns)
    return math.sqrt(residual / source.energy)
