"""The result of `ts.select_rank`, and how its evidence leads to a rank.

Held-out entries say how many components help to predict. On real data, extra components go on
helping a little by fitting flaws, so restarts that agree and a consistent core say where the real
ones end. Neither test is enough alone: restarts often agree on one component too many.
"""

import math
import textwrap
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._base.files import Archive, from_archive, write_archive
from .._base.pickling import State, archive_as_state, public, state_as_archive, users_attributes
from .._base.types import Array, Path
from .._models.base import archive_of
from .._models.cp.model import CP

KIND = "study"

_FORMATS = {"rank": "d", "agreement": ".2f", "core_consistency": ".1f", "log_likelihood": ".7g"}


@public
class Study:
    """CP fits over several ranks, and the rank that they suggest. `ts.select_rank` makes it.

    Attributes:
        rank: The suggested rank. It is None if the data has no structure, or does not decide.
        reason: A sentence that says why.
        models: A dict from each rank to its best model, fitted to all the data.
        table: A NumPy record array with a row for each rank, which `pandas.DataFrame` takes. It has
            `rank`, `error`, `held_out_error`, `agreement` and `core_consistency`. A loss other
            than squares adds `held_out_deviance`, Poisson's `log_likelihood` too, and gaps `ridge`.
        seed: The seed that repeats the study.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> x = np.einsum("i,j,k->ijk", *rng.random((3, 8))) + 0.01 * rng.standard_normal((8, 8, 8))
        >>> study = ts.select_rank(x, [1, 2], restarts=2, seed=0)
        >>> study.rank, study.best.rank, study.table["rank"]
        (1, 1, array([1, 2]))
    """

    def __init__(
        self, rank: int | None, reason: str, models: Mapping[int, CP], table: Array, seed: int
    ) -> None:
        self.rank, self.reason, self.seed = rank, reason, seed
        self.models, self.table = dict(models), table.view(np.recarray)

    @property
    def best(self) -> CP:
        """The model of the suggested rank, or else of the rank that predicts best."""
        has_deviance = "held_out_deviance" in self._columns
        losses = self.table["held_out_deviance" if has_deviance else "held_out_error"]
        return self.models[self.rank or int(self.table["rank"][np.argsort(losses)[0]])]

    def plot(self) -> Any:
        """Draw the errors, the agreement and the core consistency against the rank.

        Returns:
            A Matplotlib figure, in which a dashed line marks the suggested rank.
        """
        from .._pictures.figures import draw_study

        return draw_study(self.table, self.rank, self.reason, is_shown=True)

    def save(self, path: Path, *, overwrite: bool = False) -> None:
        """Write the table and the models to an .npz file that `ts.load` opens.

        Args:
            path: The file to write.
            overwrite: Replace a file that holds anything but a saved study.
        """
        write_archive(path, self._archive(), overwrite=overwrite)

    def __repr__(self) -> str:
        header, rows = self._cells()
        widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
        marks = ["", *("  <-" * (rank == self.rank) for rank in self.table["rank"].tolist())]
        lines = [
            "  ".join(map(str.rjust, cells, widths)) + mark
            for cells, mark in zip([header, *rows], marks, strict=True)
        ]
        return "\n".join([*lines, *textwrap.wrap(self.reason, 100)])

    def _repr_html_(self) -> str:
        from .._pictures.html import html_table

        marked = None if self.rank is None else self.table["rank"].tolist().index(self.rank)
        return html_table(self.reason, *self._cells(), marked)

    def __getstate__(self) -> State:
        own = ("rank", "reason", "seed", "models", "table")
        added = {name: v for name, v in users_attributes(vars(self)).items() if name not in own}
        return {"_saved": archive_as_state(self._archive())} | added

    def __setstate__(self, state: State) -> None:
        saved = study_from_archive(state_as_archive(state["_saved"]))
        vars(self).update(vars(saved) | users_attributes(state))

    @property
    def _columns(self) -> tuple[str, ...]:
        return self.table.dtype.names or ()

    def _cells(self) -> tuple[list[str], list[list[str]]]:
        header = [name.replace("held_out", "held-out").replace("_", " ") for name in self._columns]
        rows = self.table.tolist()
        return header, [list(map(_cell, self._columns, row)) for row in rows]

    def _archive(self) -> Archive:
        models = {rank: archive_of(model) for rank, model in self.models.items()}
        settings = {"rank": self.rank, "reason": self.reason, "seed": self.seed}
        arrays = {"table": np.asarray(self.table)}
        for rank, model in models.items():
            arrays |= {f"rank_{rank}.{name}": array for name, array in model.arrays.items()}
        own = {"models": {str(rank): model.settings for rank, model in models.items()}}
        return Archive(KIND, settings | own, arrays)


def study_from_archive(archive: Archive) -> Study:
    _, settings, arrays = archive
    models = {}
    for rank, theirs in settings["models"].items():
        start = f"rank_{rank}."
        own = {name.removeprefix(start): a for name, a in arrays.items() if name.startswith(start)}
        models[int(rank)] = from_archive(CP, Archive("cp", theirs, own))
    if list(models) != arrays["table"]["rank"].tolist():
        raise ValueError("its table and its models are of different ranks")
    return Study(settings["rank"], settings["reason"], models, arrays["table"], settings["seed"])


def _cell(column: str, value: float) -> str:
    if np.isnan(value):
        return "-"
    if column == "core_consistency" and value < 0:  # how far below says nothing more
        return "< 0"
    return format(value, _FORMATS.get(column, ".4g"))


