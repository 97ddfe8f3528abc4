"""Rows for new slices with few observations, under the prior that a model's own rows give.

With μ and Σ the mean and covariance of those rows, and noise of unit variance, a new row is
μ + Σ Hᵀ (H Σ Hᵀ + I)⁻¹ (x − H μ), where H has a row for each observation x of its slice.
"""

import math

import numpy as np

from ..._base.memory import require_memory
from ..._base.types import Array
from ..._numerics.row_solves import RowPenalty, exact_rows
from ..._sources.memory.observed import Observations
from ..cp.algebra import Kruskal
from ..forecast import LEVELS, Forecast
from ..tucker.algebra import TuckerFactors


class _Tuning:
    thin = 5  # a row with this many observations counts half in the prior
    diagonal_rows = 3  # Σ is shrunk to its diagonal as if by so many more rows
    numbers_at_once = 1 << 22
    least_noise = 1e-7  # beside what the prior allows, so that the equations can be solved
    known_row = 8  # a row with this many observations for each of its numbers widens no interval
    sampled_cells = 512  # the typical rows of H are taken from so many cells


def posterior_rows(
    form: Kruskal | TuckerFactors,
    scale: float,
    mode: int,
    forecast: Forecast,
    source: Observations,
    nonnegative: bool,
) -> Array:
    """For every slice of `source`, on the factor's scale. `form` is the model times `scale`."""
    mean, root = _prior(np.asarray(form.factors[mode]), forecast.counts[mode])
    entries, weights, rank = source.entry_list(), source.entry_weights(), len(mean)
    coords, values = source.cells(list(entries.ids)), entries.values * np.float64(scale)
    counts, order = np.bincount(coords[mode]), np.argsort(coords[mode], kind="stable")
    require_memory(32 * int(counts.max()) * rank, "the new rows' equations", "pass fewer cells")
    rows, starts = np.tile(mean, (source.shape[mode], 1)), np.cumsum(counts) - counts
    # Slices with the same number of observations are solved together.
    for count in np.unique(counts[counts > 0]):
        alike = np.flatnonzero(counts == count)
        for slices in np.array_split(
            alike, min(1 + len(alike) * count * rank // _Tuning.numbers_at_once, len(alike))
        ):
            which = order[starts[slices, None] + np.arange(count)]
            cells = coords[:, which.ravel()]
            vectors = _vectors(form, mode, cells).reshape(*which.shape, rank)
            design = vectors @ root
            deviations = scale * forecast.deviations(cells, but=mode).reshape(which.shape)
            deviations *= np.sqrt(forecast.weight / (1.0 if weights is None else weights[which]))
            deviations = np.maximum(deviations, _Tuning.least_noise * np.abs(design).max() + 1e-150)
            design /= deviations[..., None]
            left = ((values[which] - vectors @ mean) / deviations)[..., None]
            turned = design.transpose(0, 2, 1)
            if count < rank:
                moves = turned @ np.linalg.solve(design @ turned + np.eye(count), left)
            else:
                moves = np.linalg.solve(turned @ design + np.eye(rank), turned @ left)
            rows[slices] += moves[..., 0] @ root.T
            for n in np.flatnonzero(nonnegative & (rows[slices] < 0).any(axis=1)):
                inverse = np.linalg.pinv(root)
                normal = inverse.T @ (turned[n] @ design[n] + np.eye(rank)) @ inverse
                right = rows[slices[n]][None] @ normal
                rows[slices[n]] = exact_rows(right, normal, RowPenalty.none(rank, True))[0]
    return rows


def thin_widths(
    form: Kruskal | TuckerFactors, scale: float, mode: int, forecast: Forecast, counts: Array
) -> Array:
    """What to add to the log widths of slices with these counts, since their rows are uncertain.

    With λ the eigenvalues of Σ times the mean of hᵀh, n observations leave a prediction about the
    variance v = sum of λ / (1 + n λ / (1 + v)). That of a usual slice is in the forecast already.
    """
    factor, own = form.factors[mode], forecast.counts[mode].astype(np.float64)
    usual = own @ own / own.sum()
    if factor is None or counts.min() >= min(usual / 2, _Tuning.known_row * factor.shape[1]):
        return np.zeros(len(counts), np.float32)
    rng = np.random.default_rng(0)
    cells = np.array(
        [rng.integers(len(side), size=_Tuning.sampled_cells) for side in forecast.counts]
    )
    design = _vectors(form, mode, cells) @ _prior(factor, own)[1]
    # A few large errors can make most of `noise`, so the unit is that of an interval of 90%.
    unit = np.interp(0.9, LEVELS, forecast.bounds) / 1.645 or 1.0
    design /= scale * unit * forecast.deviations(cells, but=mode)[:, None]
    values = np.linalg.svd(design, compute_uv=False) ** 2 / _Tuning.sampled_cells
    sizes, places = np.unique(np.r_[np.round(counts), usual], return_inverse=True)
    left = np.full(len(sizes), values.sum())
    for _ in range(30):
        left = (values / (1 + np.outer(sizes / (1 + left), values))).sum(axis=1)
    logs = np.log((1 + left) / (1 + 2 / (sizes + 1)))[places] / 2  # `margins` has the divisor
    return np.maximum(logs[:-1] - logs[-1], 0).astype(np.float32)


def _prior(factor: Array, counts: Array) -> tuple[Array, Array]:
    """The mean, and a root of the covariance."""
    shares = counts.astype(np.float64) / (counts + _Tuning.thin)
    mean, known = shares @ factor / shares.sum(), np.count_nonzero(shares)
    centred = factor - mean * (known > 1)
    covariance = (centred.T * shares) @ centred / shares.sum()
    spreads = np.sqrt(covariance.diagonal()) + 1e-12 * np.abs(factor).max()
    diagonal = _Tuning.diagonal_rows / (known + _Tuning.diagonal_rows)
    correlation = (1 - diagonal) * covariance / spreads / spreads[:, None]
    return mean, spreads[:, None] * np.linalg.cholesky(correlation + diagonal * np.eye(len(mean)))


def _vectors(form: Kruskal | TuckerFactors, mode: int, coords: Array) -> Array:
    """The rows of H for some cells."""
    if isinstance(form, Kruskal):
        taken = (f[coords[m]] for m, f in enumerate(form.factors) if m != mode)
        return math.prod(taken, start=form.weights)
    (core, factors), own = form, coords.copy()
    own[mode], others = 0, [*factors[:mode], np.ones((1, 1)), *factors[mode + 1 :]]
    slabs = (TuckerFactors(core.take([r], mode), others) for r in range(core.shape[mode]))
    return np.column_stack([slab.entries(own) for slab in slabs])
