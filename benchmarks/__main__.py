"""Measure, and write each table as JSON. `pages` makes the manual's tables from the JSON in `results/`.

Run it from the checkout: python -m benchmarks SUITE [PART ...] --data DIR
"""

import argparse
import sys
from pathlib import Path
from pkgutil import resolve_name

from benchmarks import pages
from benchmarks.catalogue import SUITES
from benchmarks.given import Given, Lacking
from gadget.allocator import keep_freed_memory, loading


def _parser():
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__.partition("\n")[0])
    commands = parser.add_subparsers(dest="suite", required=True)
    commands.add_parser("pages", help="renew the manual's tables from benchmarks/results")
    for name, suite in SUITES.items():
        own = commands.add_parser(name, help=suite.about, description=suite.about)
        own.add_argument(
            "parts", nargs="*", metavar="PART", help=f"by default all of {', '.join(suite.parts)}"
        )
        own.add_argument("--data", type=Path, help="a folder with images/, movies/, volumes/ and real/")
        own.add_argument("-o", "--output", type=Path, default=Path("build/benchmarks"), metavar="FOLDER")
        own.add_argument(
            "--split", default="test", help="for the parts that do not need the validation split"
        )
        own.add_argument("--device", default="cpu", help="for ir2d2: cpu, cuda or cuda:N")
        own.add_argument("--weights", help="in place of the shipped ones, for the parts of quality")
        own.add_argument(
            "--against", type=Path, metavar="CHECKOUT", help="of another release, to compare with"
        )
        own.add_argument("--retune", action="store_true", help="search BART's best settings anew")
    return parser


def main(arguments=None):
    """Returns 1 if an aim is missed, or a part that was named could not run."""
    parser = _parser()
    options = vars(parser.parse_args(arguments))
    if (suite := options.pop("suite")) == "pages":
        pages.renew()
        return 0
    known, named = SUITES[suite].parts, options.pop("parts")
    if unknown := [name for name in named if name not in known]:
        parser.error(f"{suite} has no part {unknown[0]}. Choose from {', '.join(known)}.")
    given, is_well = Given(**options), True
    given.output.mkdir(parents=True, exist_ok=True)
    keep_freed_memory()
    for name in named or known:
        with loading():
            measure = resolve_name(f"benchmarks.{known[name]}")
        try:
            table = measure(given)
        except Lacking as lack:
            print(f"{name} is left out. {lack}", file=sys.stderr)
            is_well &= not named
            continue
        table.save(given.output / f"{name}.json", given.conditions())
        print(f"\n{name}\n\n{table.markdown()}\n", *table.verdicts(), sep="\n", flush=True)
        is_well &= all(aim["met"] for aim in table.aims)
    return int(not is_well)


if __name__ == "__main__":
    sys.exit(main())
