"""The API reference is built from the docstrings, so each must be whole, and its example true."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import numpy as np

import tensketch as ts
from tensketch.compat import tensorly as stand_ins

PUBLIC = {
    f"{home.__name__}.{name}": getattr(home, name)
    for home in (ts, ts.methods, ts.datasets, stand_ins)
    for name in home.__all__
    if callable(getattr(home, name))
}


def test_the_reference_has_every_public_name():
    pages = (Path(__file__).parents[1] / "docs" / "api").glob("*.md")
    text = "\n".join(page.read_text("utf-8") for page in pages)
    listed = set(re.findall(r"^::: (\S+)", text, re.M))
    assert [name for name in PUBLIC if not {name, name.rpartition(".")[0]} & listed] == []


def test_examples_in_docstrings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = [found.name for found in pkgutil.walk_packages(ts.__path__, "tensketch.")]
    results = [
        doctest.testmod(importlib.import_module(name), extraglobs={"ts": ts, "np": np})
        for name in names
    ]
    # What is public bears the name of its package, so its own module passes it over.
    finder, runner = doctest.DocTestFinder(), doctest.DocTestRunner()
    short = {name.rpartition(".")[2]: value for name, value in reversed(PUBLIC.items())}
    for name, value in PUBLIC.items():
        tests = finder.find(value, name, module=False, globs=short | {"ts": ts, "np": np})
        results += map(runner.run, tests)
    assert sum(result.attempted for result in results) > 2 * len(PUBLIC)
    assert sum(result.failed for result in results) == 0
