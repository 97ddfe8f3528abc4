"""The Tucker model."""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from ..._base.checks import check_finite, check_one_goal, check_rel_error, model_dtype
from ..._base.files import Archive
from ..._base.pickling import public
from ..._base.ranks import mapped_ranks
from ..._base.types import Array, Factors, Shape
from ..._data.foreign import as_real_array
from ..._numerics.exponents import Scaled, are_moderate, rescaled, rounded
from ..._numerics.linalg import (
    cast,
    compressed,
    cross,
    energy,
    fibres,
    largest_magnitude,
    unit_scale,
)
from ..._runtime.threads import using_threads
from ..._sources.protocol import Source
from ..._sources.targets import CoreFit
from ..base import described
from ..components import FactorModel, under
from ..export import Weights, as_tensorly, fortran_copies
from ..likelihood import TuckerDesign
from .algebra import (
    TuckerFactors,
    attainable,
    canonical,
    clip_ranks,
    losses_of_cuts,
    orthonormalized,
    parse_ranks,
    ranks_within,
    truncated_with_loss,
)
from .error import measured_error


class Origin(NamedTuple):
    """What `truncate` needs to know of the data in order to state the new error."""

    norm_ratio: float  # the model's norm over the data's
    is_projection: bool  # whether the residual is orthogonal to the model's subspaces
    observed_norm: float = 0.0  # of data with gaps, to which the ridge is relative
    is_nonnegative: bool = False  # whether it was fitted so, and has no orthonormal factors


