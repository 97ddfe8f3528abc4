import dataclasses
import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tensketch as ts
from plain import assert_close, sparse_from

STRUCTURES = ["network", "tree", "train", "khatri-rao", "kronecker"]
SIZES = dict(zip("ijklrsta", [23, 19, 4, 17, 3, 2, 5, 2], strict=True))
NETWORKS = {
    "kronecker": ("i,j,k,l->ijkl", "ijkl"),
    "khatri-rao": ("ir,jr,kr->ijkr", "ijk"),
    "train": ("ir,rjs,skt,tl->ijkl", "ijkl"),
    "ring": ("rir,rjs,slr->lij", "jil"),
    "tucker": ("rst,ir,js,lt->ijl", "il"),
    "plain": ("ijkl->kjil", "ijl"),
    "shared": ("ir,is,jsa->ijr", "ij"),
    "short": ("kr,tr,sr,ir->ktsi", "ktsi"),
}


def shapes_of(equation, sizes=SIZES):
    return [[sizes[i] for i in term] for term in equation.split("->")[0].split(",")]


def tensors_of(rng, equation, sizes=SIZES):
    return [rng.standard_normal(shape) for shape in shapes_of(equation, sizes)]


@st.composite
def networks(draw):
    sizes = {index: draw(st.integers(1, 9)) for index in "abcdef"}
    terms = draw(st.lists(st.text("abcdef", min_size=1, max_size=3), min_size=1, max_size=5))
    present = draw(st.permutations(sorted(set("".join(terms)))))
    output = "".join(present[: draw(st.integers(1, min(len(present), 4)))])
    sketch = "".join(draw(st.permutations(output))[: draw(st.integers(1, len(output)))])
    path = [draw(st.permutations(range(n)))[:2] for n in range(len(terms), 1, -1)]
    return f"{','.join(terms)}->{output}", sizes, sketch, path


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("name", NETWORKS)
def test_a_network_and_its_plain_tensor_get_the_same_sketch(name, structure, dtype, rng):
    equation, sketch = NETWORKS[name]
    plan = ts.plan_embedding(
        equation, shapes_of(equation), sketch=sketch, size=13, structure=structure
    )
    tensors = [tensor.astype(dtype) for tensor in tensors_of(rng, equation)]
    dense, embedding = np.einsum(equation, *tensors), plan.embedding(3)
    found = embedding(*tensors)
    assert found.dtype == dtype
    assert found.shape == (
        plan.size,
        *(SIZES[i] for i in equation.split(">")[1] if i not in sketch),
    )
    assert_close(embedding.apply(dense), found, dtype)
    assert_close(plan.embedding(3).apply(sparse_from(dense)), found, dtype)
    few = dense * (rng.random(dense.shape) < 5 / dense.size)
    assert_close(plan.embedding(3).apply(sparse_from(few)), embedding.apply(few), dtype)
    assert not np.allclose(plan.embedding(4)(*tensors), found)


@settings(max_examples=300)
@given(network=networks(), size=st.integers(1, 20), structure=st.sampled_from(STRUCTURES))
def test_any_network_and_path(network, size, structure):
    equation, sizes, sketch, path = network
    tensors = tensors_of(np.random.default_rng(0), equation, sizes)
    plan = ts.plan_embedding(
        equation,
        shapes_of(equation, sizes),
        sketch=sketch,
        size=size,
        structure=structure,
        path=path,
    )
    dense, embedding = np.einsum(equation, *tensors), plan.embedding(0)
    for x in (dense, sparse_from(dense)):
        np.testing.assert_allclose(embedding.apply(x), embedding(*tensors), atol=1e-9)
    assert plan.flops == sum(step.flops for step in plan.steps)

    # Definition 1: each contraction of the data is a contraction of the plan.
    def numbers(operand):
        return frozenset(part for part in operand.parts if isinstance(part, int))

    made = [set(map(numbers, operand.inputs)) for operand in plan._layout.root.walk()]
    groups = [frozenset([number]) for number in range(len(tensors))]
    for step in path:
        pair = {groups[place] for place in step}
        assert pair in made
        groups = [group for group in groups if group not in pair] + [frozenset.union(*pair)]


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("name", sorted(set(NETWORKS) - {"shared"}))
def test_the_flops_executed_are_the_flops_planned(name, structure, embedding_products, rng):
    equation, sketch = NETWORKS[name]
    plan = ts.plan_embedding(
        equation, shapes_of(equation), sketch=sketch, size=16, structure=structure
    )
    plan.embedding(0)(*tensors_of(rng, equation))
    executed = [2 * left.size * right.shape[-1] for left, right in embedding_products]
    assert executed == [step.flops for step in plan.steps if step.flops]
    assert sum(executed) == plan.flops