# A fall in the held-out loss is believed if it is this many standard errors.
_STANDARD_ERRORS = 2.0
# Smaller shares of the mean's loss show only how far the sweeps went on exact data.
_LEAST_FALL = 1e-6
_GOOD_AGREEMENT, _GOOD_CONSISTENCY = 0.9, 50.0
# Components that fit noise all gain about the same. One that gains this many times more is real.
_BEND = 3.0
# The best component of pure noise gains about this many noise variances for each of its parameters.
_CHANCE = 3.0
# All the components beyond a rank are flaws if together they gain this many times less than it did.
_CLIFF = 20.0


class Evidence(NamedTuple):
    """Each array has an entry, or a row, for each rank. NaN is a test that could not be made."""

    ranks: Array
    training: Array  # the loss of the best fit
    held_out: Array  # the loss on each group of held-out cells
    of_mean: Array  # the same for a constant
    agreement: Array
    consistency: Array
    # One component's parameters for each observation. It is 0 where the loss is not of squares.
    freedom: float = 0.0


class Suggestion(NamedTuple):
    rank: int | None
    reason: str


def suggest(evidence: Evidence) -> Suggestion:
    def suggested(n: int, why: str) -> Suggestion:
        return Suggestion(ranks[n], f"Rank {ranks[n]} is suggested: {why}.")

    ranks, held_out = evidence.ranks.tolist(), evidence.held_out
    best = int(np.argmin(held_out.sum(axis=1)))
    if not _is_better(evidence, held_out[best], evidence.of_mean):
        return Suggestion(
            None, "There is no structure: no rank predicts held-out entries better than their mean."
        )
    enough = next(
        n for n in range(best + 1) if not _is_better(evidence, held_out[best], held_out[n])
    )
    # A weak component may show in the training error when the held-out entries are too few.
    while enough < best and _is_bend(evidence, enough + 1):
        enough += 1
    # A fold's poor optimum, or luck, can favour an unstable component that fits only noise.
    lower, flaw, stable = enough, _flaw(evidence, enough), "its components are stable"
    while _flaw(evidence, lower) and _is_chance(evidence, lower):
        lower -= 1
    if lower < enough and _is_bend(evidence, lower):
        why = "further components gain no more than noise would give them"
        return suggested(lower, f"{why}, and at rank {ranks[enough]} {flaw}")

    has_turned = enough < len(ranks) - 1
    may_be_flaws = flaw and not (has_turned and _is_bend(evidence, enough))
    if may_be_flaws and (cliff := _last_cliff(evidence, enough)) is not None:
        why = "further components gain very little"
        return suggested(cliff, f"{why}, and at rank {ranks[enough]}, which predicts best, {flaw}")
    if has_turned:
        end = f"but {flaw}, so read its components with care" if flaw else f"and {stable}"
        return suggested(enough, f"no higher rank clearly predicts better, {end}")
    if not flaw:
        end = "but it is the highest that was tried, so try higher ones"
        return suggested(enough, f"it predicts held-out entries best and {stable}, {end}")
    return Suggestion(None, _undecided(evidence, enough))


def _undecided(evidence: Evidence, end: int) -> str:
    ranks, flaw = evidence.ranks.tolist(), _flaw(evidence, end)
    if end == 0:
        return f"The data does not decide: only rank {ranks[0]} was tried, and there {flaw}."
    sound = [r for n, r in enumerate(ranks) if not _flaw(evidence, n)]
    stable = f"; the highest rank with stable components is {sound[-1]}" if sound else ""
    agreed = evidence.ranks[evidence.agreement >= _GOOD_AGREEMENT]
    if agreed.max(initial=0) > max(sound, default=0):
        stable += f"; the highest at which the restarts agree is {agreed.max()}"
    start = f"The data does not decide: the held-out error is still falling at rank {ranks[end]}"
    return f"{start}, where {flaw}{stable}."


def _is_better(evidence: Evidence, losses: Array, others: Array) -> bool:
    falls = others - losses
    noise = _STANDARD_ERRORS * math.sqrt(len(falls)) * falls.std(ddof=1)
    return bool(falls.sum() > max(noise, _LEAST_FALL * evidence.of_mean.sum()))


def _flaw(evidence: Evidence, n: int) -> str:
    if evidence.agreement[n] < _GOOD_AGREEMENT:
        return f"the restarts disagree ({evidence.agreement[n]:.2f})"
    if evidence.consistency[n] < _GOOD_CONSISTENCY:
        value = evidence.consistency[n]
        return f"the core consistency is low ({'under 0' if value < 0 else round(value)})"
    return ""


def _gains(evidence: Evidence) -> Array:
    """What each component added to the fit, from each rank to the next."""
    gains: Array = -np.diff(np.minimum.accumulate(evidence.training)) / np.diff(evidence.ranks)
    return gains


def _is_bend(evidence: Evidence, n: int) -> bool:
    gains = _gains(evidence)
    is_large = 0 < n < len(gains) and gains[n - 1] > _BEND * gains[n:].max()
    return bool(is_large) and not _is_chance(evidence, n)


def _is_chance(evidence: Evidence, n: int) -> bool:
    """Whether the last component gained no more than noise would give it."""
    if n == 0 or not evidence.freedom:
        return False
    return bool(_gains(evidence)[n - 1] < _CHANCE * evidence.freedom * evidence.training[n])


def _last_cliff(evidence: Evidence, end: int) -> int | None:
    """The first rank is none: what it gained is unknown, and is often only the mean."""
    gains, training = _gains(evidence), np.minimum.accumulate(evidence.training)
    for n in reversed(range(1, end)):
        is_cliff = gains[n - 1] > _CLIFF * (training[n] - training[end])
        if is_cliff and not evidence.agreement[n] < _GOOD_AGREEMENT:
            return n
    return None
