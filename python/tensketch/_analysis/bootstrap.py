"""`ts.bootstrap`: intervals for the factors of a CP model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._base.checks import check_int, check_mode, check_real, noting_warnings, warn
from .._base.memory import require_memory
from .._base.pickling import public
from .._base.types import Array
from .._data.lining_up import lined_up
from .._data.observed import Observed, weights_of
from .._data.sparse_tensor import SparseTensor
from .._decompose.fit_cp import cp
from .._models.base import archive_of, figure_of
from .._models.components import without_scaling
from .._models.cp.algebra import Kruskal
from .._models.cp.model import CP, cp_of
from .._models.report import AccuracyWarning
from .._runtime.random import Random, Seed, resolve_seed
from .._runtime.threads import run_parallel, using_threads
from .._sources.adapt import Prepared, as_held, as_listed
from ..losses import Loss, Poisson, Squares
from .compare import GOOD_MATCH, best_match, pair_scores, unit_columns
from .study_fits import SMALL_NUMBERS, in_memory, resampled

# A fit that stops early stays near the model that it began from, so its intervals are too narrow.
_TOL = 1e-6
# Fewer samples than this say too little of how samples vary.
_LEAST_SAMPLES = 5
# With fewer numbers times terms, a fit is mostly Python, and threads would only wait on each other.
_LEAST_SHARED = 1 << 19


@public
class Spread:
    """Intervals for the factors of a CP model. `ts.bootstrap` makes it.

    Attributes:
        low: For each mode, the lower ends, shaped and scaled like `model.factors[mode]`.
        high: The upper ends.
        stability: For each component, the share of the draws that found it again.
        level: The share of the draws that lie between the ends.
        seed: The seed that repeats the draws.

    Example:
        >>> x = np.einsum("i,j,k->ijk", *np.random.default_rng(0).uniform(1, 2, (3, 8)))
        >>> ts.bootstrap(x, ts.cp(x, 1, seed=0), 0, draws=20, seed=0).stability
        array([1.])
    """

    def __init__(
        self, model: CP, ends: Sequence[Array], stability: Array, level: float, seed: int
    ) -> None:
        self.low, self.high = [pair[0] for pair in ends], [pair[1] for pair in ends]
        self._model, self.stability, self.level, self.seed = model, stability, level, seed

    def plot(self, **options: Any) -> Any:
        """Draw the components with their intervals.

        Args:
            options: The keywords of the model's own `plot`.

        Returns:
            A Matplotlib figure.
        """
        ends = dict(enumerate(zip(self.low, self.high, strict=True)))
        return figure_of(self._model, True, **{"summary": False, **options}, intervals=ends)

    def __repr__(self) -> str:
        return f"Spread(level={self.level:g}, stability={self.stability.round(2).tolist()})"


@public
def bootstrap(
    x: Any,
    model: CP,
    mode: int | str,
    *,
    draws: int = 200,
    level: float = 0.9,
    seed: Seed = None,
    threads: int | None = None,
    **options: Any,
) -> Spread:
    """Intervals for the factors of a CP model, from fits to samples drawn with replacement.

    Each fit begins from the model, and its components are matched with the model's in order, sign
    and scale. It then gives every sample a row, from that sample's data with its noise drawn anew.
    The intervals are percentiles. An AccuracyWarning names components that the draws often lose.

    Cost: `draws` warm starts of `ts.cp` on data that is held in memory. Small fits run side by side
    on the threads, with the same results for any number.

    Args:
        x: The data that the model was fitted to.
        model: A CP model.
        mode: The mode whose slices are independent samples, by number or name.
        draws: How many fits to make.
        level: The share of the draws that an interval holds.
        seed: An int, a NumPy Generator or None.
        threads: As for `ts.cp`.
        options: Keywords for `ts.cp`. The model knows its loss, signs and ridge, but `l1`,
            `fixed` and `constraints` must be given again.

    Returns:
        A `Spread`, with `low` and `high` for each factor, and `plot()`.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> x = np.einsum("i,j,k->ijk", *rng.uniform(1, 2, (3, 12))) + rng.normal(0, 0.1, (12,) * 3)
        >>> model = ts.cp(x, 1, seed=0)
        >>> spread = ts.bootstrap(x, model, 0, draws=50, seed=0)
        >>> bool((spread.low[1] < model.factors[1]).all())
        True
    """
    if not isinstance(model, CP):
        raise TypeError(f"model must be a CP model, not {type(model).__name__}")
    mode, draws = check_mode(mode, model.ndim, model.mode_names), check_int(draws, "draws", least=2)
    if not 0 < check_real(level, "level") < 1:
        raise ValueError(f"level must be above 0 and below 1, such as 0.9, not {level}")
    if (count := model.shape[mode]) < _LEAST_SAMPLES:
        raise ValueError(f"a bootstrap needs {_LEAST_SAMPLES} samples, but the mode has {count}")
    require_memory(16 * draws * sum(model.shape) * model.rank, "the draws", "lower draws")
    options, random = _keywords(model, options), Random(resolve_seed(seed))
    with using_threads(threads):
        given, (model, x) = model, without_scaling(model, lined_up(x, model))
        if type(model.loss) is not Squares:
            x = as_listed(x) if type(model.loss) is Poisson else as_held(x)
        data = Prepared(x)
        if data.source().shape != model.shape:
            raise ValueError(
                f"the tensor has shape {data.source().shape}, but the model {model.shape}"
            )
        is_small, tensor = data.source().cost.numbers <= SMALL_NUMBERS, in_memory(data)
        noisy, unit = _Noise(tensor, model), CP(model.weights, model.factors)
        are_side_by_side = is_small and data.source().cost.numbers * model.rank > _LEAST_SHARED

        def draw(number: int) -> tuple[list[Array], Array]:
            own = random.child(number)
            picks = (own.uniform(count) * count).astype(np.int64)
            start, sizes = list(unit.factors), np.linalg.norm(unit.factors[mode][picks], axis=0)
            start[mode] = unit_columns(start[mode][picks])
            init = cp_of(Kruskal(unit.weights * sizes, start))
            seed = int(own.child(0).uniform(1)[0] * 2**53)
            with using_threads(1 if is_small else None), noting_warnings():
                drawn = resampled(tensor, mode, picks, model.mode_names)
                fit = cp(drawn, init=init, seed=seed, progress=False, **options)
                rows = fit.transform(noisy.drawn(np.random.default_rng(seed)), mode)
            pairs = [(model.factors[m], f) for m, f in enumerate(fit.factors) if m != mode]
            _, order, scores = best_match(pair_scores(pairs))
            return [(rows if m == mode else f)[:, order] for m, f in enumerate(fit.factors)], scores

        found = run_parallel(draw, draws, 1 if are_side_by_side else draws + 1)
    factors, scores = zip(*found, strict=True)
    tails = [(1 - level) / 2, (1 + level) / 2]
    ends = [
        np.quantile(_aligned(own, np.array(drawn, float)), tails, axis=0, method="weibull")
        for own, *drawn in zip(model.factors, *factors, strict=True)
    ]
    stability = np.mean(np.array(scores) >= GOOD_MATCH, axis=0)
    if len(lost := np.flatnonzero((stability < 0.75) & (model.weights > 0))):
        warn(
            f"many draws did not find the components {lost.tolist()} again, so their intervals "
            "mean little; lower the rank, or look for outliers with model.diagnose",
            AccuracyWarning,
        )
    return Spread(given, ends, stability, level, random.seed)


def _keywords(model: CP, given: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the model's own fit. One that it had, but does not keep, must be given."""
    _, settings, arrays = archive_of(model)
    has_constraints = model.report and model.report.has_constraints
    had = {"l1": np.any(arrays.get("l1", 0)), "constraints": has_constraints}
    for name in (name for name in had if had[name] and name not in given):
        raise ValueError(f"the model was fitted with {name}=, so give bootstrap the same")
    signs = settings.get("nonnegative_modes") or [settings["nonnegative"]] * model.ndim
    own = {"nonnegative": np.flatnonzero(signs).tolist(), "loss": model.loss, "tol": _TOL}
    return own | {"ridge": model.report.ridge if model.report else 0.0} | dict(given)


