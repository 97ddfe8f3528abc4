"""TensorLy's CP functions.

A call is one `ts.cp` if it can be. Some options are defined by TensorLy's sweeps, on factors that
are not normalised, and for those the sweeps are made one at a time.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
import tensorly
from tensorly.cp_tensor import CPTensor, validate_cp_rank
from tensorly.decomposition._cp import initialize_cp
from tensorly.tenalg.proximal import proximal_operator, validate_constraints

from .._base.checks import check_modes
from .._base.types import Array
from .._data.observed import Observed
from .._decompose.fit_cp import cp
from .._models.cp.algebra import Kruskal
from .._models.cp.model import cp_of
from .._numerics.row_solves import RowPenalty, exact_rows
from .._problem.regularizers import check_penalty
from .._problem.terms import Quadratic
from .._runtime.threads import using_threads
from .._sources.memory.dense import DenseSource
from .._sources.memory.tuning import Dense
from ..constraints import Monotone, Nonnegative, Unimodal
from ._calls import Call, Declined
from ._terms import TOL_FACTOR, in_their_form, like_start, unit_columns, weights_shared

# The constraints that mean the same at any scale, and so also for the terms of `ts.cp`.
_SHAPES = {"non_negative": Nonnegative(), "unimodality": Unimodal(), "monotonicity": Monotone()}
_CONSTRAINTS = (
    *_SHAPES,
    *("l1_reg", "group_lasso", "l2_reg", "l2_square_reg", "smoothness", "normalize", "simplex"),
    *("normalized_sparsity", "soft_sparsity", "hard_sparsity"),
)

# From a mode, the loss as a function of its factor, and that factor, to a better factor.
Update = Callable[[int, Quadratic, Array], Array]
# From the factors to those after one more sweep, and their error.
Sweep = Callable[[list[Array]], tuple[list[Array], float]]


def parafac(call: Call) -> Any:
    problem, l2_reg = _Problem(call), check_penalty(call.l2_reg or 0.0, "l2_reg")
    is_watched = bool(call.callback is not None or (call.sparsity and call.return_errors))
    factors, errors = problem.start(is_watched or call.orthogonalise), list[Any]()
    ridge = problem.ridge_per_l2_reg(factors) if l2_reg else 0.0
    # With one free mode, as when new samples are scored, a sweep is the whole solution.
    is_direct = len(problem.free) == 1 and not isinstance(problem.data, Observed)
    is_by_turns = is_watched or is_direct or ridge is None
    by_turns = call.n_iter_max if is_by_turns else problem.orthogonal_sweeps
    if by_turns or is_watched:
        if isinstance(problem.data, Observed):
            sweep = problem.sweep_with_gaps(factors, l2_reg)
        else:
            penalty = RowPenalty(False, np.full(problem.rank, l2_reg), np.zeros(problem.rank))
            sweep = problem.sweep_by(
                lambda _, loss, __: exact_rows(loss.right, loss.grams, penalty)
            )
        factors, errors = problem.swept(factors, sweep, by_turns)
    if by_turns < call.n_iter_max and ridge is not None:
        options = {"ridge": l2_reg * ridge or None, "max_sweeps": call.n_iter_max - len(errors)}
        factors, later = problem.fitted(factors, **options)
        errors += later
    return problem.result(factors, errors)


def non_negative_parafac(call: Call) -> Any:
    problem = _Problem(call, "all", by_nndsvd=True)
    return problem.result(*problem.fitted(problem.start()))


def non_negative_parafac_hals(call: Call) -> Any:
    problem, given = _Problem(call, call.nn_modes, by_nndsvd=True), call.sparsity_coefficients
    l1 = [value or 0.0 for value in (given if np.iterable(given) else [given] * problem.order)]
    if not any(l1[mode] for mode in problem.nonnegative):
        return problem.result(*problem.fitted(problem.start()))

    def update(mode: int, loss: Quadratic, old: Array) -> Array:
        has_sign, ones = mode in problem.nonnegative, np.ones(problem.rank)
        penalty = RowPenalty(has_sign, 0 * ones, has_sign * l1[mode] * ones)
        return exact_rows(loss.right, loss.grams, penalty)

    start = problem.start(is_needed=True)
    return problem.result(*problem.swept(start, problem.sweep_by(update), call.n_iter_max))


def constrained_parafac(call: Call) -> Any:
    vars(call)["tol"] = call.tol_outer
    given = {name: vars(call)[name] for name in _CONSTRAINTS if vars(call).get(name)}
    order = len(call.tensor.shape)
    asked = [validate_constraints(**given, n_const=order, order=mode) for mode in range(order)]
    names = {mode: name for mode, (name, value) in enumerate(asked) if value is not None}
    problem = _Problem(call, [mode for mode, name in names.items() if name == "non_negative"])
    is_one_fit = set(names.values()) <= _SHAPES.keys()

    def prox(mode: int, factor: Array) -> Array:
        if names[mode] in _SHAPES:
            return _SHAPES[names[mode]].prox(factor, 1.0)
        found = proximal_operator(call.tensors(factor), **{names[mode]: asked[mode][1]})
        return np.asarray(tensorly.to_numpy(found), np.float64).reshape(factor.shape)

    def update(mode: int, loss: Quadratic, old: Array) -> Array:
        if mode not in names:
            return exact_rows(loss.right, loss.grams, RowPenalty.none(problem.rank))
        # This ADMM defines TensorLy's penalties, whose thresholds do not scale with its step.
        pull, met, dual = loss.grams.trace() / problem.rank or 1.0, old, duals[mode]
        inverse = np.linalg.inv(loss.grams + pull * np.eye(problem.rank))
        for _ in range(call.n_iter_max_inner):
            free = (loss.right + pull * (met + dual)) @ inverse
            before, met = met, prox(mode, free - dual)
            dual += met - free
            pairs = (met - free, met), (met - before, dual)
            if all(np.vdot(a, a) < call.tol_inner**2 * np.vdot(b, b) for a, b in pairs):
                break
        gaps[mode] = np.linalg.norm(met - free) / (np.linalg.norm(met) or 1.0)
        return met

    start = problem.start(is_needed=not is_one_fit)
    for mode in names if start and call.start_name() else ():
        start[mode] = prox(mode, start[mode])
    if is_one_fit:
        shapes = {mode: _SHAPES[name] for mode, name in names.items() if mode in problem.free}
        return problem.result(*problem.fitted(start, constraints=shapes))
    duals, gaps = [np.zeros_like(factor) for factor in start], np.zeros(order)
    # TensorLy also stops once the splits have closed. Its penalties would shrink a factor for ever.
    sweep, tol = problem.sweep_by(update), call.tol or 0
    found = problem.swept(start, sweep, call.n_iter_max, lambda: gaps.sum() < tol)
    return problem.result(*found)


class _Problem:
    """A model is a list of float64 factors, which carry the weights."""

    def __init__(self, call: Call, nonnegative: Any = None, by_nndsvd: bool = False) -> None:
        self._call, self.data, self._by_nndsvd = call, call.data(call.tensor), by_nndsvd
        self.order, self.rank = self.data.ndim, validate_cp_rank(self.data.shape, rank=call.rank)
        is_all = isinstance(nonnegative, str) and nonnegative == "all"
        self.nonnegative = self._modes(range(self.order) if is_all else nonnegative)
        self._fixed = self._modes(call.fixed_modes)
        if call.start_name():  # TensorLy always fits the last mode, and no factor was given for it
            self._fixed = [mode for mode in self._fixed if mode != self.order - 1]
        self._given = None if call.start_name() else self._given_start()
        needs_ridge = call.l2_reg and self._fixed and isinstance(self.data, Observed)
        if needs_ridge and self.ridge_per_l2_reg(self._given) is None:
            raise Declined

    @property
    def free(self) -> list[int]:
        return [mode for mode in range(self.order) if mode not in self._fixed]

    @property
    def orthogonal_sweeps(self) -> int:
        """TensorLy takes True for the number 1, which is that of the last such sweep."""
        last, most = self._call.orthogonalise, self._call.n_iter_max
        return int(min(last + 1 if isinstance(last, int) else most, most)) if last else 0

    def start(self, is_needed: bool = False) -> Any:
        """None leaves an "svd" start to tensketch, if the result need not show TensorLy's."""
        call, data = self._call, self.data
        if self._given is not None:
            return self._given
        if call.init == "random":
            random = tensorly.check_random_state(call.random_state)
            return [random.random_sample((side, self.rank)) for side in data.shape]
        if not (is_needed or self._fixed or call.n_iter_max == 0):
            return None
        options: dict[str, Any] = {"non_negative": self._by_nndsvd, "random_state": 0}
        if isinstance(data, Observed):
            cells = data.to_dense()
            options["mask"] = call.tensors(np.isfinite(cells))
            data = np.nan_to_num(cells, nan=data.values.mean())
        found = initialize_cp(call.tensors(data), self.rank, **options)
        return [call.array(factor).astype(np.float64) for factor in found.factors]

    def fitted(self, start: Any, **options: Any) -> tuple[list[Array], list[Any]]:
        """By `ts.cp`. Each term keeps the place and the signs that it had at the start."""
        call, fixed = self._call, self._fixed
        if start is not None and (call.n_iter_max == 0 or not self.free):
            return start, []
        model = self._model(start, **options)
        weights, factors = model.weights.astype(np.float64), model.factors
        for mode in fixed:  # which was fitted with unit columns
            lengths = np.linalg.norm(start[mode], axis=0)
            weights, factors[mode] = weights / np.where(lengths > 0, lengths, 1), start[mode]
        factors = weights_shared((weights, factors), self.free)
        if start is not None and (self._given is not None or call.callback is not None):
            bound = {*self.nonnegative, *options.get("constraints", ())}
            factors = like_start(factors, start, set(self.free) - bound, reorders=not fixed)
        return factors, call.errors(model)

    def ridge_per_l2_reg(self, start: Any) -> float | None:
        """l2_reg Σ‖Aₙ‖² over the F free factors is a ridge for the data divided by its norm, if the
        fixed columns are of equal length."""
        data = self.data
        if self._fixed and start is None:
            return None
        norm = data.norm() if isinstance(data, Observed) else float(np.linalg.norm(data))
        held = (np.linalg.norm(start[mode], axis=0) for mode in self._fixed)
        lengths = math.prod(held, start=np.ones(1))
        if not (self.free and 0 < lengths.max() <= (1 + 1e-6) * lengths.min()):
            return None
        # At the optimum each free column has the length (w / fixed length)^(1/F).
        return float(norm / lengths[0]) ** (2 / len(self.free)) / (norm**2 or 1.0)

    def sweep_with_gaps(self, start: list[Array], l2_reg: float) -> Sweep:
        """All sweeps have one ridge: the call's, or the one that a whole fit chooses."""
        if l2_reg or not self.free:
            ridge = l2_reg * (self.ridge_per_l2_reg(start) or 0.0)
        else:
            ridge = self._model(start, tol=0.1, progress=False).report.ridge

        def sweep(factors: list[Array]) -> tuple[list[Array], float]:
            factors, errors = self.fitted(factors, ridge=ridge, max_sweeps=1, tol=0, progress=False)
            return factors, errors[-1]

        return sweep

    def sweep_by(self, update: Update) -> Sweep:
        assert not isinstance(self.data, Observed)
        source = DenseSource(self.data)
        energy = source.energy / source.scale**2
        is_small = self.data.size * self.rank <= Dense.small_work

        def sweep(factors: list[Array]) -> tuple[list[Array], float]:
            factors, grams = list(factors), [factor.T @ factor for factor in factors]
            with nullcontext() if is_small else using_threads():
                for mode in self.free:
                    others: Any = math.prod(grams[:mode] + grams[mode + 1 :])
                    loss = Quadratic(others, source.mttkrp(factors, mode) / source.scale)
                    factors[mode] = np.ascontiguousarray(update(mode, loss, factors[mode]))
                    grams[mode] = factors[mode].T @ factors[mode]
            left = max(energy + 2 * loss.value(factors[mode]), 0.0)
            return factors, math.sqrt(left / (energy or 1.0))

        return sweep

    def swept(
        self, factors: list[Array], sweep: Sweep, most: int, is_done: Callable[[], Any] = bool
    ) -> tuple[list[Array], list[Any]]:
        """With TensorLy's callback, orthogonal steps and rule for stopping."""
        call, errors = self._call, list[Any]()
        if call.callback is not None:
            call.callback(self._theirs(factors), self._error(factors))
        for number in range(most if self.free else 0):
            for mode in self.free if number < self.orthogonal_sweeps else ():
                if len(factors[mode]) >= self.rank:
                    factors[mode] = np.linalg.qr(factors[mode])[0]
            factors, error = sweep(factors)
            errors.append(np.float64(self._error(factors) if call.sparsity else error))
            is_stopped = call.callback is not None and call.callback(
                self._theirs(factors), errors[-1]
            )
            if call.has_settled(errors) or is_stopped is True or (number and is_done()):
                break
        return factors, errors

    def result(self, factors: list[Array], errors: list[Any]) -> Any:
        return self._call.with_errors(self._theirs(factors), errors)

    def _modes(self, modes: Any) -> Sequence[int]:
        listed = [] if modes is None else list(dict.fromkeys(modes))
        return check_modes(listed, self.order) if listed else ()

    def _given_start(self) -> list[Array]:
        """A factor of another length is begun anew, which is how new samples are scored."""
        call, shape = self._call, self.data.shape
        weights, theirs = call.init
        factors = [call.array(f).astype(np.float64).reshape(len(f), -1) for f in theirs]
        shapes = [factor.shape for factor in factors]
        new = [mode for mode, side in enumerate(shape[: len(shapes)]) if shapes[mode][0] != side]
        self._fixed = [m for m in self._fixed if m not in new or m != self.order - 1]
        if [s[1] for s in shapes] != [self.rank] * self.order or set(new) & set(self._fixed):
            raise ValueError(
                f"init has factors of shapes {shapes}, which do not suit shape {shape} at rank "
                f"{self.rank}"
            )
        for mode in new:
            factors[mode] = np.ones((shape[mode], self.rank))
        if weights is not None:
            factors[max(self.free, default=-1)] *= call.array(weights)
        return factors

    def _model(self, start: Any, **options: Any) -> Any:
        call, init = self._call, start and cp_of(unit_columns(start))
        own = {"nonnegative": list(self.nonnegative), "fixed": self._fixed or None, "init": init}
        if self._fixed and options.get("ridge") is None:  # as in TensorLy, scores are not shrunk
            options["ridge"] = 0.0
        return call.fit(
            cp, self.data, self.rank, **own | {"tol": call.tol_times(TOL_FACTOR)} | options
        )

    def _theirs(self, factors: list[Array]) -> Any:
        model = CPTensor(in_their_form(self._call, factors))
        if not self._call.sparsity:
            return model
        return model, self._call.tensors(self._outliers(self._residual(factors)))

    def _residual(self, factors: list[Array]) -> Array:
        data = self.data.to_dense() if isinstance(self.data, Observed) else self.data
        fitted = Kruskal(np.ones(self.rank), factors).block([slice(None)] * self.order)
        return np.nan_to_num(data - fitted)

    def _outliers(self, residual: Array) -> Array:
        """The largest entries, which TensorLy returns beside a model that they did not change."""
        share, sizes = self._call.sparsity, np.abs(residual)
        count = min(int(share * sizes.size if isinstance(share, float) else share), sizes.size)
        least = np.partition(sizes, -count, axis=None)[-count] if count else np.inf
        return np.where(sizes >= least, residual, 0)

    def _error(self, factors: list[Array]) -> Any:
        data, residual = self.data, self._residual(factors)
        residual -= self._outliers(residual) if self._call.sparsity else 0
        if not isinstance(data, Observed):
            return np.linalg.norm(residual) / (np.linalg.norm(data) or 1.0)
        weights = self._call.array(self._call.mask)
        return np.sqrt(np.sum(weights * residual**2)) / (data.norm() or 1.0)
