"""How much a change to each of a model's arrays changes the tensor that it stands for."""

import functools
from typing import NamedTuple

import numpy as np

from .._base.files import Archive
from .._base.types import Array
from .._numerics.linalg import cross, energy, fibres, largest_magnitude, mode_product, unit_scale
from .._numerics.tree import Node, Tree
from .tree.algebra import Cores, normalised


class Sensitive(NamedTuple):
    """A change D to `array` changes the tensor by the energy ⟨D, D ×_axis gram⟩."""

    array: Array  # in float64, and times 2^-exponent
    axis: int = 0
    gram: Array | None = None  # None stands for the identity
    exponent: int = 0
    has_unit_columns: bool = False

    def energy_of(self, change: Array) -> float:
        if self.gram is None:
            return energy(change)
        return float(np.vdot(change, mode_product(change, self.gram, self.axis)))


def sensitivities(archive: Archive) -> dict[str, Sensitive]:
    """By the names of the saved arrays. Any one of them has the model's energy as its own."""
    return {"tucker": _of_tucker, "cp": _of_cp}.get(archive.kind, _of_tree)(archive)


def _at_unit_scale(array: Array) -> tuple[Array, int]:
    scale = unit_scale(largest_magnitude(array))
    return array.astype(np.float64) * scale, -round(np.log2(scale))


def _of_tucker(archive: Archive) -> dict[str, Sensitive]:
    core, exponent = _at_unit_scale(archive.arrays["core"])
    found = {"core": Sensitive(core, exponent=exponent)}
    for mode in archive.settings["modes"]:
        name, columns = f"factor_{mode}", fibres(core, mode)
        found[name] = Sensitive(archive.arrays[name].astype(np.float64), 1, cross(columns, columns))
    return found


def _of_cp(archive: Archive) -> dict[str, Sensitive]:
    """The weights are few, and are kept as they are."""
    weights, _ = _at_unit_scale(archive.arrays["weights"])
    names = [f"factor_{mode}" for mode in range(archive.settings["order"])]
    factors = {name: archive.arrays[name].astype(np.float64) for name in names}
    grams = {name: cross(factor, factor) for name, factor in factors.items()}
    found = {}
    for name, factor in factors.items():
        others = (grams[other] for other in names if other != name)
        gram = functools.reduce(np.multiply, others, np.outer(weights, weights))
        found[name] = Sensitive(factor, 1, gram, has_unit_columns=True)
    return found


def _of_tree(archive: Archive) -> dict[str, Sensitive]:
    """Each bond is turned to its singular vectors, so that its weak directions need few bits."""
    tree = Tree([Node(*node) for node in archive.settings["nodes"]])
    given = [archive.arrays[f"core_{v}"] for v in range(tree.root + 1)]
    (_, cores), exponent = normalised(Cores(tree, given))
    cores, energies = [core.astype(np.float64) for core in cores], {tree.root: np.ones(1)}
    cores[-1], more = _at_unit_scale(cores[-1])
    for v in range(tree.root, -1, -1):
        for axis, child in enumerate(tree.nodes[v].children, 1):
            columns = fibres(cores[v] * np.sqrt(energies[v]), axis)
            _, values, turn = np.linalg.svd(np.linalg.qr(columns, "r"))
            energies[child] = np.pad(values**2, (0, len(turn) - len(values)))
            cores[v] = mode_product(cores[v], turn, axis)
            cores[child] = mode_product(cores[child], turn, cores[child].ndim - 1)
    return {
        f"core_{v}": Sensitive(
            core, core.ndim - 1, np.diag(energies[v]), (exponent + more) * (v == tree.root)
        )
        for v, core in enumerate(cores)
    }