class _Noise:
    """Copies of the data whose best rows vary about the data's as those do about the truth."""

    def __init__(self, x: Any, model: CP) -> None:
        self._loss: Loss = model.loss
        if type(self._loss) not in (Squares, Poisson) and not isinstance(x, Observed):
            x = Observed.from_array(x if isinstance(x, np.ndarray) else x.to_dense())
        self._x, self._is_dense = x, isinstance(x, np.ndarray)
        if type(self._loss) is Squares and not isinstance(x, Observed):
            self._residuals = (
                x - model.to_dense() if self._is_dense else x.values - model.at(x.coords)
            )

    def drawn(self, rng: np.random.Generator) -> Any:
        x = self._x
        if isinstance(x, Observed):  # Rubin's Bayesian bootstrap of the cells
            given = weights_of(x)
            weights = rng.standard_exponential(x.nnz) * (1 if given is None else given)
            return Observed(x.coords, x.values, x.shape, weights=weights)
        if type(self._loss) is Poisson:  # the same, for each event of a count
            return SparseTensor(x.coords, rng.standard_gamma(x.values), x.shape)
        flips = np.unpackbits(np.frombuffer(rng.bytes(self._residuals.size // 8 + 1), np.uint8))
        signs = 2 * flips[: self._residuals.size].view(np.int8) - 1
        noise = self._residuals * signs.reshape(self._residuals.shape)
        return x + noise if self._is_dense else SparseTensor(x.coords, x.values + noise, x.shape)


def _aligned(own: Array, drawn: Array) -> Array:
    """A stack of the draws' factors, given the signs and the lengths of the model's `own`."""
    lengths = np.sqrt(np.einsum("dir,dir->dr", drawn, drawn)) + 1e-300
    signs = np.where(np.einsum("dir,ir->dr", drawn, own) < 0, -1, 1)
    drawn /= (signs * lengths)[:, None]
    drawn *= np.linalg.norm(own, axis=0)
    return drawn
