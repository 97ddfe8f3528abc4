"""What one fit of the highest rank shows about the data, before a study is laid out.

A gross outlier takes components for itself, and its held-out error drowns all the rest, so it is
made a gap. Noise that is smooth along a mode lets spare components predict a held-out cell from
its neighbours, so whole fibres are then held out.
"""

import math
from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .._data.labels.labelling import Labelling, relabelled
from .._data.observed import Observed, entries_of
from .._models.cp.model import CP
from .._numerics.linalg import column_lengths
from .._numerics.medians import robust_spread
from .compare import unit_columns


class Pilot:
    """Set with `python bench/run.py answers`."""

    # A larger tensor is not laid out as an array, and gets no pilot.
    most_cells = 1 << 23
    # A term lives in one cell, or in one sample, if that holds this share of its energy.
    in_cell, in_sample = 0.5, 0.85
    # A sample is gross if its term has so many times the energy that noise gives a component.
    gross = 3.0
    # A gross cell is off by at least so many standard deviations of the residuals.
    deviations = 10.0
    # More cells than this that stand out are a heavy tail, and no accident.
    most_outliers = 5
    # With fewer samples, one may well have a component to itself.
    least_samples = 10
    # Noise is smooth along a mode if neighbours' residuals correlate by more than this.
    smoothness = 0.25
    # Whole fibres are held out only if each slice has so many, so that it keeps enough.
    least_fibres = 8


class Findings(NamedTuple):
    cells: tuple[tuple[int, ...], ...] = ()
    samples: tuple[int, ...] = ()
    smooth: int | None = None  # the mode along which the noise is

    def left_out(self, labelling: Labelling, mode: int | None) -> str:
        """A sentence that names the outliers, or nothing."""

        def label(m: int, at: int) -> str:
            return str(at) if (texts := labelling.texts(m)) is None else repr(str(texts[at]))

        named = [f"cell ({', '.join(map(label, range(len(c)), c))})" for c in self.cells]
        named += [f"sample {label(mode or 0, at)}" for at in self.samples]
        return f"Left out of every fit, as gross outliers: {', '.join(named)}." * bool(named)


def inspected(cells: Array, model: CP, samples: int | None) -> Findings:
    """`cells` is the data, with NaN in its gaps, and `model` a fit with terms to spare."""
    unit = float(np.nanmax(np.abs(cells)))
    x, residuals = cells / unit, (cells - model.to_dense()) / unit
    is_known = ~np.isnan(x)
    noise, least = math.sqrt(np.nanmean(residuals**2)), max(1e-3 * robust_spread(x[is_known]), 1e-7)
    by_chance = 3 * sum(x.shape) * max(noise, least) ** 2
    factors, lengths = list(map(unit_columns, model.factors)), map(column_lengths, model.factors)
    sizes = math.prod(lengths, start=model.weights / unit)
    peaks = np.array([np.square(f).max(axis=0) for f in factors])
    places = np.array([np.abs(f).argmax(axis=0) for f in factors])

    # A cell is off by its residual, and by the terms that live in it.
    off = np.nan_to_num(residuals)
    smooth = _smooth_mode(off) if noise > least else None
    inner = math.prod(f.T @ f for f in factors)
    for at in set(map(tuple, places.T.tolist())):
        own = sizes * np.equal(places.T, at).all(axis=1)  # several terms may share one spike
        entry = own @ math.prod(f[row] for f, row in zip(factors, at, strict=True))
        off[at] += entry * (is_known[at] and entry**2 > Pilot.in_cell * own @ inner @ own)
    # It must stand out in the data too, or it is only the peak of a narrow component.
    usual = np.quantile(np.abs(x[is_known]), 0.99)
    found = np.argwhere(np.abs(off) > max(Pilot.deviations * noise, math.sqrt(by_chance), usual))
    found = found[: len(found) * (len(found) <= Pilot.most_outliers)]
    spoilt = np.zeros(0, int)
    mode = samples or 0
    if (
        x.shape[mode] >= Pilot.least_samples
        and x.ndim > 2 - (samples is not None)
        and not len(found)
    ):
        is_gross = _own_energies(factors, sizes, mode) > Pilot.gross * by_chance
        spoilt = np.unique(places[mode, is_gross & (peaks[mode] > Pilot.in_sample)])
        # The first mode need not be of samples, so only a lone slice is taken for an accident.
        spoilt = spoilt[
            : len(spoilt) * (len(spoilt) <= (1 if samples is None else x.shape[mode] // 5))
        ]
    return Findings(tuple(map(tuple, found.tolist())), tuple(spoilt.tolist()), smooth)


def _own_energies(factors: list[Array], sizes: Array, mode: int) -> Array:
    """Of each term, what the others could not take over by refitting the factor of `mode`."""
    normal = math.prod(f.T @ f for other, f in enumerate(factors) if other != mode)
    return sizes**2 / np.linalg.inv(normal + 1e-10 * np.eye(len(sizes))).diagonal()


def _smooth_mode(residuals: Array) -> int | None:
    def products(mode: int) -> float:
        turned = np.moveaxis(residuals, mode, 0)
        fibres = turned[0].size / max(turned.shape[1:])
        has_room = fibres >= Pilot.least_fibres and len(turned) > 3
        return float((turned[1:] * turned[:-1]).sum()) * has_room

    sums = list(map(products, range(residuals.ndim)))
    return (
        int(np.argmax(sums)) if max(sums) > Pilot.smoothness * np.square(residuals).sum() else None
    )


def without(
    x: Observed | Array, found: Findings, mode: int | None, labelling: Labelling
) -> Observed:
    """The data, with gaps in place of the outliers."""
    listed = x if isinstance(x, Observed) else Observed.from_array(x)
    coords = listed.coords
    is_out = np.isin(coords[mode or 0], found.samples)
    for cell in found.cells:
        is_out |= np.equal(cell, coords.T).all(axis=1)
    return relabelled(entries_of(listed, ~is_out), labelling)
