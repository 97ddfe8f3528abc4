"""Fast low-rank models of large tensors, built on randomized sketching."""

import lazy_loader as _lazy_loader

from ._base.old_paths import serve_old_paths as _serve_old_paths
from ._base.pickling import public as _public
from ._runtime import threads as _config  # noqa: F401  (it applies the environment's settings)

_serve_old_paths()

# The public names are listed in __init__.pyi.
_load, _, __all__ = _lazy_loader.attach_stub(__name__, __file__)
__all__.remove("PlanStep")


def __getattr__(name: str) -> object:
    found = _load(name)
    globals()[name] = _public(found) if callable(found) else found
    return found


def __dir__() -> list[str]:
    return __all__
