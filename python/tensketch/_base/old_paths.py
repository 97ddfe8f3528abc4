"""Serves the private names that pickles of version 0.1 hold, and that have moved since.

Nothing is loaded until such a pickle is read. Later pickles hold public names only.
"""

import importlib
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# For each old module, the public names that it held.
_PUBLIC = {
    "_accumulators.tt_sketch": "TTSketch",
    "_accumulators.tucker_sketch": "TuckerSketch",
    "_config": "show_config",
    "_decompose.cp.driver": "cp",
    "_decompose.tree.driver": "tree tt",
    "_decompose.tucker.driver": "tucker",
    "_embedding.embedding": "Embedding",
    "_embedding.plan": "Plan plan_embedding",
    "_embedding.to_tree": "network_to_tree",
    "_embedding.train_embedding": "TrainEmbedding",
    "_models.cp": "CP",
    "_models.train": "TensorTrain",
    "_models.tree": "TreeNetwork",
    "_models.tucker": "Tucker",
    "_operators.count_sketch": "CountSketch SparseSign",
    "_operators.dense_maps": "Gaussian SSRFT",
    "_operators.khatri_rao": "KhatriRao",
    "_operators.kron_lstsq": "kron_lstsq",
    "_operators.tensor_sketch": "TensorSketch",
    "_operators.ttm": "ttm",
    "_progress": "Progress",
    "_sparse_tensor": "SparseTensor",
    "_stream": "Stream",
}
# And its private classes. Each is only data to the `__setstate__` that receives it, so that
# today's class of that name is free to change.
_RECORDS = {
    "_chain_hash": "ChainHash",
    "_labels": "Labelling",
    "_models.cp_algebra": "Terms",
    "_models.tree_algebra": "Cores",
    "_models.tucker": "Origin",
    "_models.tucker_algebra": "Parts",
    "_random": "Random",
    "_tree": "Node Tree",
}
# The modules whose classes an old pickle needs whole, and where they are now.
_MOVED = {
    "_embedding.gaussians": "_sketching.embedding.executor",
    "_embedding.layout": "_sketching.embedding.layout",
    "_embedding.network": "_sketching.embedding.network",
    "_embedding.operands": "_sketching.embedding.operands",
    "_files": "_base.files",
}


class Record(tuple[Any, ...]):
    """Takes the items of a pickled named tuple, or the attributes of a pickled object."""

    def __new__(cls, *items: object) -> "Record":
        return super().__new__(cls, items)


def names_pickled_in(module: str) -> Callable[[str], Any]:
    """The `__getattr__` of a module whose name old pickles hold."""
    package, _, path = module.partition(".")

    def find(name: str) -> Any:
        if name in _PUBLIC.get(path, "").split():
            return getattr(importlib.import_module(package), name)
        if name in _RECORDS.get(path, "").split():
            return Record
        if path in _MOVED and not name.startswith("_"):
            return getattr(importlib.import_module(f"{package}.{_MOVED[path]}"), name)
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return find


class _OldModules:
    """A finder and loader. It comes last, so it sees only imports that would otherwise fail."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        if any(f"tensketch.{old}.".startswith(f"{name}.") for old in _PUBLIC | _RECORDS | _MOVED):
            return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = names_pickled_in(module.__name__)


def serve_old_paths() -> None:
    sys.meta_path.append(_OldModules())
