import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from plain import sparse_from
from tensketch import _core

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def rng():
    return np.random.default_rng(20240607)


@pytest.fixture(params=_core.usable_cpu_levels())
def cpu_level(request):
    before = _core.cpu_level()
    _core.cap_cpu_level(request.param)
    assert _core.cpu_level() == request.param
    yield request.param
    _core.cap_cpu_level(before)


@pytest.fixture(params=[np.float32, np.float64])
def dtype(request):
    return request.param


@pytest.fixture(params=[1, 2, 7])
def threads(request):
    return request.param


@pytest.fixture(params=[sparse_from, np.asarray], ids=["sparse", "dense"])
def form(request):
    """Turns an array into each kind of input."""
    return request.param
