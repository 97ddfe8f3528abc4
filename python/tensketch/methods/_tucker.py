"""The options of the Tucker methods."""

from dataclasses import dataclass

from .._numerics.hashing import MAX_BUCKETS
from ._shared import Checked, Sketched


@dataclass(frozen=True, kw_only=True)
class HOOI(Checked):
    """Higher-order orthogonal iteration, `method="hooi"`.

    Each step makes one factor the leading singular vectors of the tensor times the other factors,
    so the error never rises, and ends at a local optimum. The vectors come from subspace iteration,
    which never forms that product.

    Cost: Each round of the iteration passes over the data twice. A pass takes about nnz * rank
    plus, for each fibre, the product of the ranks below it.

    De Lathauwer, De Moor and Vandewalle, "On the Best Rank-1 and Rank-(R1, R2, ..., RN)
    Approximation of Higher-Order Tensors".

    Args:
        start: "range-finder" or "random". It is not used when `init=` is given.

    Example:
        >>> method = ts.methods.HOOI(start="random")
        >>> ts.tucker(ts.datasets.flights(), 2, method=method, seed=0).report.method
        'hooi'
    """

    start: str = "range-finder"


@dataclass(frozen=True, kw_only=True)
class TuckerTS(Sketched):
    """Alternating least squares on TensorSketches of the data, `method="tucker-ts"`.

    The data is sketched once: each unfolding to K R^(N−1) columns, and the whole tensor to K R^N
    numbers, for N modes of rank R. The core comes from conjugate gradients in the Fourier domain.
    With fresh sketches, each solve is within 1 + ε of the best once the sketch is large enough;
    fixed sketches have no proof, but do better in practice.

    Cost: O(order² * nnz) for the sketches, and O(K R^2N) for each step of conjugate gradients.

    Malik and Becker, "Low-Rank Tucker Decomposition of Large Tensors Using TensorSketch",
    Algorithms S1 to S3.

    Args:
        oversampling: K, the sketch's rows for each unknown.
        start: "range-finder" or "random". It is not used when `init=` is given.
        exact_sweeps: How many sweeps over the data itself to finish with.
        fresh_sketches: Sketch the data anew for each solve.
        double_sketch: Sketch the factors' own modes too, so that a sweep's cost does not depend on
            their lengths. By default, this is done for each mode that is longer than the sketches.

    Example:
        >>> method = ts.methods.TuckerTS(oversampling=20, exact_sweeps=1)
        >>> ts.tucker(ts.datasets.flights(), 2, method=method, seed=0).report.method
        'tucker-ts'
    """

    oversampling: float = 10
    fresh_sketches: bool = False
    double_sketch: bool | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.fresh_sketches and self.double_sketch:
            raise ValueError("double_sketch needs fixed sketches, so it excludes fresh_sketches")


@dataclass(frozen=True, kw_only=True)
class TuckerTTMTS(Sketched):
    """HOOI with each product estimated from a TensorSketch, `method="tucker-ttmts"`.

    It uses the sketches of `TuckerTS`, made once, but solves no system. So it is less accurate:
    even data of exactly this rank is left with an error near 1 / √K.

    Cost: O(order² * nnz) for the sketches. The sweeps read only those, and are cheaper than the
    sweeps of `TuckerTS`.

    Malik and Becker, "Low-Rank Tucker Decomposition of Large Tensors Using TensorSketch",
    Algorithm S4.

    Args:
        oversampling: K, the sketch's rows for each unknown.
        start: "range-finder" or "random". It is not used when `init=` is given.
        exact_sweeps: How many sweeps over the data itself to finish with.

    Example:
        >>> method = ts.methods.TuckerTTMTS(oversampling=50, exact_sweeps=1)
        >>> ts.tucker(ts.datasets.flights(), 2, method=method, seed=0).report.method
        'tucker-ttmts'
    """

    oversampling: float = 10


