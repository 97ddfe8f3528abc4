"""Arrays on a device: the products match NumPy's, and only small results reach the host."""

import numpy as np
import pytest

import tensketch as ts
from plain import low_rank
from tensketch._sources import adapt
from tensketch._sources.device import arrays
from tensketch._sources.memory.dense import DenseSource


@pytest.fixture(params=["strict", "torch"])
def on_device(request, monkeypatch):
    """NumPy cannot read array-api-strict's second device. PyTorch's CPU is taken for a device."""
    monkeypatch.setattr(arrays, "SLAB_CELLS", 30_000)
    if request.param == "strict":
        xp = pytest.importorskip("array_api_strict")
        return lambda x: xp.asarray(x, device=xp.Device("device1"))
    torch = pytest.importorskip("torch")
    monkeypatch.setattr(adapt, "is_on_device", torch.is_tensor)
    return lambda x: torch.tensor(x, requires_grad=x.dtype.kind == "f")


@pytest.fixture
def crossings(on_device, monkeypatch):
    """The size of each array that is copied to the host."""
    monkeypatch.setattr(arrays, "SLAB_CELLS", 600_000)
    sizes, copied = [], arrays._copied
    monkeypatch.setattr(arrays, "_copied", lambda a: sizes.append(np.prod(a.shape)) or copied(a))
    return sizes


@pytest.mark.parametrize(("dtype", "size"), [("f8", 1e200), ("f4", 1), ("i2", 50)])
def test_the_products_are_those_of_an_array_in_memory(on_device, dtype, size, rng):
    x = (rng.standard_normal((37, 5, 21, 11)) * size).astype(dtype)
    ours, theirs = adapt.as_source(on_device(x)), DenseSource(x)
    factors, core = [rng.standard_normal((n, 3)) for n in x.shape], rng.random((3,) * 4)
    partly = [None, factors[1], None, factors[3]]
    assert (ours.dtype, ours.scale) == (theirs.dtype, theirs.scale)
    assert ours.energy == pytest.approx(theirs.energy)
    for mode in range(4):
        for ask in (
            lambda source, m: source.project(partly),
            lambda source, m: source.mttkrp(factors, m),
            lambda source, m: source.contract(factors, core, m),
            lambda source, m: source.gram(partly, m, np.float64),
            lambda source, m: source.gram([None] * 4, m, np.float64),
            lambda source, m: source.gram_times(factors, m),
            lambda source, m: source.slice_energies(m),
        ):
            expected = ask(theirs, mode)
            np.testing.assert_allclose(ask(ours, mode), expected, atol=1e-11 * abs(expected).max())


FITS = [
    (ts.tucker, {"rank": 3}),
    (ts.tucker, {"rel_error": 0.02}),
    (ts.tucker, {"rank": 3, "method": "hosvd"}),
    (ts.cp, {"rank": 3}),
    (ts.cp, {"rank": 3, "method": "als"}),
    (ts.tt, {"rank": 3, "tol": 1e-4}),
    (ts.tt, {"rel_error": 0.02}),
]


@pytest.mark.parametrize(("fit", "options"), FITS)
def test_a_fit_leaves_the_data_on_its_device(fit, options, on_device, crossings, rng):
    x = ts.CP(None, [rng.standard_normal((n, 3)) for n in (40, 36, 32, 24)]).to_dense()
    x = (x + 0.01 * x.std() * rng.standard_normal(x.shape)).astype(np.float32)
    model = fit(on_device(x), seed=0, **options)
    assert 0 < max(crossings) < x.size / 10
    assert model.dtype == np.float32
    assert model.report.error == pytest.approx(model.error(x), rel=1e-4)
    assert model.report.error <= options.get("rel_error", 0.0101)
    assert model.error(on_device(x)) == pytest.approx(model.error(x))


def test_tiny_errors_and_sketches_are_right_too(on_device, rng):
    x = low_rank(rng, (40, 30, 35), 3, 1e-7)
    for method in ("auto", "two-pass", "leverage-hooi"):
        model = ts.tucker(on_device(x), 3, method=method, seed=0)
        assert model.report.error == pytest.approx(model.error(x), rel=1e-4)
        assert model.report.error < 1e-6


def test_bad_data_is_named(on_device):
    x = np.ones((40, 30, 35))
    with pytest.raises(TypeError, match="complex"):
        ts.tucker(on_device(x * 1j), 2)
    x[33, 2, 1] = np.nan
    with pytest.raises(ValueError, match=r"NaN at \(33, 2, 1\)"):
        ts.tucker(on_device(x), 2)


def test_a_device_without_float64_is_refused():
    xp = pytest.importorskip("array_api_strict")
    with pytest.raises(TypeError, match="has no float64"):
        ts.cp(xp.ones((3, 3), dtype=xp.float32, device=xp.Device("no_float64")), 1)
