"""What every model offers."""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .. import _core
from .._base.checks import check_flag, check_int, check_mode, check_real
from .._base.files import Archive, Archived, check_archive_output, kind_of, write_archive
from .._base.memory import require_memory
from .._base.pickling import State, archive_as_state, state_as_archive, users_attributes
from .._base.types import Array, Path, Shape
from .._data.labels.labelling import (
    Labelled,
    Labelling,
    check_same_labels,
    labelling_in,
    saved_labelling,
)
from .._data.labels.selecting import Choice
from .._data.lazy import LazyArray, as_data_array
from .._data.lining_up import lined_up
from .._data.reference import Reference
from .._data.sparse_tensor import check_coords
from .._numerics.exponents import Scaled
from .._runtime.processes import ALONE, Processes, together
from .._runtime.threads import thread_count, using_threads
from .._sources.protocol import Source
from .._sources.targets import Target, as_target
from .forecast import Forecast, saved_forecast
from .indexing import (
    MOST_AXES,
    Rows,
    choices_by_label,
    fibre_of,
    labels_by_mode,
    lazy_part,
    lengths_of,
    of_many_modes,
    select,
)
from .report import Report, history_is_of_errors
from .tuning import Direct

M = TypeVar("M", bound="Model")

# The parts of a model of up to so many cells are rebuilt without being counted first.
_ALWAYS_REBUILT = 1 << 22


