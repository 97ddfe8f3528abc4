"""Terms that grow without bound and cancel each other, because no best CP model exists.

See de Silva and Lim, "Tensor Rank and the Ill-Posedness of the Best Low-Rank Approximation
Problem".
"""

import math

import numpy as np

from ..._base.checks import warn
from ..._numerics.rows import RowsOf
from ..report import AccuracyWarning
from .algebra import Kruskal

# Two terms cancel if their cosine is under this, and they undo this share of the model's energy.
_OPPOSED, _UNDONE = -0.85, 0.5
# More than two do if the terms' energies sum to this many times the model's.
_SWOLLEN = 10


def warn_if_terms_cancel(terms: Kruskal, rows: RowsOf) -> None:
    inner = math.prod(rows(mode).cross(f, f) for mode, f in enumerate(terms.factors))
    inner = inner * terms.weights * terms.weights[:, None]
    total, sizes = inner.sum(), np.sqrt(inner.diagonal())
    undone = np.where(inner < _OPPOSED * sizes * sizes[:, None], -2 * inner, 0)
    if undone.max() > _UNDONE * total > 0:
        first, second = divmod(int(undone.argmax()), len(sizes))
        cosine = inner[first, second] / (sizes[first] * sizes[second])
        which = (
            f"components {first} and {second} diverge and cancel each other (cosine {cosine:.3f})"
        )
    elif inner.trace() > _SWOLLEN * total > 0:
        times = sizes.max() / math.sqrt(total)
        which = f"components diverge and cancel each other (one is {times:.3g} times the model)"
    else:
        return
    warn(
        f"{which}, so they mean nothing one by one; give ridge= or nonnegative=, or lower the rank",
        AccuracyWarning,
    )
