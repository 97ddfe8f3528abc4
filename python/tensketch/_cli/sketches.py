"""`tensketch sketch`, `merge` and `recover`."""

import argparse
import re
from typing import Any

import tensketch as ts

from .._io.load import load_as
from .._sketching.accumulators.base import Accumulator
from .._sketching.accumulators.tucker_maps import MAP_KINDS
from .arguments import (
    Commands,
    add_command,
    add_goal_flags,
    add_input_flags,
    add_json_flag,
    add_output,
    integers,
    keywords,
    one_or_many,
    read_input,
)
from .printing import print_facts, save_and_describe, sketch_facts


def _size(text: str) -> int:
    found = re.fullmatch(r"(\d+(?:\.\d+)?)\s*([kmgt]?)(?:i?b)?", text.lower())
    if found is None:
        raise argparse.ArgumentTypeError(f"expected a size such as 200M, not {text!r}")
    return int(float(found[1]) * 1024 ** " kmgt".index(found[2] or " "))


def _open_shape(text: str) -> list[int | None]:
    return [
        None if part.lower() == "none" else integers(part)[0] for part in re.split("[,x]", text)
    ]


def add_commands(commands: Commands) -> None:
    parser = add_command(
        commands, "sketch", run_sketch, "sketch a tensor, or one part of it, in one pass"
    )
    parser.add_argument("file", help="the tensor, or a part of it")
    size = parser.add_mutually_exclusive_group(required=True)
    size.add_argument("--rank", type=integers, metavar="R[,R,...]", help="size it for this rank")
    size.add_argument(
        "--k", type=integers, metavar="K[,K,...]", help="the factor sketches' columns"
    )
    size.add_argument("--memory", type=_size, metavar="SIZE", help="size it to fit, such as 200M")
    size.add_argument("--init", metavar="SKETCH", help="add to a copy of this saved sketch")
    parser.add_argument(
        "--s", type=integers, metavar="S[,S,...]", help="with --k: the core sketch's sides"
    )
    parser.add_argument("--maps", choices=MAP_KINDS, help="default: khatri-rao")
    parser.add_argument("--seed", type=int, metavar="N", help="default: 0, so that sketches merge")
    parser.add_argument("--offset", type=integers, metavar="I,I,...", help="where this part starts")
    parser.add_argument(
        "--shape", type=_open_shape, metavar="N,N,...", help="of the whole; one may be 'none'"
    )
    add_output(parser, holds="sketch", required=True)
    add_input_flags(parser, with_shape=False)

    parser = add_command(commands, "merge", run_merge, "add saved sketches")
    parser.add_argument("sketches", nargs="+", metavar="SKETCH")
    add_output(parser, holds="sketch", required=True)
    add_json_flag(parser)

    parser = add_command(commands, "recover", run_recover, "recover a model from a saved sketch")
    parser.add_argument("sketch", metavar="SKETCH")
    add_goal_flags(parser)
    parser.add_argument(
        "--second-pass", metavar="FILE", help="the tensor, for an exact core and error"
    )
    add_input_flags(parser, with_shape=False)


def run_sketch(arguments: argparse.Namespace) -> None:
    if arguments.columns is not None and (arguments.init or arguments.shape):
        raise ValueError(
            "each table numbers its own labels, so it cannot be a part of a larger tensor"
        )
    if arguments.s is not None and arguments.k is None:
        raise ValueError("--s goes with --k")
    settings: dict[str, Any] = {"maps": arguments.maps or "khatri-rao", "seed": arguments.seed or 0}
    if arguments.init is not None and (
        arguments.shape or arguments.maps or arguments.seed is not None
    ):
        raise ValueError("--init brings its own shape, maps and seed")
    if arguments.init is None and arguments.offset is not None and arguments.shape is None:
        raise ValueError("--offset needs --shape, the shape of the whole tensor")
    # Raw numbers have no shape of their own, so they are taken to be the whole tensor.
    is_raw = arguments.dtype is not None and arguments.offset is None
    tensor = read_input(arguments, arguments.file, arguments.shape if is_raw else None).tensor
    shape = arguments.shape or tensor.shape
    if arguments.init is not None:
        sketch = load_as(arguments.init, Accumulator, "sketch")
    elif arguments.rank is not None:
        sketch = ts.TuckerSketch.for_rank(shape, one_or_many(arguments.rank), **settings)
    elif arguments.memory is not None:
        sketch = ts.TuckerSketch.for_memory(shape, arguments.memory, **settings)
    else:
        sketch = ts.TuckerSketch(
            shape, one_or_many(arguments.k), s=one_or_many(arguments.s), **settings
        )
    sketch.update(tensor, arguments.offset, threads=arguments.threads)
    sketch.save(arguments.output, overwrite=arguments.force)
    print_facts(sketch_facts(sketch), arguments.json)


def run_merge(arguments: argparse.Namespace) -> None:
    first, *others = arguments.sketches
    total = load_as(first, Accumulator, "sketch")
    for path in others:
        sketch = load_as(path, Accumulator, "sketch")
        try:
            total += sketch
        except ValueError as error:
            raise ValueError(f"{first} and {path}: {error}") from None
    total.save(arguments.output, overwrite=arguments.force)
    print_facts(sketch_facts(total), arguments.json)


def run_recover(arguments: argparse.Namespace) -> None:
    sketch = load_as(arguments.sketch, Accumulator, "sketch")
    options = keywords(arguments, "rel_error", "threads")
    if arguments.second_pass is not None:
        if isinstance(sketch, ts.TTSketch):
            raise ValueError("--second-pass needs a Tucker sketch")
        options["second_pass"] = read_input(arguments, arguments.second_pass, sketch.shape).tensor
    model = sketch.recover(one_or_many(arguments.rank), **options)
    print_facts(save_and_describe(model, arguments, options.get("second_pass")), arguments.json)
