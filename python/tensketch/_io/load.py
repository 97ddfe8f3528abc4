"""`ts.load`."""

import importlib
import os
from typing import Any

from .._base.files import from_archive, naming_damage, read_archive
from .._base.types import Path
from .._runtime.threads import run_parallel, using_threads

# The public class of each kind of archive. Only the one that a file needs is imported.
_CLASSES = {
    "tucker": "Tucker",
    "cp": "CP",
    "parafac2": "Parafac2",
    "train": "TensorTrain",
    "tree": "TreeNetwork",
    "compressed": "Compressed",
    "tucker-sketch": "TuckerSketch",
    "tt-sketch": "TTSketch",
    "incremental-tucker": "IncrementalTucker",
}


def load(path: Path) -> Any:
    """Open a saved model, sketch, study or compressed array. No code in the file is run.

    Cost: one pass over the file, which is held in memory.

    Args:
        path: The .npz file, from this release or an earlier one.

    Returns:
        An object of the class that was saved. A model has its labels and its report.

    Example:
        >>> ts.tucker(np.ones((4, 5, 6)), 1).save("model.npz")
        >>> ts.load("model.npz").rank
        (1, 1, 1)
    """
    with using_threads():
        archive = read_archive(os.fspath(path), run_parallel)
        if (kind := archive.kind) == "checkpoint":
            raise ValueError(
                f"{path} is a checkpoint; repeat the call that made it to get the model"
            )
        if kind == "study":
            from .._analysis.study import study_from_archive

            with naming_damage(path):
                return study_from_archive(archive)
        if kind not in _CLASSES:
            raise ValueError(f"{path} holds a {kind!r}, which needs a newer tensketch")
        saved = getattr(importlib.import_module("tensketch"), _CLASSES[kind])
        with naming_damage(path):
            if "compact" in archive.settings:
                from .._models.compact import expanded

                archive = expanded(archive)
            return from_archive(saved, archive)


def checked_kind(saved: Any, path: Path, kind: Any, called: str | None = None) -> Any:
    if not isinstance(saved, kind):
        raise ValueError(f"{path} holds a {type(saved).__name__}, not a {called or kind.__name__}")
    return saved


def load_as(path: Path, kind: Any, called: str | None = None) -> Any:
    return checked_kind(load(path), path, kind, called)