class Model(Labelled, Archived, ABC):
    _report: Report | None = None
    _forecast: Forecast | None = None
    _never_negative = False  # whether its data had gaps, and no negative value

    @property
    @abstractmethod
    def shape(self) -> Shape:
        """The shape of the tensor that the model stands for."""

    @property
    @abstractmethod
    def rank(self) -> Any:
        """The size of the model, in the form that its kind has."""

    @property
    @abstractmethod
    def dtype(self) -> np.dtype[Any]:
        """The precision of the model's numbers: float32 or float64."""

    @property
    def ndim(self) -> int:
        """The number of modes."""
        return len(self.shape)

    @property
    def report(self) -> Report | None:
        """How the model was found, and its error. None for a model built by hand."""
        return self._report

    def norm(self) -> float:
        """The Frobenius norm, found without rebuilding the tensor.

        Returns:
            The square root of the sum of the squares of all the cells.

        Raises:
            OverflowError: If that is too large for float64.
        """
        self._refuse_link("norm")
        with using_threads():
            return self._norm().value("the model's norm")

    def at(self, coords: ArrayLike) -> Array:
        """The model's values at some cells, however large the tensor is.

        Args:
            coords: Zero-based indices, shaped (order, count), as in `SparseTensor.coords`.

        Returns:
            A value for each cell.

        Example:
            >>> ts.CP(None, [[[1.0], [2.0]], [[3.0], [4.0]]]).at([[0, 1], [1, 1]])
            array([4., 8.])
        """
        return self._at(check_coords(coords, self.shape))

    def _at(self, coords: Array) -> Array:
        values = self._entries(coords.reshape(len(coords), -1))
        return values.astype(self.dtype, copy=False).reshape(coords.shape[1:])[()]

    def __getitem__(self, key: Any) -> Array:
        """Index as in NumPy. Only the part asked for is rebuilt."""
        rows, local, points = selection = select(key, shape := self.shape, True)
        if points is not None:
            return self._at(points)
        block = self._block(rows, shape)
        return block[local] if len(shape) <= MOST_AXES else of_many_modes(block, selection, shape)

    def _block(self, rows: Rows, shape: Shape) -> Array:
        """`_rebuild`, unless the result is too large for memory."""
        if math.prod(shape) > _ALWAYS_REBUILT:
            cells = math.prod(lengths_of(rows, shape))
            remedy = "take a smaller slice, or use .at(coords)"
            require_memory(cells * self.dtype.itemsize, "the dense array", remedy)
        return self._rebuild(rows)

    def to_dense(self) -> Array:
        """Rebuild the whole tensor. For a part of it, index the model as a NumPy array.

        Returns:
            An array of the model's shape and precision. One too large for memory is refused.
        """
        shape = self.shape
        block = self._block([slice(None)] * len(shape), shape)
        if block.ndim != len(shape):
            raise ValueError(f"an array cannot have {len(shape)} modes; index a part of the model")
        return block

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        if copy is False:
            raise ValueError("a model becomes an array only by being rebuilt")
        return np.asarray(self.to_dense(), dtype)

    def error(self, x: Any, *, comm: Any = None) -> float:
        """The relative Frobenius error, ‖x − model‖ / ‖x‖. Neither of them is made dense.

        Args:
            x: Anything that `ts.tucker` takes. Labelled data is lined up with the model by its
                names and labels. For an `Observed`, both norms are over its observations.
            comm: An mpi4py communicator. Each rank passes its shard, as for `ts.tucker`.

        Returns:
            The error: 0 for a perfect model, and 1 for a model of zeros. For a stream that can be
            read only once, it is an estimate, good to a few per cent. So it is for a model with a
            link on sparse data of over 8 million cells, whose zeros are sampled.
        """
        if comm is None and (error := self._error_cell_by_cell(x)) is not None:
            return error
        with together(comm) as processes:
            return self._error_against(lined_up(x, self), processes)

    def _error_cell_by_cell(self, x: Any, most_cells: int = Direct.most_compared) -> float | None:
        """None unless `x` is a modest array, of finite numbers whose squares need no scaling."""
        is_modest = type(x) is np.ndarray and x.size <= most_cells
        if (
            is_modest
            and x.shape == self.shape
            and self.dtype == np.float64
            and np.can_cast(x.dtype, float)
        ):
            cells = self._rebuild([slice(None)] * x.ndim)
            sums = _core.squares_by_slice(x, cells, 0, 1.0, thread_count())
            distance, _, energy = map(sum, sums.tolist())
            if 1e-200 < energy < 1e200 and distance < 1e200:
                return math.sqrt(distance / energy)
        return None

    def _error_against(self, x: Any, processes: Processes) -> float:
        return self._target(x, processes).error(self._entries, self._error_on_complete)

    def _error_on_complete(self, source: Source) -> float:
        if source.energy > 0:
            ratio = self._norm().over(Scaled.undoing(math.sqrt(source.energy), source.scale))
            if ratio > 1e100:  # its square would overflow
                return ratio
        return float(self._error(source))

    def fill(self, array: Any) -> Any:
        """A copy of an array, with the model's values in its gaps. Other cells stay as they are.

        If the model was fitted to observations that were never negative, neither is the fill.

        Args:
            array: An array of the model's shape in which gaps are NaN or masked, a DataArray, or
                anything else that `Observed.from_array` takes. Named modes may be in any order,
                and labelled slices may be any that the model knows.

        Returns:
            The kind of thing that was given, with integers as float64. An `Observed`, or a variable
            of a file, gives a NumPy array.

        Example:
            >>> ts.CP(None, [[[1.0], [2.0]], [[3.0], [4.0]]]).fill(np.array([[0, np.nan], [5, 7]]))
            array([[0., 4.],
                   [5., 7.]])
        """
        from .scoring.filling import filled

        reference = Reference(self.shape, self._labelling)
        return filled(array, reference, self._predicted, self._predicted_block)

    def _predicted(self, coords: Array) -> Array:
        return self._floored(self._entries(coords))

    def _predicted_block(self, rows: Rows) -> Array:
        return self._floored(self._rebuild(rows))

    def _floored(self, values: Array) -> Array:
        return np.maximum(values, 0) if self._never_negative else values

    def predict(self, table: Any, interval: float | None = None) -> Any:
        """The model's values at some cells, by their labels, and how far off they may be.

        If the model was fitted to observations that were never negative, neither are these.

        Args:
            table: A DataFrame, or a dict of columns, with a column of labels for each mode; or a
                list of rows of labels. Other columns are ignored. A mode with no labels takes
                positions. A label that the model does not know is an error.
            interval: A share, such as 0.9, of new observations that the intervals are to hold. It
                needs a least-squares fit of data with gaps that held out cells: `ts.complete`, or
                `ts.cp` or `ts.tucker` with no `ridge`.

        Returns:
            A value for each row. With `interval`, three arrays: the values, and the low and the
            high ends.

        Example:
            >>> ts.CP(None, [[[1.0], [2.0]], [[3.0], [4.0]]]).predict([(0, 1), (1, 0)])
            array([4., 6.])
        """
        from .scoring.by_label import cells_of

        with using_threads():
            return predictions(self, cells_of(table, self.shape, self._labelling), interval)

    def top(
        self,
        count: int,
        mode: int | str,
        where: Mapping[Any, Any] | None = None,
        *,
        exclude: Any = None,
    ) -> tuple[Array, Array]:
        """The slices of one mode with the highest values, such as a user's best items.

        Only that one fibre of the tensor is rebuilt.

        Args:
            count: How many to give. There are fewer if fewer are left.
            mode: The mode to rank, by number or name.
            where: A label for every other mode, as for `to_xarray`. For `mode` itself it may list
                the candidates.
            exclude: A tensor or a table, such as the ratings so far, whose cells are left out.

        Returns:
            The labels as text, or the positions in a mode that has none; and the values. The
            highest comes first.

        Example:
            >>> ts.CP(None, [[[1.0], [2.0]], [[3.0], [5.0], [4.0]]]).top(2, 1, {0: 1})
            (array([1, 2]), array([10.,  8.]))
        """
        count, shape, labelling = check_int(count, "count", least=0), self.shape, self._labelling
        mode = check_mode(mode, len(shape), labelling.mode_names)
        rows = fibre_of(mode, where or {}, shape, labelling)
        if exclude is not None:
            from .scoring.by_label import unlisted

            rows[mode] = unlisted(exclude, mode, rows, shape, labelling)
        values = self._rebuild(rows).ravel()
        best, texts = _core.highest(values, min(count, len(values))), labelling.texts(mode)
        places = best if type(rows[mode]) is slice else rows[mode][best]
        return places if texts is None else texts[places], self._floored(values[best])

    def error_by_rank(self) -> dict[int, float]:
        """For each rank up to the model's, the error that cutting it to that rank gives.

        The cut is that of `truncate`, or of a train's deterministic `round`. One run at a generous
        rank so shows which rank is enough. Fitting at a lower rank does about as well, or better.
        For a model with no report, the errors are relative to the model. For a train or a tree
        with one, they are estimates, like the error in the report of the cut model.

        Returns:
            A dictionary from each rank, starting at 1, to its relative error.
        """
        self._refuse_link("error_by_rank")
        top = int(np.max(self._cut_ranks()))
        own = 0.0 if self._report is None else self._report.error**2
        with using_threads():
            lost = self._lost_fractions(range(1, top))
        return {
            rank: math.sqrt(own + fraction * abs(1 - own))
            for rank, fraction in enumerate([*lost, 0.0], 1)
        }

    def plot(
        self,
        *,
        components: int | Sequence[int] | None = None,
        modes: Sequence[int | str] | None = None,
        labels: int | None = None,
        summary: bool = True,
        kinds: Mapping[Any, str] | None = None,
        groups: Mapping[Any, Any] | None = None,
    ) -> Any:
        """Draw the components, with a row for each and a column for each mode.

        A mode whose labels are measures, dates or times is a curve over its own axis. Names and ids
        are bars if they are few, and otherwise points of which the largest are named. Above them
        are the spectra, the error of the model's truncations and the convergence of the loss.

        Args:
            components: How many to draw, or a list of their zero-based numbers. By default all
                are drawn, up to 100.
            modes: The modes to draw, by number or name. By default all are drawn, up to 12.
            labels: Draw only so many of the largest entries of names and ids, as bars.
            summary: Whether to draw the row about the whole model above the components.
            kinds: For some modes, how to draw them: "curve", "points", "bars" or "heatmap".
            groups: For some modes, each slice's group, by which it is sorted and coloured: a list,
                or a dictionary or a pandas Series by label.

        Returns:
            The Matplotlib figure.
        """
        chosen = {"components": components, "modes": modes, "labels": labels}
        return figure_of(self, True, **chosen, summary=summary, kinds=kinds, groups=groups)

    def _repr_html_(self) -> str:
        from .._pictures.html import modes_table

        return modes_table(repr(self), self.shape, self.mode_names, self.labels)

    def _variants(self) -> dict[int, list[Array]]:
        """For a mode whose factor differs from slice to slice, some of those factors."""
        return {}

    def _cut_ranks(self) -> Any:
        return self.rank

    @abstractmethod
    def _lost_fractions(self, ranks: range) -> list[float]:
        """The fraction of the model's energy that a cut to each rank loses."""

    @abstractmethod
    def _spectra(self, names: Sequence[str]) -> dict[str, Array]: ...

    @abstractmethod
    def _components(self) -> dict[int, Array]:
        """For each mode that has them, a column for each component."""

    def to_xarray(self, selection: Mapping[Any, Any] | None = None, /, **labels: Any) -> Any:
        """The model as a DataArray, with the data's names and coordinates in their first types.

        Only what is selected is rebuilt. It needs the `xarray` extra.

        Args:
            selection: For some modes, by name or number: a label, which drops the mode; a list of
                labels; or a slice of labels, which includes both ends. A date may be text, and a
                month or a year takes all that lies in it. A mode with no labels takes positions.
            labels: The same, as keywords.

        Returns:
            The DataArray of the selected cells.

        Example:
            >>> years = [1990, 2000, 2010]
            >>> x = ts.SparseTensor([[0, 2], [0, 1]], [1.0, 2.0], labels=[years, ["a", "b"]])
            >>> ts.tucker(x, 2).to_xarray({0: slice(2000, 2010), 1: "b"}).mode_0.values
            array([2000, 2010])
        """
        modes = labels_by_mode(self._labelling, self.shape)
        choices = choices_by_label(modes, {**(selection or {}), **labels})
        rows = list(map(np.atleast_1d, choices))
        block, labelling = self._block(rows, self.shape), self._labelling.taken(rows)
        if len(rows) > MOST_AXES:
            kept = [mode for mode, choice in enumerate(choices) if np.ndim(choice)]
            named = labelling._replace(mode_names=tuple(mode.title for mode in modes))
            return as_data_array(
                block.reshape([len(rows[m]) for m in kept]), named.transposed(kept)
            )
        array = as_data_array(block, labelling)
        key = [
            slice(None) if isinstance(choice, np.ndarray) and choice.ndim else 0
            for choice in choices
        ]
        return array[tuple(key)] if 0 in key else array

    def save(self, path: Path, *, compact: bool = False, overwrite: bool = False) -> None:
        """Write the model, its report and its labels to an .npz file that `ts.load` opens.

        Args:
            path: The file, which appears only once it is whole.
            compact: Keep only the bits of each number that the model's error warrants. That adds
                at most 2% to the error. The saved report has the new `error`, as an estimate, and
                what was added as `rounding_error`. This model stays as it is.
            overwrite: Replace a file that holds anything but a saved model.
        """
        archive = archive_of(self)
        check_flag(compact, "compact")
        if compact:
            check_archive_output(path, self._KIND, overwrite)
            self._check_compact()
            from .compact import compacted

            with using_threads():
                archive = compacted(archive)
        write_archive(path, archive, is_compressed=compact, overwrite=overwrite)

    def __getstate__(self) -> State:
        return {"_saved": archive_as_state(archive_of(self))} | users_attributes(vars(self))

    def __setstate__(self, state: State) -> None:
        from .old_state import old_state_as_archive

        saved = state.get("_saved")
        archive = state_as_archive(saved) if saved else old_state_as_archive(self._KIND, state)
        vars(self).update(vars(self._from_archive(archive)) | users_attributes(state))

    @classmethod
    def _from_archive(cls, archive: Archive) -> Self:
        model = cls._from_contents(archive)
        model._forecast = saved_forecast(archive, model.shape)
        model._never_negative = bool(archive.settings.get("never_negative"))
        if report := archive.settings["report"]:
            report = Report(**{**report, "history": tuple(report["history"])})
        return described(model, saved_labelling(archive, model.shape), report)

    def __repr__(self) -> str:
        error = ""
        if report := self._report:
            error = f", error{'~' if report.error_is_estimate else '='}{report.error:.4g}"
        return f"{type(self).__name__}(shape={self.shape}, rank={self.rank}{error})"

    @property
    def _has_link(self) -> bool:
        """Whether its arrays multiply out to something other than the data's values."""
        return False

    def _refuse_link(self, method: str) -> None:
        if self._has_link:
            raise ValueError(
                f"{method} cannot be right for this model, whose terms are not in the data's units "
                "but pass through a link or a scale; use to_dense(), or for the terms alone "
                "ts.CP(*model) or ts.Tucker(*model)"
            )

    def _check_compact(self) -> None:
        self._refuse_link("save(compact=True)")

    def _shared_settings(self) -> dict[str, Any]:
        """What a base class adds to `_contents`."""
        return {}

    def _target(self, x: Any, processes: Processes = ALONE, new: int | None = None) -> Target:
        """Data that is lined up with the model, and checked. Its slices of `new` are its own."""
        target = as_target(x, processes)
        shape = target.source.shape
        if new is None and shape != self.shape:
            raise ValueError(f"the tensor has shape {shape}, but the model {self.shape}")
        if new is not None and shape != self.shape[:new] + shape[new:][:1] + self.shape[new + 1 :]:
            raise ValueError(
                f"the new slices have shape {shape}, "
                f"but must match {self.shape} in every mode other than {new}"
            )
        check_same_labels(self._labelling, target.source.labelling, but=new)
        return target

    @abstractmethod
    def _norm(self) -> Scaled: ...

    @abstractmethod
    def _entries(self, coords: Array) -> Array: ...

    @abstractmethod
    def _rebuild(self, rows: Rows) -> Array: ...

    @abstractmethod
    def _error(self, source: Source) -> float: ...

    @abstractmethod
    def _contents(self) -> tuple[dict[str, Any], dict[str, Array]]: ...

    @classmethod
    @abstractmethod
    def _from_contents(cls, archive: Archive) -> Self: ...


