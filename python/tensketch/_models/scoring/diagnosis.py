"""Which slices spoil a fit: their leverage, their residuals, and the rule that flags them.

A spoilt slice either fits badly, or bends the model towards itself and then fits well. Several
such slices hide each other, so each is measured against the usual ones, and not against all.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ... import _core
from ..._base.pickling import public
from ..._base.types import Array
from ..._data.labels.labelling import Labelling
from ..._data.labels.selecting import ModeLabels
from ..._numerics.linalg import column_lengths, falling_eigh, largest_magnitude, unfolded
from ..._numerics.medians import robust_spread
from ..._runtime.threads import thread_count
from .surprise import Batches, Later, add_by_slice


class Outliers:
    """Set with `python bench/run.py answers`."""

    # Fewer slices than this do not show what is usual, so none is flagged.
    least_slices = 8
    # At most this fraction of the slices can have an outlying row.
    trimmed = 0.2
    # The chance that any of a sample of normal rows is called distant.
    false_alarm = 0.1
    # A distant row is flagged only if its leverage on the usual rows is so many times their mean.
    least_leverage = 4.0
    # A residual is high at so many robust standard deviations above the median, on a log scale,
    deviations = 3.5
    # and at least this many times the median.
    least_ratio = 1.25
    # The same, for what is left of it without the patterns that all the residuals share.
    least_own_ratio = 1.6
    # Residuals under this fraction of the data's size show only where the sweeps stopped.
    exact = 1e-4
    # Residuals are laid out as a matrix only if it has no more cells than this.
    most_cells = 1 << 24


class SliceView(NamedTuple):
    """What a picture of one slice needs. `cells` gives its data and the model's, by position."""

    names: list[str]
    labelling: Labelling
    mode: int
    cells: Callable[[int], tuple[Array, Array]]


@public
class Diagnosis:
    """The leverage and the residual of each slice of one mode. `model.diagnose` makes it.

    Attributes:
        leverage: For each slice, how much it steers the model: its diagonal entry of A (AᵀA)⁻¹ Aᵀ,
            for the mode's factor A. Near 1, the slice has a component to itself.
        residual: For each slice, the root mean square of its residuals. NaN if it has only gaps.
        outliers: The positions of the slices that are far from the usual in either, ascending.
        labels: The label of each slice, or None.

    Example:
        >>> x = np.einsum("i,j,k->ijk", *np.random.default_rng(0).uniform(1, 2, (3, 12)))
        >>> x[4] *= 10
        >>> ts.cp(x, 1, seed=0).diagnose(x, 0).outliers
        array([4])
    """

    def __init__(self, leverage: Array, residual: Array, causes: Array, view: SliceView) -> None:
        self.leverage, self.residual, self._causes, self._view = leverage, residual, causes, view
        self.outliers, self.labels = np.flatnonzero(causes), view.labelling.texts(view.mode)

    def plot(self, label: Any = None) -> Any:
        """Draw each slice's residual against its leverage, or the residuals of one slice.

        Args:
            label: The slice whose data, model and residuals to draw. In a mode with no labels, it
                is a position.

        Returns:
            A Matplotlib figure.
        """
        return diagnosis_figure(self, label, is_shown=True)

    def __repr__(self) -> str:
        header, rows = outlier_table(self)
        lines = [f"{len(rows)} of {len(self.residual)} slices of {header[0]} are outliers"]
        lines += [
            f"  {r[0]!r}: high {r[3]} (leverage {r[1]:.2f}, residual {r[2]:.3g})" for r in rows
        ]
        return "\n".join(lines if len(lines) <= 21 else [*lines[:20], "  ..."])


def outlier_table(found: Diagnosis, which: Array | None = None) -> tuple[list[str], list[Any]]:
    """A header, and a row for each of some slices: by default, the outliers."""
    which = found.outliers if which is None else which
    causes = np.array(["", "leverage", "residual", "leverage and residual"])[found._causes[which]]
    labels = which if found.labels is None else found.labels[which]
    columns = labels, found.leverage[which], found.residual[which], causes
    header = [found._view.names[found._view.mode], "leverage", "residual", "outlier"]
    return header, list(zip(*(column.tolist() for column in columns), strict=True))