def kronecker_plan(order, size, structure, side=None):
    letters = "abcdefgh"[:order]
    shapes = [[side or size + 1]] * order
    equation = f"{','.join(letters)}->{letters}"
    return ts.plan_embedding(equation, shapes, sketch=letters, size=size, structure=structure)


@pytest.mark.parametrize(("structure", "power"), [("network", 2.5), ("tree", 3)])
def test_cost_on_kronecker_input(structure, power):
    small, large = (kronecker_plan(4, size, structure).flops for size in (1009, 100_003))
    assert math.log(large / small) / math.log(100_003 / 1009) == pytest.approx(power, abs=0.02)


def test_the_network_is_within_twice_the_lower_bound():
    plan = kronecker_plan(5, 400, "network", side=1000)
    assert plan.lower_bound == 2 * (5 * 1000 * 400 + 4 * (400**2 + 400**2 * 20))
    assert plan.lower_bound < plan.flops < 2 * plan.lower_bound
    assert plan.unstructured_flops > 2 * 400 * 1000**5


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("seed", range(4))
def test_embeddings_of_random_networks_are_unbiased(seed, structure):
    """A mean is 4.5 standard errors off with probability under 1e-4."""
    rng = np.random.default_rng(seed)
    terms = [index + "".join(rng.choice(list("rsta"), 2, replace=False)) for index in "ijl"]
    equation = ",".join(terms) + "->ijl"
    tensors = tensors_of(rng, equation)
    plan = ts.plan_embedding(
        equation, shapes_of(equation), sketch="ijl", size=14, structure=structure
    )
    squares = [np.sum(plan.embedding(draw)(*tensors) ** 2) for draw in range(300)]
    exact = np.sum(np.einsum(equation, *tensors) ** 2)
    assert abs(np.mean(squares) - exact) < 4.5 * np.std(squares) / 300**0.5
    assert np.std(squares) < 2 * exact


@pytest.mark.parametrize("structure", ["network", "train", "khatri-rao"])
def test_eps_and_delta_are_met(structure, rng):
    vectors = [vector / np.linalg.norm(vector) for vector in rng.standard_normal((2, 150))]
    plan = ts.plan_embedding(
        "i,j->ij", [[150], [150]], sketch="ij", eps=0.8, delta=0.2, structure=structure
    )
    misses = sum(abs(np.sum(plan.embedding(seed)(*vectors) ** 2) - 1) > 0.8 for seed in range(40))
    assert plan.size < 150
    assert misses <= 0.2 * 40


def test_each_index_is_sketched_at_its_cheapest_point():
    def first_step(r, s):
        plan = ts.plan_embedding("ir,rs->is", [(1000, r), (r, s)], sketch="i", size=50)
        return plan.steps[0].description, plan.flops

    assert first_step(2, 400) == ("(i r) * G(i [i]) -> (r [i])", 2 * (1000 * 2 * 50 + 50 * 2 * 400))
    assert first_step(400, 2) == ("(i r) * (r s) -> (i s)", 2 * (1000 * 400 * 2 + 1000 * 2 * 50))


@pytest.mark.parametrize("structure", ["network", "tree", "train", "kronecker"])
def test_indices_smaller_than_the_sketch_are_left_alone(structure, rng):
    a, b = rng.standard_normal(3), rng.standard_normal(4)
    plan = ts.plan_embedding("i,j->ij", [[3], [4]], sketch="ji", size=16, structure=structure)
    assert_close(plan.embedding(0)(a, b), np.kron(b, a))


