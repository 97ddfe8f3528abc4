"""The options of the fixed-parameter searches."""

from dataclasses import dataclass

from .._base import checks


@dataclass(frozen=True, kw_only=True)
class FPT:
    """A search among Gaussian guesses of exactly the rank, `method="fpt"`.

    The data is sketched once. Each trial multiplies the sketches by Gaussian matrices with `rank`
    columns, and is scored on them. The best is kept. The guarantee of 1 + ε needs a count of trials
    that is exponential in order * rank² / ε, which no budget reaches. So after a fifth of the
    budget, guesses are centred on the best so far. It is of use for ranks 1 to 3 and orders up to
    4; `method="auto"` is quicker and more accurate.

    Cost: One sketch of the data, and then the trials, whose cost does not depend on the number of
    non-zeros.

    Mahankali, Woodruff and Zhang, "Near-Linear Time and Fixed-Parameter Tractable Algorithms for
    Tensor Decompositions": Algorithm 2 for Tucker, 6 and 7 for trains, and 8 and 9 for CP.

    Args:
        trials: The most guesses to score. By default 20,000, unless `seconds` is given.
        seconds: The most time to search for. A seed then does not repeat the run.
        width: The columns of the sketches. By default up to 24 rank, and 12 rank for a train.
        bicriteria: For CP, return Algorithm 8's model of up to rank^(order − 1) terms.

    Example:
        >>> ts.tucker(np.ones((9, 9, 9)), 1, method=ts.methods.FPT(trials=10)).report.error < 1e-12
        True
    """

    trials: int | None = None
    seconds: float | None = None
    width: int | None = None
    bicriteria: bool = False

    def __post_init__(self) -> None:
        checks.check_flag(self.bicriteria, "bicriteria")
        for name in ("trials", "width"):
            if getattr(self, name) is not None:
                checks.check_int(getattr(self, name), name, least=1)
        if self.seconds is not None and checks.check_real(self.seconds, "seconds") <= 0:
            raise ValueError(f"seconds must be positive, not {self.seconds}")