@public
class Tucker(FactorModel):
    """A core tensor times a factor matrix along each mode. Unpacks as `core, factors = model`.

    The factors are orthonormal. In a model from `ts.tucker` their columns are ordered by energy,
    and the entry of largest magnitude in each is positive. Factors given here that are not
    orthonormal are brought to that form, which leaves the tensor as it is. Only a model from
    `nonnegative=True` has other factors: non-negative ones, with columns of unit length.

    Args:
        core: An array with an axis for each mode.
        factors: For each mode a (length, rank) matrix, or None if the mode is not compressed.

    Cost: The model holds its core, and length × rank numbers for each compressed mode. Reading one
    cell takes about as many multiplications as the core has cells.

    Example:
        >>> model = ts.Tucker(np.array([[2.0]]), [np.eye(3, 1), np.eye(2, 1)])
        >>> model[0]
        array([2., 0.])
    """

    _KIND = "tucker"
    _origin: Origin | None = None
    _face_residuals: Array | None = None

    def __init__(self, core: ArrayLike, factors: Sequence[ArrayLike | None]) -> None:
        parts = _checked_parts(core, factors)
        with using_threads():
            self._parts = _with_orthonormal_factors(parts)

    @property
    def core(self) -> Array:
        """The small tensor that says how the factors' columns combine."""
        return self._parts.core

    @property
    def factors(self) -> list[Array | None]:
        """For each mode, a (length, rank) matrix with columns of unit length, or None."""
        return list(self._parts.factors)

    @property
    def shape(self) -> Shape:
        return self._parts.shape

    @property
    def rank(self) -> Shape:
        """The shape of the core."""
        return self.core.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return self._parts.core.dtype

    @property
    def face_residuals(self) -> Array | None:
        """From `method="robust"`, the Frobenius norm of each face's residual. Otherwise None."""
        return self._face_residuals

    @property
    def robust_loss(self) -> float | None:
        """The sum of `face_residuals`, which that method minimises."""
        return None if self._face_residuals is None else float(self._face_residuals.sum())

    def __iter__(self) -> Iterator[Any]:
        return iter((self.core, self.factors))

    def _norm(self) -> Scaled:
        core = self._orthonormal().core
        is_plain = 1e-200 < (squares := energy(core)) < 1e200
        return Scaled(math.sqrt(squares), 0) if is_plain else Scaled.norm_of(core)

    @property
    def _is_nonnegative(self) -> bool:
        return self._origin is not None and self._origin.is_nonnegative

    def _orthonormal(self) -> "Tucker":
        return Tucker(*self._parts) if self._is_nonnegative else self

    def _refuse_nonnegative(self, name: str) -> None:
        if self._is_nonnegative:
            raise ValueError(
                f"{name} needs orthonormal factors, which a non-negative model lacks; "
                "ts.Tucker(*model) has them, and gives up the signs"
            )

    def _check_compact(self) -> None:
        self._refuse_nonnegative("save(compact=True)")

    def truncate(
        self, rank: int | Sequence[int | None] | None = None, *, rel_error: float | None = None
    ) -> "Tucker":
        """A model of lower rank, found from the core alone.

        Args:
            rank: An int, or one for each compressed mode.
            rel_error: In place of a rank, the error to allow, relative to this model.

        Returns:
            The new model. The error in its report is still relative to the data.
        """
        check_one_goal(rank, rel_error, needed=True)
        self._refuse_link("truncate")
        self._refuse_nonnegative("truncate")
        with using_threads():
            parts, scale = self._at_unit_scale()
            total = energy(parts.core)
            if rank is None:
                ranks = ranks_within(parts, check_rel_error(rel_error) ** 2 * total)
            else:
                asked = parse_ranks(rank, self.shape, list(self._components()))
                ranks = clip_ranks(asked, self.rank, "the model's rank")
            parts, lost = truncated_with_loss(parts, ranks)
            parts = at_true_scale(canonical(parts), scale, self.dtype)
        origin, report = None, None
        if self._report is not None and self._origin is not None:
            fraction, (ratio, is_projection, norm, _) = lost / total if total else 0.0, self._origin
            origin = Origin(ratio * math.sqrt(max(1 - fraction, 0.0)), is_projection, norm)
            report = dataclasses.replace(
                self._report,
                error=math.sqrt(self._report.error**2 + fraction * ratio**2),
                error_is_estimate=self._report.error_is_estimate or not is_projection,
            )
        return under(described(tucker_of(parts, origin), self._labelling, report), self.loss)

    def transform(self, new: Any, mode: int | str) -> Array:
        """The factor rows that best fit new slices, with the rest of the model held still.

        Args:
            new: A dense, sparse or observed tensor with the model's shape in every other mode, or
                a single slice. Labelled data is lined up by its labels, in any order. The rows of
                an `Observed` are drawn towards the model's own if the fit held out cells, and
                otherwise meet the ridge that it was given.
            mode: The compressed mode along which the slices are new, by number or name.

        Returns:
            A row for each slice, shaped (slices, rank), on the scale of `factors[mode]`.
        """
        return super().transform(new, mode)

    def _design(self, mode: int) -> TuckerDesign:
        if self._parts.factors[mode] is None:
            raise ValueError(f"mode {mode} is not compressed, so it has no factor rows")
        parts, scale = self._at_unit_scale()
        norm = self._origin.observed_norm * scale if self._origin else 0.0
        ridge = self._report.ridge if self._report and norm else 0.0
        fit = CoreFit(float(np.finfo(self.dtype).eps), ridge, norm or 1.0, self._is_nonnegative)
        return TuckerDesign(parts, scale, mode, fit)

    def _unpenalized(self, mode: int) -> TuckerFactors | None:
        return None if self._is_nonnegative or self._parts.factors[mode] is None else self._parts

    def to_tensorly(self) -> Any:
        """Convert the model for TensorLy, which must be installed.

        Returns:
            A `TuckerTensor`. A mode that is not compressed gets the identity as its factor.
        """
        self._refuse_link("to_tensorly")
        from tensorly.tucker_tensor import TuckerTensor

        core, *factors = as_tensorly([self.core, *self._every_factor()])
        return TuckerTensor((core, factors))

    def to_pyttb(self) -> Any:
        """Convert the model for pyttb, which must be installed.

        Returns:
            A `ttensor`. A mode that is not compressed gets the identity as its factor.
        """
        self._refuse_link("to_pyttb")
        import pyttb

        core, *factors = fortran_copies([self.core, *self._every_factor()])
        return pyttb.ttensor(pyttb.tensor(core, copy=False), factors, copy=False)

    def _every_factor(self) -> list[Array]:
        pairs = zip(self.factors, self.rank, strict=True)
        return [
            np.eye(side, dtype=self.dtype) if factor is None else factor for factor, side in pairs
        ]

    def _cut_ranks(self) -> list[int]:
        return [factor.shape[1] for factor in self._components().values()]

    def _lost_fractions(self, ranks: range) -> list[float]:
        core, own = self._orthonormal()._at_unit_scale()[0].core, self._parts.ranks
        small = TuckerFactors(core, [None if rank is None else np.eye(rank) for rank in own])
        cuts = (attainable(mapped_ranks(own, partial(min, rank)), core.shape) for rank in ranks)
        return [lost / (energy(core) or 1) for lost in losses_of_cuts(small, cuts)]

    def _spectra(self, names: Sequence[str]) -> dict[str, Array]:
        core = self._orthonormal().core.astype(np.float64)
        return {names[m]: np.linalg.svdvals(fibres(core, m)) for m in self._components()}

    def _weights_table(self) -> Weights:
        header = [*(f"mode_{mode}_component" for mode in range(self.ndim)), "value"]
        return "core", header, self.core

    def _with_rows(self, rows: Mapping[int, Array]) -> "Tucker":
        given = [rows.get(mode, factor) for mode, factor in enumerate(self._parts.factors)]
        parts = TuckerFactors(self.core.astype(np.float64), cast(given, np.float64))
        return tucker_of(_with_orthonormal_factors(parts))

    def _with_factors(self, factors: Mapping[int, Array], keeps_order: bool) -> Self:
        given = [factors.get(mode) for mode in range(self.ndim)]
        unit, scale = self._at_unit_scale()
        model = described(self, self._labelling, self._report)
        if self._is_nonnegative:  # a rotation would lose the signs
            for mode, factor in compressed(cast(given, np.float64)):
                lengths = np.hypot.reduce(factor, axis=0, initial=0.0)
                unit.factors[mode] = factor / np.where(lengths, lengths, 1)
                np.moveaxis(unit.core, mode, -1)[...] *= lengths
            model._parts = at_true_scale(unit, scale, self.dtype)
            return model
        core, bases = orthonormalized(unit.core, cast(given, np.float64))
        kept = [f if b is None else b for f, b in zip(self.factors, bases, strict=True)]
        parts = TuckerFactors(core, cast(kept, np.float64))
        model._parts = at_true_scale(parts if keeps_order else canonical(parts), scale, self.dtype)
        model._origin, model._face_residuals = None if keeps_order else self._origin, None
        return model

    def _with_mean_slices(self, empty: Mapping[int, Array], keeps_order: bool) -> Self:
        model = super()._with_mean_slices(empty, keeps_order)
        for mode in (mode for mode in empty if self.factors[mode] is None):
            slabs = np.moveaxis(model.core, mode, 0)
            slabs[empty[mode]] = slabs[~empty[mode]].mean(axis=0)
        return model

    def _at_unit_scale(self) -> tuple[TuckerFactors, float]:
        core, factors = self._parts
        scale = unit_scale(largest_magnitude(core))
        factors = list(factors) if core.dtype == np.float64 else cast(factors, np.float64)
        return TuckerFactors(np.multiply(core, scale, dtype=np.float64), factors), scale

    def _entries(self, coords: Array) -> Array:
        return self._in_data_units(self._parts.entries(coords), coords)

    def _rebuild(self, rows: Sequence[slice | Array]) -> Array:
        return self._in_data_units(self._parts.block(rows), rows)

    def _error(self, source: Source) -> float:
        return measured_error(
            source, self.core.astype(np.float64) * source.scale, self._parts.factors
        )

    def _contents(self) -> tuple[dict[str, Any], dict[str, Array]]:
        factors = self._components()
        settings = {"modes": list(factors), "origin": self._origin and self._origin._asdict()}
        faces = {} if self._face_residuals is None else {"face_residuals": self._face_residuals}
        arrays = {f"factor_{mode}": factor for mode, factor in factors.items()}
        return settings, {"core": self.core, **faces, **arrays, **self._scaling_arrays()}

    @classmethod
    def _from_contents(cls, archive: Archive) -> Self:
        core, modes = archive.arrays["core"], archive.settings["modes"]
        factors = [archive.arrays[f"factor_{m}"] if m in modes else None for m in range(core.ndim)]
        model = cls.__new__(cls)
        model._parts = _checked_parts(core, factors)
        if "compact" in archive.settings:  # rounding has bent the factors a little
            with using_threads():
                model._parts = _with_orthonormal_factors(model._parts, is_nearly=True)
        model._face_residuals = archive.arrays.get("face_residuals")
        model._origin = archive.settings["origin"] and Origin(**archive.settings["origin"])
        return model


