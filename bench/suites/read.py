"""`ts.read` against SPLATT's reader."""

import splatt
import tensketch as ts
from harness import Figures, Settings, in_turn, print_header, print_row, seconds, side, timed
from real_tensors import frostt_file


def read(path: str, seed: int) -> Figures:
    return {"seconds": timed(lambda: ts.read(path))[1]}


def run(settings: Settings) -> None:
    path = frostt_file("trigrams")
    peers = [lambda _: splatt.read_seconds(settings, "trigrams")] if settings.splatt else []
    ours, *theirs = in_turn(settings, side(settings, read, str(path)), *peers)
    cells = ["not run"] * 2
    if theirs:
        cells = [seconds(theirs[0]["seconds"]), f"{theirs[0]['seconds'] / ours['seconds']:.1f}"]
    print_header("file", "size", "tensketch", "SPLATT", "ratio")
    print_row("trigrams", f"{path.stat().st_size / 1e6:.0f} MB", seconds(ours["seconds"]), *cells)
