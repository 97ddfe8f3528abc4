"""Fast low-rank models of large tensors, built on randomized sketching."""

from . import datasets, methods
from ._accumulators.tt_sketch import TTSketch
from ._accumulators.tucker_sketch import TuckerSketch
from ._config import __version__, show_config
from ._decompose.cp.driver import cp
from ._decompose.tree.driver import tree, tt
from ._decompose.tucker.driver import tucker
from ._embedding.embedding import Embedding
from ._embedding.plan import Plan, plan_embedding
from ._embedding.to_tree import network_to_tree
from ._embedding.train_embedding import TrainEmbedding
from ._io.load import load
from ._io.neighbours import from_pyttb, from_tensorly
from ._io.read import read
from ._io.write import write
from ._models.cp import CP
from ._models.report import AccuracyWarning, Report
from ._models.train import TensorTrain
from ._models.tree import TreeNetwork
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
    "CP",
    "SSRFT",
    "AccuracyWarning",
    "CountSketch",
    "Embedding",
    "Gaussian",
    "KhatriRao",
    "Plan",
    "Progress",
    "Report",
    "SparseSign",
    "SparseTensor",
    "Stream",
    "TTSketch",
    "TensorSketch",
    "TensorTrain",
    "TrainEmbedding",
    "TreeNetwork",
    "Tucker",
    "TuckerSketch",
    "__version__",
    "cp",
    "datasets",
    "from_pyttb",
    "from_tensorly",
    "kron_lstsq",
    "load",
    "methods",
    "network_to_tree",
    "plan_embedding",
    "read",
    "show_config",
    "tree",
    "tt",
    "ttm",
    "tucker",
    "write",
]
