"""The sketch size that an accuracy needs, and the condition of Theorem 3.1."""

import math
from collections.abc import Sequence
from typing import Any

from .._base.checks import check_real
from .operands import Operand

GUARANTEED = "network", "tree", "train"


def check_fraction(value: Any, name: str) -> float:
    if not 0 < check_real(value, name) < 1:
        raise ValueError(f"{name} must be above 0 and below 1, not {value}")
    return float(value)


def size_for(structure: str, order: int, eps: float, delta: float) -> int:
    """A size at which ‖Sx‖² is within 1 ± eps of ‖x‖², but with probability delta.

    The theorem gives no constant. Each Gaussian tensor adds at most 2 / size to the variance of
    log ‖Sx‖², which is close to normal, and the constant is that of a normal tail.
    """
    if structure == "khatri-rao":  # far from normal, so by Chebyshev's inequality
        return math.ceil((3**order - 1) / (delta * eps**2))
    tensors = {"network": 3 * order - 2, "tree": 2 * order - 1}.get(structure, order)
    size = math.ceil(4 * tensors * math.log(2 / delta) / math.log1p(eps) ** 2)
    return size**order if structure == "kronecker" else size


def verdict(structure: str, gaussians: Sequence[Operand], size: int) -> tuple[bool, str]:
    """Whether the condition holds at this size, and why."""
    if not gaussians:
        return True, "the indices are no larger than the sketch, so they are kept exactly"
    if structure == "khatri-rao" and len(gaussians) > 1:
        return False, "its Gaussian tensors share one index, so they are not a chain of sketches"
    fewest = min(tensor.gives[0].size for tensor in gaussians)
    if fewest < size:
        return False, f"a Gaussian tensor has only {fewest:,} rows, for a sketch of {size:,}"
    return True, f"each of its {len(gaussians)} Gaussian tensors has {size:,} rows"
