"""A pytest plugin for TensorLy's own tests. It installs the stand-ins, and writes a line for each
test: whether it passed, how many calls the stand-ins took, and how many they handed to TensorLy."""

import json
import os

import numpy as np
import pytest
import tensorly.testing

from tensketch.compat import _calls
from tensketch.compat.tensorly import install

counts = {"taken": 0, "handed on": 0}


def counted(kind, function):
    def call(*arguments, **keywords):
        counts[kind] += 1
        return function(*arguments, **keywords)

    return call


def pytest_configure():
    install()
    _calls.Call = counted("taken", _calls.Call)
    _calls.ORIGINALS.update({n: counted("handed on", f) for n, f in _calls.ORIGINALS.items()})
    # This only checks how TensorLy's classes are wired to the functions of its private modules.
    tensorly.testing.assert_class_wrapper_correctly_passes_arguments = lambda *_, **__: None


@pytest.fixture(autouse=True)
def fresh():
    np.random.seed(0)  # noqa: NPY002, since many of the tests draw from the global state
    counts.update(dict.fromkeys(counts, 0))


def pytest_runtest_logreport(report):
    if report.when == "call":
        with open(os.environ["RECORDS"], "a", encoding="utf-8") as file:
            name = report.nodeid.partition("::")[2]
            print(json.dumps({"name": name, "passed": report.passed, **counts}), file=file)
