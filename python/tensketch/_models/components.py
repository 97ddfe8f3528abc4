"""What the models with a factor matrix for each mode share."""

import functools
import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeVar

import numpy as np

from .. import _core
from .._base.checks import check_mode
from .._base.files import Archive
from .._base.memory import require_memory
from .._base.types import Array, Path
from .._data.foreign import labelling_of
from .._data.labels.labelling import Labelling, labelling_in
from .._data.lining_up import in_own_units, lined_up
from .._data.observed import Observed
from .._numerics.linalg import cross, fibres
from .._runtime.processes import Processes
from .._runtime.threads import using_threads
from .._sources.memory.observed import Observations
from .._sources.stored import Batch
from ..losses import Loss, Poisson, Squares
from ..losses._loss import has_link, is_built_in, restored_loss, saved_loss
from .base import Model, described, forecast_of, with_forecast
from .cp.algebra import Kruskal
from .cp.diagnostics import live_terms
from .export import Weights, frames_of, write_factors
from .likelihood import Design, Factored, LeastSquares, Likelihood
from .scoring.surprise import Batches, Later
from .tuning import Direct

if TYPE_CHECKING:
    from .._data.standardized import Scaling
    from .scoring.diagnosis import Diagnosis


F = TypeVar("F", bound="FactorModel")


