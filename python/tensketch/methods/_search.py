"""The options of the fixed-parameter searches."""

from dataclasses import dataclass

from ._shared import Checked


@dataclass(frozen=True, kw_only=True)
class FPT(Checked):
    """A search among Gaussian guesses of exactly the rank, `method="fpt"`.

    Each unfolding is sketched once. A guess is such a sketch times a Gaussian matrix with `rank`
    columns, a trial is one guess for each mode or bond, and the best trial is kept. CP is solved on
    the core of rank^order numbers that a trial leaves. The guarantee of 1 + ε needs a count of
    trials that is exponential in order * rank² / ε, which no budget reaches. So the best trial is
    then refined, on the sketches alone. `method="auto"` is quicker and more accurate.

    Cost: A sketch of the data; for Tucker and CP a second pass, if the data allows one; and then
    the trials, whose cost does not depend on the number of non-zeros.

    Mahankali, Woodruff and Zhang, "Near-Linear Time and Fixed-Parameter Tractable Algorithms for
    Tensor Decompositions": Algorithm 2 for Tucker, 6 and 7 for trains, and 8 and 9 for CP.

    Args:
        trials: The most trials to score. By default 20,000, unless `seconds` is given.
        seconds: The most time to search for. A seed then does not repeat the run.
        width: The columns of the sketches. By default 24 rank, and for Tucker and CP at least 64.
        bicriteria: For CP, return Algorithm 8's model of up to rank^(order − 1) terms.
        refine: False returns the best trial as it is, as the paper does.

    Example:
        >>> ts.tucker(np.ones((9, 9, 9)), 1, method=ts.methods.FPT(trials=10)).report.error < 1e-12
        True
    """

    trials: int | None = None
    seconds: float | None = None
    width: int | None = None
    bicriteria: bool = False
    refine: bool = True