@dataclass(frozen=True, kw_only=True)
class SketchedHOOI(Sketched):
    """HOOI as rank-constrained least squares under a TensorSketch, `method="sketched-hooi"`.

    Each unfolding is sketched once to K R^(N−1) columns, for N modes of rank R. A step's squared
    residual exceeds the exact step's by about 1 / K of it.

    Cost: O(order * nnz) to sketch an unfolding. A step takes O(K R^(3N−3)) and a few products with
    that sketch.

    Ma and Solomonik, "Fast and Accurate Randomized Algorithms for Low-Rank Tensor Decompositions".

    Args:
        oversampling: K, the sketch's rows for each unknown.
        start: "range-finder" or "random". It is not used when `init=` is given.
        exact_sweeps: How many sweeps over the data itself to finish with.

    Example:
        >>> method = ts.methods.SketchedHOOI(exact_sweeps=2)
        >>> ts.tucker(ts.datasets.flights(), 3, method=method, seed=0).report.method
        'sketched-hooi'
    """


@dataclass(frozen=True, kw_only=True)
class LeverageHOOI(Sketched):
    """HOOI as rank-constrained least squares on sampled fibres, `method="leverage-hooi"`.

    Each step draws K R^(N−1) fibres by their leverage scores, for N modes of rank R. Its squared
    residual exceeds the exact step's by about 1 / K of it. It needs the range finder's start when a
    few entries hold much of the energy.

    Cost: Once a sparse tensor is indexed, a step reads only the fibres that it drew, and takes O(K
    R^(3N−3)) beside.

    Ma and Solomonik, "Fast and Accurate Randomized Algorithms for Low-Rank Tensor Decompositions".

    Args:
        oversampling: K, the fibres drawn for each unknown.
        start: "range-finder" or "random". It is not used when `init=` is given.
        exact_sweeps: How many sweeps over the data itself to finish with.
        deterministic: Take the fibres with the highest scores instead of drawing them.

    Example:
        >>> method = ts.methods.LeverageHOOI(deterministic=True, exact_sweeps=1)
        >>> ts.tucker(ts.datasets.flights(), 3, method=method, seed=0).report.method
        'leverage-hooi'
    """

    deterministic: bool = False


@dataclass(frozen=True, kw_only=True)
class HOSVD:
    """The higher-order SVD, `method="hosvd"`.

    Each factor is the leading singular vectors of its unfolding, and the error is within √order of
    the best. Sparse data and modes of over 3000 slices take subspace iteration, until `tol` is met.
    `report.converged` says whether it was, and the bound holds only then. Dense blocks sum their
    Gram matrices. A mode that they cut is sketched if it cannot be gathered, unless `tol` is given.

    Cost: A dense array takes one pass for each mode, at O(length) for each entry, and more if the
    singular values spread over six or more digits. Subspace iteration takes up to 100 rounds for
    each mode.

    De Lathauwer, De Moor and Vandewalle, "A Multilinear Singular Value Decomposition".

    Example:
        >>> ts.tucker(ts.datasets.flights(), 3, method="hosvd").rank
        (3, 3, 3, 3)
    """


@dataclass(frozen=True, kw_only=True)
class STHOSVD:
    """The sequentially truncated HOSVD, `method="sthosvd"`.

    Each mode is compressed before the next is looked at. The steps and the guarantee are the
    HOSVD's, so sparse data takes subspace iteration here too, and the error is usually lower.
    Under `rel_error`, the error is spent on the modes where it shrinks the core most.

    Cost: Only the first step sees all the data, at the cost of one mode of the `HOSVD`. The partly
    compressed tensor is dense, so on large sparse data of order 4 or more it may not fit in memory.

    Vannieuwenhoven, Vandebril and Meerbergen, "A New Truncation Strategy for the Higher-Order
    Singular Value Decomposition".

    Example:
        >>> ts.tucker(np.ones((5, 6, 7)), rel_error=1e-12, method="sthosvd").rank
        (1, 1, 1)
    """


@dataclass(frozen=True, kw_only=True)
class _Streaming(Checked):
    k: int | tuple[int, ...] | None = None
    memory: int | None = None
    maps: str = "khatri-rao"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.k is not None and self.memory is not None:
            raise ValueError("give either k or memory, not both")