class FactorModel(Model):
    _likelihood: Likelihood = LeastSquares(Squares())
    _scaling: "Scaling | None" = None  # of standardized data

    @property
    @abstractmethod
    def factors(self) -> Sequence[Array | None]: ...

    @property
    def loss(self) -> Loss:
        """The loss of the fit, with the threshold or the dispersion that it took from the data."""
        return self._likelihood.loss

    @property
    def _has_link(self) -> bool:
        return has_link(self.loss) or self._scaling is not None

    def _in_data_units(self, values: Array, where: Array | Sequence[slice | Array]) -> Array:
        """The one step from what the factors multiply out to, to any value that a model gives.

        `where` is an array of coordinates, or else the rows of a block.
        """
        if self._scaling is not None:
            if isinstance(where, np.ndarray):
                return self._scaling.restored(values, list(where))
            rows = (np.arange(side)[some] for side, some in zip(self.shape, where, strict=True))
            return self._scaling.restored(values, np.ix_(*rows))
        if not self._has_link:
            return values
        return self.loss.mean(np.asarray(values, np.float64)).astype(values.dtype, copy=False)

    def _error_against(self, x: Any, processes: Processes) -> float:
        if self._scaling is None:
            return super()._error_against(x, processes)
        if processes.count > 1:
            raise ValueError("a model of standardized data measures its error without comm")
        from .scoring.diagnosis import scaled_error

        later, fitted, *_ = matched(self, x, None, None)
        given = fitted._batches(later, is_raw=True), self._scaling.scale, *self._at_unit_scale()
        return scaled_error(later, *given)

    def _shared_settings(self) -> dict[str, Any]:
        return saved_loss(self.loss)

    @classmethod
    def _from_archive(cls, archive: Archive) -> Self:
        model = under(super()._from_archive(archive), restored_loss(archive.settings))
        if "data_mean" in archive.arrays:
            from .._data.standardized import saved_scaling

            model._scaling = saved_scaling(archive, model.shape)
        return model

    def _scaling_arrays(self) -> dict[str, Array]:
        return self._scaling.arrays() if self._scaling else {}

    def _components(self) -> dict[int, Array]:
        return {mode: f for mode, f in enumerate(self.factors) if f is not None}

    def transform(self, new: Any, mode: int | str) -> Array:
        mode = check_mode(mode, self.ndim, self.mode_names)
        if self._scaling is not None:
            self._scaling.check_new(mode)
            plain, new = without_scaling(self, lined_up(new, self, mode))
            return plain.transform(new, mode)
        if (solved := self._rows_from_whole_design(new, mode)) is not None:
            return solved
        with using_threads():
            design = self._design(mode)
            target = self._target(self._likelihood.prepared(lined_up(new, self, mode)), new=mode)
            shape = target.source.shape[mode], len(design.penalty.l1)
            require_memory(8 * shape[0] * shape[1], "the new rows", "pass fewer slices")
            if self._forecast is not None and isinstance(target.source, Observations):
                from .scoring.new_rows import posterior_rows

                form, scale = self._at_unit_scale()
                given = mode, self._forecast, target.source, design.penalty.nonnegative
                return posterior_rows(form, scale, *given).astype(self.dtype)
            slices, found = self._likelihood.rows(design, target)
            rows = np.zeros(shape, self.dtype)
            rows[slices] = design.as_factor(found)
        return rows

    def _rows_from_whole_design(self, new: Any, mode: int) -> Array | None:
        """By plain least squares; or None, unless `new` is a small array that needs no more."""
        if type(new) is not np.ndarray or type(self._likelihood) is not LeastSquares:
            return None
        form, shape = self._unpenalized(mode), self.shape
        new = new[(slice(None),) * mode + (None,)] if new.ndim == len(shape) - 1 else new
        if form is None or new.shape != shape[:mode] + new.shape[mode:][:1] + shape[mode + 1 :]:
            return None
        rank = np.asarray(form.factors[mode]).shape[1]
        if new.dtype.kind not in "fiu" or not 0 < rank * new.size <= Direct.most_designed:
            return None
        factors: list[Any] = [*form.factors[:mode], np.eye(rank), *form.factors[mode + 1 :]]
        design = fibres(type(form)(form[0], factors).block([slice(None)] * len(shape)), mode)
        normal = cross(design, design)
        sizes, (inverse, condition) = normal.diagonal().tolist(), _core.invert_definite(normal)
        if condition < Direct.worst_condition and 1e-99 < 1e-9 * max(sizes) < min(sizes) < 1e99:
            rows = cross(fibres(new.astype(np.float64, copy=False), mode), design @ inverse)
            return rows.astype(self.dtype, copy=False) if np.isfinite(rows).all() else None
        return None

    @abstractmethod
    def _unpenalized(self, mode: int) -> Factored | None:
        """The model's arrays, if the mode has a factor and its new rows meet no constraint."""

    def fold_in(self, new: Any, mode: int | str) -> Self:
        """A model of new slices, such as new users, with the other factors as they are.

        Its rows are those of `transform`. It has the new slices' labels, and no report.

        Args:
            new: Anything that `transform` takes.
            mode: The mode along which the slices are new, by number or name.

        Returns:
            A model of the same kind, whose slices of `mode` are those of `new` alone.

        Example:
            >>> model = ts.CP(None, [[[1.0], [2.0]], [[3.0], [4.0]]])
            >>> model.fold_in(ts.Observed([[0], [0]], [9.0], (1, 2)), 0).to_dense().round(6)
            array([[ 9., 12.]])
        """
        mode = check_mode(mode, self.ndim, self.mode_names)
        new = lined_up(new, self, mode)
        rows, theirs = self.transform(new, mode), labelling_of(new) or Labelling()
        model = self._with_factors({mode: rows}, keeps_order=True)
        if (forecast := self._forecast) is not None:
            widths, counts = list(forecast.log_widths), list(forecast.counts)
            counts[mode] = np.full(len(rows), math.prod(self.shape) / self.shape[mode])
            if isinstance(new, Observed):
                counts[mode] = np.bincount(new.coords[mode], minlength=len(rows))
            widths[mode] = thin_widths_of(self, mode, counts[mode])
            model = with_forecast(model, forecast._replace(log_widths=widths, counts=counts))
        sources = [(theirs if m == mode else self._labelling, m) for m in range(self.ndim)]
        labelling = self._labelling.with_modes(sources)._replace(mode_names=self.mode_names)
        return described(model, labelling, None)

    @abstractmethod
    def _with_factors(self, factors: Mapping[int, Array], keeps_order: bool) -> Self:
        """A copy with these in place of some factors, in the form that its kind has."""

    def _with_mean_slices(self, empty: Mapping[int, Array], keeps_order: bool) -> Self:
        """`empty` flags the slices of some modes that are to be the mean of the others."""
        factors = {mode: f for mode, f in self._components().items() if mode in empty}
        for mode, factor in factors.items():
            factors[mode] = np.where(
                empty[mode][:, None], factor[~empty[mode]].mean(0, float), factor
            )
        return self._with_factors(factors, keeps_order)

    @abstractmethod
    def _design(self, mode: int) -> Design: ...

    def surprise(
        self, x: Any, mode: int | str | None = None, *, new: int | str | None = None
    ) -> Array:
        """How far each stored entry of `x`, or each of its slices, departs from the model.

        For a value x where the model has m, and with sums over all of a slice's cells but its gaps:

            loss       an entry                          a slice
            squares    |x − m|                           √(Σ (x − m)² / Σ m²)
            poisson    d = 2 (x log(x / m) − x + m)      about −2 log of its chance
            bernoulli  d, the deviance                   the mean of d

        The last row is also that of the negative binomial, of gamma and of any loss with a link.
        Others have the scores of squares. The weights of an `Observed` count in a slice's sums.

        Under the Poisson loss a slice's score has two parts: how far its deviance passes what
        chance explains, and how far its total is from those of the fit's slices. Ordinary slices
        score about 1, and an outage scores high. A model of standardized data scores in the
        standardized units. The manual's reference on scores has the formulas.

        The time follows the stored entries and the slices. Sparse data is never made dense.

        Args:
            x: Dense, sparse or observed data. Its modes and slices are matched by their names and
                labels, in any order.
            mode: The mode whose slices to score, by number or name. Those that the model does not
                know are fitted first, as by `transform`: the ones with an unknown label, or with no
                labels all of them, if their number is not the model's. None scores the entries,
                and then any one mode may have unknown labels.
            new: A mode all of whose slices are to be fitted first, even if the model knows them.

        Returns:
            A score for each slice, in the order of `x`. With no mode, a score for each of
            `x.values`, or for dense data an array of its shape.

        Example:
            >>> x = ts.datasets.flights()
            >>> model = ts.cp(x, 5, loss="poisson", seed=0)
            >>> model.surprise(x, "week").shape, model.surprise(x).shape == x.values.shape
            ((52,), True)
        """
        mode = None if mode is None else check_mode(mode, self.ndim, self.mode_names)
        new = None if new is None else check_mode(new, self.ndim, self.mode_names)
        with using_threads():
            match = matched(self, x, mode, new)
            return match.model._scores(match.later, mode)

    def diagnose(self, x: Any, mode: int | str) -> "Diagnosis":
        """Find the samples that spoil the fit, by their leverage and their residuals.

        A spoilt sample that has taken a component for itself fits well, so `surprise` passes it
        over, but its leverage is high. Drop the outliers, and fit again. It costs one pass.

        Args:
            x: The data that the model was fitted to, or later samples, which are fitted first.
            mode: The mode of the samples, by number or name.

        Returns:
            A `Diagnosis`, with `leverage`, `residual`, `outliers` and `plot()`. Under a loss of
            counts or with a link, the residuals are scaled by the noise that the loss expects.
        """
        from .scoring import diagnosis

        mode = check_mode(mode, self.ndim, self.mode_names)
        if (factor := self.factors[mode]) is None:
            raise ValueError(f"mode {mode} is not compressed, so its slices have no leverage")
        with using_threads():
            later, fitted, rows, _ = matched(self, x, mode, None)
            batches, (form, scale) = fitted._batches(later), fitted._at_unit_scale()
            energies = functools.partial(form.slice_energies, mode)
            residual, size = diagnosis.slice_residuals(later, batches, mode, energies, scale)
            data = None
            if type(self.loss) is Poisson:  # a count's variance is its mean
                residual = residual / np.sqrt(diagnosis.mean_counts(later, batches, mode))
            elif _has_deviances(self.loss):
                residual = np.sqrt(fitted._scores(later, mode)) + 0 * size
            else:
                data = later, batches

        def cells(at: int) -> tuple[Array, Array]:
            modelled = fitted[(slice(None),) * mode + (at,)]
            return diagnosis.slice_cells(
                later, fitted._batches(later, is_raw=True), mode, at, modelled
            ), modelled

        sources = [(later.labelling if m == mode else self._labelling, m) for m in range(self.ndim)]
        names = list(self.mode_names or (f"mode {m}" for m in range(self.ndim)))
        view = diagnosis.SliceView(names, Labelling().with_modes(sources), mode, cells)
        # A dead term of a CP model has a column that means nothing.
        live = live_terms(form.weights) if isinstance(form, Kruskal) else slice(None)
        return diagnosis.diagnosed(factor[:, live], rows[:, live], residual, size, view, data)

    def to_frames(self) -> dict[str, Any]:
        """The model as pandas DataFrames, with the columns that `save_factors` writes.

        Returns:
            A dictionary with "weights", or "core" for a Tucker model, and a frame for each mode
            that has a factor, under its name. Its index has the labels in their first types.

        Example:
            >>> list(ts.CP(None, [np.eye(3, 2), np.eye(2)]).to_frames())
            ['weights', 'mode_0', 'mode_1']
        """
        return frames_of(self._components(), self._weights_table(), self._labelling, self.ndim)

    def _batches(self, later: Later, is_raw: bool = False) -> Batches:
        """In the units that the model was fitted in, unless `is_raw`."""
        batches, scaling = later.batches(self._entries, self._rebuild), self._scaling
        if scaling is None:
            return batches
        if later.stored.has_absent_zeros:
            scaling.check_sparse()

        def standardized(batch: Batch) -> Batch:
            at = [later.in_model(mode, ids) for mode, ids in enumerate(batch.indices)]
            x, m = (scaling.standardized(v, at) for v in (batch.values, batch.modelled))
            return batch._replace(values=x, modelled=m)

        return batches if is_raw else lambda: map(standardized, batches())

    def _scores(self, later: Later, mode: int | None) -> Array:
        batches = self._batches(later)
        if mode is not None:
            return self._likelihood.slice_scores(later, batches, mode, *self._at_unit_scale())
        require_memory(8 * math.prod(later.stored.shape), "the scores", "score slices, with mode=")
        scores = np.empty(later.stored.shape)
        for batch in batches():
            scores[batch.key] = self._likelihood.entry_scores(batch)
        return scores

    @abstractmethod
    def _with_rows(self, rows: Mapping[int, Array]) -> "FactorModel":
        """In float64, with these in place of some factors, and with no labels or report."""

    @abstractmethod
    def _at_unit_scale(self) -> tuple[Factored, float]:
        """The model in float64, times a power of two that brings it near 1; and that power."""

    def save_factors(self, folder: Path, *, overwrite: bool = False) -> list[str]:
        """Write each factor to a CSV file in a folder, with `weights.csv` or `core.csv`.

        A row has a slice's label, or its index, and then its entry in each component. A label that
        begins like a formula gets an apostrophe first, so that it stays text in a spreadsheet.
        Components are counted from 1. The files of an earlier model in the folder are removed.

        Args:
            folder: Where to write. It is made if it does not exist.
            overwrite: Replace files of the same names that hold something else.

        Returns:
            The files' paths: the factors in the order of the modes, and then the weights or core.
        """
        tables = self._components(), self._weights_table()
        return write_factors(folder, *tables, self._labelling, overwrite)

    @abstractmethod
    def _weights_table(self) -> Weights:
        """What multiplies the factors' columns."""


