"""Methods with their own options. Pass one as `method=`, or pass its name for the defaults."""

from dataclasses import dataclass as _dataclass

from ._checks import check_choice as _check_choice

__all__ = ["HOOI"]


@_dataclass(frozen=True, kw_only=True)
class HOOI:
    """Higher-order orthogonal iteration, `method="hooi"`.

    Each step makes one factor the leading singular vectors of the tensor times the other factors,
    so the error never rises, and ends at a local optimum. The vectors come from subspace iteration,
    which passes over the data twice a round and never forms that product. A pass costs about
    nnz * rank plus, for each fibre, the product of the ranks below it.

    De Lathauwer, De Moor and Vandewalle, "On the Best Rank-1 and Rank-(R1, R2, ..., RN)
    Approximation of Higher-Order Tensors".

    Args:
        start: "range-finder" or "random". It is not used when `init=` is given.

    Example:
        >>> method = ts.methods.HOOI(start="random")
        >>> model = ts.tucker(ts.datasets.flights(), 2, method=method, seed=0)
        >>> model.report.method
        'hooi'
    """

    start: str = "range-finder"

    def __post_init__(self) -> None:
        _check_choice(self.start, "start", ("range-finder", "random"))