def test_auto_takes_the_cheapest_with_the_guarantee():
    chosen = set()
    for order, side, size in [(4, 1000, 400), (4, 9, 400)]:
        plans = {name: kronecker_plan(order, size, name, side) for name in [*STRUCTURES, "auto"]}
        best = min(plans[name].flops for name in STRUCTURES[:3])
        assert (plans["auto"].flops, plans["auto"].has_guarantee) == (best, True)
        assert not plans["khatri-rao"].has_guarantee
        chosen.add(plans["auto"].structure)
    assert chosen <= set(STRUCTURES[:3])
    assert not kronecker_plan(3, 64, "kronecker").has_guarantee


@pytest.mark.parametrize("structure", STRUCTURES[:3])
def test_the_guarantee_depends_on_the_size(structure):
    for size in (1, 20):
        plan = kronecker_plan(2, size, structure, 130)
        assert (plan.has_guarantee, plan.eps, plan.delta) == (False, None, None)
        assert "does not hold: any eps below 1 at delta=0.05 needs a size of" in str(plan)
    plan, vector = kronecker_plan(2, 125, structure, 130), np.full(130, 130**-0.5)
    assert f"holds for eps={plan.eps:.3g} and delta=0.05" in str(plan)
    assert kronecker_plan(2, 500, structure).eps < plan.eps / 2
    asked = {"eps": plan.eps + 1e-9, "delta": 0.05, "structure": structure}
    again = ts.plan_embedding("a,b->ab", [[130]] * 2, sketch="ab", **asked)
    assert (again.size, again.eps, again.has_guarantee) == (125, asked["eps"], True)
    squares = [np.sum(plan.embedding(seed)(vector, vector) ** 2) for seed in range(10)]
    assert np.abs(np.subtract(squares, 1)).max() < plan.eps


def test_the_lower_bound_of_a_train_is_equation_d1():
    shapes, m = [(500, 8), (8, 500, 8), (8, 500)], 64
    plan = ts.plan_embedding("ir,rjs,sk->ijk", shapes, sketch="ijk", size=m, path=[(0, 1), (0, 1)])
    merges = [b * c * m**2 + m**2 * math.isqrt(b * c * m) for b, c in [(8, 8), (8, 1)]]
    assert plan.lower_bound == 2 * (sum(map(math.prod, shapes)) * m + sum(merges))


@given(
    terms=st.lists(
        st.sets(st.sampled_from("ijklrsta"), min_size=1, max_size=3), min_size=1, max_size=5
    ),
    size=st.sampled_from([1, 3, 10, 18, 100]),
)
def test_no_network_plan_is_below_the_lower_bound(terms, size):
    inputs = ",".join(["i", *("".join(sorted(term)) for term in terms)])
    output = "".join(index for index in "ijkla" if index in inputs)
    equation = f"{inputs}->{output}"
    plan = ts.plan_embedding(equation, shapes_of(equation), sketch=output.strip("a"), size=size)
    assert 0 < plan.lower_bound <= plan.flops


def test_a_plan_prints_and_is_a_value():
    plan = kronecker_plan(3, 256, "network", 500)
    text = str(plan)
    for fact in (plan.flops, plan.lower_bound, plan.unstructured_flops):
        assert f"{fact:,}" in text
    assert "Theorem 3.1        holds" in text
    assert all(step.description in text for step in plan.steps)
    assert "does not hold" in str(kronecker_plan(3, 64, "khatri-rao"))
    assert plan.peak_memory > 8 * 3 * 500 * 256
    copy = pickle.loads(pickle.dumps(plan))
    assert copy == plan
    assert_close(copy.embedding(1)(*np.ones((3, 500))), plan.embedding(1)(*np.ones((3, 500))))
    with pytest.raises(dataclasses.FrozenInstanceError):
        plan.size = 3


def test_a_sparse_tensor_may_have_huge_sides():
    x = ts.SparseTensor([[5, 10**12], [7, 3]], [3.0, 4.0], (2 * 10**12, 10**9))
    plan = ts.plan_embedding("ij->ij", [x.shape], sketch="ij", size=100)
    assert np.linalg.norm(plan.embedding(0).apply(x)) == pytest.approx(5, rel=0.4)


