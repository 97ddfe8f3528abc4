"""A layout as plain data, for pickles. Its steps are kept, so no later planner alters its map."""

from collections.abc import Iterable
from typing import Any

from ..._base.pickling import State
from .layout import Layout
from .network import Network
from .operands import Label, Operand


def layout_as_state(layout: Layout) -> State:
    operands = list(dict.fromkeys(layout.root.walk()))
    numbers = {operand: number for number, operand in enumerate(operands)}
    network = layout.network
    return {
        "network": (network.inputs, network.output, dict(network.sizes)),
        "output": _plain(layout.output),
        "raw": _plain(layout.raw),
        "bundle": _plain(layout.bundle),
        "operands": [
            vars(operand)
            | {name: _plain(getattr(operand, name)) for name in ("labels", "takes", "gives")}
            | {
                "ends_met": {tuple(label): ends for label, ends in operand.ends_met.items()},
                "inputs": [numbers[given] for given in operand.inputs],
            }
            for operand in operands
        ],
    }


def state_as_layout(state: State | Layout) -> Layout:
    if isinstance(state, Layout):  # version 0.1 pickled the object itself
        return Layout(state.network, state.root, state.output, state.raw, state.bundle)
    operands: list[Operand] = []
    for plain in state["operands"]:
        rich = {name: tuple(_labels(plain[name])) for name in ("labels", "takes", "gives")} | {
            "ends_met": {Label(*label): ends for label, ends in plain["ends_met"].items()},
            "inputs": tuple(operands[number] for number in plain["inputs"]),
        }
        operands.append(Operand(**(plain | rich)))
    output, raw, bundle = (_labels(state[name]) for name in ("output", "raw", "bundle"))
    return Layout(Network(*state["network"]), operands[-1], output, raw, bundle)


def _plain(labels: Iterable[Label]) -> list[tuple[Any, ...]]:
    return [tuple(label) for label in labels]


def _labels(plain: Iterable[tuple[Any, ...]]) -> list[Label]:
    return [Label(*label) for label in plain]