@dataclass(frozen=True, kw_only=True)
class OnePass(_Streaming):
    """A model from one `TuckerSketch` of the data, `method="one-pass"`.

    `TuckerSketch` gives the guarantee and the paper, of which these are Algorithms 4.3 and 4.4.

    Cost: One pass to make the sketch, at the cost that `TuckerSketch` gives. Data that can be read
    again is read once more, for the true error.

    Args:
        k: The columns of the factor sketches. By default at least 2 rank + 1, and up to 6 rank or
            32 as far as an eighth of a Stream's `memory` allows, which is 32 MiB for other data.
            On data that can be read again, the sketch is also kept to a quarter of its size.
        memory: In place of k, the bytes that the sketch may take.
        maps: "khatri-rao", "sparse-khatri-rao", "gaussian" or "ssrft".
        s: The sides of the core sketch. By default 2k + 1.

    Example:
        >>> ts.tucker(np.ones((30, 30, 30)), 1, method=ts.methods.OnePass(k=5)).report.method
        'one-pass'
    """

    s: int | tuple[int, ...] | None = None


@dataclass(frozen=True, kw_only=True)
class TwoPass(_Streaming):
    """Factors from a `TuckerSketch`, and the exact core from a second pass, `method="two-pass"`.

    It halves the one-pass bound on the mean squared error (Algorithms 4.2 and 4.4, and Theorem 5.1,
    of the paper that `TuckerSketch` names).

    Cost: Two passes, at O(k) for each entry.

    Args:
        k: The columns of the factor sketches. By default as for `OnePass`, whose factors these are.
        memory: In place of k, the bytes that a full sketch would take.
        maps: "khatri-rao", "sparse-khatri-rao", "gaussian" or "ssrft".

    Example:
        >>> ts.tucker(np.ones((30, 30, 30)), 1, method=ts.methods.TwoPass(k=5)).report.method
        'two-pass'
    """


@dataclass(frozen=True, kw_only=True)
class Robust(Checked):
    """Tucker for data in which a few faces are bad, `method="robust"`.

    It minimises the sum of the faces' residual norms, where the other methods sum their squares.
    The faces' mode is not compressed. One pass gives each face a CountSketch and then a matrix of
    signs of its own. Columns drawn by their Lewis weights then span a bicriteria model whose loss
    is within O(order * (√rank log rank + √log length)) of the best, if the sizes are large enough.
    That is cut to the rank, and sweeps that reweight the faces lower the loss from there. The
    default method is run too, and the sweeps start again from its model if that has the lower loss,
    so the result is never the worse one. `model.face_residuals` shows the outliers.

    Cost: At most O(columns * nnz) for each mode's sketch, and then the sweeps over the data and one
    fit by the default method.

    Mahankali, Woodruff and Zhang, "Near-Linear Time and Fixed-Parameter Tractable Algorithms for
    Tensor Decompositions", Algorithm 10.

    Args:
        mode: The mode that numbers the faces. By default, the last that `modes=` leaves out, or
            else the last.
        bicriteria: Return the paper's model, which has `samples` for its rank in each compressed
            mode. With `max_sweeps=0` it is not refined.
        buckets: The rows of each face's CountSketch. By default p n w², for p compressed modes,
            n faces and w = rank log² rank. A face with fewer fibres is not hashed.
        columns: The rows of each face's matrix of signs. By default w + log(n p), or fewer where
            the sketch would be larger than the data.
        samples: The columns that are drawn, at least the rank. By default w + 10.
        trials: How often they are drawn. The best draw is kept. By default 1 + log p.

    Example:
        >>> frames = np.ones((20, 30, 40))
        >>> frames[:, :, 7] = 100 * np.eye(20, 30)
        >>> int(ts.tucker(frames, 1, method="robust", seed=0).face_residuals.argmax())
        7
    """

    mode: int | str | None = None
    bicriteria: bool = False
    buckets: int | None = None
    columns: int | None = None
    samples: int | None = None
    trials: int | None = None
    _LARGEST = MAX_BUCKETS
