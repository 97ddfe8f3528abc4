"""What this installation runs on."""

import os

import numpy as np

from .. import _core
from .._base.version import __version__
from .blas import blas_libraries, load_blas
from .threads import thread_count

if _cap := os.environ.get("TENSKETCH_CPU", "").strip().lower():
    _core.cap_cpu_level(_cap)


def show_config() -> None:
    """Print the version, the CPU level, the default thread count and the BLAS in use.

    Cost: it loads SciPy's BLAS, if no call has done so yet.

    Example:
        >>> ts.show_config()  # doctest: +ELLIPSIS
        tensketch  ...
        CPU level  ...
        threads    ...
        BLAS       from SciPy; ...
    """
    import scipy

    load_blas()
    libraries = [
        " ".join(
            str(info[key]) for key in ("internal_api", "version", "architecture") if key in info
        )
        for info in blas_libraries()
    ]
    print(f"tensketch  {__version__} (NumPy {np.__version__}, SciPy {scipy.__version__})")
    print(f"CPU level  {_core.cpu_level()} (usable: {', '.join(_core.usable_cpu_levels())})")
    print(f"threads    {thread_count()} ({'OpenMP' if _core.has_openmp() else 'no OpenMP'})")
    print(f"BLAS       from SciPy; loaded: {', '.join(dict.fromkeys(libraries)) or 'unknown'}")
