"""Redraws docs/pictures. `python docs/tools/redraw.py [PAGE...]` runs the pages' own examples."""

import contextlib
import re
import runpy
import sys
import tempfile
from pathlib import Path

import matplotlib
from PIL import Image

DOCS = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(DOCS.parent / "tests"))


def redraw(page: Path) -> None:
    import pages

    names = re.findall(r"pictures/([\w-]+\.png)", page.read_text("utf-8"))
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        if page.name == "models.md":
            runpy.run_path(str(DOCS / "tools" / "diagrams.py"), run_name="__main__")
        else:
            pages.run(page)
        for name in names:
            with Image.open(name) as picture:  # a palette makes the file a third of the size
                small = picture.convert("RGB").quantize(64, Image.Quantize.MAXCOVERAGE)
                small.save(DOCS / "pictures" / name, optimize=True)


if __name__ == "__main__":
    matplotlib.use("agg")
    drawn = [DOCS.parent / "README.md", DOCS / "models.md", *sorted(DOCS.glob("examples/*.md"))]
    for page in [Path(name).resolve() for name in sys.argv[1:]] or drawn:
        redraw(page)
