"""Describes the public interface and public objects, the same way under any version.

Run as a script under version 0.1, it writes the fixtures that `test_released.py` compares with.
"""

import argparse
import dataclasses
import inspect
import json
import lzma
import pickle
import warnings
from pathlib import Path
from unittest import mock

import numpy as np

import tensketch as ts
from tensketch._cli import main

INTERFACE = Path(__file__).parent / "fixtures" / "interface_0.1.json"
PICKLES = Path(__file__).parent / "fixtures" / "pickles_0.1.xz"

SHAPE = 5, 4, 3
DENSE = np.cos(np.arange(60.0) ** 2).reshape(SHAPE) + 1.5
OPERATORS = "add radd sub rsub mul rmul truediv neg matmul call getitem iter array eq hash"
NETWORK = "ir,jr,kr->ijk", [(5, 2), (4, 2), (3, 2)]


def public_names():
    homes = {"ts": ts, "ts.methods": ts.methods, "ts.datasets": ts.datasets}
    return {
        f"{prefix}.{name}": getattr(home, name)
        for prefix, home in homes.items()
        for name in getattr(home, "__all__", ["flights"])
    }


def parameters(function):
    """Each as its name, its kind and its default."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def members(kind):
    names = {name for name in dir(kind) if name[0] != "_"}
    specials = (f"__{name}__" for name in OPERATORS.split())
    names |= {n for n in specials if getattr(kind, n, None) not in (None, getattr(object, n, None))}
    found = {name: getattr(kind, name) for name in sorted(names)}
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    return {field.name: None for field in fields if field.name[0] != "_"} | {
        name: parameters(member) if callable(member) and name[0] != "_" else None
        for name, member in found.items()
    }


def calls():
    """The parameters of all that can be called, and None for every other name."""
    found = {}
    for name, value in public_names().items():
        is_made_by_users = name not in ("ts.AccuracyWarning", "ts.Plan", "ts.Embedding")
        found[name] = parameters(value) if callable(value) and is_made_by_users else None
        if isinstance(value, type) and not issubclass(value, Warning | tuple):
            found |= {f"{name}.{member}": given for member, given in members(value).items()}
    return found


def flags():
    """What each flag and each positional argument of each command takes."""
    with mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True) as parse:
        main([])
    found, parsers = {}, [parse.call_args.args[0]]
    for parser in parsers:
        positions = iter(range(100))
        for action in parser._actions:
            if action.nargs == argparse.PARSER:
                parsers += action.choices.values()
            for flag in action.option_strings or [f"argument {next(positions)}"]:
                found[f"{parser.prog} {flag}"] = {
                    "count": action.nargs,
                    "required": action.required,
                    "default": repr(action.default),
                    "choices": action.choices and list(action.choices),
                }
    return found


def blocks():
    return [((0, 0, 0), DENSE[:2]), ((2, 0, 0), DENSE[2:])]


def labelled():
    return ts.SparseTensor(
        np.indices(SHAPE).reshape(3, -1),
        DENSE.ravel(),
        mode_names=["who", "what", "when"],
        labels=[list("abcde"), None, ["é", "y", "z"]],
    )


def empty_sketches():
    kinds = "khatri-rao", "sparse-khatri-rao", "gaussian", "ssrft"
    return {f"sketch {maps}": ts.TuckerSketch(SHAPE, 2, maps=maps, seed=1) for maps in kinds} | {
        "sketch growing": ts.TuckerSketch((None, 4, 3), 2, seed=1),
        "sketch train": ts.TTSketch(SHAPE, 1, width=2, size=20, seed=1),
    }


def specimens():
    x, sketches = labelled(), empty_sketches()
    for sketch in sketches.values():
        sketch.update(DENSE[:2], (0, 0, 0))
    train = ts.tt(x, 2, seed=0)
    formed = train - 2 * train
    assert formed.cores
    plans = {
        f"plan {name}": ts.plan_embedding(*NETWORK, sketch="ijk", size=8, structure=name)
        for name in ("network", "tree", "train", "khatri-rao", "kronecker")
    }
    used = plans["plan network"].embedding(3)
    used.apply(DENSE)
    methods = ts.methods
    return {
        "tucker": ts.tucker(x, 2, seed=0),
        "tucker of some modes": ts.tucker(DENSE.astype(np.float32), 2, modes=[0, 2], seed=0),
        "tucker robust": ts.tucker(x, 2, method="robust", seed=0),
        "tucker recovered": sketches["sketch gaussian"].recover(1),
        "tucker by hand": ts.Tucker(DENSE[:2, :2, :2], [DENSE[:, :2, 0], None, DENSE[:3, 0, :2]]),
        "cp": ts.cp(x, 2, seed=0, max_sweeps=5),
        "cp nonnegative": ts.cp(x, 2, nonnegative=True, seed=0, max_sweeps=5),
        "cp by hand": ts.CP(None, [DENSE[0], DENSE[1]]),
        "train": train,
        "train sum": train + train * train,
        "train sum formed": formed,
        "tree": ts.tree(x, ((0, 1), 2), 2, seed=0),
        "tree of a network": ts.network_to_tree("ia,ja->ij", DENSE[0], DENSE[1]),
        "sparse": x,
        "sparse float32": ts.SparseTensor([[0, 7], [1, 2]], np.float32([1, 2]), (9, 4)),
        "stream": ts.Stream(SHAPE, blocks(), memory=1 << 20),
        "CountSketch": ts.CountSketch(9, 4, seed=1),
        "SparseSign": ts.SparseSign(9, 4, nonzeros=2, seed=1),
        "Gaussian": ts.Gaussian(9, 4, seed=1),
        "SSRFT": ts.SSRFT(9, 4, seed=1),
        "TensorSketch": ts.TensorSketch((3, 4), 5, seed=1),
        "KhatriRao": ts.KhatriRao((3, 4), 5, seed=1),
        "KhatriRao sparse": ts.KhatriRao((3, 4), 5, factors="sparse", seed=1),
        "TrainEmbedding": ts.TrainEmbedding(SHAPE, 7, seed=1),
        "TrainEmbedding whole": ts.TrainEmbedding((2, 3), 50, seed=1),
        **sketches,
        **plans,
        "step": plans["plan tree"].steps[0],
        "embedding": plans["plan train"].embedding(2),
        "embedding used": used,
        "report": train.report,
        "progress": ts.Progress("sweep", 2, 0.5, 1.5),
        "warning": ts.AccuracyWarning("too few sweeps"),
        **{f"method {name}": getattr(methods, name)() for name in methods.__all__},
        "method with options": methods.ViaTucker(tucker=methods.TuckerTS(oversampling=12), rank=3),
        "names": [value for value in public_names().values() if callable(value)],
    }


def plain(value):
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value) if field.name[0] != "_"]
        return {name: plain(getattr(value, name)) for name in names}
    if isinstance(value, list | tuple):
        return list(map(plain, value))
    return str(value) if isinstance(value, np.dtype) else value


def facts(value):
    """What a user can see of an object, as plain data."""
    if isinstance(value, list):
        return {"names": [item.__name__ for item in value]}
    names = (
        "shape dtype rank mode_names labels report core factors weights cores structure args "
        "face_residuals coords values n size seed k s maps width description flops memory"
    )
    seen = {name: plain(getattr(value, name)) for name in names.split() if hasattr(value, name)}
    seen |= plain(value) if dataclasses.is_dataclass(value) else {}
    seen.pop("has_guarantee", None)  # version 0.1 claimed it at any size
    if isinstance(value, ts.Plan):
        value = value.embedding(5)
    if isinstance(value, ts.Embedding):
        seen["applied"] = value.apply(DENSE)
        seen["called"] = value(*(DENSE[:side, :2, 0] for side in SHAPE))
    for call in ("to_dense", "to_matrix", "norm"):
        if hasattr(value, call):
            seen[call] = getattr(value, call)()
    return {"class": type(value).__name__, **seen}


if __name__ == "__main__":
    assert ts.__version__.startswith("0.1")
    warnings.simplefilter("ignore", ts.AccuracyWarning)
    interface = {"calls": calls(), "flags": flags()}
    parts = [
        f'"{part}": {{\n'
        + ",\n".join(f"{json.dumps(name)}: {json.dumps(item)}" for name, item in items.items())
        + "\n}"
        for part, items in interface.items()
    ]
    INTERFACE.write_text("{\n" + ",\n".join(parts) + "\n}\n")
    # The pickles come first, since looking at a sum of trains forms its cores.
    objects = specimens()
    pickles = {name: [pickle.dumps(value, p) for p in (2, 4, 5)] for name, value in objects.items()}
    saved = {name: (pickles[name], facts(value)) for name, value in objects.items()}
    PICKLES.write_bytes(lzma.compress(pickle.dumps(saved, 4)))
