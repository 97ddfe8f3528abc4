"""Tucker ranks, among which a mode that is left out has None."""

from collections.abc import Callable, Mapping

from .types import Ranks, Shape


def given_ranks(ranks: Ranks) -> dict[int, int]:
    """The rank of each mode that is compressed."""
    return {mode: rank for mode, rank in enumerate(ranks) if rank is not None}


def with_ranks(ranks: Ranks, changes: Mapping[int, int]) -> Ranks:
    return tuple(changes.get(mode, rank) for mode, rank in enumerate(ranks))


def mapped_ranks(ranks: Ranks, change: Callable[[int], int]) -> Ranks:
    """A mode that is left out stays so."""
    return tuple(None if rank is None else change(rank) for rank in ranks)


def larger_ranks(ranks: Ranks, others: Ranks) -> Ranks:
    """Both leave out the same modes."""
    theirs = given_ranks(others)
    return with_ranks(ranks, {m: max(rank, theirs[m]) for m, rank in given_ranks(ranks).items()})


def core_shape(ranks: Ranks, shape: Shape) -> Shape:
    """A mode that is left out keeps its length."""
    return tuple(side if rank is None else rank for rank, side in zip(ranks, shape, strict=True))
