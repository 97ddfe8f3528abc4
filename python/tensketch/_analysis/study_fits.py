"""The tasks of a study: fits on all the data, fits on folds, and a summary of each rank."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._base.checks import MAX_AXES, noting_warnings
from .._base.files import Archive, from_archive
from .._base.memory import fits
from .._base.types import Array
from .._data.observed import Observed
from .._decompose.cp.driver import cp
from .._models.base import archive_of
from .._models.consistency import core_bytes
from .._models.cp import CP
from .._runtime.random import Random
from .._sources.prepared import Prepared
from .compare import best_match, pair_scores
from .held_out import Fold
from .many_fits import Ledger, Outcome

# A fold is fitted this often, so that one poor optimum does not make a rank look too low.
_STARTS_PER_FOLD = 2
# Core consistency is left out if its core would take more.
_LARGEST_CORE_BYTES = 1 << 28


class StudyFits:
    """A task's name is its rank, its fold or "all", and its start. The rank alone is a summary."""

    def __init__(
        self,
        data: Prepared,
        folds: Sequence[Fold],
        restarts: int,
        options: Mapping[str, Any],
        fixed_modes: Sequence[int],
        random: Random,
        ledger: Ledger,
    ) -> None:
        self._data, self._folds, self._restarts = data, folds, restarts
        self._options, self._fixed_modes = options, fixed_modes
        self._random, self._ledger = random, ledger
        self._training = [Prepared(fold.train, data.is_shared) for fold in folds]
        self._is_poisson = options["loss"] == "poisson"
        self._chooses_ridge = isinstance(data.tensor, Observed) and options["ridge"] is None
        self._chooses_ridge &= not self._is_poisson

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
            ledger.run(list(map(str, some)), self._summary)
            for name in self._fits_of(some):
                del ledger.outcomes[name]
        return [ledger.outcomes[str(rank)] for rank in ranks]

    def _fits_of(self, ranks: Sequence[int]) -> list[str]:
        parts = [*range(len(self._folds)), "all"]
        return [name for rank in ranks for part in parts for name in self._starts(rank, part)]

    def _starts(self, rank: int, part: int | str) -> list[str]:
        count = self._restarts if part == "all" else _STARTS_PER_FOLD
        return [f"{rank} {part} {start}" for start in range(count)]

    def _fit(self, name: str) -> Outcome:
        rank, part, start = name.split()
        random, options = self._random.named(name), dict(self._options)
        if self._chooses_ridge:  # by the rank's first fit, which does not see the first fold
            options["ridge"] = self._ledger.outcomes.get(f"{rank} 0 0", {}).get("ridge")
        elif options["ridge"] is None and not self._is_poisson:
            options["ridge"] = 0.0
        if (part, start) != ("all", "0"):
            options["init"] = self._fresh_start(random)
        if part != "all" and isinstance(self._folds[int(part)].train, Observed):
            options["method"] = "auto"  # the others take no gaps
        data = self._data if part == "all" else self._training[int(part)]
        seed = int(random.uniform(1)[0] * 2**53)
        with noting_warnings() as notes:
            model = cp(data, int(rank), seed=seed, progress=False, **options)
        report: Any = model.report
        outcome = {"error": report.error, "ridge": report.ridge}
        outcome["loss"] = -report.log_likelihood if self._is_poisson else report.error**2
        if part != "all":
            return outcome | self._folds[int(part)].losses_of(model, self._is_poisson)._asdict()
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
        rank, outcomes = int(name), self._ledger.outcomes

        def best_first(part: int | str) -> list[Outcome]:
            found = (outcomes[name] for name in self._starts(rank, part))
            return sorted(found, key=lambda outcome: outcome["loss"])

        whole, scored = best_first("all"), [best_first(n)[0] for n in range(len(self._folds))]
        best, *others = map(model_in, whole)
        return {
            **{key: whole[0][key] for key in ("model", "notes", "loss", "ridge")},
            **{key: sum(fold[key] for fold in scored) for key in ("squares", "deviance")},
            "agreement": _agreement(best, others),
            "consistency": self._consistency(best),
        }

    def _consistency(self, model: CP) -> float:
        """Any factors of a matrix have a consistent core."""
        size = core_bytes(model.rank, model.ndim)
        if not 2 < model.ndim <= MAX_AXES or size > _LARGEST_CORE_BYTES or not fits(size):
            return math.nan
        return model.core_consistency(self._data.tensor)


def model_in(outcome: Outcome) -> CP:
    return from_archive(CP, Archive(*outcome["model"]))


def _agreement(best: CP, others: Sequence[CP]) -> float:
    """The median, since a restart or two often end in a poor optimum."""

    def scores(other: CP) -> Array:
        pairs = list(zip(best.factors, other.factors, strict=True))
        return pair_scores(pairs, (best.weights, other.weights))

    return float(np.median([best_match(scores(o)).score for o in others])) if others else math.nan
