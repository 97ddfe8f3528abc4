"""Reads the private attributes that version 0.1 pickled, as the file that it would have saved."""

import dataclasses
from typing import Any

from .._base.files import Archive
from .._base.pickling import State

_Contents = tuple[dict[str, Any], dict[str, Any]]


def old_state_as_archive(kind: str, state: State) -> Archive:
    settings, arrays = {"tucker": _tucker, "cp": _cp, "train": _train, "tree": _tree}[kind](state)
    report = state.get("_report")
    settings["report"] = report and dataclasses.asdict(report)
    settings["mode_names"], labels = state.get("_labelling", (None, None))
    arrays |= {f"labels_{m}": texts for m, texts in enumerate(labels or ()) if texts is not None}
    return Archive(kind, settings, arrays)


def _tucker(state: State) -> _Contents:
    (core, factors), origin = state["_parts"][:2], state.get("_origin")
    modes = [mode for mode, factor in enumerate(factors) if factor is not None]
    arrays = {"core": core} | {f"factor_{mode}": factors[mode] for mode in modes}
    if state.get("_face_residuals") is not None:
        arrays["face_residuals"] = state["_face_residuals"]
    known = origin and {"norm_ratio": origin[0], "is_projection": origin[1]}
    return {"modes": modes, "origin": known}, arrays


def _cp(state: State) -> _Contents:
    weights, factors = state["_terms"][:2]
    settings = {"order": len(factors), "nonnegative": state.get("_nonnegative", False)}
    return settings, {"weights": weights} | {f"factor_{m}": f for m, f in enumerate(factors)}


def _train(state: State) -> _Contents:
    """Only the first term of a sum. The train adds the others."""
    first, *others = state["_terms"][0]
    nodes = [(v, [v - 1] if v else []) for v in range(len(others) + 1)]
    return {"nodes": nodes}, {f"core_{v}": core for v, core in enumerate([first[:, 0], *others])}


def _tree(state: State) -> _Contents:
    tree, cores = state["_form"][:2]
    nodes = [tuple(node) for node in tree.nodes]
    return {"nodes": nodes}, {f"core_{v}": core for v, core in enumerate(cores)}
