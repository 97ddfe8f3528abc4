"""The tasks of a study: fits on all the data, fits on folds, and a summary of each rank."""

import math
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import MAX_AXES, noting_warnings
from .._base.files import Archive, from_archive
from .._base.memory import fits
from .._base.types import Array
from .._data.labels.labelling import Labelling
from .._data.observed import Observed, weights_of
from .._data.sparse_tensor import SparseTensor
from .._decompose.fit_cp import cp
from .._models.base import archive_of
from .._models.cp.diagnostics import core_bytes, live_terms
from .._models.cp.model import CP
from .._runtime.checkpoint import Checkpoint
from .._runtime.processes import Processes
from .._runtime.random import Random
from .._runtime.steps import Monitor
from .._runtime.threads import run_parallel, thread_count, using_threads
from .._sources.adapt import Prepared, as_listed
from ..losses import Loss, Poisson, Squares
from ..losses._loss import has_link
from .compare import match_of
from .held_out import Fold

# Fits of data with more numbers run one after another, each on all the threads.
SMALL_NUMBERS = 1 << 21


class _Tuning:
    # How often the samples are split in two, and the fewest that a half may have.
    splits, least_half = 5, 4
    # The workers wait for each other after this many tasks each, to share and save what they found.
    tasks_per_round = 8
    # One poor optimum would make a rank look too low. So a fold is fitted again, up to this often,
    # while the best fit of all the data explains the fold's training cells better than its own do.
    most_starts = 5
    # The starts of a fold where that test cannot be made: of counts, or of sparse non-zeros.
    blind_starts = 2
    # Smaller shares of the loss, and of the data's energy, show only where the sweeps stopped.
    least_margin, exact = 0.01, 1e-10
    # Core consistency is left out if its core would take more.
    largest_core_bytes = 1 << 28