def test_numpy_and_opt_einsum_paths(rng):
    equation, sketch = NETWORKS["train"]
    for path in (np.einsum_path(equation, *tensors_of(rng, equation))[0], "greedy", [(0, 1, 2, 3)]):
        assert (
            ts.plan_embedding(equation, shapes_of(equation), sketch=sketch, size=8, path=path).size
            == 8
        )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"shapes": [(9, 3), (8, 4)]}, "index 'r' has size 3 in tensor 0, but 4 in tensor 1"),
        ({"shapes": [(9, 3), (8,)]}, r"tensor 1 has the indices 'jr', but the shape \(8,\)"),
        ({"shapes": [(9, 3)]}, "has 2 tensors"),
        ({"equation": "ir,jr->ijx"}, "output index 'x' is in none"),
        ({"equation": "ir,jr->iij"}, "'i', of size 9, is repeated"),
        ({"equation": "i...,jr->ij"}, "'.' cannot name an index"),
        ({"sketch": "ir"}, "index 'r', of size 3, cannot be sketched"),
        ({"sketch": "ii"}, "more than once"),
        ({"sketch": ""}, "sketch is empty"),
        ({"size": 0}, "size must be at least 1"),
        ({"size": None}, "either size, or both eps and delta"),
        ({"size": None, "eps": 2, "delta": 0.1}, "eps must be above 0 and below 1"),
        ({"path": [(0, 2)]}, r"step 0 of path is \(0, 2\)"),
        ({"path": []}, "leaves 2 tensors"),
        ({"structure": "ring"}, "structure must be one of"),
    ],
)
def test_a_malformed_network_is_refused(change, message):
    good = {"equation": "ir,jr->ij", "shapes": [(9, 3), (8, 3)], "sketch": "ij", "size": 4}
    with pytest.raises(ValueError, match=message):
        ts.plan_embedding(**good | change)


def test_tensors_that_do_not_match_the_plan_are_refused():
    embedding = ts.plan_embedding("ir,jr->ij", [(9, 3), (8, 3)], sketch="ij", size=4).embedding()
    with pytest.raises(ValueError, match="index 'j' has size 7 in tensor 1, but 8 in the plan"):
        embedding(np.ones((9, 3)), np.ones((7, 3)))
    with pytest.raises(ValueError, match=r"NaN at \(0, 0\) in tensor 0"):
        embedding(np.full((9, 3), np.nan), np.ones((8, 3)))
    with pytest.raises(ValueError, match="NaN"):
        embedding.apply(np.full((9, 8), np.nan))
    with pytest.raises(ValueError, match="2 tensors, but 1"):
        embedding([np.ones((9, 3)), np.ones((8, 3))])
    huge = kronecker_plan(3, 10**5, "tree")
    with pytest.raises(MemoryError, match="lower size"):
        huge.embedding(0)(*np.ones((3, 10**5 + 1)))


def test_a_train_embedding_follows_the_datas_tree():
    equation, shapes = "ia,ajb,bkc,cl->ijkl", [(90, 8), (8, 90, 8), (8, 90, 8), (8, 90)]
    paths = [(0, 1), (0, 2), (0, 1)], [(2, 3), (1, 2), (0, 1)]
    from_left, from_right = (
        ts.plan_embedding(equation, shapes, sketch="ijkl", size=20, structure="train", path=path)
        for path in paths
    )
    # Each of the 4 modes costs length * size * rank * (size + rank) multiply-adds.
    assert max(from_left.flops, from_right.flops) <= 4 * 2 * (90 * 20 * 8) * (20 + 8)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("number", range(3))
def test_a_core_that_is_not_finite_is_named(bad, number):
    cores = [np.zeros((1, 5, 2)), np.zeros((2, 5, 2)), np.zeros((2, 5, 1))]
    cores[number][0, 3, 0] = bad
    with pytest.raises(ValueError, match=rf"at \(0, 3, 0\) in core {number}"):
        ts.TrainEmbedding((5, 5, 5), 16).apply_to_cores(cores)
