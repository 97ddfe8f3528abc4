"""All that version 0.1 offered still works: its names, arguments, flags and pickles."""

import json
import lzma
import pickle
import pickletools

import numpy as np
import pytest

import released
import tensketch as ts
from plain import run_python

INTERFACE = json.loads(released.INTERFACE.read_text())
OLD = pickle.loads(lzma.decompress(released.PICKLES.read_bytes()))
pytestmark = pytest.mark.filterwarnings("ignore::tensketch.AccuracyWarning")


def breaks(old, new):
    """How a call that the old parameters took could fail with the new, or mean something else."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if name not in now:
            yield f"{name} is gone"
            continue
        new_place, new_kind, new_default = now.pop(name)
        if new_kind not in (kind, "POSITIONAL_OR_KEYWORD"):
            yield f"{name} is now {new_kind}"
        elif kind.startswith("POSITIONAL") and new_place != place:
            yield f"{name} has moved"
        elif default not in (None, new_default):
            yield f"the default of {name} has changed"
    for name, (_, kind, default) in now.items():
        if default is None and not kind.startswith("VAR"):
            yield f"{name} is new, and required"


def test_a_broken_call_is_noticed():
    a, b = ["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]
    for new in ([a], [b, a], [a, [*b[:2], "2"]], [a, b, ["c", "KEYWORD_ONLY", None]]):
        assert list(breaks([a, b], new))
    assert not list(breaks([a, b], [a, b, ["c", "KEYWORD_ONLY", "0"]]))


def test_every_name_and_argument_stays():
    now = released.calls()
    assert not INTERFACE["calls"].keys() - now.keys()
    faults = [
        f"{name}: {fault}"
        for name, old in INTERFACE["calls"].items()
        if old is not None
        for fault in breaks(old, now[name])
    ]
    # A plot now shows every component, where it showed four.
    kinds = ("CP", "TensorTrain", "TreeNetwork", "Tucker")
    assert faults == [f"ts.{kind}.plot: the default of components has changed" for kind in kinds]


def test_every_flag_stays():
    now = released.flags()
    for name, old in INTERFACE["flags"].items():
        new = now[name]
        if name == "tensketch plot --components":
            old = old | {"default": "None"}
        if name == "tensketch reconstruct --slice":  # still empty, and now it may be repeated
            old = old | {"default": "[]"}
        assert (name, new["count"], new["default"]) == (name, old["count"], old["default"])
        assert old["required"] or not new["required"], name
        assert new["choices"] is None or set(old["choices"]) <= set(new["choices"]), name
    commands = {name.split()[1] for name in INTERFACE["flags"]}
    added = [name for name in now.keys() - INTERFACE["flags"].keys() if now[name]["required"]]
    assert not [name for name in added if name.split()[1] in commands]


def assert_holds(found, expected):
    """Later versions may add facts."""
    if isinstance(expected, dict):
        for name, value in expected.items():
            assert_holds(found[name], value)
    elif isinstance(expected, list):
        for ours, theirs in zip(found, expected, strict=True):
            assert_holds(ours, theirs)
    elif np.asarray(expected).dtype.kind == "f":
        assert np.asarray(found).dtype == np.asarray(expected).dtype
        slack = 500 * np.finfo(np.asarray(expected).dtype).eps
        np.testing.assert_allclose(found, expected, slack, slack * np.abs(expected).max(initial=0))
    else:
        np.testing.assert_equal(found, expected)


@pytest.mark.parametrize("name", OLD)
def test_an_old_pickle_loads_and_pickles_again(name):
    pickles, facts = OLD[name]
    for data in pickles:
        loaded = pickle.loads(data)
        assert_holds(released.facts(pickle.loads(pickle.dumps(loaded))), facts)
        assert_holds(released.facts(loaded), facts)


def test_old_sketches_merge_with_new_ones():
    wholes = released.empty_sketches()
    for name, rest in released.empty_sketches().items():
        rest.update(released.DENSE[2:], (2, 0, 0))
        wholes[name].update(released.DENSE)
        merged = pickle.loads(OLD[name][0][-1]) + rest
        expected = wholes[name].recover(1).to_dense()
        np.testing.assert_allclose(merged.recover(1).to_dense(), expected, atol=1e-4)


def test_new_pickles_hold_public_names_only():
    for name, value in released.specimens().items():
        steps = pickletools.genops(pickle.dumps(value, 2))
        named = [argument for step, argument, _ in steps if step.name == "GLOBAL"]
        assert not [n for n in named if n.startswith("tensketch") and "._" in n], name
        assert not [n for n in named if n.startswith("tensketch") and " _" in n], name


def test_old_paths_cost_nothing_until_they_are_used():
    code = "import sys, tensketch; print('tensketch._sparse_tensor' in sys.modules)"
    assert run_python(code) == "False\n"
    with pytest.raises(ImportError):
        __import__(f"{ts.__name__}._never_existed")
