"""Fast low-rank models of large tensors, built on randomized sketching."""

from . import datasets, methods
from ._accumulators.tucker_sketch import TuckerSketch
from ._config import __version__, show_config
from ._decompose.tucker.driver import tucker
from ._io.files import load, read, write
from ._models.report import AccuracyWarning, Report
from ._models.tucker import Tucker
from ._operators.count_sketch import CountSketch, SparseSign
from ._operators.dense_maps import SSRFT, Gaussian
from ._operators.khatri_rao import KhatriRao
from ._operators.kron_lstsq import kron_lstsq
from ._operators.tensor_sketch import TensorSketch
from ._operators.ttm import ttm
from ._progress import Progress
from ._sparse_tensor import SparseTensor
from ._stream import Stream

__all__ = [
    "SSRFT",
    "AccuracyWarning",
    "CountSketch",
    "Gaussian",
    "KhatriRao",
    "Progress",
    "Report",
    "SparseSign",
    "SparseTensor",
    "Stream",
    "TensorSketch",
    "Tucker",
    "TuckerSketch",
    "__version__",
    "datasets",
    "kron_lstsq",
    "load",
    "methods",
    "read",
    "show_config",
    "ttm",
    "tucker",
    "write",
]
