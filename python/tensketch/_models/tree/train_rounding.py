"""Rounding a sum of trains, by the method that costs less."""

from collections.abc import Sequence

from ..._base.types import Shape
from ..._numerics.tree import Tree
from ..._runtime.random import Random
from ..tuning import Trees
from .algebra import Normalised, normalised
from .train_algebra import Train, as_form, randomized, summed
from .truncation import truncated

METHODS = "auto", "deterministic", "randomized"


def sum_ranks(terms: Sequence[Train]) -> Shape:
    return tuple(sum(core.shape[2] for core in cores) for cores in zip(*terms, strict=True))[:-1]


def _widths(terms: Sequence[Train], ranks: Shape) -> Shape:
    """Twice the rank kept the error within 1.1 times the deterministic one, on decaying spectra."""
    wanted = [
        min(max(2 * rank, rank + 10), most)
        for rank, most in zip(ranks, sum_ranks(terms), strict=True)
    ]
    return Tree.path(len(terms[0])).attainable(wanted, tuple(map(len, terms[0])))


def _sketching_is_cheaper(terms: Sequence[Train], ranks: Shape) -> bool:
    whole, widths = ((1, *bonds, 1) for bonds in (sum_ranks(terms), _widths(terms, ranks)))

    def orthogonalizing(bonds: Shape) -> int:
        pairs = zip(terms[0], bonds, bonds[1:], strict=False)
        return sum(
            Trees.orthogonalizing_cost * len(core) * a * b * max(a, b) for core, a, b in pairs
        )

    sketching = sum(2 * core.size * max(widths) for term in terms for core in term)
    return sketching + orthogonalizing(widths) < orthogonalizing(whole)


def round_sum(
    terms: Sequence[Train], ranks: Shape | None, fraction: float, method: str, random: Random
) -> tuple[Normalised, float | None]:
    """The rounded train, and the fraction of the energy that it lacks if that is known."""
    trial = ranks or (Trees.first_rank,) * (len(terms[0]) - 1)
    # Only the deterministic method guarantees an error, so a single train always gets it for one.
    may_sketch = method == "auto" and (ranks is not None or len(terms) > 1)
    while method == "randomized" or (may_sketch and _sketching_is_cheaper(terms, trial)):
        widths = _widths(terms, trial)
        wide, exponent = randomized(terms, widths, random)
        if ranks is not None:
            return Normalised(truncated(wide, ranks)[0], exponent), None
        # The sketch is trusted once half of it would do for a tenth of the loss.
        needed = truncated(wide, None, fraction / 10)[0].ranks
        doubled = tuple(2 * rank for rank in trial)
        if (
            all(n <= rank for n, rank in zip(needed, trial, strict=True))
            or _widths(terms, doubled) == widths
        ):
            return Normalised(truncated(wide, None, 0.8 * fraction)[0], exponent), None
        trial = doubled
    whole, exponent = normalised(as_form(summed(terms)))
    form, lost = truncated(whole, ranks, fraction)
    return Normalised(form, exponent), lost
