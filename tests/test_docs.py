"""Runs the examples in the README, the manual and the docstrings."""

import doctest
import importlib
import pkgutil
import re
import shlex
from pathlib import Path

import numpy as np
import pytest

import tensketch as ts
from tensketch._cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    """The Python blocks, and the lines of the shell blocks that run the command."""
    found = []
    for language, block in re.findall(
        r"^```(\w+)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S
    ):
        if language == "python":
            found.append(block)
        elif language == "sh":
            lines = [shlex.split(line, comments=True) for line in block.splitlines()]
            found += [words[1:] for words in lines if words[:1] == ["tensketch"]]
    return found


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_in_the_manual(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in examples(page):
        if isinstance(example, str):
            exec(compile(example, str(page), "exec"), names)
        else:
            assert main(example) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_examples_in_docstrings():
    names = [found.name for found in pkgutil.walk_packages(ts.__path__, "tensketch.")]
    results = [
        doctest.testmod(importlib.import_module(name), extraglobs={"ts": ts, "np": np})
        for name in names
    ]
    # What is public bears the name of its package, so its own module passes it over.
    finder, runner = doctest.DocTestFinder(), doctest.DocTestRunner()
    public = {name: getattr(home, name) for home in (ts, ts.methods) for name in home.__all__}
    for name, value in public.items():
        if callable(value):
            tests = finder.find(value, name, module=False, globs=public | {"ts": ts, "np": np})
            results += map(runner.run, tests)
    assert sum(result.attempted for result in results) > 60
    assert sum(result.failed for result in results) == 0


def test_the_api_page_names_all_that_is_public():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    named = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`]+)`", page))))
    classes = [
        getattr(ts, name) for name in ts.__all__ if name not in ("AccuracyWarning", "PlanStep")
    ]
    members = {name for kind in classes if isinstance(kind, type) for name in dir(kind)}
    assert {name for name in members | set(ts.__all__) if name[0] != "_"} - named == set()
    methods = (ROOT / "docs" / "methods.md").read_text("utf-8")
    assert [name for name in ts.methods.__all__ if f"`{name}`" not in methods] == []
