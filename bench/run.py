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


def processor() -> str:
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return found[1] if found else platform.processor()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "suites", nargs="+", choices=SUITES, metavar="SUITE", help=", ".join(SUITES)
    )
    parser.add_argument("--splatt", help="SPLATT's executable, from its tucker branch")
    for peer, text in (("tuckermpi", "TuckerMPI's serial Tucker_sthosvd"), ("tthresh", "TTHRESH")):
        parser.add_argument(f"--{peer}", type=os.path.abspath, help=f"the executable of {text}")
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
    splatt = arguments.splatt and str(Path(arguments.splatt).resolve())
    seeds = arguments.seeds or (4 if arguments.suites == ["quick"] else 5)
    settings = Settings(
        arguments.threads, seeds, splatt, arguments.only, arguments.figures
    )._replace(against=arguments.against and arguments.against.resolve())
    settings = settings._replace(tuckermpi=arguments.tuckermpi, tthresh=arguments.tthresh)

    print(f"processor  {processor()}")
    ts.show_config()
    for name in arguments.suites:
        suite = importlib.import_module(f"suites.{name.replace('-', '_')}")
        print(f"\n## {name}: {settings.threads} threads, median of {settings.seeds} seeds\n")
        suite.run(settings)


if __name__ == "__main__":
    main()
