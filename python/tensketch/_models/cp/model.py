"""The CP model."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ... import _core
from ..._base.checks import check_finite, model_dtype
from ..._base.files import Archive
from ..._base.pickling import public
from ..._base.types import Array, Shape
from ..._data.foreign import as_real_array
from ..._data.labels.labelling import labelling_in
from ..._data.lining_up import lined_up
from ..._numerics.exponents import Scaled, are_moderate, rescaled, rounded
from ..._numerics.linalg import column_lengths, unit_scale
from ..._numerics.row_solves import RowPenalty
from ..._runtime.processes import Processes
from ..._runtime.threads import thread_count, using_threads
from ..._sources.adapt import as_held
from ..._sources.protocol import Source
from ...losses import Loss
from ...losses._loss import as_loss, restored_loss
from ..base import described
from ..components import FactorModel, under, with_usual_factors, without_scaling
from ..error import error_of_whole
from ..export import Weights, as_tensorly, fortran_copies
from ..likelihood import CpDesign, RowPrior
from .algebra import Kruskal, canonical
from .diagnostics import core_consistency


@public
class CP(FactorModel):
    """A weighted sum of rank-one terms. Unpacks as `weights, factors = model`.

    Columns have unit norm, and the weights fall. In every mode but the last, each column's entry
    of largest magnitude is positive. Arrays given here are brought to that form.

    Args:
        weights: A number for each term, or None for ones.
        factors: For each mode, a (length, rank) matrix.

    Cost: The model holds rank × (1 + the sum of the modes' lengths) numbers. Reading one cell takes
    rank × order multiplications.

    Example:
        >>> model = ts.CP([2.0], [[[3.0], [4.0]], [[1.0], [0.0]]])
        >>> model.weights, model[0]
        (array([10.]), array([6., 0.]))
    """

    _KIND = "cp"
    _nonnegative = False  # in every mode
    _prior: RowPrior | None = None  # of a Poisson fit with a ridge
    _penalties: tuple[RowPenalty, ...] | None = None  # see `Regularizers.for_transform`

    def __init__(self, weights: ArrayLike | None, factors: Sequence[ArrayLike]) -> None:
        given = _checked_terms(weights, factors)
        with np.errstate(over="ignore"):
            terms = canonical(_with_even_columns(given))
            self._terms = at_true_scale(terms, 1.0, given.weights.dtype)

    @property
    def weights(self) -> Array:
        """The size of each term, which is its Frobenius norm."""
        return self._terms.weights

    @property
    def factors(self) -> list[Array]:
        """For each mode, a matrix with a row for each slice and a unit column for each term."""
        return list(self._terms.factors)

    @property
    def shape(self) -> Shape:
        return tuple(map(len, self._terms.factors))

    @property
    def rank(self) -> int:
        """The number of terms."""
        return len(self.weights)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self._terms.weights.dtype

    def __iter__(self) -> Iterator[Any]:
        return iter((self.weights, self.factors))

    def _norm(self) -> Scaled:
        terms, scale = self._at_unit_scale()
        return Scaled.undoing(math.sqrt(terms.energy()), scale)

    def transform(self, new: Any, mode: int | str) -> Array:
        """The factor rows that best fit new slices, with the rest of the model held still.

        The rows obey the constraints that the model was fitted with: in a non-negative mode they
        are the exact non-negative least-squares solution, and `ridge` and `l1` weigh on them as on
        its own rows. They minimise the model's own loss, so a model of counts gives the rows that
        make the new counts most likely. If the fit held out cells, the rows of an `Observed` are
        drawn towards the model's own, as far as their few observations and its noise warrant.

        Args:
            new: A dense, sparse or observed tensor with the model's shape in every other mode, or
                a single slice. Labelled data is lined up by its labels, in any order.
            mode: The mode along which the slices are new, by number or name.

        Returns:
            A row for each slice, shaped (slices, rank), on the scale of `factors[mode]`.

        Example:
            >>> model = ts.CP(None, [np.eye(2), np.eye(3, 2)])
            >>> model.transform(np.array([[2.0, 5.0, 0.0]]), 0)
            array([[2., 5.]])
        """
        return super().transform(new, mode)

    def with_loss(self, loss: str | Loss) -> "CP":
        """The same terms under a loss, which decides the link, `transform` and `surprise`.

        A file or a pickle holds no code, so this gives a loss of your own back to a model.

        Args:
            loss: A name, or an object from `ts.losses`.

        Returns:
            The new model. It has no report, unless the loss has the name of this model's.

        Example:
            >>> ts.CP(None, [[[1.0]], [[0.0]]]).with_loss("bernoulli").to_dense()
            array([[0.5]])
        """
        loss, model = as_loss(loss), self
        if loss.name != self.loss.name:
            if self._scaling is not None:
                raise ValueError("with_loss would lose this model's mean and scale; fit it again")
            model = described(cp_of(self._terms, loss.lower == 0), labelling_in(self), None)
        arrays = (self.weights, *self.factors) if loss.lower > -math.inf else ()
        if any(_core.has_any_below(array, loss.lower, thread_count()) for array in arrays):
            raise ValueError(f"the loss {loss.name!r} needs factors that are not negative")
        return under(model, loss)

    def core_consistency(self, x: Any) -> float:
        """How well the data agrees that the components do not interact: 100 at best.

        It is 100 (1 − ‖G − T‖² / rank), where G is the least-squares Tucker core for the model's
        factors and T has ones on its diagonal (Bro and Kiers, "A New Efficient Method for
        Determining the Number of Components in PARAFAC Models"). Above 90 a CP model suits the
        data, and under 50 the rank is probably too high. It costs one pass, and rank^order cells.

        Args:
            x: The data that the model was fitted to. The gaps of an `Observed` take the model's
                values, so many gaps bring the result closer to 100.

        Returns:
            The consistency, in per cent. It can be far below zero.

        Example:
            >>> model = ts.CP([2.0, 1.0], [np.eye(3, 2), np.eye(2), np.eye(2)])
            >>> round(model.core_consistency(model.to_dense()))
            100
        """
        if self._scaling is not None:
            plain, x = without_scaling(self, lined_up(x, self))
            return plain.core_consistency(x)
        self._refuse_link("core_consistency")
        with using_threads():
            target = self._target(lined_up(x, self))
            return core_consistency(target, self._exact(1.0), self._entries)

    def to_tensorly(self) -> Any:
        """Convert the model for TensorLy, which must be installed.

        Returns:
            A `CPTensor`.
        """
        self._refuse_link("to_tensorly")
        from tensorly.cp_tensor import CPTensor

        weights, *factors = as_tensorly([self.weights, *self.factors])
        return CPTensor((weights, factors))

    def to_pyttb(self) -> Any:
        """Convert the model for pyttb, which must be installed.

        Returns:
            A `ktensor`, which is always float64.
        """
        self._refuse_link("to_pyttb")
        import pyttb

        weights, factors = self._exact(1.0)
        return pyttb.ktensor(fortran_copies(factors), weights, copy=False)

    def _design(self, mode: int) -> CpDesign:
        plain = RowPenalty.none(self.rank, self._nonnegative)
        penalty = plain if self._penalties is None else self._penalties[mode]
        return CpDesign(*self._at_unit_scale(), mode, penalty, self._prior)

    def _unpenalized(self, mode: int) -> Kruskal | None:
        sign, ridge, l1 = self._penalties[mode] if self._penalties else (self._nonnegative, (), ())
        return None if sign or any(ridge) or any(l1) else self._terms

    def _weights_table(self) -> Weights:
        return "weights", ["component", "weight"], self.weights

    def _with_rows(self, rows: Mapping[int, Array]) -> "CP":
        factors = [rows.get(mode, factor) for mode, factor in enumerate(self.factors)]
        model = cp_of(Kruskal(self.weights, factors).cast(np.float64), loss=self.loss)
        usual = {m: self.factors[m] for m in rows} | self._likelihood.usual
        return with_usual_factors(model, usual)

    def _with_factors(self, factors: Mapping[int, Array], keeps_order: bool) -> Self:
        columns, lengths = self.factors, np.ones((self.ndim, self.rank))
        for mode, factor in factors.items():
            lengths[mode] = own = column_lengths(factor)
            if np.count_nonzero(own) < len(own):
                factor, own = np.where(own > 0, factor, len(factor) ** -0.5), np.where(own, own, 1)
            columns[mode] = factor / own
        weights = self.weights * np.multiply.reduce(lengths)
        order = slice(None) if keeps_order else np.argsort(-weights, kind="stable")
        terms = Kruskal(weights[order], [np.array(f[:, order], order="C") for f in columns])
        model = described(self, self._labelling, self._report)
        model._terms = at_true_scale(terms, 1.0, self.dtype)
        if self._penalties is not None:  # a row's unknowns grow with the other modes' columns
            lengths[lengths == 0] = 1
            growth = lengths.prod(axis=0)
            model._penalties = tuple(
                RowPenalty(
                    sign, (ridge * (own / growth) ** 2)[order], (l1 * own / growth**2)[order]
                )
                for (sign, ridge, l1), own in zip(self._penalties, lengths, strict=True)
            )
        return model

    def _at_unit_scale(self) -> tuple[Kruskal, float]:
        scale = unit_scale(max(map(abs, self.weights.tolist())))
        return self._exact(scale), scale

    def _lost_fractions(self, ranks: range) -> list[float]:
        """The heaviest terms are kept, and their best factor is fitted again."""
        terms = self._at_unit_scale()[0]
        kept = terms.energies_of_first_terms() / (terms.energy() or 1.0)
        return [max(1 - float(kept[rank - 1]), 0.0) for rank in ranks]

    def _spectra(self, names: Sequence[str]) -> dict[str, Array]:
        return {"weights": self.weights}

    def _exact(self, scale: float) -> Kruskal:
        weights, factors = self._terms if self.dtype == np.float64 else self._terms.cast(np.float64)
        return Kruskal(weights * scale, list(factors))

    def _entries(self, coords: Array) -> Array:
        return self._in_data_units(self._terms.entries(coords), coords)

    def _rebuild(self, rows: Sequence[slice | Array]) -> Array:
        return self._in_data_units(self._terms.block(rows), rows)

    def _error_against(self, x: Any, processes: Processes) -> float:
        if self._scaling is not None or not self._has_link:
            return super()._error_against(x, processes)
        from ..._sources.memory.cells import KnownCells
        from ..slice_losses import linked_error

        source = self._target(as_held(x, processes), processes).source
        return float(linked_error(KnownCells.of(source, processes), self._exact(1.0), self.loss))

    def _error(self, source: Source) -> float:
        return error_of_whole(source, self._exact(source.scale))

    def _contents(self) -> tuple[dict[str, Any], dict[str, Array]]:
        factors = {f"factor_{mode}": factor for mode, factor in enumerate(self.factors)}
        settings: dict[str, Any] = {"order": self.ndim, "nonnegative": self._nonnegative}
        settings["prior"] = self._prior
        arrays = {"weights": self.weights, **factors, **self._scaling_arrays()}
        if self._penalties is not None:
            signs, ridge, l1 = zip(*self._penalties, strict=True)
            settings["nonnegative_modes"] = list(signs)
            arrays |= {"ridge": np.array(ridge), "l1": np.array(l1)}
        return settings, arrays

    @classmethod
    def _from_contents(cls, archive: Archive) -> Self:
        factors = [archive.arrays[f"factor_{mode}"] for mode in range(archive.settings["order"])]
        model = cls.__new__(cls)
        model._terms = _checked_terms(archive.arrays["weights"], factors)
        model._nonnegative = bool(archive.settings["nonnegative"])
        lower = restored_loss(archive.settings).lower
        if min(a.min() for a in (model.weights, *factors)) < lower:
            raise ValueError("a model of counts has a negative entry")
        if (prior := archive.settings.get("prior")) is not None:
            model._prior = _checked_prior(model.ndim, *prior)
        if "nonnegative_modes" in archive.settings:
            model._penalties = _checked_penalties(archive, model.ndim, model.rank)
        return model


def cp_of(
    terms: Kruskal,
    nonnegative: bool = False,
    penalties: tuple[RowPenalty, ...] | None = None,
    loss: str | Loss = "squares",
    prior: RowPrior | None = None,
) -> CP:
    """A model of terms that are in its form already, with what `transform` needs to know."""
    model = CP.__new__(CP)
    model._terms, model._prior = terms, prior
    model._nonnegative, model._penalties = nonnegative, penalties
    return under(model, as_loss(loss))


def at_true_scale(terms: Kruskal, scale: float, dtype: np.dtype[Any]) -> Kruskal:
    """Undo the scaling of the weights, and round to the model's precision."""
    return Kruskal(rounded(terms.weights, scale, dtype), terms.factors).cast(dtype)


def _checked_penalties(archive: Archive, order: int, rank: int) -> tuple[RowPenalty, ...]:
    signs = [bool(sign) for sign in archive.settings["nonnegative_modes"]]
    ridge, l1 = (as_real_array(archive.arrays[name], name) for name in ("ridge", "l1"))
    if len(signs) != order or not ridge.shape == l1.shape == (order, rank):
        raise ValueError(f"the constraints are not those of {order} modes and {rank} terms")
    if not all(np.isfinite(array).all() and array.min() >= 0 for array in (ridge, l1)):
        raise ValueError("a penalty is negative or not finite")
    return tuple(map(RowPenalty, signs, ridge.astype(np.float64), l1.astype(np.float64)))


def _with_even_columns(terms: Kruskal) -> Kruskal:
    """The columns' sizes move to the weights at once, so that no product leaves the floats."""
    if are_moderate([terms.weights, *terms.factors]):
        return terms
    factors, exponents = [], np.zeros(len(terms.weights), np.int64)
    for factor in terms.factors:
        unit, sizes = rescaled(factor)
        shifts = np.frexp(column_lengths(unit) / math.sqrt(2))[1]
        factors.append(np.ldexp(unit, -shifts))
        exponents += sizes + shifts
    return Kruskal(np.ldexp(terms.weights.astype(np.float64), exponents), factors)


def _checked_prior(order: int, exposure: float, events: Sequence[float]) -> RowPrior:
    if len(events) != order or not all(0 <= number < math.inf for number in (exposure, *events)):
        raise ValueError(f"the ridge is not that of a model of counts with {order} modes")
    return RowPrior(float(exposure), list(map(float, events)))


def _checked_terms(weights: Any, factors: Sequence[Any]) -> Kruskal:
    matrices = [as_real_array(factor, f"factor {mode}") for mode, factor in enumerate(factors)]
    if len(matrices) < 2:
        raise ValueError(f"a CP model needs two or more factors, not {len(matrices)}")
    if weights is None:
        weights = np.ones(matrices[0].shape[-1:], matrices[0].dtype)
    vector = as_real_array(weights, "weights")
    if vector.ndim != 1 or vector.size == 0:
        raise ValueError(
            f"weights must be a vector with a number for each term, not of shape {vector.shape}"
        )
    check_finite(vector, "weights")
    for mode, factor in enumerate(matrices):
        if factor.ndim != 2 or factor.shape[1] != len(vector) or len(factor) == 0:
            raise ValueError(
                f"factor {mode} has shape {factor.shape}, but there are {len(vector)} weights"
            )
        check_finite(factor, f"factor {mode}")
    return Kruskal(vector, matrices).cast(model_dtype(np.result_type(vector, *matrices)))
