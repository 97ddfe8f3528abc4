"""`ts.plan_embedding`, and the plan that it returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from ..._base.checks import check_choice, check_fraction, check_int
from ..._base.memory import format_bytes
from ..._base.pickling import State, public, restore_fields
from ..._runtime.random import Seed, resolve_seed
from .embedding import Embedding
from .layout import Layout, PlanStep, layout_as_state, state_as_layout
from .network import check_sketched, contraction_tree, merged_for_search, parse_network
from .planners import PLANNERS, Problem
from .theorems import GUARANTEED, lower_bound, size_for, verdict

STRUCTURES = "auto", *PLANNERS


@public
@dataclass(frozen=True, repr=False)
class Plan:
    """How to sketch a tensor network. Print it to see the steps.

    Attributes:
        equation: The network.
        sketch: The indices that are sketched.
        structure: That of the embedding. For "auto", the one that was chosen.
        size: The length of the sketch. It is the size asked for, unless the indices together are
            smaller than that, or a Kronecker structure had to round it up.
        flops: The floating-point operations, at two for a multiply-add.
        peak_memory: The most bytes held in float64: Gaussian tensors and intermediate results.
        unstructured_flops: What forming the tensor and applying a Gaussian matrix would take.
        lower_bound: The paper's bound on `flops` for this tree and size, with its constant as 1.
        has_guarantee: Whether the condition of Theorem 3.1 holds at this size, for an eps below 1.
        steps: Each has a `description`, and its result's `shape`, `flops` and `memory`.
        eps: With the guarantee, a squared norm is kept within 1 ± eps. Otherwise None.
        delta: The probability that this fails. It is 0.05 for a plan of a given size.

    Example:
        >>> plan = ts.plan_embedding("ir,jr->ijr", [(500, 3), (400, 3)], sketch="ij", size=64)
        >>> plan.lower_bound <= plan.flops < plan.unstructured_flops
        True
    """

    equation: str
    sketch: str
    structure: str
    size: int
    flops: int
    peak_memory: int
    unstructured_flops: int
    lower_bound: int
    has_guarantee: bool
    steps: tuple[PlanStep, ...]
    _reason: str
    _layout: Layout = field(compare=False)
    eps: float | None = None
    delta: float | None = None

    def embedding(self, seed: Seed = None) -> Embedding:
        """Draw a random map that follows this plan.

        Args:
            seed: An int, a NumPy Generator or None. The same seed always gives the same map.

        Returns:
            An `Embedding`, which is called on the network's tensors.
        """
        return Embedding(self._layout, resolve_seed(seed))

    def __getstate__(self) -> State:
        steps = [tuple(step) for step in self.steps]
        return vars(self) | {"steps": steps, "_layout": layout_as_state(self._layout)}

    def __setstate__(self, state: State) -> None:
        steps = tuple(PlanStep(*step) for step in state["steps"])
        state = state | {"steps": steps, "_layout": state_as_layout(state["_layout"])}
        if "eps" not in state:  # version 0.1 claimed the guarantee at any size
            eps, delta, reason = verdict(state["structure"], state["_layout"], None, None)
            state.update(eps=eps, delta=delta, _reason=reason, has_guarantee=eps is not None)
        restore_fields(self, state)

    def __repr__(self) -> str:
        return (
            f"Plan({self.equation!r}, sketch={self.sketch!r}, structure={self.structure!r}, "
            f"size={self.size}, flops={self.flops})"
        )

    def __str__(self) -> str:
        rows = [("step", "shape", "flops", "memory")] + [
            (text, " x ".join(map(str, shape)), _count(flops), format_bytes(memory))
            for text, shape, flops, memory in self.steps
        ]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        table = [
            f"{a:{widths[0]}}  {b:{widths[1]}}  {c:>{widths[2]}}  {d:>{widths[3]}}"
            for a, b, c, d in rows
        ]
        state = "does not hold"
        if self.has_guarantee:
            state = f"holds for eps={self.eps:.3g} and delta={self.delta:g}"
        return "\n".join(
            [
                f"{self.structure} embedding of {self.equation}: {self.sketch} to {self.size:,}",
                "",
                *table,
                "",
                f"flops              {_count(self.flops)}",
                f"with no structure  {_count(self.unstructured_flops)}",
                f"lower bound        {_count(self.lower_bound)}",
                f"peak memory        {format_bytes(self.peak_memory)}",
                f"Theorem 3.1        {state}: {self._reason}",
            ]
        )


def _count(number: int) -> str:
    digits = str(number)  # it may be too large for a float
    return f"{number:,}" if len(digits) <= 15 else f"{digits[0]}.{digits[1:3]}e{len(digits) - 1}"


def plan_embedding(
    equation: str,
    shapes: Sequence[Sequence[int]],
    *,
    sketch: str,
    size: int | None = None,
    eps: float | None = None,
    delta: float | None = None,
    structure: str = "network",
    path: Any = None,
) -> Plan:
    """Plan a Gaussian embedding that sketches a tensor network without forming it.

    An embedding is a random linear map that nearly keeps norms. This one is itself a network of
    small Gaussian tensors, which are placed where they take the fewest operations.

    Cost: planning sees only shapes, and does no arithmetic on data. On a Kronecker product of N
    vectors of length s, the default structure then takes O(N s size + N size^2.5), which is optimal
    among embeddings with its guarantee.

    Ma and Solomonik, "Cost-efficient Gaussian Tensor Network Embeddings for Tensor-structured
    Inputs", Algorithm 1.

    Args:
        equation: The network, as for `np.einsum`. Any number of tensors may share an index.
        shapes: The shape of each tensor.
        sketch: The indices of the output that the sketch replaces.
        size: The length of the sketch.
        eps: With `delta`, in place of `size`: keep a squared norm within 1 ± eps.
        delta: The probability that this fails.
        structure: "network", "tree", "train", "khatri-rao", "kronecker", or "auto" for the
            cheapest of the first three, which have the guarantee once the size is large enough.
        path: The order of the network's own contractions, which the plan keeps: a path as from
            `opt_einsum` or `np.einsum_path`, or the name of one of opt_einsum's searches.

    Returns:
        A `Plan`. Print it to see its steps, and call its `embedding` to draw the map.

    Example:
        >>> plan = ts.plan_embedding("ir,jr->ijr", [(500, 3), (400, 3)], sketch="ij", size=64)
        >>> plan.embedding(seed=0)(np.ones((500, 3)), np.ones((400, 3))).shape
        (64, 3)
    """
    network = parse_network(equation, shapes)
    sketched = check_sketched(sketch, network)
    chosen = check_choice(structure, "structure", STRUCTURES)
    if (size is None) == (eps is None) or (eps is None) != (delta is None):
        raise ValueError("give either size, or both eps and delta")
    names = GUARANTEED if chosen == "auto" else [chosen]
    if eps is None:
        sizes = dict.fromkeys(names, check_int(size, "size", least=1))
    else:
        eps, delta = check_fraction(eps, "eps"), check_fraction(delta, "delta")
        sizes = {name: size_for(name, len(sketched), eps, delta) for name in names}
    searched = merged_for_search(network, sketched, min(*sizes.values(), 1 << 30))
    problem = Problem(network, sketched, contraction_tree(searched, path))
    layouts = {name: Layout.of(problem, PLANNERS[name](problem, m)) for name, m in sizes.items()}
    name = min(layouts, key=lambda name: layouts[name].root.total_flops)
    layout, whole = layouts[name], problem.plain[problem.tree]
    found = verdict(name, layout, eps, delta)
    return Plan(
        network.equation,
        sketched,
        name,
        layout.size,
        layout.root.total_flops,
        layout.peak_memory,
        whole.total_flops + 2 * whole.cells * layout.size,
        lower_bound(problem, sizes[name]),
        found.eps is not None,
        layout.steps(),
        found.reason,
        layout,
        found.eps,
        found.delta,
    )
