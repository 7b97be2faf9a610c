"""Run the theses' experiments, print ours beside the published figures, and exit with 1 if a check fails.

An experiment is a module of a thesis's package that has a function `run(report)`.
"""

import argparse
import importlib
import pkgutil
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from examples.theses.running import run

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
    parser.add_argument("--jobs", type=int, default=2, help="experiments at a time (default: 2)")
    options, chosen = parser.parse_args(), []
    for thesis in [options.thesis] if options.thesis else theses:
        found = experiments(thesis)
        if unknown := [name for name in options.only if name not in found]:
            parser.error(f"there is no experiment {unknown[0]!r}: choose from {', '.join(found)}")
        chosen += [(thesis, name) for name in options.only or found]
    checks, failures, seconds, began = 0, [], 0.0, time.perf_counter()
    with ProcessPoolExecutor(options.jobs, max_tasks_per_child=1) as pool:
        for output, count, failed, spent in pool.map(run, *zip(*chosen, strict=True)):
            print(output, end="", flush=True)
            checks, failures, seconds = checks + count, failures + failed, seconds + spent
    print(f"\n{(time.perf_counter() - began) / 60:.1f} minutes, with {seconds / 60:.1f} of processor time.")
    print(f"{checks - len(failures)} of {checks} checks hold.", *(f"FAILED: {what}" for what in failures), sep="\n")
    return 1 if failures or not checks else 0


if __name__ == "__main__":
    sys.exit(main())