def diagnosis_figure(found: Diagnosis, label: Any, is_shown: bool) -> Any:
    from ..._pictures.figures import draw_influence, draw_slice

    names, labelling, mode, cells = found._view
    if label is None:
        rows = outlier_table(found)[1]
        return draw_influence(found.leverage, found.residual, rows, names[mode], is_shown)
    chosen = np.ravel(ModeLabels(labelling, mode, len(found.residual), names[mode]).chosen(label))
    if len(chosen) != 1:
        raise ValueError(f"{label!r} names {len(chosen)} slices of {names[mode]}, and not one")
    others = [(name, labelling.texts(m)) for m, name in enumerate(names) if m != mode]
    title = f"{names[mode]} {outlier_table(found, chosen)[1][0][0]}"
    return draw_slice(*cells(int(chosen[0])), others, title, is_shown)


def slice_residuals(
    later: Later, batches: Batches, mode: int, energies: Callable[[], Array], scale: float
) -> tuple[Array, Array]:
    """The root mean squares of each slice's residuals and of its data, or NaN with no cells.

    `energies` gives those of the whole slices of the model times `scale`.
    """
    squares, modelled, stored, cells = later.squares(batches, mode, scale)
    if later.stored.has_absent_zeros:
        squares = squares + np.maximum(energies() - modelled, 0)
        cells = np.full(len(cells), math.prod(later.shape) / len(cells))
    cells = np.where(cells > 0, cells, np.nan)
    return np.sqrt(squares / cells) / scale, np.sqrt(stored / cells) / scale


def mean_counts(later: Later, batches: Batches, mode: int) -> Array:
    """Of each slice's cells. A slice with no events has 1, so that it can divide."""
    total, cells = sums = np.zeros((2, later.shape[mode]))
    for batch in batches():
        add_by_slice(sums, batch, mode, batch.values, np.ones_like(batch.values))
    if later.stored.has_absent_zeros:
        cells = np.full(len(cells), math.prod(later.shape) / len(cells))
    return np.divide(total, cells, out=np.ones_like(total), where=total > 0)


def scaled_error(later: Later, batches: Batches, scales: Array, form: Any, scale: float) -> float:
    """The relative error of a model whose slices are those of `form` / `scale`, times `scales`."""
    mode, sums = int(np.argmax(scales.shape)), np.zeros(3)
    unit = scale / scales.max()
    for batch in batches():
        x, m = batch.values * unit, batch.modelled * unit
        sums += [
            np.sum(v**2 if batch.weights is None else v**2 * batch.weights) for v in (x - m, m, x)
        ]
    if later.stored.has_absent_zeros:
        whole = form.slice_energies(mode) * np.square(scales.ravel() / scales.max())
        sums[0] += max(whole.sum() - sums[1], 0)
    return math.sqrt(sums[0] / sums[2]) if sums[2] else math.inf if sums[0] else 0.0


