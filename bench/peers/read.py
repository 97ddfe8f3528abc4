"""`ts.read` against SPLATT's reader."""

import splatt
import tensketch as ts
from comparison import Findings, Row
from harness import (
    Figures,
    Settings,
    in_turn,
    measured,
    side,
)
from real_tensors import frostt_file


def read(path: str, seed: int) -> Figures:
    return measured(lambda: ts.read(path))[1]


def compare(settings: Settings) -> Findings:
    path = frostt_file("trigrams")
    peers = [lambda _: splatt.read_seconds(settings, "trigrams")] if settings.splatt else []
    ours, *theirs = in_turn(settings, side(settings, read, str(path)), *peers)
    given = f"trigrams, {path.stat().st_size / 1e6:.0f} MB"
    yield Row("read a file", given, ours, "SPLATT", theirs[0] if peers else None)
