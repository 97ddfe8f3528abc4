"""The fixed-parameter searches on tensors with 10% noise, against the default fit."""

import warnings

import numpy as np

import tensketch as ts
from harness import Figures, Settings, isolated, print_header, print_row, seconds, timed
from synthetic import with_noise

SIDES = {3: 160, 4: 48}  # at 30 and order 3, the sketches would keep every index apart
NETWORKS = {
    "tucker": {3: "abc,ia,jb,kc->ijk", 4: "abcd,ia,jb,kc,ld->ijkl"},
    "tt": {3: "ia,ajb,bk->ijk", 4: "ia,ajb,bkc,cl->ijkl"},
    "cp": {3: "ia,ja,ka->ijk", 4: "ia,ja,ka,la->ijkl"},
}
METHODS = {
    "10 trials": ts.methods.FPT(trials=10, refine=False),
    "20,000 trials": ts.methods.FPT(refine=False),
    "and refined": ts.methods.FPT(),
}


def search(kind: str, order: int, rank: int, seeds: int) -> Figures:
    warnings.simplefilter("ignore", ts.AccuracyWarning)
    fit, network = getattr(ts, kind), NETWORKS[kind][order]
    terms = network.split("->")[0].split(",")
    shapes = [[SIDES[order] if index in "ijkl" else rank for index in term] for term in terms]
    figures = {name: [] for name in (*METHODS, "seconds")}
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        exact = np.einsum(network, *map(rng.standard_normal, shapes), optimize=True)
        x = with_noise(rng, exact, 0.1)
        default = fit(x, rank, seed=seed).report.error
        for name, method in METHODS.items():
            model, elapsed = timed(lambda x=x, m=method, s=seed: fit(x, rank, method=m, seed=s))
            figures[name].append(model.report.error / default)
        figures["seconds"].append(elapsed)
    return figures


def run(settings: Settings) -> None:
    print_header("error over the default's", *METHODS, "the worst refined", "its time")
    for kind in settings.chosen(NETWORKS):
        for order in SIDES:
            for rank in (1, 2, 3):
                found = isolated(settings, search, kind, order, rank, settings.seeds)
                ratios = [*(np.median(found[name]) for name in METHODS), max(found["and refined"])]
                cells = *(f"{ratio:.2f}" for ratio in ratios), seconds(np.median(found["seconds"]))
                print_row(f"{kind}, order {order}, rank {rank}", *cells)
