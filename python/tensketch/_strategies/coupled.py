"""The start and the weights of a coupled fit, from a fit of each block by itself."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.types import Array
from .._models.cp.algebra import Kruskal, canonical
from .._models.cp.model import CP
from .._models.slice_losses import checked
from .._problem.call import Call
from .._problem.entry_losses import EntryLoss
from .._problem.factor_constraints import FactorConstraints
from .._problem.terms import SmoothTerm, WholeSquares
from .._runtime.steps import step
from .._solvers.convergence import Settled
from .._solvers.coupled import Block, CoupledNewton
from .._solvers.loop import Moving, Schedule, Sweeps, run_sweeps
from .._sources.memory.cells import KnownCells
from .._sources.memory.observed import Observations
from ..constraints import Nonnegative
from ..losses import Squares

_SWEEPS = Schedule(500, 1e-4, Settled(patience=5), first_ratio=0.8, ratios=(0.8, 0.95))
_TRIAL = _SWEEPS.but(max_sweeps=25, tol=1e-3)  # of each start


class Part(NamedTuple):
    """One block of data, and what is known of it before the blocks meet."""

    source: Any
    alone: CP  # its own fit
    factors: tuple[int, ...]
    rows: tuple[Array | slice, ...]


def fit_coupled(
    call: Call,
    parts: Sequence[Part],
    sides: Sequence[int],
    constraints: Sequence[FactorConstraints],
    weights: Sequence[float] | None,
    restarts: int,
) -> tuple[list[Block], Sweeps[Moving]]:
    """`sides` and `constraints` have an entry for each factor."""
    rank, sides, constraints = parts[0].alone.rank, list(sides), list(constraints)
    uses = np.bincount([number for part in parts for number in part.factors])
    blocks, noises = [], []
    for part in parts:
        term, own = _term(call, part), None
        # Without a factor that is its own and free in scale, a block needs weights for its terms.
        if all(uses[n] > 1 or constraints[n].fixes_scale for n in part.factors):
            own = len(sides)
            sides.append(1)
            is_signed = any(not constraints[n].forbids_signs for n in part.factors)
            constraints.append(FactorConstraints([] if is_signed else [Nonnegative()]))
        size = math.hypot(*part.alone.weights) * part.source.scale / math.sqrt(rank)
        if _is_thin(part):  # it learns little alone, so its fit would make the prior too tight
            size = max(size, math.sqrt(term.energy / rank))
        noises.append(_noise(term, part))
        blocks.append(Block(term, part.factors, part.rows, size or 1.0, 1 / noises[-1], own))
    if weights is not None:
        # Only their ratios count, and the priors want the scale of a log-likelihood.
        least = min(part.source.scale for part in parts)
        given = [
            w * getattr(b.term, "curvature", 1.0) * (least / p.source.scale) ** 2
            for w, b, p in zip(weights, blocks, parts, strict=True)
        ]
        unit = float(np.mean(np.multiply(given, noises)))
        blocks = [b._replace(weight=w / unit) for w, b in zip(given, blocks, strict=True)]
    # Columns of unit length are the prior. It keeps a fit to gaps or to a link from running wild.
    is_wild = any(isinstance(p.source, Observations) or p.alone.loss.prior for p in parts)
    ridges = [
        is_wild * side * (not c.fixes_scale) for side, c in zip(sides, constraints, strict=True)
    ]
    signs = [number for number, own in enumerate(constraints) if own.forbids_signs]
    solver = CoupledNewton(blocks, dict(enumerate(constraints)), ridges, signs)

    def tried(number: int) -> Moving:
        random = call.random.named("start").child(number)
        arrays = [
            random.child(n).normal(side, rank) / math.sqrt(side) for n, side in enumerate(sides)
        ]
        known = _from_own_fit(parts[number], blocks[number], arrays) if number < len(parts) else ()
        for n, own in enumerate(constraints):
            signs = np.where(own.cost_of_negating(arrays[n]) < 0, -1, 1)
            arrays[n] = own.nearest(np.abs(arrays[n]) if own.forbids_signs else arrays[n] * signs)[
                0
            ]
        unknown = [n for n in range(len(sides)) if n not in known]
        start = solver.swept(arrays, unknown * 3 + list(range(len(sides))))
        return run_sweeps(solver, start, _TRIAL, call.as_start()).model

    with step("starts"):
        best = min(map(tried, range(len(parts) + restarts)), key=lambda found: found.loss)
    if weights is None and any(_is_thin(part) for part in parts):
        pairs = zip(blocks, parts, strict=True)
        blocks = [_reweighed(b, part, best.arrays) if _is_thin(part) else b for b, part in pairs]
        solver = CoupledNewton(blocks, dict(enumerate(constraints)), ridges, signs)
        best = Moving(best.arrays)
    return blocks, run_sweeps(solver, best, _SWEEPS, call)


def _is_thin(part: Part) -> bool:
    """Whether it is a matrix that its own fit matches exactly, noise and all."""
    shape = part.source.shape
    return len(shape) == 2 and min(shape) <= part.alone.rank and type(part.alone.loss) is Squares


def _count(source: Any) -> float:
    return source.count if isinstance(source, Observations) else math.prod(map(float, source.shape))


def _reweighed(block: Block, part: Part, arrays: list[Array]) -> Block:
    """By its residual in the coupled fit. Done again, it would take over the shared factor."""
    loss = block.measure(arrays, 0, block.term.quadratic(block.model(arrays), 0))[0]
    freedom = _count(part.source) - part.alone.rank * min(part.source.shape)
    weight = freedom / max(2 * loss, 1e-6 * block.term.energy)
    return block._replace(weight=max(weight, block.weight))


def _term(call: Call, part: Part) -> SmoothTerm:
    source, loss = part.source, part.alone.loss
    if type(loss) is Squares and not isinstance(source, Observations):
        return WholeSquares(source)
    cells = checked(KnownCells.of(source, call.processes), loss)
    guide = [factor.astype(np.float64) for factor in part.alone.factors]
    return EntryLoss(
        cells.with_zeros(call.random.named("zeros"), lambda: guide), loss, source.scale
    )


def _noise(term: SmoothTerm, part: Part) -> float:
    """Twice the loss of the block's own fit, for each degree of freedom that the fit leaves."""
    source, rank = part.source, part.alone.rank
    count = _count(source)
    unknowns = rank * (
        sum(source.shape) - (rank if len(source.shape) == 2 else len(source.shape) - 1)
    )
    if (min(source.shape) <= rank and len(source.shape) == 2) or count - unknowns < count / 4:
        # Alone it fits its own noise, so half of it is taken for noise.
        return max(term.null_loss, 1e-3 * term.energy) / count
    weights, factors = Kruskal(*part.alone).cast(np.float64).scaled(source.scale)
    near = term.quadratic(Kruskal(weights, factors), 0)
    loss = term.measure([factors[0] * weights, *factors[1:]], 0, near)[0]
    return max(2 * loss / (count - unknowns), 1e-12 * term.energy / count)


def _from_own_fit(part: Part, block: Block, arrays: list[Array]) -> tuple[int, ...]:
    """Put the block's own factors into `arrays`, but for any terms that its fit left unused."""
    weights, factors = canonical(Kruskal(*part.alone))
    is_used = weights > 1e-6 * weights.max()
    scales = (weights * part.source.scale / block.size) ** (1 / len(factors))
    for number, rows, factor in zip(part.factors, part.rows, factors, strict=True):
        arrays[number][rows] = np.where(is_used, factor * scales, arrays[number][rows])
    return part.factors
