"""The benchmark times every public function, method, operator and command."""

import importlib
import inspect
import re
from pathlib import Path

import pytest

import tensketch as ts
from tensketch._cli import main

OPERATORS = "add sub mul rmul truediv neg matmul rmatmul call getitem"


def is_ours(thing):
    return (getattr(thing, "__module__", None) or "").startswith("tensketch")


def names_in(module, prefix):
    operators = {f"__{name}__" for name in OPERATORS.split()}
    for name in module.__all__:
        found = getattr(module, name)
        if inspect.isfunction(found) and is_ours(found):
            yield prefix + name
        elif inspect.isclass(found) and is_ours(found) and not inspect.isabstract(found):
            for method, function in inspect.getmembers(found, inspect.isroutine):
                if is_ours(function) and (method[0] != "_" or method in operators):
                    yield f"{prefix}{name}.{method}"


def public_names(capsys):
    yield from names_in(ts, "")
    for path in "datasets", "losses", "constraints", "compat.sklearn", "compat.tensorly":
        module = importlib.import_module(f"tensketch.{path}")
        yield from names_in(module, path.removeprefix("compat.") + ".")
    with pytest.raises(SystemExit):
        main(["--help"])
    commands = re.findall(r"^    ([a-z][\w-]*)", capsys.readouterr().out, re.M)
    assert "tucker" in commands
    yield from (f"tensketch {command}" for command in commands)


def test_every_public_name_has_a_row(monkeypatch, capsys):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "bench")
    timed = {case.name.partition(",")[0] for case in importlib.import_module("calls").cases()}
    assert sorted(set(public_names(capsys)) - timed) == []
