"""Results: saved to a file, and described in aligned lines or in JSON."""

import argparse
import dataclasses
import json
import math
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import tensketch as ts

from .._base.files import kind_of
from .._base.outputs import replacing
from .._io.load import load

if TYPE_CHECKING:
    from .._models.base import Model
    from .._sketching.accumulators.base import Accumulator


def model_facts(model: Any) -> dict[str, Any]:
    fields = {} if model.report is None else dataclasses.asdict(model.report)
    report = {name: value for name, value in fields.items() if value is not None}
    if kind_of(model) == "tucker" and model.face_residuals is not None:
        worst = model.face_residuals.argsort()[::-1][:10]
        report |= {"robust_loss": model.robust_loss, "worst_faces": worst.tolist()}
        pairs = zip(model.factors, model.shape, strict=True)
        faces = [f is None and side == len(model.face_residuals) for f, side in pairs]
        mode = max(range(model.ndim), key=lambda m: (faces[m], m))
        if model.labels is not None and (labels := model.labels[mode]) is not None:
            report["worst_face_labels"] = labels[worst].tolist()
    return {"model": kind_of(model), "shape": model.shape, "rank": model.rank, **report}


def sketch_facts(sketch: "Accumulator") -> dict[str, Any]:
    from .._sketching.accumulators.base import settings_of

    kind = kind_of(sketch).removesuffix("-sketch")
    return {"sketch": kind, **settings_of(sketch), "shape": sketch.shape, "bytes": sketch.nbytes}


def print_study(study: "ts.Study", as_json: bool) -> None:
    if not as_json:
        print(study)
        return
    rows = [[None if math.isnan(cell) else cell for cell in row] for row in study.table.tolist()]
    table = [dict(zip(study.table.dtype.names or (), row, strict=True)) for row in rows]
    facts = {"rank": study.rank, "reason": study.reason, "seed": study.seed, "table": table}
    print_facts(facts, as_json)


def print_facts(facts: Mapping[str, Any], as_json: bool = False) -> None:
    if as_json:
        print(json.dumps(facts))
        return
    shown = {
        name.replace("_", " "): value
        for name, value in facts.items()
        if name not in ("history", "steps")
    }
    if "worst face labels" in shown:  # programs get the indices too
        shown["worst faces"] = shown.pop("worst face labels")
    width = max(map(len, shown)) + 2
    for name, value in shown.items():
        print(f"{name:{width}}{_text(value)}")


def print_table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """After an empty line."""
    lines = [[_text(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) + 2 for column in zip(*lines, strict=True)]
    print()
    for line in lines:
        print("".join(map(str.ljust, line, widths)).rstrip())


def write_figure(figure: Any, path: str) -> None:
    with replacing(path) as file:
        figure.savefig(file, format=os.path.splitext(path)[1][1:].lower() or "png")


def _text(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float) and math.isfinite(value):
        return f"{value:.6g}"
    if isinstance(value, tuple | list):
        return (" x " if isinstance(value, tuple) else ", ").join(map(_text, value))
    if isinstance(value, str) and not value.isprintable():  # a label may hold a terminal's codes
        return repr(value)
    return str(value)


def save_and_describe(
    model: "Model", arguments: argparse.Namespace, data: Any = None
) -> dict[str, Any]:
    """The facts are those of the saved model, whose error a compact file raises."""
    path = arguments.output
    if path is None:
        return model_facts(model)
    model.save(path, compact=arguments.compact, overwrite=arguments.force)
    if not os.path.isfile(path):  # a pipe
        return model_facts(model)
    saved = load(path) if arguments.compact else model
    facts = model_facts(saved) | size_facts(path, model)
    if data is not None and not arguments.json and (own := _own_size(data, model)) is not None:
        arguments.footnotes.append(
            f"{own[0]} is {own[1] / facts['file_bytes']:.4g} times as large as the file"
        )
    return facts


def size_facts(path: str, model: "Model") -> dict[str, Any]:
    size, dense = os.path.getsize(path), math.prod(model.shape) * model.dtype.itemsize
    return {
        "file_bytes": size,
        "compression_ratio": min(dense, 10**300) / size,
        "compared_with": f"a dense array of {model.dtype}",
    }


def _own_size(data: Any, model: "Model") -> tuple[str, int] | None:
    """What the data itself takes, if that is not the model's dense array."""
    if isinstance(data, ts.SparseTensor | ts.Observed):
        return "the list of entries", data.nnz * (4 * data.ndim + data.dtype.itemsize)
    dtype = getattr(data, "dtype", model.dtype)
    if dtype.itemsize == model.dtype.itemsize:
        return None
    return f"the data's own {dtype.name}", math.prod(model.shape) * dtype.itemsize
