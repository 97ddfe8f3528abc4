"""The result of `ts.select_rank`."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._base.files import Archive, from_archive, write_archive
from .._base.pickling import State, archive_as_state, public, state_as_archive, users_attributes
from .._base.types import Array, Path
from .._models.base import archive_of
from .._models.cp.model import CP
from .._models.parafac2 import Parafac2

KIND = "study"

_FORMATS = {"rank": "d", "core_consistency": ".1f", "log_likelihood": ".7g"}
_FORMATS |= {"agreement": ".2f", "split_half": ".2f"}


@public
class Study:
    """Fits over several ranks, and the rank that they suggest. `ts.select_rank` makes it.

    Attributes:
        rank: The suggested rank. It is None if the data has no structure, or does not decide.
        reason: A sentence that says why. If the data does not decide, it gives a range of ranks,
            and what to try next.
        models: A dict from each rank to its best model, fitted to all the data.
        table: A NumPy record array with a row for each rank, which `pandas.DataFrame` takes. It has
            `rank`, `error`, `held_out_error`, `agreement` and `core_consistency`. A loss other
            than squares adds `held_out_deviance`, Poisson's `log_likelihood` too, and gaps `ridge`.
            `samples=` adds `split_half`.
        seed: The seed that repeats the study.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> x = np.einsum("i,j,k->ijk", *rng.random((3, 8))) + 0.01 * rng.standard_normal((8, 8, 8))
        >>> study = ts.select_rank(x, [1, 2], restarts=2, seed=0)
        >>> study.rank, study.best.rank, study.table["rank"]
        (1, 1, array([1, 2]))
    """

    def __init__(
        self, rank: int | None, reason: str, models: Mapping[int, Any], table: Array, seed: int
    ) -> None:
        self.rank, self.reason, self.seed = rank, reason, seed
        self.models, self.table = dict(models), table.view(np.recarray)

    @property
    def best(self) -> Any:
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
        models[int(rank)] = from_archive(
            Parafac2 if "profiles" in own else CP, Archive("", theirs, own)
        )
    if list(models) != arrays["table"]["rank"].tolist():
        raise ValueError("its table and its models are of different ranks")
    return Study(settings["rank"], settings["reason"], models, arrays["table"], settings["seed"])


def _cell(column: str, value: float) -> str:
    if np.isnan(value):
        return "-"
    if column == "core_consistency" and value < 0:  # how far below says nothing more
        return "< 0"
    return format(value, _FORMATS.get(column, ".4g"))
