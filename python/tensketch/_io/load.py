"""`ts.load`."""

import os
from typing import Any

from .._analysis import study
from .._base.files import from_archive, kind_of, naming_damage, read_archive
from .._base.types import Path
from .._compression.compressed import Compressed
from .._models.compact import expanded
from .._models.cp.model import CP
from .._models.parafac2 import Parafac2
from .._models.tree.base import TreeNetwork
from .._models.tree.train import TensorTrain
from .._models.tucker.model import Tucker
from .._sketching.accumulators.incremental_tucker import IncrementalTucker
from .._sketching.accumulators.tt_sketch import TTSketch
from .._sketching.accumulators.tucker_sketch import TuckerSketch

_MODELS = Tucker, CP, Parafac2, TensorTrain, TreeNetwork, Compressed
_SKETCHES = TuckerSketch, TTSketch, IncrementalTucker
_SAVED_KINDS: dict[str, Any] = {kind_of(kind): kind for kind in (*_MODELS, *_SKETCHES)}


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
    archive = read_archive(os.fspath(path))
    if archive.kind == "checkpoint":
        raise ValueError(f"{path} is a checkpoint; repeat the call that made it to get the model")
    if archive.kind == study.KIND:
        with naming_damage(path):
            return study.study_from_archive(archive)
    if archive.kind not in _SAVED_KINDS:
        raise ValueError(f"{path} holds a {archive.kind!r}, which needs a newer tensketch")
    with naming_damage(path):
        return from_archive(_SAVED_KINDS[archive.kind], expanded(archive))


def checked_kind(saved: Any, path: Path, kind: Any, called: str | None = None) -> Any:
    if not isinstance(saved, kind):
        raise ValueError(f"{path} holds a {type(saved).__name__}, not a {called or kind.__name__}")
    return saved


def load_as(path: Path, kind: Any, called: str | None = None) -> Any:
    return checked_kind(load(path), path, kind, called)
