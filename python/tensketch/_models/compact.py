"""Saving a model with only the bits that its error warrants.

Rounding adds a tensor D to the model. With the residual R, the new error is

    ‖R − D‖² = ‖R‖² + ‖D‖² − 2 ⟨R, D⟩.

The last term is 0, to first order, for a model that has converged. For any other it is a sum over
the N rounded numbers with random signs, of about ‖R‖ ‖D‖ / √N at most. ‖D‖ is known from the model
alone, and the fewest bits reach it when every number adds the same share.
"""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._base.files import Archive
from .._base.types import Array
from .._numerics.integer_code import decoded, encoded
from .._numerics.linalg import cross, energy, fibres, largest_magnitude, mode_product, unit_scale
from .._numerics.old_integer_code import decoded_from_planes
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


MOST_GROWTH = 1.02
# Of the room that this leaves, some is kept for the terms of ‖D‖² between two arrays.
_ROOM = 0.9 * (MOST_GROWTH**2 - 1)
_DEVIATIONS = 4
# A model with a large error may still have components that matter, so ‖D‖ ≤ this × ‖model‖.
_MOST_CHANGE = 0.03
_FRACTION_BITS = 52
_LARGEST_INTEGER = 2.0**50
_SETTING = "compact"


class _Rounded(NamedTuple):
    """The integers are multiples of a step, or else floats less their last `dropped` bits."""

    integers: Array
    step: float = 0.0
    levels: Any = 0  # the step is 2^(-level / 4) of that, for each place along the sensitive axis
    dropped: int = 0

    def values(self, has_unit_columns: bool) -> Array:
        if self.step:
            values = self.integers * (self.step * np.exp2(self.levels / -4))
        else:
            sizes = (np.abs(self.integers) << self.dropped).view(np.float64)
            values = np.copysign(sizes, self.integers)
        if has_unit_columns:
            lengths = np.linalg.norm(values, axis=0)
            values /= np.where(lengths > 0, lengths, 1)
        return values


def _in_steps(part: Sensitive, step: float) -> _Rounded:
    levels: Any = 0
    if part.gram is not None:
        weights = np.sqrt(np.maximum(np.diag(part.gram), 1e-100))
        if part.has_unit_columns:  # even a term of no weight keeps its direction
            peaks = np.abs(part.array).max(axis=0)
            weights = np.maximum(weights, 2 * step / np.where(peaks > 0, peaks, 1))
        sides = [-1 if axis == part.axis else 1 for axis in range(part.array.ndim)]
        levels = np.rint(4 * np.log2(weights)).astype(np.int16).reshape(sides)
    multiples = part.array * (np.exp2(levels / 4) / step)
    multiples = np.clip(multiples, -_LARGEST_INTEGER, _LARGEST_INTEGER, out=multiples)
    return _Rounded(np.rint(multiples).astype(np.int64), step, levels)


def _in_digits(part: Sensitive, precision: float) -> _Rounded:
    """Each number keeps its sign and its relative precision, however small it is."""
    dropped = min(max(_FRACTION_BITS + math.floor(math.log2(precision)), 5), _FRACTION_BITS)
    kept = (np.abs(part.array).view(np.int64) + (1 << dropped - 1)) >> dropped
    return _Rounded(np.where(part.array < 0, -kept, kept), dropped=dropped)


def _allowed_change(count: float) -> float:
    """The d = ‖D‖ / ‖R‖ with d² + 2 c d = the room, where c bounds the cosine of R and D."""
    cosine = min(_DEVIATIONS / math.sqrt(max(count, 1)), 1)
    return math.sqrt(cosine**2 + _ROOM) - cosine


