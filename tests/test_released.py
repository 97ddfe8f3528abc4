"""What earlier releases pickled or saved still opens, whole."""

import lzma
import pickle
import pickletools

import numpy as np
import pytest

import released
import tensketch as ts
from plain import run_python


def stored(kind):
    return {
        f"{path.stem.partition('_')[2]} {name}": item
        for path in sorted(released.FIXTURES.glob(f"{kind}_*.xz"))
        for name, item in pickle.loads(lzma.decompress(path.read_bytes())).items()
    }


OLD, FILES = stored("pickles"), stored("files")
pytestmark = pytest.mark.filterwarnings("ignore::tensketch.AccuracyWarning")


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
        np.testing.assert_allclose(
            found, expected, slack, slack * np.nanmax(np.abs(expected), initial=0)
        )
    else:
        np.testing.assert_equal(found, expected)


@pytest.mark.parametrize("name", OLD)
def test_an_old_pickle_loads_and_pickles_again(name):
    pickles, facts = OLD[name]
    for data in pickles:
        loaded = pickle.loads(data)
        assert_holds(released.facts(pickle.loads(pickle.dumps(loaded))), facts)
        assert_holds(released.facts(loaded), facts)


@pytest.mark.parametrize("name", FILES)
def test_an_old_file_opens_and_saves_again(name, tmp_path):
    data, facts = FILES[name]
    for _ in range(2):
        (tmp_path / "old.npz").write_bytes(data)
        loaded = ts.load(tmp_path / "old.npz")
        assert_holds(released.facts(loaded), facts)
        data = released.as_file(loaded)


@pytest.mark.parametrize("release", ["0.1", "0.2"])
def test_old_sketches_merge_with_new_ones(release):
    wholes = released.empty_sketches()
    for name, rest in released.empty_sketches().items():
        rest.update(released.DENSE[2:], (2, 0, 0))
        wholes[name].update(released.DENSE)
        merged = pickle.loads(OLD[f"{release} {name}"][0][-1]) + rest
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