def tucker_of(
    parts: TuckerFactors, origin: Origin | None = None, face_residuals: Array | None = None
) -> Tucker:
    """A model of parts that are in its form already."""
    model = Tucker.__new__(Tucker)
    model._parts, model._origin, model._face_residuals = parts, origin, face_residuals
    return model


def at_true_scale(parts: TuckerFactors, scale: float, dtype: np.dtype[Any]) -> TuckerFactors:
    """Undo the scaling of the core, and round to the model's precision."""
    core = parts.core
    # A core may be nearly as large as the data, so it is not copied for nothing.
    is_ready = scale == 1 and core.dtype == dtype and math.isfinite(energy(core))
    core = np.ascontiguousarray(core) if is_ready else rounded(core, scale, dtype)
    return TuckerFactors(core, cast(parts.factors, dtype))


def _with_orthonormal_factors(parts: TuckerFactors, is_nearly: bool = False) -> TuckerFactors:
    """The columns' sizes move to the core first, so that no product leaves the range of floats."""
    if all(_is_orthonormal(factor) for _, factor in compressed(parts.factors)):
        return parts
    ordered = partial(canonical, is_nearly=is_nearly)
    if are_moderate([parts.core, *(factor for _, factor in compressed(parts.factors))]):
        return at_true_scale(ordered(orthonormalized(*parts)), 1.0, parts.core.dtype)
    factors, sizes = list(parts.factors), [np.zeros(side, np.int64) for side in parts.core.shape]
    for mode, factor in compressed(parts.factors):
        factors[mode], sizes[mode] = rescaled(factor)
    core, (exponent,) = rescaled(parts.core[None, ..., None], sizes)
    core, factors = ordered(orthonormalized(core[0, ..., 0], factors))
    with np.errstate(over="ignore"):
        return at_true_scale(
            TuckerFactors(np.ldexp(core, exponent), factors), 1.0, parts.core.dtype
        )