def _likelihood_of(loss: Loss) -> Likelihood:
    if type(loss) is Poisson:
        from .cp.counts import PoissonLikelihood

        return PoissonLikelihood(loss)
    # The weight of a whole slice makes no difference to its own row.
    if type(loss) is Squares or (is_built_in(loss) and getattr(loss, "mode", None) is not None):
        return LeastSquares(loss)
    from .slice_losses import Deviances, NewtonRows

    return Deviances(loss) if _has_deviances(loss) else NewtonRows(loss)


def _has_deviances(loss: Loss) -> bool:
    """Whether its scores are deviances, and not squared residuals."""
    return has_link(loss) or (is_built_in(loss) and loss.name not in ("squares", "huber"))


def under(model: F, loss: Loss) -> F:
    """A model of the same arrays, labels and report, whose values and new rows go by this loss."""
    other = object.__new__(type(model))
    vars(other).update(vars(model), _likelihood=_likelihood_of(loss))
    return other


def with_mean_slices(model: F, empty: Mapping[int, Array], keeps_order: bool) -> F:
    return model._with_mean_slices(empty, keeps_order) if empty else model


def with_scaling(model: F, scaling: "Scaling | None") -> F:
    """The same terms with another mean and scale. The widths of its intervals follow."""
    other = described(model, labelling_in(model), model.report)
    other._scaling = scaling
    if (forecast := forecast_of(model)) is not None:
        widths = list(forecast.log_widths)
        for sign, given in ((-1, model._scaling), (1, scaling)):
            if given is not None:
                mode = int(np.argmax(given.scale.shape))
                widths[mode] = widths[mode] + sign * np.log(given.scale.ravel())
        other = with_forecast(other, forecast._replace(log_widths=widths))
    return other


