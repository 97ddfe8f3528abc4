"""Fast low-rank models of large tensors, built on randomized sketching."""

import importlib as _importlib
import typing as _typing

from . import datasets
from ._base.old_paths import serve_old_paths as _serve_old_paths
from ._base.pickling import public as _public
from ._base.version import __version__
from ._data.lazy import LazyArray
from ._data.sparse_tensor import SparseTensor
from ._models.report import AccuracyWarning, Report
from ._runtime.config import show_config
from ._runtime.progress import Progress

if _typing.TYPE_CHECKING:
    from . import methods
    from ._analysis.compare import Match, compare
    from ._analysis.select_rank import select_rank
    from ._analysis.study import Study
    from ._data.observed import Observed
    from ._data.stream import Stream
    from ._decompose.completion import complete
    from ._decompose.fit_cp import cp
    from ._decompose.fit_tree import tree, tt
    from ._decompose.fit_tucker import tucker
    from ._io.load import load
    from ._io.neighbours import from_pyttb, from_tensorly
    from ._io.read import read
    from ._io.write import write
    from ._models.cp.model import CP
    from ._models.tree.network import TreeNetwork
    from ._models.tree.train import TensorTrain
    from ._models.tucker.model import Tucker
    from ._sketching.accumulators.incremental_tucker import IncrementalTucker
    from ._sketching.accumulators.tt_sketch import TTSketch
    from ._sketching.accumulators.tucker_sketch import TuckerSketch
    from ._sketching.embedding.embedding import Embedding
    from ._sketching.embedding.plan import Plan, plan_embedding
    from ._sketching.embedding.to_tree import network_to_tree
    from ._sketching.embedding.train_embedding import TrainEmbedding
    from ._sketching.operators.count_sketch import CountSketch, SparseSign
    from ._sketching.operators.dense_maps import SSRFT, Gaussian
    from ._sketching.operators.khatri_rao import KhatriRao
    from ._sketching.operators.kron_lstsq import kron_lstsq
    from ._sketching.operators.tensor_sketch import TensorSketch
    from ._sketching.operators.ttm import ttm

_serve_old_paths()
_public(show_config)

# These load on first use, which keeps the import quick.
_LATER = {
    "CP": "._models.cp.model",
    "CountSketch": "._sketching.operators.count_sketch",
    "Embedding": "._sketching.embedding.embedding",
    "Gaussian": "._sketching.operators.dense_maps",
    "IncrementalTucker": "._sketching.accumulators.incremental_tucker",
    "KhatriRao": "._sketching.operators.khatri_rao",
    "Match": "._analysis.compare",
    "Observed": "._data.observed",
    "Plan": "._sketching.embedding.plan",
    "PlanStep": "._sketching.embedding.layout",  # only for pickles, which name it
    "SSRFT": "._sketching.operators.dense_maps",
    "SparseSign": "._sketching.operators.count_sketch",
    "Stream": "._data.stream",
    "Study": "._analysis.study",
    "TTSketch": "._sketching.accumulators.tt_sketch",
    "TensorSketch": "._sketching.operators.tensor_sketch",
    "TensorTrain": "._models.tree.train",
    "TrainEmbedding": "._sketching.embedding.train_embedding",
    "TreeNetwork": "._models.tree.network",
    "Tucker": "._models.tucker.model",
    "TuckerSketch": "._sketching.accumulators.tucker_sketch",
    "compare": "._analysis.compare",
    "complete": "._decompose.completion",
    "cp": "._decompose.fit_cp",
    "from_pyttb": "._io.neighbours",
    "from_tensorly": "._io.neighbours",
    "kron_lstsq": "._sketching.operators.kron_lstsq",
    "load": "._io.load",
    "network_to_tree": "._sketching.embedding.to_tree",
    "plan_embedding": "._sketching.embedding.plan",
    "read": "._io.read",
    "select_rank": "._analysis.select_rank",
    "tree": "._decompose.fit_tree",
    "tt": "._decompose.fit_tree",
    "ttm": "._sketching.operators.ttm",
    "tucker": "._decompose.fit_tucker",
    "write": "._io.write",
}

__all__ = [
    "CP",
    "SSRFT",
    "AccuracyWarning",
    "CountSketch",
    "Embedding",
    "Gaussian",
    "IncrementalTucker",
    "KhatriRao",
    "LazyArray",
    "Match",
    "Observed",
    "Plan",
    "Progress",
    "Report",
    "SparseSign",
    "SparseTensor",
    "Stream",
    "Study",
    "TTSketch",
    "TensorSketch",
    "TensorTrain",
    "TrainEmbedding",
    "TreeNetwork",
    "Tucker",
    "TuckerSketch",
    "__version__",
    "compare",
    "complete",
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
    "select_rank",
    "show_config",
    "tree",
    "tt",
    "ttm",
    "tucker",
    "write",
]


def __getattr__(name: str) -> _typing.Any:
    if name == "methods":
        return _importlib.import_module(".methods", __name__)
    if name not in _LATER:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = found = getattr(_importlib.import_module(_LATER[name], __name__), name)
    return _public(found)


def __dir__() -> list[str]:
    return __all__
