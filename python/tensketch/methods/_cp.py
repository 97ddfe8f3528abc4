"""The options of the CP methods."""

from dataclasses import dataclass

from ._shared import Checked, Sketched


@dataclass(frozen=True, kw_only=True)
class ALS(Checked):
    """Alternating least squares, `method="als"`.

    Each step solves for one factor exactly, so the error never rises. Sweeps run in float32 while
    that resolves their gains.

    Cost: A step is one pass over the data at O(rank) for each non-zero, and O(rank²) for each
    slice. A dense array takes about one and a half passes for a whole sweep.

    Algorithm 4 of Ma and Solomonik, "Fast and Accurate Randomized Algorithms for Low-Rank Tensor
    Decompositions".

    Args:
        start: "range-finder" or "random". It is not used when `init=` is given.

    Example:
        >>> ts.cp(ts.datasets.flights(), 3, method="als", seed=0).rank
        3
    """

    start: str = "range-finder"


@dataclass(frozen=True, kw_only=True)
class LeverageALS(Sketched):
    """ALS on fibres sampled by leverage scores, `method="leverage-als"`.

    Each step draws K R² rows of the Khatri-Rao product, for rank R, by the product of the factors'
    scores. Its residual is within 1 + ε of the exact step's with O(R^(N−1) / ε²) rows, for N modes.

    Cost: Once a sparse tensor is indexed, a step reads only the fibres that it drew, and takes O(K
    R⁴) beside.

    Larsen and Kolda's method, at the sizes of Ma and Solomonik, "Fast and Accurate Randomized
    Algorithms for Low-Rank Tensor Decompositions".

    Args:
        oversampling: K.
        start: "range-finder" or "random". It is not used when `init=` is given.
        exact_sweeps: How many sweeps over the data itself to finish with.

    Example:
        >>> method = ts.methods.LeverageALS(exact_sweeps=2)
        >>> ts.cp(ts.datasets.flights(), 3, method=method, seed=0).report.method
        'leverage-als'
    """


@dataclass(frozen=True, kw_only=True)
class NetworkALS(Sketched):
    """ALS under Gaussian tensor-network embeddings, `method="network-als"`.

    Each unfolding is sketched in one pass to m = K N R columns, for N modes and rank R. The steps
    never read the data. A step's residual is within 1 + ε of the exact step's once K is about 1 /
    ε².

    Cost: The sketch takes O(m) for each entry of a dense array, and from O(m²) to O(N m^2.5) for
    each non-zero of a sparse tensor. A step then takes O(m^2.5 R + m R length).

    Algorithm 2 of Ma and Solomonik, "Cost-efficient Gaussian Tensor Network Embeddings for
    Tensor-structured Inputs".

    Args:
        oversampling: K.
        start: "range-finder" or "random". It is not used when `init=` is given.
        exact_sweeps: How many sweeps over the data itself to finish with.

    Example:
        >>> ts.cp(np.ones((30, 30, 30)), 1, method="network-als").report.error < 1e-9
        True
    """

    oversampling: float = 8


@dataclass(frozen=True, kw_only=True)
class ViaTucker(Checked):
    """ALS on the core of a Tucker model, `method="via-tucker"`.

    The data is compressed to a Tucker model, and the CP model is fitted to its small core. Data of
    CP rank R has Tucker rank R or less, so nothing is lost on it.

    Cost: The Tucker method's passes over the data, and then O(R^(N+1)) for each sweep on the core,
    for N modes and rank R.

    Algorithm 6 of Ma and Solomonik, "Fast and Accurate Randomized Algorithms for Low-Rank Tensor
    Decompositions".

    Args:
        tucker: Any `method` of `ts.tucker`.
        rank: The Tucker model's rank in each mode. By default, the CP rank.
        exact_sweeps: How many sweeps over the data itself to finish with.

    Example:
        >>> method = ts.methods.ViaTucker(tucker="hooi", exact_sweeps=2)
        >>> ts.cp(ts.datasets.flights(), 3, method=method, seed=0).report.method
        'via-tucker'
    """

    tucker: object = "auto"
    rank: int | None = None
    exact_sweeps: int = 0