def with_usual_factors(model: F, usual: dict[int, Array]) -> F:
    """The model, which now knows the fit's own factors, where others have replaced them."""
    other = under(model, model.loss)
    other._likelihood.usual = usual
    return other


def thin_widths_of(model: FactorModel, mode: int, counts: Array) -> Array:
    from .scoring.new_rows import thin_widths

    forecast = forecast_of(with_scaling(model, None))
    assert forecast is not None
    return thin_widths(*model._at_unit_scale(), mode, forecast, counts)


def without_scaling(model: F, x: Any) -> tuple[F, Any]:
    """A model and data that is lined up with it, both in the units of the fit."""
    if model._scaling is None:
        return model, x
    return with_scaling(model, None), model._scaling.applied(x)


class Match(NamedTuple):
    later: Later
    model: FactorModel  # in float64, and with the data's own slices in one mode
    rows: Array  # of those slices, in the first model's terms
    is_new: Array  # for each of them, whether its row was fitted


def matched(model: FactorModel, x: Any, mode: int | None, new: int | None) -> Match:
    """The arguments are those of `surprise`."""
    along = mode if new is None else new
    x = np.asanyarray(x) if isinstance(x, list | tuple) else in_own_units(x)
    if along is not None and len(getattr(x, "shape", ())) == model.ndim - 1:
        x, new = lined_up(x, model, along), along
    later = Later(x, model.shape, labelling_in(model))
    if new is None and later.is_in_place and model.dtype == np.float64:
        own = None if mode is None else model.factors[mode]
        rows = np.zeros((0, 0)) if own is None else own
        return Match(later, model, rows, np.zeros(len(rows), bool))
    unknown = later.modes_with_unknown_labels()
    if along is None and len(unknown) == 1:
        (along,) = unknown
    factor = None if along is None else model.factors[along]
    if along is None or (factor is None and new is None):
        later.refuse_unknown()
        return Match(
            later,
            with_scaling(model._with_rows({}), model._scaling),
            np.zeros((0, 0)),
            np.zeros(0, bool),
        )
    if factor is None:
        raise ValueError(f"mode {along} is not compressed, so it can have no new slices")
    places = later.take_as_own(along)
    later.refuse_unknown()
    rows, is_new = factor[places].astype(np.float64), (places < 0) | (new is not None)
    if is_new.any():
        rows[is_new] = model.transform(later.stored.given, along)[is_new]
    scaling = model._scaling and model._scaling.taken(along, places)
    return Match(later, with_scaling(model._with_rows({along: rows}), scaling), rows, is_new)
