"""Figures 5 and 6 of Ma and Solomonik's embedding paper: the smallest sketch, and its cost."""

import string

import numpy as np

import tensketch as ts
from harness import Figures, Settings, best_time, isolated, print_header, print_row, seconds
from reference import train_inner

INPUTS = 9
# The size and the count of the sketches that measure a variance, to about a tenth.
PROBE, DRAWS = 36, 200
MOST_BYTES = 1 << 28
SIZES = sorted({round(2 ** (step / 2)) for step in range(2, 25)})
# The side, the error allowed, the structures, and each case's order and rank.
FIGURES = {
    "train": (500, 0.2, ["network", "tree", "train"], [(6, r) for r in (2, 8, 32)]),
    "kronecker": (
        1000,
        0.1,
        ["network", "tree", "train", "khatri-rao"],
        [(n, 1) for n in (2, 4, 6, 8)],
    ),
}


def _plan(shapes: list[tuple[int, ...]], structure: str, size: int) -> ts.Plan:
    modes, bonds = string.ascii_lowercase[: len(shapes)], string.ascii_uppercase
    terms = [bonds[n] + mode + bonds[n + 1] for n, mode in enumerate(modes)]
    pairs = [
        [(i, n) for i, n in zip(*pair, strict=True) if n > 1]
        for pair in zip(terms, shapes, strict=True)
    ]
    equation = ",".join("".join(i for i, _ in term) for term in pairs) + "->" + modes
    sizes = [[n for _, n in term] for term in pairs]
    from_the_left = [(0, 1)] + [(0, n) for n in range(len(shapes) - 2, 0, -1)]
    return ts.plan_embedding(
        equation, sizes, sketch=modes, size=size, structure=structure, path=from_the_left
    )


def smallest(figure: str, order: int, rank: int) -> Figures:
    """For each input, the first size at which two draws both keep the norm. Gives the medians."""
    side, allowed, structures, _ = FIGURES[figure]
    bonds = 1, *[rank] * (order - 1), 1
    shapes = [(bonds[n], side, bonds[n + 1]) for n in range(order)]
    found: dict[str, list[int]] = {structure: [] for structure in structures}
    plans = {(name, size): _plan(shapes, name, size) for name in structures for size in SIZES}
    for number in range(INPUTS):
        rng = np.random.default_rng(number)
        cores = [rng.random(shape) for shape in shapes]
        norm, tensors = np.sqrt(train_inner(cores, cores)), [core.squeeze() for core in cores]
        for name in structures:
            affordable = [size for size in SIZES if plans[name, size].peak_memory <= MOST_BYTES]
            for size in affordable:
                sketches = (plans[name, size].embedding(rng)(*tensors) for _ in range(2))
                if all(abs(np.linalg.norm(sketch) / norm - 1) <= allowed for sketch in sketches):
                    found[name].append(size)
                    break
    figures = {}
    for name in structures:
        if len(found[name]) <= INPUTS // 2:
            figures[name] = "none that fits"
            continue
        plan = plans[name, sorted(found[name])[INPUTS // 2]]
        elapsed = best_time(lambda plan=plan: plan.embedding(0)(*tensors), 2)[1]
        figures[name] = f"{plan.size}; {plan.flops:.1e}; {seconds(elapsed)}"
    return figures


def equal_size(size: int) -> Figures:
    """Sizes that give a probability of failure of a few per cent are far above the smallest."""
    vectors, figures = np.random.default_rng(0).random((8, 1000)), {}
    for name in FIGURES["kronecker"][2]:
        plan = _plan([(1, 1000, 1)] * 8, name, size)
        elapsed = best_time(lambda plan=plan: plan.embedding(0)(*vectors), 2)[1]
        figures[name] = f"{plan.size}; {plan.flops:.1e}; {seconds(elapsed)}"
    return figures


def equal_accuracy(figure: str, order: int, rank: int) -> Figures:
    """The size that keeps the norm 9 times in 10, from the variance of log ‖Sx‖², and its flops.

    That variance falls as 1 / size. A Gaussian map sees only the length of a side that it sketches,
    so short sides serve to measure it.
    """
    side, allowed, _, _ = FIGURES[figure]
    bonds, rng, figures = (1, *[rank] * (order - 1), 1), np.random.default_rng(0), {}
    shapes, short = ([(bonds[n], s, bonds[n + 1]) for n in range(order)] for s in (side, PROBE + 4))
    tensors = [rng.random(shape).squeeze() for shape in short]
    for name in "network", "tree", "train":
        probe = _plan(short, name, PROBE)
        squares = [np.sum(probe.embedding(rng)(*tensors) ** 2) for _ in range(DRAWS)]
        spread = PROBE * np.var(np.log(squares))
        size = round(spread * (1.645 / (2 * allowed)) ** 2)
        figures[name] = f"{spread:.0f}; {size}; {_plan(shapes, name, size).flops:.1e}"
        figures[f"{name} at 200"] = f"{_plan(shapes, name, 200).flops:.1e}"
    return figures


def _equal_accuracy_table(settings: Settings) -> None:
    names = "network", "tree", "train"
    print_header("variance times size; size; flops", *names, "their flops at size 200")
    for figure, (*_, cases) in FIGURES.items():
        for order, rank in cases:
            found = isolated(settings, equal_accuracy, figure, order, rank)
            title = f"train of rank {rank}" if figure == "train" else f"product of order {order}"
            equal = ", ".join(found[f"{name} at 200"] for name in names)
            print_row(title, *(found[name] for name in names), equal)
    print()


def run(settings: Settings) -> None:
    if settings.chosen(["accuracy"]):
        _equal_accuracy_table(settings)
    for figure in settings.chosen(FIGURES):
        _, _, structures, cases = FIGURES[figure]
        print_header("size; flops; time", *structures)
        for order, rank in cases:
            found = isolated(settings, smallest, figure, order, rank)
            title = f"rank {rank}" if figure == "train" else f"order {order}"
            print_row(title, *(found[name] for name in structures))
        if figure == "kronecker":
            found = isolated(settings, equal_size, 200)
            print_row("order 8, fixed size", *(found[name] for name in structures))
        print()
