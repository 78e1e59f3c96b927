"""Make the manual's tables and figures. A table is named by the stem of its file in doc/results."""

import argparse
import importlib
import pkgutil
import re
from pathlib import Path
from time import perf_counter

import pandas as pd
from matplotlib.figure import Figure

from . import tables
from .running import TABLES, NothingToRunError, Run, missing_files

ROOT = Path(__file__).parent.parent
RESULTS = ROOT / "doc" / "results"
#: A figure cannot be printed, so without --save it goes here.
FIGURES = ROOT / "build" / "figures"


def main():
    for module in pkgutil.iter_modules(tables.__path__):
        importlib.import_module(f"{tables.__name__}.{module.name}")

    parser = make_parser()
    options = parser.parse_args()
    if options.list:
        list_tables()
        return
    check_options(parser, options)

    run = Run(options.quick, options.only, options.replicates, options.data, options.cache)
    chosen = find_tables(parser, options.names)
    if options.save:
        check_needs(parser, chosen, run)
    for table in chosen:
        make(table, run, save=options.save and table.is_saved)

    print("\n± is the Monte Carlo error, and (!) marks a figure that misses its target.")
    if run.quick:
        print("This was a quick run, so its figures mean nothing.")
    if run.absent:
        print(f"Parts were skipped for want of: {', '.join(sorted(run.absent))}.")


def make_parser():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME", help='a table, or "all"')
    add("--list", action="store_true", help="list the tables, and what each needs")
    add("--save", action="store_true", help="write the results to doc/results")
    add("--data", metavar="FOLDER", help="holds the public data sets that no package ships")
    add("--only", metavar="REGEX", default="", help="keep the designs whose names match")
    add("--replicates", metavar="N", type=int, help="in place of the table's own number")
    add("--quick", action="store_true", help="run at a tiny size, to show that the code works")
    add("--cache", metavar="FOLDER", type=Path, help="keep each finished design there, to resume")
    return parser


def check_options(parser, options):
    if not options.names:
        parser.error('name a table, or "all"; --list shows them')
    if options.save and (options.quick or options.only):
        parser.error("--save writes whole tables, so it cannot go with --quick or --only")
    if options.replicates is not None and options.replicates < 1:
        parser.error("--replicates must be at least 1")
    if options.data is not None and missing_files(options.data):
        parser.error(f"{options.data} lacks {', '.join(missing_files(options.data))}")
    try:
        re.compile(options.only)
    except re.error as error:
        parser.error(f"--only is no regular expression: {error}")


def check_needs(parser, chosen, run):
    """Refuse at the start to save a table that would lack some of its rows or columns."""
    for table in chosen:
        absent = [need for need in table.needs if not run.is_present(need)]
        if absent and table.is_saved:
            parser.error(f"{table.names[0]} cannot be saved without {', '.join(absent)}")


def find_tables(parser, names):
    """Return each named table once, in the order of the names."""
    by_name = {name: table for table in TABLES for name in table.names}
    unknown = [name for name in names if name not in by_name and name != "all"]
    if unknown:
        parser.error(f"there is no table {', '.join(unknown)}; --list shows them")
    if "all" in names:
        return TABLES
    return list(dict.fromkeys(by_name[name] for name in names))


def list_tables():
    for table in TABLES:
        print(" ".join(table.names))
        print(f"    {table.make.__doc__.splitlines()[0]}")
        if table.needs:
            print(f"    Needs {', '.join(table.needs)}.")
        if not table.is_saved:
            print("    It is only printed, and has no file.")


def make(table, run, *, save):
    start = perf_counter()
    try:
        results = table.make(run)
    except NothingToRunError as reason:
        print(f"\nSkipped {table.names[0]}: {reason}.", flush=True)
        return
    if len(table.names) == 1:
        results = {table.names[0]: results}

    for name, result in results.items():
        if isinstance(result, Figure):
            write_figure(name, result, RESULTS if save else FIGURES)
            continue
        frame = pd.DataFrame(result).fillna("--")
        print(f"\n{name}\n{frame.to_string(index=False)}")
        if save:
            frame.to_csv(RESULTS / f"{name}.csv", index=False)
    print(f"Made {table.names[0]} in {perf_counter() - start:.0f} s.", flush=True)


def write_figure(name, figure, folder):
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"{name}.png"
    figure.savefig(path)
    print(f"\n{name} is in {path.relative_to(ROOT)}")


if __name__ == "__main__":
    main()