def _is_orthonormal(factor: Array) -> bool:
    exact = factor.astype(np.float64, copy=False)
    tolerance = 1e-5 if factor.dtype == np.float32 else 1e-13
    return bool(np.abs(cross(exact, exact) - np.eye(factor.shape[1])).max() <= tolerance)


def _checked_parts(core: Any, factors: Sequence[Any]) -> TuckerFactors:
    array = as_real_array(core, "the core")
    check_finite(array, "the core")
    if len(factors) != array.ndim:
        raise ValueError(f"the core has {array.ndim} modes, but there are {len(factors)} factors")
    matrices: Factors = [
        None if factor is None else as_real_array(factor, f"factor {mode}")
        for mode, factor in enumerate(factors)
    ]
    given = [factor for _, factor in compressed(matrices)]
    if array.ndim < 2 or array.size == 0 or not given:
        raise ValueError("a Tucker model needs two or more modes, none empty, and a factor")
    for mode, factor in compressed(matrices):
        if factor.ndim != 2 or factor.shape[1] != array.shape[mode] or len(factor) == 0:
            raise ValueError(
                f"factor {mode} has shape {factor.shape}, but the core has shape {array.shape}, "
                f"so it needs rows of {array.shape[mode]} columns"
            )
        check_finite(factor, f"factor {mode}")
    dtype = model_dtype(np.result_type(array, *given))
    copies = [None if f is None else np.array(f, dtype, order="C") for f in matrices]
    return TuckerFactors(np.array(array, dtype, order="C"), copies)
