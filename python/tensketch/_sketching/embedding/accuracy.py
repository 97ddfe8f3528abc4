"""The sketch size that an accuracy needs, and the condition of Theorem 3.1."""

import math
from typing import Any, NamedTuple

from ..._base.checks import check_real
from .layout import Layout

GUARANTEED = "network", "tree", "train"
# The probability of failure for which a plan of a given size states its eps.
_DELTA = 0.05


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
    # m = 4 N_E ln(2/δ) / ln²(1 + ε)
    size = math.ceil(_spread(structure, order, delta) / math.log1p(eps) ** 2)
    return size**order if structure == "kronecker" else size


def _spread(structure: str, order: int, delta: float) -> float:
    tensors = {"network": 3 * order - 2, "tree": 2 * order - 1}.get(structure, order)
    return 4 * tensors * math.log(2 / delta)


class Verdict(NamedTuple):
    """‖Sx‖² is within 1 ± eps of ‖x‖², but with probability delta. None where nothing is known."""

    eps: float | None
    delta: float | None
    reason: str


def verdict(structure: str, layout: Layout, eps: float | None, delta: float | None) -> Verdict:
    """What Theorem 3.1 says of a plan, which was made for eps and delta if they are given."""
    gaussians, size, order = layout.gaussians, layout.size, len(layout.raw)
    if not gaussians:
        return Verdict(
            0.0, 0.0, "the indices are no larger than the sketch, so they are kept exactly"
        )
    if structure == "khatri-rao" and len(gaussians) > 1:
        reason = "its Gaussian tensors share one index, so they are not a chain of sketches"
        return Verdict(None, None, reason)
    if (fewest := min(tensor.gives[0].size for tensor in gaussians)) < size:
        reason = f"a Gaussian tensor has only {fewest:,} rows, for a sketch of {size:,}"
        return Verdict(None, None, reason)
    rows = f"each of its {len(gaussians)} Gaussian tensors has {size:,} rows"
    if eps is not None:
        return Verdict(eps, delta, rows)
    spread = _spread(structure, order, _DELTA)
    if size < (least := math.floor(spread / math.log(2) ** 2) + 1):
        reason = (
            f"any eps below 1 at delta={_DELTA:g} needs a size of {least:,}, and this is {size:,}"
        )
        return Verdict(None, None, reason)
    return Verdict(math.expm1(math.sqrt(spread / size)), _DELTA, rows)
