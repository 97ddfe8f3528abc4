import os
import random
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from plain import sparse_from
from tensketch import _core
from tensketch._runtime import random as seeds

os.environ.setdefault("NUMBA_DISABLE_JIT", "1")  # pydata/sparse would compile for many seconds
# For the workers of `pytest -n`, whose idle threads would otherwise spin on each other's cores.
os.environ.setdefault("OMP_WAIT_POLICY", "passive")
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# The system's entropy is replaced, so that a call without a seed is repeatable too. Each fixture
# and test starts it afresh, whichever ran before. Successive calls still get different seeds.
ENTROPY = random.Random()
seeds.os = SimpleNamespace(urandom=ENTROPY.randbytes)

GRID = {
    "cpu_level": _core.usable_cpu_levels(),
    "dtype": [np.float32, np.float64],
    "threads": [1, 2, 7],
}


def pytest_addoption(parser):
    parser.addoption(
        "--pairwise",
        action="store_true",
        help="for slow builds: give each pair of CPU level and precision one thread count",
    )


def pytest_collection_modifyitems(config, items):
    def is_kept(item):
        given = item.callspec.params if hasattr(item, "callspec") else {}
        if not all(given.get(name) in values for name, values in GRID.items()):
            return True
        return sum(values.index(given[name]) for name, values in GRID.items()) % 3 == 2

    if config.getoption("--pairwise"):
        items[:] = filter(is_kept, items)


@pytest.hookimpl(tryfirst=True)
def pytest_fixture_setup():
    ENTROPY.seed(1)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_call():
    ENTROPY.seed(0)


@pytest.fixture
def rng():
    return np.random.default_rng(20240607)


@pytest.fixture(params=GRID["cpu_level"])
def cpu_level(request):
    before = _core.cpu_level()
    _core.cap_cpu_level(request.param)
    assert _core.cpu_level() == request.param
    yield request.param
    _core.cap_cpu_level(before)


@pytest.fixture(params=GRID["dtype"])
def dtype(request):
    return request.param


@pytest.fixture(params=GRID["threads"])
def threads(request):
    return request.param


@pytest.fixture
def thread_counts(request, cpu_level, dtype):
    """In place of `threads`, for a test whose data or expected result is slow to make."""
    if not request.config.getoption("--pairwise"):
        return GRID["threads"]
    return [
        GRID["threads"][(2 - GRID["cpu_level"].index(cpu_level) - GRID["dtype"].index(dtype)) % 3]
    ]


@pytest.fixture(params=[sparse_from, np.asarray], ids=["sparse", "dense"])
def form(request):
    """Turns an array into each kind of input."""
    return request.param


@pytest.fixture
def embedding_products(monkeypatch):
    """The two arrays of every matrix product that an embedding makes."""
    from tensketch._sketching.embedding import executor

    products = []

    def recorded(left, right):
        products.append((left, right))
        return left @ right

    monkeypatch.setattr(executor, "matmul_for", lambda *shapes: recorded)
    for name in "_product_of", "_function_of":  # which remember their functions
        monkeypatch.setattr(executor, name, getattr(executor, name).__wrapped__)
    return products