def archive_of(model: Model) -> Archive:
    """What a saved file holds."""
    (settings, arrays), (names, labels) = model._contents(), labelling_in(model).saved()
    settings["report"] = model._report and dataclasses.asdict(model._report)
    settings |= {"never_negative": True} if model._never_negative else {}
    arrays |= model._forecast.arrays() if model._forecast else {}
    return Archive(kind_of(model), settings | model._shared_settings() | names, arrays | labels)


def described(model: M, labelling: Labelling, report: Report | None) -> M:
    """A model of the same arrays, with these labels and this report."""
    whole = object.__new__(type(model))
    vars(whole).update(vars(model), _labelling=labelling, _report=report)
    return whole


def forecast_of(model: Model) -> Forecast | None:
    return model._forecast


def with_forecast(model: M, forecast: Forecast | None, never_negative: bool | None = None) -> M:
    whole = described(model, labelling_in(model), model.report)
    whole._forecast = forecast
    if never_negative is not None:
        whole._never_negative = never_negative
    return whole


def predictions(model: Model, coords: Array, interval: float | None) -> Any:
    """`model.predict`, at some coordinates."""
    values = model._entries(coords) if coords.size else np.zeros(0)
    if interval is None:
        return model._floored(values).astype(model.dtype, copy=False)
    if not 0 < check_real(interval, "interval") < 1:
        raise ValueError(f"interval must be a share above 0 and below 1, not {interval}")
    if model._forecast is None:
        raise ValueError(
            "intervals come from held-out cells, and this model has no record of any; fit it with "
            "ts.complete, or with ts.cp or ts.tucker on an Observed, with squares and no ridge="
        )
    margins = model._forecast.margins(coords, interval)
    return tuple(model._floored(values + n * margins).astype(model.dtype) for n in (0, -1, 1))


def part_of(model: Model, choices: Sequence[Choice]) -> LazyArray:
    return lazy_part(model._rebuild, model.dtype, labelling_in(model), choices)


def figure_of(model: Model, is_shown: bool, **options: Any) -> Any:
    from .._pictures.figures import Portrait, draw_model

    names = model.mode_names or [f"mode {mode}" for mode in range(model.ndim)]
    has_summary = options.get("summary", True)
    portrait = Portrait(
        repr(model)[:130],
        names,
        model.labels or [None] * model.ndim,
        model._components(),
        model._spectra(names) if has_summary else {},
        {} if model._has_link or not has_summary else model.error_by_rank(),
        model.report.history if model.report else (),
        model.report is None or history_is_of_errors(model.report.loss),
        model._variants(),
    )
    return draw_model(portrait, is_shown, **options)
