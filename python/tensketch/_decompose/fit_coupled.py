"""`ts.coupled`."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._base.checks import check_flag, check_int, check_real, noting_warnings, warn
from .._base.types import Array
from .._data.foreign import is_a
from .._data.labels.labelling import Labelling, label_places
from .._data.observed import Observed
from .._models.base import described
from .._models.cp.algebra import Kruskal
from .._models.cp.model import CP, at_true_scale, cp_of
from .._models.report import Report, warn_of_limit
from .._numerics.linalg import peak_signs
from .._problem.call import Call
from .._problem.factor_constraints import FactorConstraints
from .._problem.regularizers import Regularizers
from .._runtime.checkpoint import Checkpoint
from .._runtime.processes import together
from .._runtime.random import Random, Seed, resolve_seed
from .._runtime.steps import Monitor, ProgressOption, count_work, recording_steps
from .._sources.adapt import Prepared
from .._strategies.coupled import Part, fit_coupled
from ..losses._loss import as_loss
from .driver import checked_limits
from .fit_cp import cp


def coupled(
    equation: str,
    *blocks: Any,
    rank: int,
    weights: Sequence[float] | None = None,
    loss: Any = "squares",
    nonnegative: bool | str = False,
    constraints: Mapping[str, Any] | None = None,
    restarts: int = 0,
    max_sweeps: int | None = None,
    tol: float | None = None,
    seed: Seed = None,
    threads: int | None = None,
    progress: ProgressOption = None,
) -> tuple[CP, ...]:
    """Fit CP models to several tensors and matrices that share some of their factors.

    A clean block then helps to find the components of a noisy one. Labelled slices are lined up by
    label, and every model has the slices of all the blocks, so a sample that only one block has is
    predicted in the others.

    Args:
        equation: A letter for each mode of each block, as in "ijk,il". Modes with the same letter
            share a factor.
        *blocks: For each, anything that `ts.cp` takes and can read again, or a DataFrame. A Series
            is a matrix of one column. Data with gaps is an `Observed`, or a DataFrame with NaN.
        rank: The number of terms.
        weights: What each block's loss is multiplied by. By default a block is weighed by the
            inverse of its noise, as its own fit shows that, so its units do not matter.
        loss: As for `ts.cp`, or a list with one for each block.
        nonnegative: True keeps every factor non-negative, and a string of letters keeps theirs so.
        constraints: For some letters, a constraint or a list of them, as for `ts.cp`.
        restarts: How many random starts to try, beside one from each block's own fit.
        max_sweeps: The most sweeps to make after the start.
        tol: Stop when further sweeps would gain less than this fraction of the weighted loss.
        seed: An int, a NumPy Generator or None. `model.report.seed` repeats the run.
        threads: By default, what OMP_NUM_THREADS and the CPU affinity allow.
        progress: As for `ts.cp`.

    Returns:
        A `CP` model for each block, whose report has the true error on that block. The terms are
        in the same order in all, so a model's weights need not fall.

    Cost: A call of `ts.cp` for each block, and some dozens of sweeps over all of them.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> a, b, c, d = (rng.normal(size=(side, 2)) for side in (20, 5, 4, 6))
        >>> x, y = ts.CP(None, [a, b, c]).to_dense(), a @ d.T
        >>> tensor, matrix = ts.coupled("ijk,il", x, y, rank=2, seed=0)
        >>> np.array_equal(tensor.factors[0], matrix.factors[0]), matrix.report.error < 1e-4
        (True, True)
    """
    with (
        recording_steps("each block alone") as record,
        together(None, threads) as processes,
        Monitor(progress) as monitor,
    ):
        letters, numbers = _parsed(equation, len(blocks))
        rank, restarts = check_int(rank, "rank", least=1), check_int(restarts, "restarts", least=0)
        sweeps, tol = checked_limits(max_sweeps, tol)
        losses = [as_loss(own) for own in _for_each(loss, "loss", len(blocks))]
        if weights is not None:
            weights = [
                check_real(w, "a weight") for w in _for_each(weights, "weights", len(blocks))
            ]
            if min(weights) <= 0:
                raise ValueError(f"weights must be positive, not {weights}")
        data = [_prepared(block, b) for b, block in enumerate(_as_tensors(blocks, numbers))]
        sources = [own.source() for own in data]
        axes, rows = _lined_up(sources, numbers, letters)
        sides = [side for side, _ in axes]

        if not isinstance(nonnegative, str):
            check_flag(nonnegative, "nonnegative")
        signs = set(nonnegative if isinstance(nonnegative, str) else letters * nonnegative)
        for own, some in zip(losses, numbers, strict=True):
            signs.update(letters[n] for n in some if own.lower == 0)
        rules = Regularizers.parse(
            tuple(sides), list(letters), nonnegative=sorted(signs), constraints=constraints
        ).checked(rank, list(letters))

        number, parts = resolve_seed(seed), []
        for b, (block, own, some) in enumerate(zip(data, losses, numbers, strict=True)):
            modes = [mode for mode, n in enumerate(some) if rules.nonnegative[n]]
            with noting_warnings():  # these fits are only a start
                alone = cp(block, rank, nonnegative=modes, loss=own, seed=number)
            for done in alone.report.steps if alone.report else ():
                count_work(done.sweeps, done.passes)
            parts.append(Part(sources[b], alone, some, rows[b]))
        record.begin("set-up")
        call = Call(sources[0], sweeps, tol, Random(number), monitor, Checkpoint(None), processes)
        met = [FactorConstraints(rules.constraints_of(n)) for n in range(len(sides))]
        fitted, swept = fit_coupled(call, parts, sides, met, weights, restarts)
        record.begin("finish")

        arrays = _with_mean_rows(swept.model.arrays, parts, data, rules, letters)
        arrays, sizes = _normalised(arrays, fitted, met)
        found = []
        for part, block, signed in zip(parts, data, sizes, strict=True):
            source, factors = part.source, [arrays[n] for n in part.factors]
            # A term's sign goes to the last factor that is the block's own and may have one.
            modes_of = enumerate(part.factors)
            carrier = max((not met[n], equation.count(letters[n]) == 1, m) for m, n in modes_of)[2]
            factors[carrier] = factors[carrier] * np.where(signed < 0, -1, 1)
            terms = at_true_scale(Kruskal(np.abs(signed), factors), source.scale, source.dtype)
            is_positive = all(rules.nonnegative[n] for n in part.factors)
            seen = [factor[some] for factor, some in zip(terms.factors, part.rows, strict=True)]
            known = cp_of(Kruskal(terms.weights, seen), loss=part.alone.loss)
            error = described(known, source.labelling, None).error(block.tensor)
            found.append((cp_of(terms, is_positive, loss=part.alone.loss), error))
        history, steps = tuple(swept.history), record.steps()
        if history and not swept.converged and history[-1] in monitor.unsettled:
            warn_of_limit(len(history), history[-1])
        models = []
        for part, block, (model, error) in zip(parts, data, found, strict=True):
            run = number, len(history), swept.converged, history, monitor.seconds
            facts: dict[str, Any] = {"loss": model.loss.name, "steps": steps}
            facts["has_gaps"] = isinstance(block.tensor, Observed)
            own = part.source.labelling
            labelling = own.with_modes([(axes[n][1], 0) for n in part.factors])
            labelling = labelling._replace(mode_names=own.mode_names, table=None)
            models.append(
                described(model, labelling, Report(error, False, "coupled", *run, **facts))
            )
        return tuple(models)


def _parsed(equation: Any, count: int) -> tuple[str, list[tuple[int, ...]]]:
    """The letters, and for each mode of each block the number of its letter."""
    words = equation.replace(" ", "").split(",") if isinstance(equation, str) else [""]
    if not all(word.isalpha() and len(set(word)) == len(word) for word in words):
        raise ValueError(
            f'the equation needs a letter for each mode, none twice in a block, as in "ijk,il", '
            f"not {equation!r}"
        )
    if len(words) != count:
        raise ValueError(f"the equation has {len(words)} blocks, but {count} were given")
    letters = "".join(dict.fromkeys("".join(words)))
    return letters, [tuple(map(letters.index, word)) for word in words]


def _prepared(block: Any, number: int) -> Prepared:
    try:
        source = (data := Prepared(block, is_shared=True)).source()
        is_usable = source.can_reread and source.energy > 0
    except ValueError as error:
        raise ValueError(f"block {number}: {error}") from None
    if not is_usable:
        raise ValueError(f"block {number} is all zeros, or a stream that can be read only once")
    return data


def _for_each(given: Any, name: str, count: int) -> list[Any]:
    listed = list(given) if np.iterable(given) and not isinstance(given, str) else [given] * count
    if len(listed) != count:
        raise ValueError(f"{name} has {len(listed)} entries, but there are {count} blocks")
    return listed


def _as_tensors(blocks: Sequence[Any], numbers: Sequence[tuple[int, ...]]) -> list[Any]:
    """A default index only numbers the rows, unless another DataFrame has some of its numbers."""
    blocks = [block.to_frame() if is_a(block, "pandas", "Series") else block for block in blocks]
    frames = {b: block for b, block in enumerate(blocks) if is_a(block, "pandas", "DataFrame")}
    axes = {b: list(zip(numbers[b] * 2, frame.axes, strict=False)) for b, frame in frames.items()}
    given = [(n, axis) for own in axes.values() for n, axis in own if not _is_default(axis)]

    def is_labelled(b: int, n: int, axis: Any) -> bool:
        if not _is_default(axis):
            return True
        shared = [other.isin(axis) for m, other in given if m == n]
        if any(found.any() and not found.all() for found in shared):
            raise ValueError(
                f"block {b} has a default index, which another block's labels overlap only partly; "
                "give it labels, or pass its to_numpy() to line it up by position"
            )
        return any(found.any() for found in shared)

    return [
        _as_tensor(block, [is_labelled(b, *pair) for pair in axes[b]]) if b in frames else block
        for b, block in enumerate(blocks)
    ]


def _is_default(axis: Any) -> bool:
    return is_a(axis, "pandas", "RangeIndex") and (axis.start, axis.step) == (0, 1)


def _as_tensor(block: Any, is_labelled: Sequence[bool]) -> Any:
    """A DataFrame is a matrix, with its index and its columns for labels."""
    import xarray

    axes = {"rows": block.index, "columns": block.columns}
    names = [str(axis.name or default) for default, axis in axes.items()]
    triples = zip(names, axes.values(), is_labelled, strict=True)
    labels = {name: axis.to_numpy() for name, axis, is_used in triples if is_used}
    array = xarray.DataArray(block.to_numpy(float, na_value=math.nan), labels, names)
    return Observed.from_array(array) if block.isna().any(axis=None) else array


def _lined_up(
    sources: Sequence[Any], numbers: Sequence[tuple[int, ...]], letters: str
) -> tuple[list[tuple[int, Labelling]], list[tuple[Array | slice, ...]]]:
    """Each factor's length and labels, and the places of each block's slices among its rows."""
    axes: dict[int, tuple[int, Labelling]] = {}
    places: list[list[Array]] = []
    for b, (source, some) in enumerate(zip(sources, numbers, strict=True)):
        if len(some) != len(source.shape):
            raise ValueError(f"block {b} has {len(source.shape)} modes, but {len(some)} letters")
        places.append([])
        for mode, (n, side) in enumerate(zip(some, source.shape, strict=True)):
            own = source.labelling.transposed([mode])
            length, known = axes.setdefault(n, (side, own))
            if (found := label_places(known, own, 0)) is not None:
                found[is_new := found < 0] = length + np.arange(np.count_nonzero(found < 0))
                if len(set(own.labels[0].tolist())) < side and known is not own:
                    raise ValueError(f"block {b} repeats a label in mode {letters[n]!r}")
                if is_new.all():
                    raise ValueError(f"block {b} shares no label of {letters[n]!r} with the others")
                if is_new.any():
                    axes[n] = length + int(is_new.sum()), _joined(known, own.taken([is_new]))
            elif side != length:
                raise ValueError(
                    f"mode {letters[n]!r} has {side} slices in block {b}, and {length} before; "
                    "give all the blocks labels there, or the same slices"
                )
            elif known.labels is None:
                axes[n] = side, own
            places[-1].append(np.arange(side) if found is None else found)
    rows = [
        tuple(
            slice(None) if np.array_equal(found, np.arange(axes[n][0])) else found
            for n, found in zip(some, own, strict=True)
        )
        for some, own in zip(numbers, places, strict=True)
    ]
    return [axes[n] for n in range(len(letters))], rows


def _joined(first: Labelling, second: Labelling) -> Labelling:
    texts = np.concatenate([np.asarray(part.texts(0)) for part in (first, second)])
    joined = first._replace(labels=(texts,), coordinates=None)
    mine, theirs = first.coordinate(0), second.coordinate(0)
    if mine and theirs and mine.is_comparable(theirs):
        values = np.concatenate([mine.values, theirs.values])
        return joined._replace(coordinates=(mine._replace(values=values),))
    return joined


def _with_mean_rows(
    arrays: Sequence[Array],
    parts: Sequence[Part],
    data: Sequence[Prepared],
    rules: Regularizers,
    letters: str,
) -> list[Array]:
    """A slice that no block observes gets the mean of the others, unless a constraint shapes it."""
    found, is_empty = list(arrays), [np.ones(len(array), bool) for array in arrays]
    for part, block in zip(parts, data, strict=True):
        for mode, (n, rows) in enumerate(zip(part.factors, part.rows, strict=True)):
            seen = block.tensor.coords[mode] if isinstance(block.tensor, Observed) else slice(None)
            is_empty[n][np.arange(len(found[n]))[rows][seen]] = False
    for n, (letter, empty) in enumerate(zip(letters, is_empty, strict=False)):
        if empty.any() and all(c.name != "smooth" for c in rules.others[n]):
            result = "what the constraints leave" if rules.others[n] else "the mean of the others"
            warn(f"no block observes {empty.sum()} of the slices of {letter!r}; they get {result}")
            if not rules.others[n]:
                found[n] = np.where(empty[:, None], found[n][~empty].mean(axis=0), found[n])
    return found


def _normalised(
    arrays: Sequence[Array], blocks: Sequence[Any], constraints: Sequence[FactorConstraints]
) -> tuple[list[Array], list[Array]]:
    """Factors with unit columns where they may have them, and each block's signed weights."""
    sizes, factors = [block.model(arrays).weights for block in blocks], []
    for number, own in enumerate(constraints):
        factor, scales = arrays[number], np.ones(len(sizes[0]))
        if not own.fixes_scale:
            scales = np.linalg.norm(factor, axis=0) + 1e-300
        if not own:
            scales = scales * peak_signs(factor)
        factors.append(factor / scales)
        sizes = [
            s * scales if number in b.factors else s for s, b in zip(sizes, blocks, strict=True)
        ]
    order = np.argsort(
        -sum(np.square(s / b.size) for s, b in zip(sizes, blocks, strict=True)), kind="stable"
    )
    return [np.ascontiguousarray(f[:, order]) for f in factors], [own[order] for own in sizes]
