"""Every job that has a peer, a table for each family. `--only` takes a family, or family:case."""

import importlib

from comparison import COLUMNS, Row
from harness import Settings, print_header, print_row

FAMILIES = (
    "sparse-tucker",
    "dense-tucker",
    "tuckermpi",
    "wide",
    "cp",
    "gaps",
    "counts",
    "trains",
    "sketches",
    "ttm",
    "read",
)


def run(settings: Settings) -> None:
    wanted = [name.partition(":") for name in settings.only]
    for family in FAMILIES:
        cases = [case for name, _, case in wanted if name == family]
        if wanted and not cases:
            continue
        module = importlib.import_module(f"peers.{family.replace('-', '_')}")
        print(f"### {family}\n")
        print_header(*COLUMNS)
        sentences = []
        for found in module.compare(settings._replace(only=cases if all(cases) else [])):
            if isinstance(found, Row):
                print_row(*found.cells())
            else:
                sentences.append(found)
        print("", *sentences, "", sep="\n", flush=True)