class Halves(NamedTuple):
    """Random splits of the samples. The halves 2n and 2n + 1 are those of one split."""

    x: Any
    mode: int
    samples: Array  # the slices that are not empty
    names: tuple[str, ...] | None
    random: Random

    def number(self, rank: int) -> int:
        """Halves that have no more samples than the rank may well lack a true component."""
        return 2 * _Tuning.splits * (len(self.samples) // 2 >= max(rank + 1, _Tuning.least_half))

    def tensor(self, number: int) -> Prepared:
        order = np.argsort(self.random.child(number // 2).uniform(len(self.samples)))
        picks = np.sort(self.samples[order[number % 2 :: 2]])
        return resampled(self.x, self.mode, picks, self.names)


def in_memory(data: Prepared) -> Any:
    """An array, a SparseTensor or an Observed. A stream is read once more."""
    return data.tensor if data.is_in_memory else as_listed(data.tensor)


def resampled(x: Any, mode: int, picks: Array, names: tuple[str, ...] | None) -> Prepared:
    """Its slice n is slice `picks[n]` of `x`. Constraints may go by the `names` of the modes."""
    if isinstance(x, np.ndarray):
        taken = Prepared(x.take(picks, mode), is_shared=True)
        taken.source().labelling = Labelling(names)
        return taken
    coords, order = np.array(x.coords), np.argsort(picks, kind="stable")
    times = np.bincount(picks, minlength=x.shape[mode])
    copies = times[coords[mode]]
    entries = np.repeat(np.arange(x.nnz), copies)
    turns = np.arange(len(entries)) - (np.cumsum(copies) - copies)[entries]
    coords = coords[:, entries]
    coords[mode] = order[(np.cumsum(times) - times)[coords[mode]] + turns]
    shape = (*x.shape[:mode], len(picks), *x.shape[mode + 1 :])
    if isinstance(x, SparseTensor):
        return Prepared(SparseTensor(coords, x.values[entries], shape, mode_names=names))
    weights = None if (own := weights_of(x)) is None else own[entries]
    return Prepared(Observed(coords, x.values[entries], shape, weights=weights, mode_names=names))


# What a task found, as numbers, texts and arrays in plain containers, with its "error".
Outcome = dict[str, Any]


class Ledger:
    """The outcomes so far, by the names of their tasks. Every process has them all."""

    def __init__(
        self, checkpoint: Checkpoint, processes: Processes, monitor: Monitor, is_small: bool
    ) -> None:
        self._checkpoint, self._processes, self._monitor = checkpoint, processes, monitor
        self._is_small, self._stage, self._lock = is_small, checkpoint.stage(), threading.Lock()
        self.outcomes: dict[str, Outcome]
        (self.outcomes,) = self._stage.resumed({})
        self.left = 0  # how many fits there are still to make, for the progress bar

    @property
    def round_size(self) -> int:
        workers = self._processes.count * (thread_count() if self._is_small else 1)
        return 1 if workers == 1 else _Tuning.tasks_per_round * workers

    def run(self, names: Sequence[str], task: Callable[[str], Outcome]) -> None:
        """Do those that are not done yet."""
        waiting = [name for name in names if name not in self.outcomes]
        for start in range(0, len(waiting), self.round_size):
            self._round(waiting[start : start + self.round_size], task)
            if self._checkpoint.is_due:
                self._stage.save(self.outcomes)

    def close(self) -> None:
        """Save all that is done. It needs no other process, so it may follow an error."""
        self._stage.save(self.outcomes)
        self._stage.flush()

    def _round(self, names: Sequence[str], task: Callable[[str], Outcome]) -> None:
        processes = self._processes
        mine = names[processes.number :: processes.count]

        def run(number: int) -> None:
            # A small fit always has one thread, so that its result is the same with any number.
            with using_threads(1 if self._is_small else None):
                outcome = task(mine[number])
            with self._lock:
                self._record(mine[number], outcome)

        run_parallel(run, len(mine), 1 if self._is_small else len(mine) + 1)
        for theirs in processes.gather({name: self.outcomes[name] for name in mine}):
            for name in theirs.keys() - self.outcomes.keys():
                self._record(name, theirs[name])

    def _record(self, name: str, outcome: Outcome) -> None:
        self.outcomes[name] = outcome
        if "error" in outcome:
            self.left -= 1
            self._monitor.sweep_done("fit", outcome["error"], self.left)


class StudyFits:
    """A task's name is its rank, its fold, "all" or "half", and its start or the half's number.

    The rank alone is a summary.
    """

    def __init__(
        self,
        data: Prepared,
        folds: Sequence[Fold],
        restarts: int,
        options: Mapping[str, Any],
        fixed_modes: Sequence[int],
        random: Random,
        ledger: Ledger,
        halves: Halves | None,
    ) -> None:
        self._halves = halves
        self._data, self._folds, self._restarts = data, folds, restarts
        self._options, self._fixed_modes = options, fixed_modes
        self._random, self._ledger = random, ledger
        self._training = [Prepared(fold.train, data.is_shared) for fold in folds]
        self._slices = sum(data.source().extents)
        self._loss: Loss = options["loss"]
        self._is_poisson, is_squares = (type(self._loss) is kind for kind in (Poisson, Squares))
        self._chooses_ridge = isinstance(data.tensor, Observed) and options["ridge"] is None
        self._checks_folds = isinstance(folds[0].train, Observed) and is_squares

    def summaries(self, ranks: Sequence[int]) -> list[Outcome]:
        """A few ranks are worked on at a time, so that only their restarts are held."""
        ledger = self._ledger
        waiting = [rank for rank in ranks if str(rank) not in ledger.outcomes]
        ledger.left = len(set(self._fits_of(waiting)) - ledger.outcomes.keys())
        step = math.ceil(ledger.round_size / len(self._fits_of([1])))
        for start in range(0, len(waiting), step):
            some = waiting[start : start + step]
            if self._chooses_ridge:
                ledger.run([f"{rank} 0 0" for rank in some], self._fit)
            ledger.run(self._fits_of(some), self._fit)
            for number in range(1, _Tuning.most_starts if self._checks_folds else 0):
                again = [name for rank in some for name in self._repeats(rank, number)]
                ledger.left += len(set(again) - ledger.outcomes.keys())
                ledger.run(again, self._fit)
            ledger.run(list(map(str, some)), self._summary)
            for name in [name for name in ledger.outcomes if " " in name]:
                if int(name.split()[0]) in some:
                    del ledger.outcomes[name]
        return [ledger.outcomes[str(rank)] for rank in ranks]

    def _fits_of(self, ranks: Sequence[int]) -> list[str]:
        parts = [*range(len(self._folds)), "all", "half"]
        return [name for rank in ranks for part in parts for name in self._starts(rank, part)]

    def _starts(self, rank: int, part: int | str) -> list[str]:
        if part == "half":
            count = self._halves.number(rank) if self._halves else 0
            return [f"{rank} half {number}" for number in range(count)]
        of_fold = 1 if self._checks_folds else _Tuning.blind_starts
        count = self._restarts if part == "all" else of_fold
        return [f"{rank} {part} {start}" for start in range(count)]

    def _best_first(
        self, rank: int, part: int | str, starts: int = _Tuning.most_starts
    ) -> list[Outcome]:
        outcomes, count = self._ledger.outcomes, self._restarts if part == "all" else starts
        names = (f"{rank} {part} {start}" for start in range(count))
        return sorted((outcomes[n] for n in names if n in outcomes), key=lambda fit: fit["loss"])

    def _repeats(self, rank: int, start: int) -> list[str]:
        """This start of each fold whose earlier ones all missed more than chance explains."""
        within_reach, names = self._best_first(rank, "all")[0]["on_folds"], []
        for number, fold in enumerate(self._folds):
            margin = max(self._slices / fold.train.nnz, _Tuning.least_margin)
            loss = self._best_first(rank, number, start)[0]["loss"]
            if loss > (1 + margin) * within_reach[number] + _Tuning.exact:
                names.append(f"{rank} {number} {start}")
        return names

    def _fit(self, name: str) -> Outcome:
        rank, part, start = name.split()
        random, options = self._random.named(name), dict(self._options)
        if self._chooses_ridge:  # by the rank's first fit, which does not see the first fold
            options["ridge"] = self._ledger.outcomes.get(f"{rank} 0 0", {}).get("ridge")
        elif options["ridge"] is None and not (self._is_poisson or self._loss.prior):
            options["ridge"] = 0.0
        if (part, start) != ("all", "0"):
            options["init"] = self._fresh_start(random)
        if part == "half" and self._halves is not None:
            data = self._halves.tensor(int(start))
        else:
            data = self._data if part == "all" else self._training[int(part)]
        if isinstance(data.tensor, Observed) and part != "all":
            options["method"] = "auto"  # the others take no gaps
        seed = int(random.uniform(1)[0] * 2**53)
        with noting_warnings() as notes:
            model = cp(data, int(rank), seed=seed, progress=False, **options)
        report: Any = model.report
        outcome = {"error": report.error, "ridge": report.ridge}
        outcome["loss"] = -report.log_likelihood if self._is_poisson else report.error**2
        if type(self._loss) not in (Poisson, Squares) and report.history:
            outcome["loss"] = report.history[-1]
        if part == "half":
            return outcome | {"model": tuple(archive_of(model))}
        if part != "all":
            return outcome | self._folds[int(part)].losses_of(model, self._loss)._asdict()
        if self._checks_folds:
            outcome["on_folds"] = np.array([fold.training_loss(model) for fold in self._folds])
        return outcome | {"model": tuple(archive_of(model)), "notes": notes}

    def _fresh_start(self, random: Random) -> CP | None:
        """Only the fixed factors of `init`, since its others may have seen the held-out cells."""
        if not self._fixed_modes:
            return None
        init = self._options["init"]
        factors = [
            f if mode in self._fixed_modes else np.abs(random.child(mode).normal(*f.shape))
            for mode, f in enumerate(init.factors)
        ]
        return CP(None, factors)

    def _summary(self, name: str) -> Outcome:
        whole = self._best_first(int(name), "all")
        scored = [self._best_first(int(name), number)[0] for number in range(len(self._folds))]
        best, *others = map(model_in, whole)
        return {
            **{key: whole[0][key] for key in ("model", "notes", "loss", "ridge")},
            **{key: sum(fold[key] for fold in scored) for key in ("squares", "deviance")},
            "agreement": _agreement(best, others),
            "consistency": self._consistency(best),
            "halves": self._split_half(int(name)),
            "has_dead_terms": not live_terms(best.weights).all(),
        }

    def _split_half(self, rank: int) -> float:
        """The median over the splits of the score of the worst pair of components."""
        models = [model_in(self._ledger.outcomes[name]) for name in self._starts(rank, "half")]
        if not (self._halves and models):
            return math.nan
        modes = [mode for mode in range(models[0].ndim) if mode != self._halves.mode]
        worst = []
        for a, b in zip(models[::2], models[1::2], strict=True):
            scores = match_of(a, b, [(a.factors[m], b.factors[m]) for m in modes], False).scores
            live = [live_terms(model.weights).sum() for model in (a, b)]
            worst.append(np.nanmin(scores) if live[0] == live[1] > 0 else 0.0)
        return float(np.median(worst))

    def _consistency(self, model: CP) -> float:
        """Any factors of a matrix have a consistent core."""
        size = core_bytes(model.rank, model.ndim)
        if has_link(self._loss):
            return math.nan
        if not 2 < model.ndim <= MAX_AXES or size > _Tuning.largest_core_bytes or not fits(size):
            return math.nan
        return model.core_consistency(self._data.tensor)


def model_in(outcome: Outcome) -> CP:
    return from_archive(CP, Archive(*outcome["model"]))


def _agreement(best: CP, others: Sequence[CP]) -> float:
    """The median, since a restart or two often end in a poor optimum."""

    pairs = [list(zip(best.factors, other.factors, strict=True)) for other in others]
    scores = [match_of(best, *given, True).score for given in zip(others, pairs, strict=True)]
    return float(np.median(scores)) if others else math.nan
