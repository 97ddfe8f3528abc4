"""Fits so small that the fixed cost of a call counts, against TensorLy's default calls."""

import numpy as np

import tensketch as ts
from comparison import Findings, Row
from harness import Figures, Settings, in_turn, side, timed

CALLS = 50
# The shape, the rank, and the modes that Tucker compresses.
CASES = {
    "cp": ("CP, 3", (5, 6, 7), 3, None),
    "tucker": ("Tucker, 3", (5, 6, 7), 3, [0, 1, 2]),
    "kernel": ("Tucker-2, 8", (16, 16, 3, 3), 8, [0, 1]),
}


def fits(case: str, who: str, seed: int) -> Figures:
    """The median time and the mean error, over many arrays of noise."""
    import warnings

    from tensorly.cp_tensor import cp_to_tensor
    from tensorly.decomposition import parafac, partial_tucker
    from tensorly.tenalg import multi_mode_dot

    warnings.simplefilter("ignore")  # CP of noise often diverges
    _, shape, rank, modes = CASES[case]

    def fit(x: np.ndarray) -> object:
        if who == "TensorLy":
            return partial_tucker(x, [rank] * len(modes), modes)[0] if modes else parafac(x, rank)
        return ts.tucker(x, rank, modes=modes, seed=seed) if modes else ts.cp(x, rank, seed=seed)

    times, errors = [], []
    for x in np.random.default_rng(seed).standard_normal((CALLS, *shape)):
        (first, factors), elapsed = timed(lambda x=x: fit(x))
        factors = [factor for factor in factors if factor is not None]
        rebuilt = multi_mode_dot(first, factors, modes) if modes else cp_to_tensor((first, factors))
        times.append(elapsed)
        errors.append(np.linalg.norm(x - rebuilt) / np.linalg.norm(x))
    return {"seconds": float(np.median(times)), "error": float(np.mean(errors))}


def compare(settings: Settings) -> Findings:
    for case in settings.chosen(CASES):
        job, shape, _, _ = CASES[case]
        sides = (side(settings, fits, case, who) for who in ("tensketch", "TensorLy"))
        ours, theirs = in_turn(settings, *sides)
        yield Row(job, " x ".join(map(str, shape)), ours, "TensorLy", theirs, "error")