def _coarsest(
    parts: Mapping[str, Sensitive], norm: float, error: float, is_relative: bool
) -> tuple[dict[str, _Rounded], float] | None:
    """The rounding, and its ‖D‖. None if the error leaves no bits to drop."""
    residual = error * norm / (1 + error)  # at least, since ‖model‖ ≤ ‖X‖ + ‖R‖
    count = sum(part.array.size for part in parts.values())
    # Rounding to a step s adds the energy s² / 12 for each number.
    step = _allowed_change(count) * residual * math.sqrt(12 / count)
    step = _allowed_change(0) * residual / norm if is_relative else step
    best = None
    for _ in range(12):
        if not step > norm / _LARGEST_INTEGER * (not is_relative):
            break
        rounded = {
            name: (_in_digits if is_relative else _in_steps)(part, step)
            for name, part in parts.items()
        }
        energies = (
            part.energy_of(rounded[name].values(part.has_unit_columns) - part.array)
            for name, part in parts.items()
        )
        change = math.sqrt(max(math.fsum(energies), 0.0))
        live = sum(int(np.count_nonzero(each.integers)) for each in rounded.values())
        allowed = min(_allowed_change(0 if is_relative else live) * residual, _MOST_CHANGE * norm)
        if change <= allowed:
            best = (rounded, change) if best is None or change > best[1] else best
            if change > 0.97 * allowed or is_relative:
                break
        step *= 0.5 if is_relative else min(0.99 * allowed / (change or allowed / 4), 4)
    return best


def _weighs_cells_alike(archive: Archive) -> bool:
    """If not, as with gaps, counts or outliers, small numbers may matter as much as large ones."""
    report = archive.settings["report"]
    is_squares = report["loss"] == "squares" and "face_residuals" not in archive.arrays
    return is_squares and not report["has_gaps"]


def compacted(archive: Archive) -> Archive:
    kind, settings, arrays = archive
    if (report := settings["report"]) is None:
        raise ValueError(
            "a compact file keeps the bits that the model's error warrants, but this model has no "
            "report of its error; save it with compact=False"
        )
    is_relative = not _weighs_cells_alike(archive)
    parts, error = sensitivities(archive), report["error"]
    first = next(iter(parts.values()))
    norm = math.sqrt(max(first.energy_of(first.array), 0.0))
    dtype = arrays[next(iter(parts))].dtype
    # Near the precision of the floats, or the ends of their range, rebuilding adds its own error.
    is_safe = 100 * np.finfo(dtype).eps < error < math.inf and all(
        np.finfo(dtype).minexp + 60 < part.exponent < np.finfo(dtype).maxexp - 20
        for part in parts.values()
    )
    if not (found := is_safe and norm > 0 and _coarsest(parts, norm, error, is_relative)):
        return archive
    rounded, change = found
    added = change / norm * math.sqrt(max(1 - error**2, 0.0) or 1.0)  # relative to ‖X‖
    added = min(added, math.sqrt(_ROOM) * error)
    settings = settings | {
        "report": report
        | {
            "error": math.hypot(error, added),
            "error_is_estimate": True,
            "rounding_error": math.hypot(report["rounding_error"], added),
        }
    }
    if settings.get("origin"):
        settings["origin"] = settings["origin"] | {"is_projection": False}
    codes = {name: encoded(each.integers, may_be_smooth=True) for name, each in rounded.items()}
    settings[_SETTING] = {
        name: {
            "shape": part.array.shape,
            "dtype": dtype.name,
            "bytes": len(codes[name]),
            "coder": "ans",
            "step": rounded[name].step,
            "levels": np.asarray(rounded[name].levels).tolist(),
            "dropped": rounded[name].dropped,
            "exponent": int(part.exponent),
            "unit_columns": part.has_unit_columns,
        }
        for name, part in parts.items()
    }
    kept = {name: array for name, array in arrays.items() if name not in parts}
    return Archive(kind, settings, kept | {"code": np.frombuffer(b"".join(codes.values()), "u1")})


def expanded(archive: Archive) -> Archive:
    """With plain arrays, whether or not it was saved compact."""
    arrays, start = dict(archive.arrays), 0
    for name, how in archive.settings.get(_SETTING, {}).items():
        code, start = arrays["code"][start:][: how["bytes"]], start + how["bytes"]
        decode = decoded if "coder" in how else decoded_from_planes
        integers = decode(code.tobytes(), tuple(how["shape"]))
        rounded = _Rounded(integers, how["step"], np.array(how["levels"]), how["dropped"])
        values = rounded.values(how["unit_columns"])
        arrays[name] = np.ldexp(values, how["exponent"]).astype(how["dtype"])
    return archive._replace(arrays=arrays)