def _own_residuals(later: Later, batches: Batches, mode: int, is_usual: Array, lost: int) -> Array:
    """The root mean squares that are left without `lost` patterns which the usual slices share.

    When outliers take components, every other slice is left with the true ones in its residuals,
    and those hide a noisy slice. The patterns come from the half of the slices that it is not in.
    """
    cells = np.full(later.shape, np.nan)
    for batch in batches():
        cells[later.cells_of(batch)] = batch.values - batch.modelled
    rows = unfolded(cells, mode)
    np.copyto(rows, 0, where=(gaps := np.isnan(rows)))
    rows /= (unit := largest_magnitude(rows) or 1.0)
    halves, counts = is_usual.cumsum() % 2, rows.shape[1] - gaps.sum(axis=1)
    squares = np.zeros(len(rows))
    for half in (0, 1):
        others, own = rows[(is_usual & (halves != half)).nonzero()[0][:64]], halves == half
        values, vectors = falling_eigh(others @ others.T)
        kept = np.count_nonzero(values[:lost] > 1e-15 * values[0])
        patterns = (vectors[:, :kept] / np.sqrt(values[:kept])).T @ others  # orthonormal
        left = rows[own]
        left -= left @ patterns.T @ patterns
        squares[own] = np.vecdot(left, left)
        for at in (own & (counts < rows.shape[1])).nonzero()[0]:
            basis, row = patterns[:, ~gaps[at]], rows[at, ~gaps[at]]
            left = row - np.linalg.lstsq(basis @ basis.T, basis @ row)[0] @ basis
            squares[at] = left @ left
    return unit * np.sqrt(squares / np.where(counts > 4 * lost, counts, np.nan))


def slice_cells(later: Later, batches: Batches, mode: int, at: int, modelled: Array) -> Array:
    """One slice of the data in the model's order, with NaN in its gaps, shaped like `modelled`."""
    cells = np.full(modelled.shape, 0.0 if later.stored.has_absent_zeros else np.nan)
    for batch in batches():
        indices = np.broadcast_arrays(*batch.indices)
        is_own = indices[mode] == at
        places = [later.in_model(m, ids[is_own]) for m, ids in enumerate(indices) if m != mode]
        cells[tuple(places)] = batch.values[is_own]
    return cells


def diagnosed(
    factor: Array,
    rows: Array,
    residual: Array,
    size: Array,
    view: SliceView,
    data: tuple[Later, Batches] | None,
) -> Diagnosis:
    """`factor` is the model's own, and `rows` are those of the slices that are judged.

    `data` is given if its residuals are plain differences.
    """
    lengths = column_lengths(factor)
    factor, rows = (matrix[:, lengths > 0] / lengths[lengths > 0] for matrix in (factor, rows))
    is_distant, is_high = _is_distant(factor[factor.any(axis=1)], rows), _is_high(residual, size)
    is_usual = ~(is_distant | is_high) & (size > 0)
    lost = min(np.count_nonzero(is_distant), factor.shape[1], np.count_nonzero(is_usual) // 5)
    is_laid_out = data and math.prod(data[0].shape) <= Outliers.most_cells
    if data and is_laid_out and lost and not data[0].stored.has_absent_zeros:
        own = _own_residuals(*data, view.mode, is_usual, int(lost))
        is_high |= _is_high(own, np.where(np.isnan(own), 0, size), Outliers.least_own_ratio)
    causes, leverage = is_distant + 2 * is_high, _core.leverages(rows, factor, thread_count())
    return Diagnosis(leverage, residual, causes * np.isfinite(residual), view)


def _is_distant(factor: Array, rows: Array) -> Array:
    count, rank = factor.shape
    kept = count - int(Outliers.trimmed * count)
    if count < Outliers.least_slices or not 0 < rank < kept - 2:
        return np.zeros(len(rows), bool)
    limits = kept, Outliers.false_alarm / count, Outliers.least_leverage
    return _core.flag_distant(rows, factor, *limits, thread_count())


def _is_high(residual: Array, size: Array, ratio: float = Outliers.least_ratio) -> Array:
    if np.count_nonzero(is_used := size > 0) < Outliers.least_slices:
        return np.zeros(len(residual), bool)
    logs = np.log(np.maximum(residual, Outliers.exact * _median(size[is_used])))
    centre = _median(logs[is_used])
    reach = Outliers.deviations * robust_spread(logs[is_used] - centre)
    return logs > centre + max(reach, math.log(ratio))


def _median(values: Array) -> float:
    """np.median takes ten times as long on a few values."""
    ordered = np.sort(values)
    return float(ordered[len(values) // 2] + ordered[(len(values) - 1) // 2]) / 2
