"""Runs a page of the manual as a reader would, from top to bottom in one folder."""

import re
import shlex
from pathlib import Path

from launching import mpiexec
from tensketch._cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
WORKED_EXAMPLES = [page for page in PAGES if page.parent.name == "examples"]


def steps(page):
    """Pairs of a kind and its text or words. docs/writing-the-manual.md lists the kinds."""
    found = []
    commands = ("tensketch", "mpiexec") if page in WORKED_EXAMPLES else ("tensketch",)
    blocks = re.findall(r"^```(\w+)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)
    for language, block in blocks:
        if language == "python":
            found.append(("python", block))
        elif language == "py" and re.match(r"# \w+\.py\n", block):
            found.append(("script", block))
        elif language == "sh":
            lines = block.replace("\\\n", "").splitlines()
            lines = filter(None, (shlex.split(line, comments=True) for line in lines))
            found += [(first, words) for first, *words in lines if first in commands]
    return found


def run(page):
    """Returns the variables that the page has set."""
    names = {}
    for kind, step in steps(page):
        if kind == "python":
            exec(compile(step, str(page), "exec"), names)
        elif kind == "script":
            Path(step.split()[1]).write_text(step, "utf-8")
        elif kind == "tensketch":
            assert main(step) == 0
        else:
            _, count, program, *words = step
            done = mpiexec(count, *["-m", "tensketch"] * (program == "tensketch"), *words)
            assert done.returncode == 0, done.stderr
            print(done.stdout, end="")
    return names
