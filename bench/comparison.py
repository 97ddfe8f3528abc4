"""A row of the table that holds tensketch against its peers."""

import statistics
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from harness import Figures, seconds

COLUMNS = "job", "input", "tensketch", "peer", "its time", "ratio", "quality", "peak, MB", "notes"


class Row(NamedTuple):
    job: str
    given: str
    ours: Figures
    peer: str
    theirs: Figures | None  # None if the peer was not run
    quality: str = ""  # the name of the figure that says how good each side's result is
    note: str = ""

    @property
    def ratio(self) -> float:
        return self.theirs["seconds"] / self.ours["seconds"]

    def cells(self) -> list[str]:
        sides = [self.ours, self.theirs] if self.theirs else [self.ours]
        times = ["not run", ""]
        if self.theirs:
            times = [seconds(self.theirs["seconds"]), f"{self.ratio:.{1 + (self.ratio < 2)}f}"]
        quality = peaks = ""
        if self.quality:
            quality = f"{self.quality} " + " / ".join(f"{s[self.quality]:.4f}" for s in sides)
        if all("peak" in side for side in sides):
            peaks = " / ".join(f"{side['peak']:.0f}" for side in sides)
        start = self.job, self.given, seconds(self.ours["seconds"]), self.peer
        return [*start, *times, quality, peaks, self.note]


# Rows, and sentences to print below the table.
Findings = Iterator[Row | str]


def mean_ratio(title: str, rows: Iterable[Row]) -> Findings:
    """Each job on each input counts once, against its fastest peer."""
    ratios: dict[tuple[str, str], float] = {}
    for row in (row for row in rows if row.theirs):
        ratios[row.job, row.given] = min(row.ratio, ratios.get((row.job, row.given), row.ratio))
    if ratios:
        mean, least = statistics.geometric_mean(ratios.values()), min(ratios.values())
        yield f"Geometric mean for {title}: {mean:.1f}, and at least {least:.2f}"
