"""Every public name of `tensorly.decomposition`, computed by tensketch where it has the model.

Change `from tensorly.decomposition import parafac` to `from tensketch.compat.tensorly import
parafac`, or call `install()`. Any call that tensketch does not take goes to TensorLy itself.
"""

import sys
from contextlib import ExitStack
from types import ModuleType
from typing import Any

from tensorly import decomposition as _theirs
from tensorly.decomposition import _tucker as _their_tucker

from . import _cp, _joint, _train, _tucker
from ._calls import ORIGINALS, estimator, stand_in

parafac = stand_in("parafac", _cp.parafac)
non_negative_parafac = stand_in("non_negative_parafac", _cp.non_negative_parafac)
non_negative_parafac_hals = stand_in("non_negative_parafac_hals", _cp.non_negative_parafac_hals)
constrained_parafac = stand_in("constrained_parafac", _cp.constrained_parafac)
tucker = stand_in("tucker", _tucker.tucker)
partial_tucker = stand_in("partial_tucker", _tucker.partial_tucker)
non_negative_tucker = stand_in("non_negative_tucker", _tucker.non_negative_tucker)
non_negative_tucker_hals = stand_in("non_negative_tucker_hals", _tucker.non_negative_tucker)
tensor_train = stand_in("tensor_train", _train.tensor_train)
tensor_train_matrix = stand_in("tensor_train_matrix", _train.tensor_train_matrix)
parafac2 = stand_in("parafac2", _joint.parafac2)
coupled_matrix_tensor_3d_factorization = stand_in(
    "coupled_matrix_tensor_3d_factorization", _joint.coupled
)

CP = estimator(_theirs.CP, parafac)
CP_NN = estimator(_theirs.CP_NN, non_negative_parafac)
CP_NN_HALS = estimator(_theirs.CP_NN_HALS, non_negative_parafac_hals)
ConstrainedCP = estimator(_theirs.ConstrainedCP, constrained_parafac)
Tucker = estimator(_theirs.Tucker, tucker, has_errors=False)
Tucker_NN = estimator(_their_tucker.Tucker_NN, non_negative_tucker)
Tucker_NN_HALS = estimator(_their_tucker.Tucker_NN_HALS, non_negative_tucker_hals)
TensorTrain = estimator(_theirs.TensorTrain, tensor_train, has_errors=False)
TensorTrainMatrix = estimator(_theirs.TensorTrainMatrix, tensor_train_matrix, has_errors=False)
Parafac2 = estimator(_theirs.Parafac2, parafac2)

_PUBLIC = [name for name, value in vars(_theirs).items() if callable(value) and name[0] != "_"]
__all__ = ["Tucker_NN", "Tucker_NN_HALS", "install", "uninstall"]
__all__ += _PUBLIC

_STAND_INS = {name: globals()[name] for name in ORIGINALS}
# While the stand-ins are installed: the modules, with the names, that had imported one themselves.
_imported: set[tuple[str, str]] = set()


def __getattr__(name: str) -> Any:
    """The other names are TensorLy's own."""
    if name not in _PUBLIC:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_theirs, name)


def __dir__() -> list[str]:
    return __all__


def install() -> ExitStack:
    """Put the stand-ins behind TensorLy's own names, for libraries that cannot be edited.

    TensorLy's classes then call the stand-ins too. So does a module that has already imported one
    of the functions, unless it gave it another name. Only this process is changed.

    Cost: One look at each module that has been imported.

    Returns:
        A context manager, which undoes this call at the end of a `with` block.

    Example:
        >>> from tensorly import decomposition
        >>> from tensketch.compat.tensorly import install
        >>> with install():
        ...     decomposition.parafac.__module__
        'tensketch.compat.tensorly'
    """
    undo, holders = ExitStack(), _holders()
    if not _imported:
        _imported.update(key for key, names in holders if names[key[1]] is _STAND_INS[key[1]])
        undo.callback(uninstall)
    for (_, name), names in holders:
        names[name] = _STAND_INS[name]
    return undo


def uninstall() -> None:
    """Give TensorLy's functions back, also to the modules that were imported since `install`.

    Cost: That of `install`.

    Example:
        >>> from tensorly import decomposition
        >>> from tensketch.compat.tensorly import install, uninstall
        >>> _ = install()
        >>> uninstall()
        >>> decomposition.parafac.__module__
        'tensorly.decomposition._cp'
    """
    for (module, name), names in _holders() if _imported else ():
        if (module, name) not in _imported:
            names[name] = ORIGINALS[name]
    _imported.clear()


def _holders() -> list[tuple[tuple[str, str], dict[str, Any]]]:
    """Each module and name that hold a stand-in or its original, with the module's namespace."""
    found, wanted, namespace = [], ORIGINALS.keys(), vars(ModuleType)["__dict__"].__get__
    for key, module in sys.modules.copy().items():
        # Plain attribute access would load a module that is imported lazily.
        if issubclass(type(module), ModuleType) and not (
            names := namespace(module)
        ).keys().isdisjoint(wanted):
            found += [
                ((key, name), names)
                for name in wanted
                if names.get(name) is ORIGINALS[name] or names.get(name) is _STAND_INS[name]
            ]
    return found
