"""Run the theses' experiments, print ours beside the published figures, and exit with 1 if a check fails.

An experiment is a module of a thesis's package that has a function `run(report)`.
"""

import argparse
import importlib
import pkgutil
import sys
import time
from pathlib import Path

from examples.theses.report import Report

HERE = Path(__file__).parent


def experiments(thesis):
    names = [found.name for found in pkgutil.iter_modules([str(HERE / thesis)])]
    modules = {name: importlib.import_module(f"examples.theses.{thesis}.{name}") for name in names}
    return {name: module for name, module in modules.items() if hasattr(module, "run")}


def main():
    theses = [found.name for found in pkgutil.iter_modules([str(HERE)]) if found.ispkg]
    parser = argparse.ArgumentParser("python -m examples.theses", description=__doc__)
    parser.add_argument("thesis", nargs="?", choices=theses, help="default: all")
    parser.add_argument("only", nargs="*", metavar="EXPERIMENT", help="default: all")
    options, checks, failures = parser.parse_args(), 0, []
    for thesis in [options.thesis] if options.thesis else theses:
        found, report = experiments(thesis), Report(Path("out", thesis))
        if unknown := [name for name in options.only if name not in found]:
            parser.error(f"there is no experiment {unknown[0]!r}: choose from {', '.join(found)}")
        for name in options.only or found:
            print(f"\n{thesis}, {name}: {found[name].__doc__.splitlines()[0]}\n{'ours':>84} {'published or exact':>20}")
            began = time.perf_counter()
            found[name].run(report)
            print(f"  {time.perf_counter() - began:.0f} s")
        checks, failures = checks + report.checks, failures + report.failures
    print(f"\n{checks - len(failures)} of {checks} checks hold.", *(f"FAILED: {what}" for what in failures), sep="\n")
    return 1 if failures or not checks else 0


if __name__ == "__main__":
    sys.exit(main())
