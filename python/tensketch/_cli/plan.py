"""`tensketch plan`."""

import argparse
import dataclasses
import json

from .._sketching.embedding.plan import STRUCTURES, plan_embedding
from .arguments import Commands, add_command, add_json_flag, integers, keywords


def add_commands(commands: Commands) -> None:
    parser = add_command(commands, "plan", run_plan, "plan an embedding of a tensor network")
    parser.add_argument("equation", help="an einsum in quotes, such as 'ir,jr,kr->ijkr'")
    parser.add_argument("shapes", nargs="+", type=integers, metavar="SHAPE", help="such as 500x8")
    parser.add_argument("--sketch", required=True, metavar="INDICES", help="such as ijk")
    parser.add_argument("--size", type=int, metavar="M", help="the length of the sketch")
    parser.add_argument("--eps", type=float, help="with --delta, in place of --size")
    parser.add_argument("--delta", type=float, help="the probability of a larger distortion")
    parser.add_argument("--structure", choices=STRUCTURES, default="network")
    parser.add_argument("--path", type=_path, help="such as '0,1 0,1', or an opt_einsum search")
    add_json_flag(parser)


def _path(text: str) -> str | list[list[int]]:
    return [integers(step) for step in text.split()] if text[:1].isdigit() else text


def run_plan(arguments: argparse.Namespace) -> None:
    options = keywords(arguments, "sketch", "size", "eps", "delta", "structure", "path")
    plan = plan_embedding(arguments.equation, arguments.shapes, **options)
    if not arguments.json:
        print(plan)
        return
    public = [field.name for field in dataclasses.fields(plan) if not field.name.startswith("_")]
    facts = {name: getattr(plan, name) for name in public}
    print(json.dumps(facts | {"steps": [step._asdict() for step in plan.steps]}))
