"""Serves the private modules that pickles of version 0.1 name, and that have moved since.

Nothing is loaded until such a pickle is read. Those pickles also name classes in `_models`,
`_operators`, `_accumulators`, `_embedding` and `methods` that are still where they were.
"""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

# For each old module, its names and where they are now. None marks a class that is only data to
# the `__setstate__` that receives it, so that today's class of that name is free to change.
_MOVED: dict[str, dict[str, str | None]] = {
    "tensketch._chain_hash": {"ChainHash": None},
    "tensketch._config": {"show_config": "tensketch"},
    "tensketch._files": {"Archive": "tensketch._base.files"},
    "tensketch._labels": {"Labelling": None},
    "tensketch._progress": {"Progress": "tensketch"},
    "tensketch._random": {"Random": None},
    "tensketch._sparse_tensor": {"SparseTensor": "tensketch"},
    "tensketch._stream": {"Stream": "tensketch"},
    "tensketch._tree": {"Node": None, "Tree": None},
}


class Record(tuple[object, ...]):
    """Takes the items of a pickled named tuple, or the attributes of a pickled object."""

    def __new__(cls, *items: object) -> "Record":
        return super().__new__(cls, items)


class _OldModules:
    """A finder and loader. It comes last, so it sees only imports that would otherwise fail."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for name, home in _MOVED[module.__name__].items():
            found = Record if home is None else getattr(importlib.import_module(home), name)
            setattr(module, name, found)


def serve_old_paths() -> None:
    sys.meta_path.append(_OldModules())
