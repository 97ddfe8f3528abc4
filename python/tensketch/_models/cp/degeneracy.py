"""Terms that grow without bound and cancel each other, because no best CP model exists.

See de Silva and Lim, "Tensor Rank and the Ill-Posedness of the Best Low-Rank Approximation
Problem".
"""

import math

import numpy as np

from ..._base.checks import warn
from ..._numerics.rows import RowsOf
from ..report import AccuracyWarning
from ..tuning import Degeneracy
from .algebra import Kruskal


def warn_if_terms_cancel(terms: Kruskal, rows: RowsOf) -> None:
    inner = math.prod(rows(mode).cross(f, f) for mode, f in enumerate(terms.factors))
    inner = inner * terms.weights * terms.weights[:, None]
    total, sizes = inner.sum(), np.sqrt(inner.diagonal())
    undone = np.where(inner < Degeneracy.cosine * sizes * sizes[:, None], -2 * inner, 0)
    if undone.max() > Degeneracy.undone * total > 0:
        first, second = divmod(int(undone.argmax()), len(sizes))
        cosine = inner[first, second] / (sizes[first] * sizes[second])
        which = (
            f"components {first} and {second} diverge and cancel each other (cosine {cosine:.3f})"
        )
    elif inner.trace() > Degeneracy.swelling * total > 0:
        times = sizes.max() / math.sqrt(total)
        which = f"components diverge and cancel each other (one is {times:.3g} times the model)"
    else:
        return
    warn(
        f"{which}, so they mean nothing one by one; give ridge= or nonnegative=, or lower the rank",
        AccuracyWarning,
    )
