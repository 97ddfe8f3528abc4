"""What the models with a factor matrix for each mode share."""

import io
import os
import re
from abc import abstractmethod
from collections.abc import Sequence

from .._base.files import replacing
from .._base.types import Array, Path
from .base import Model

# A spreadsheet would run a cell that starts with one of these.
_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r]")  # noqa: RUF001


def _as_text(label: str) -> str:
    return "'" + label if _FORMULA.match(label) else label


class FactorModel(Model):
    @property
    @abstractmethod
    def factors(self) -> Sequence[Array | None]: ...

    def _components(self) -> dict[int, Array]:
        return {mode: f for mode, f in enumerate(self.factors) if f is not None}

    def save_factors(self, folder: Path) -> list[str]:
        """Write each factor to a CSV file in a folder, and return their paths.

        A row has a slice's label, or its index, and then its entry in each component. A label that
        begins like a formula gets an apostrophe first, so that it stays text in a spreadsheet.
        """
        import csv

        os.makedirs(folder, exist_ok=True)
        paths = []
        for mode, factor in enumerate(self.factors):
            if factor is None:
                continue
            name = self.mode_names[mode] if self.mode_names else ""
            texts = self.labels[mode] if self.labels else None
            labels = range(len(factor)) if texts is None else map(_as_text, texts)
            stem = "_".join([f"mode_{mode}", *re.findall(r"\w+", name[:60])])
            paths.append(os.path.join(folder, f"{stem}.csv"))
            with replacing(paths[-1]) as file:
                text = io.TextIOWrapper(file, "utf-8-sig", newline="")  # the mark is for Excel
                writer = csv.writer(text)
                writer.writerow(
                    [
                        _as_text(name) or "index",
                        *(f"component_{r + 1}" for r in range(factor.shape[1])),
                    ]
                )
                writer.writerows(
                    [label, *row.tolist()] for label, row in zip(labels, factor, strict=True)
                )
                text.detach()
        return paths
