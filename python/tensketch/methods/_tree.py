"""The options of the methods for trains and trees."""

from dataclasses import dataclass

from .._numerics.hashing import MAX_BUCKETS
from ._shared import Checked


@dataclass(frozen=True, kw_only=True)
class TTSVD:
    """TT-SVD, `method="svd"`.

    Each core is the leading singular vectors of what the cores before it leave. The error is within
    √(order − 1) of the best, and `rel_error` is a guarantee.

    Cost: A dense array takes two passes, at O(length) for each entry. What the first core leaves is
    dense, so on large sparse data it may not fit in memory.

    Oseledets, "Tensor-Train Decomposition".

    Example:
        >>> ts.tt(np.ones((5, 6, 7)), rel_error=1e-12, method="svd").rank
        (1, 1)
    """


@dataclass(frozen=True, kw_only=True)
class Sketch(Checked):
    """A train or a tree from oblivious sketches alone, `method="sketch"`.

    The data meets only CountSketches, which are chained with no linear index. One pass is enough.
    At a width of O(order * rank / ε), and with enough buckets, the bicriteria model is within 1 + ε
    of the best one of this rank.

    Cost: Hashing takes O(order) for each non-zero, which then adds about 16 numbers to two rows of
    each node's sketch, whatever the width. Sketches that would be larger than the data are not
    stored, which takes a pass for each node and O(width) for each non-zero and mode. A node with a
    mode and two children, or with three children, then takes O(rank²).

    Mahankali, Woodruff and Zhang, "Near-Linear Time and Fixed-Parameter Tractable Algorithms for
    Tensor Decompositions", Algorithms 1 and 3.

    Args:
        width: The bicriteria rank. By default 4 rank, or 8 below such a node.
        size: The buckets of each CountSketch. By default 100 times the width. On a stream that can
            be read only once, the default sizes shrink to fit in memory, as `TTSketch`'s do.
        outer_size: The buckets of the CountSketch of the modes that are not below a node. By
            default 512 times the sum of the squared ranks.
        paired: False gives the paper's maps: one bucket for each index, and a dense Gaussian. They
            cost more at a large width, and lose entries that collide.
        bicriteria: Return the model of the full width, instead of rounding it to the rank.

    Example:
        >>> ts.tt(np.ones((9, 9, 9)), 1, method=ts.methods.Sketch(width=3, bicriteria=True)).rank
        (3, 3)
    """

    width: int | tuple[int, ...] | None = None
    size: int | None = None
    outer_size: int | None = None
    paired: bool = True
    bicriteria: bool = False
    _LARGEST = MAX_BUCKETS
