"""Rank studies: their pace against TensorLy's, their suggestions, and cell2cell as a client.

Each job takes long enough to be run only once, whatever the number of seeds.
"""

import os

import numpy as np

import tensketch as ts
from harness import Figures, Settings, isolated, print_header, print_row, seconds, timed
from real_tensors import load

# The Tensor-cell2cell tutorial's study: 20 restarts of each rank, and then 100 of the chosen one.
RANKS, RESTARTS, FINAL_RANK, FINAL_RESTARTS = range(1, 26), 20, 10, 100
FITS = len(RANKS) * RESTARTS + FINAL_RESTARTS
# TensorLy is timed on one fit, since all 600 take it hours. Their mean rank is 12.5.
SAMPLED_RANK = 12
ELBOW_RANKS, ELBOW_SWEEPS = 6, 10
PLANTED = 20


def our_study(seed: int) -> Figures:
    def work() -> tuple[ts.Study, ts.Study]:
        x, options = ts.Observed.from_array(cells), {"nonnegative": True, "seed": seed}
        wide = ts.select_rank(x, RANKS, restarts=RESTARTS, **options)
        return wide, ts.select_rank(x, [FINAL_RANK], restarts=FINAL_RESTARTS, **options)

    cells = load("cells")
    (wide, final), elapsed = timed(work)
    return {"seconds": elapsed, "rank": wide.rank or 0, "error": final.best.report.error}


def tensorly_fits(seed: int) -> Figures:
    from tensorly.decomposition import non_negative_parafac

    cells = load("cells")
    x, options = np.nan_to_num(cells), {"mask": 1.0 * np.isfinite(cells), "init": "random"}
    _, elapsed = timed(lambda: non_negative_parafac(x, SAMPLED_RANK, random_state=seed, **options))
    return {"seconds": FITS * elapsed}


def client(is_ours: bool, seed: int) -> Figures:
    """cell2cell's own code, with nothing changed but the function that it calls."""
    os.environ["NUMBA_DISABLE_JIT"] = "1"  # its imports compile code that these jobs never run
    from cell2cell.tensor import PreBuiltTensor, factorization

    from tensketch.compat.tensorly import non_negative_parafac

    if is_ours:
        factorization.non_negative_parafac = non_negative_parafac
    cells = load("cells")
    names = [[str(n) for n in range(length)] for length in cells.shape]
    tensor = PreBuiltTensor(cells, names, mask=1.0 * np.isfinite(cells))
    _, fitting = timed(lambda: tensor.compute_tensor_factorization(FINAL_RANK, random_state=seed))
    error = factorization._compute_norm_error(tensor.tensor, tensor.tl_object, tensor.mask)
    options = {"runs": 1, "n_iter_max": ELBOW_SWEEPS, "output_fig": False, "random_state": seed}
    (_, curve), elbow = timed(
        lambda: tensor.elbow_rank_selection(
            ELBOW_RANKS, automatic_elbow=False, manual_elbow=1, **options
        )
    )
    return {
        "fit": fitting,
        "fit error": float(error),
        "elbow": elbow,
        "elbow error": float(curve[-1][1]),
    }


def planted(number: int, has_gaps: bool) -> Figures:
    """Of order 3 or 4 and rank 1 to 7, with uneven weights, 5 to 50% noise and 30 to 80% gaps."""
    rng = np.random.default_rng([number, has_gaps])
    order, rank = 3 + (number % 4 == 3), int(rng.integers(1, 8))
    shape = rng.integers(15, 45, order) if order == 3 else rng.integers(8, 18, order)
    draw = (rng.standard_normal, rng.standard_exponential, rng.random)[number % 3]
    factors = [draw((length, rank)) for length in shape]
    x = ts.CP(rng.uniform(1, 3, rank), factors).to_dense()
    x += rng.uniform(0.05, 0.5) * x.std() * rng.standard_normal(x.shape)
    if has_gaps:
        x = ts.Observed.from_array(x, rng.random(x.shape) > rng.uniform(0.3, 0.8))
    study, elapsed = timed(lambda: ts.select_rank(x, seed=number))
    return {"is_right": study.rank == rank, "seconds": elapsed}


def all_planted(has_gaps: bool) -> Figures:
    runs = [planted(number, has_gaps) for number in range(PLANTED)]
    times = [run["seconds"] for run in runs]
    return {"right": sum(run["is_right"] for run in runs), "seconds": float(np.median(times))}


def run(settings: Settings) -> None:
    if settings.chosen(["cells"]):
        ours, theirs = (isolated(settings, job, 0) for job in (our_study, tensorly_fits))
        print_header("600 fits of cells", "suggested rank", "error", "TensorLy's pace", "ratio")
        ratio = f"{theirs['seconds'] / ours['seconds']:.0f}"
        found = f"{ours['rank']:g}", f"{ours['error']:.4f}"
        print_row(seconds(ours["seconds"]), *found, f"{theirs['seconds'] / 3600:.1f} h", ratio)
        print()
    if settings.chosen(["cell2cell"]):
        ours, theirs = (isolated(settings, client, is_ours, 0) for is_ours in (True, False))
        print_header("cell2cell", "with tensketch", "with TensorLy", "ratio", "errors")
        for job in ("fit", "elbow"):
            errors = " / ".join(f"{found[f'{job} error']:.4f}" for found in (ours, theirs))
            ratio = f"{theirs[job] / ours[job]:.0f}"
            print_row(job, seconds(ours[job]), seconds(theirs[job]), ratio, errors)
        print()
    if settings.chosen(["planted"]):
        print_header("planted tensors", "right rank", "median time")
        for name, has_gaps in ("complete", False), ("with gaps", True):
            found = isolated(settings, all_planted, has_gaps)
            print_row(name, f"{found['right']} of {PLANTED}", seconds(found["seconds"]))
