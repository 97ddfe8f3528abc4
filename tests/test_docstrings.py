"""The API reference is built from the docstrings, so each must be whole, and its example true."""

import dataclasses
import doctest
import functools
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import numpy as np
import pytest

import tensketch as ts
from tensketch.compat import tensorly as stand_ins

PUBLIC = {
    f"{home.__name__}.{name}": getattr(home, name)
    for home in (ts, ts.methods, ts.losses, ts.constraints, ts.datasets)
    for name in home.__all__
    if callable(getattr(home, name))
}
# The stand-ins themselves have TensorLy's docstrings.
PUBLIC |= {f"{stand_ins.__name__}.{n}": getattr(stand_ins, n) for n in ("install", "uninstall")}
# These hold results or settings, and compute nothing.
COSTLESS = {ts.CompressionReport}
COSTLESS |= {ts.AccuracyWarning, ts.Match, ts.Progress, ts.Report, ts.Step, ts.Study, ts.Plan}
COSTLESS |= {getattr(home, name) for home in (ts.losses, ts.constraints) for name in home.__all__}
COSTLESS |= {ts.Diagnosis, ts.Spread, ts.Standardized}
# Users get these from a function, and never call the constructor.
RETURNED = {ts.Compressed, ts.CompressionReport, ts.Embedding, ts.LazyArray, ts.Plan, ts.Study}
RETURNED |= {ts.Diagnosis, ts.Spread, ts.Standardized}


def section(text, title):
    found = re.search(rf"^{title}:\n((?:    .*\n|\n)*)", f"{text}\n", re.M)
    return found[1] if found else ""


def entries(text, title):
    return set(re.findall(r"^    \**(\w+)(?: \(.*?\))?:\s+\S", section(text, title), re.M))


def members(kind):
    """The public methods and properties that a class has from this library."""
    found = {}
    for base in reversed(kind.__mro__):
        if base.__module__.startswith("tensketch"):
            found |= {
                name: member
                for name, member in vars(base).items()
                if name == "__call__" or not name.startswith("_")
            }
    return found


def lacks(value):
    """What the docstring of a function, a method or a class leaves out or gets wrong."""
    text = inspect.getdoc(value) or ""
    if not text:
        return ["a docstring"]
    if value in RETURNED or value is ts.AccuracyWarning:
        return []
    signature = inspect.signature(value)
    wanted, described = set(signature.parameters) - {"self"}, entries(text, "Args")
    faults = [f"Args: no such parameter as {name}" for name in sorted(described - wanted)]
    if any(part.kind is part.VAR_KEYWORD for part in signature.parameters.values()):
        faults = []
    if dataclasses.is_dataclass(value) or hasattr(value, "_fields"):
        described |= entries(text, "Attributes")
    faults += [f"Args: {name}" for name in sorted(wanted - described)]
    returns = not inspect.isclass(value) and signature.return_annotation not in (None, "None")
    if returns and not section(text, "Returns").strip():
        faults.append("Returns")
    return faults


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_is_described_in_full(name):
    value = PUBLIC[name]
    text, faults = inspect.getdoc(value) or "", lacks(value)
    if "Cost:" not in text and value not in COSTLESS:
        faults.append("Cost")
    if ">>>" not in section(text, "Examples?"):
        faults.append("Example")
    for label, member in members(value).items() if inspect.isclass(value) else ():
        if isinstance(member, property | functools.cached_property):
            faults += [f"{label}: a docstring"] * (not inspect.getdoc(getattr(value, label)))
        elif inspect.isroutine(member):
            faults += [f"{label}: {fault}" for fault in lacks(getattr(value, label))]
    assert not faults, "; ".join(faults)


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
    for name, value in PUBLIC.items():
        tests = finder.find(value, name, module=False, globs={"ts": ts, "np": np})
        results += map(runner.run, tests)
    assert sum(result.attempted for result in results) > 2 * len(PUBLIC)
    assert sum(result.failed for result in results) == 0
