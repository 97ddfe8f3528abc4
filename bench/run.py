"""Runs benchmark suites and prints their tables: python bench/run.py SUITE... [--splatt PATH]"""

import argparse
import importlib
import os
import pkgutil
import platform
import re
from pathlib import Path

import tensketch as ts
from harness import Settings

SUITES = [
    found.name.replace("_", "-")
    for found in pkgutil.iter_modules([str(Path(__file__).with_name("suites"))])
]
PEERS = {
    "splatt": "SPLATT, from its tucker branch",
    "splatt_sc16": "SPLATT, from its sc16 branch",
    "alto": "ALTO, with masks of 64 bits",
    "tuckermpi": "TuckerMPI's serial Tucker_sthosvd",
    "tthresh": "TTHRESH",
}


def processor() -> str:
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return found[1] if found else platform.processor()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "suites", nargs="+", choices=SUITES, metavar="SUITE", help=", ".join(SUITES)
    )
    for peer, text in PEERS.items():
        flag = "--" + peer.replace("_", "-")
        parser.add_argument(flag, type=os.path.abspath, help=f"the executable of {text}")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--seeds", type=int, help="5 by default, or 4 for quick")
    parser.add_argument(
        "--only", nargs="+", default=[], metavar="NAME", help="run only these cases"
    )
    parser.add_argument("--figures", type=Path, metavar="FOLDER", help="draw the plots into it")
    parser.add_argument(
        "--against", type=Path, metavar="FOLDER", help="for quick: where another build is installed"
    )
    arguments = parser.parse_args()
    settings = Settings(
        threads=arguments.threads,
        seeds=arguments.seeds or (4 if arguments.suites == ["quick"] else 5),
        only=arguments.only,
        figures=arguments.figures,
        against=arguments.against and arguments.against.resolve(),
        **{peer: getattr(arguments, peer) for peer in PEERS},
    )

    print(f"processor  {processor()}")
    ts.show_config()
    for name in arguments.suites:
        suite = importlib.import_module(f"suites.{name.replace('-', '_')}")
        print(f"\n## {name}: {settings.threads} threads, median of {settings.seeds} seeds\n")
        suite.run(settings)


if __name__ == "__main__":
    main()
