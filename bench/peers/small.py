"""Fits so small that the fixed cost of a call counts: TensorLy against its stand-ins."""

from typing import Any, NamedTuple

import numpy as np

from comparison import Findings, Row
from harness import Figures, Settings, in_turn, side, timed


class Case(NamedTuple):
    function: str
    shape: tuple[int, ...]
    rank: Any
    options: dict[str, Any] = {}  # noqa: RUF012
    noise: float | None = None  # beside a non-negative model of the rank; None is noise alone
    calls: int = 20


TINY, KERNEL = (5, 6, 7), (64, 64, 3, 3)
TIGHT = {"tol": 1e-12, "n_iter_max": 5000}
CASES = {
    "cp": Case("parafac", TINY, 3),
    "tucker": Case("tucker", TINY, [3, 3, 3]),
    "train": Case("tensor_train", TINY, 3),
    "callback": Case("parafac", TINY, 3, {"callback": lambda *_: None}),
    "hals": Case("non_negative_parafac_hals", TINY, 3, noise=0.1),
    "l1": Case("constrained_parafac", TINY, 3, {"l1_reg": 0.01}, 0.1, 3),
    "signs": Case("non_negative_tucker_hals", TINY, [3, 3, 3], noise=0.1, calls=3),
    "parafac2": Case("parafac2", TINY, 2, {"random_state": 0}, 0.1, 3),
    "kernel": Case("partial_tucker", (16, 16, 3, 3), [8, 8], {"modes": [0, 1]}),
    "kernel-cp": Case("parafac", KERNEL, 32, calls=3),
    "kernel-tucker": Case("tucker", KERNEL, 0.5, calls=5),
    "kernel-train": Case("tensor_train", KERNEL, 0.5),
    "tight": Case("parafac", (10, 12, 14), 4, TIGHT, 0.01, 5),
    "tight-tucker": Case("tucker", (10, 12, 14), [4, 4, 4], TIGHT, calls=5),
}


def fits(name: str, who: str, seed: int) -> Figures:
    """The median time and the mean error, over several arrays."""
    import warnings

    from tensorly import cp_to_tensor, decomposition, tenalg

    from tensketch.compat import tensorly as stand_ins

    warnings.simplefilter("ignore")  # CP of noise often diverges
    case, rng, times, errors = CASES[name], np.random.default_rng(seed), [], []
    fit = getattr(decomposition if who == "TensorLy" else stand_ins, case.function)
    for x in rng.standard_normal((case.calls, *case.shape)):
        if case.noise is not None:
            factors = [rng.random((length, np.max(case.rank))) for length in case.shape]
            clean = cp_to_tensor((None, factors))
            x = clean + case.noise * clean.std() * x
        model, elapsed = timed(lambda x=x: fit(x, case.rank, **case.options))
        modes = case.options.get("modes")
        rebuilt = tenalg.multi_mode_dot(*model[0], modes) if modes else model.to_tensor()
        times.append(elapsed)
        errors.append(np.linalg.norm(x - rebuilt) / np.linalg.norm(x))
    return {"seconds": float(np.median(times)), "error": float(np.mean(errors))}


def compare(settings: Settings) -> Findings:
    for name in settings.chosen(CASES):
        case = CASES[name]
        sides = (side(settings, fits, name, who) for who in ("tensketch", "TensorLy"))
        ours, theirs = in_turn(settings, *sides)
        job, shape = f"`{case.function}`, {case.rank}", " x ".join(map(str, case.shape))
        note = ", ".join(k if callable(v) else f"{k}={v}" for k, v in case.options.items())
        yield Row(job, shape, ours, "TensorLy", theirs, "error", note)
