"""Fast low-rank models of large tensors, built on randomized sketching."""

from . import datasets, methods
from ._config import __version__, show_config
from ._decompose.tucker.driver import tucker
from ._io.files import load, read, write
from ._models.report import AccuracyWarning, Report
from ._models.tucker import Tucker
from ._progress import Progress
from ._sparse_tensor import SparseTensor

__all__ = [
    "AccuracyWarning",
    "Progress",
    "Report",
    "SparseTensor",
    "Tucker",
    "__version__",
    "datasets",
    "load",
    "methods",
    "read",
    "show_config",
    "tucker",
    "write",
]
