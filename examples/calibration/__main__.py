"""Calibrate every sampler on every model that it fits, and exit with 1 if a histogram of ranks is not uniform.

Two faulty samplers must fail, and their twin without the fault must pass.
"""

import argparse
import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor

from examples.calibration.cells import CELLS, run


def main():
    parser = argparse.ArgumentParser("python -m examples.calibration", description=__doc__)
    parser.add_argument("only", nargs="*", metavar="NAME", help="run the cells that have all these names")
    parser.add_argument("--jobs", type=int, default=2, help="cells at a time (default: 2)")
    options, began, good = parser.parse_args(), time.perf_counter(), []
    if not (chosen := [cell for cell in CELLS if set(options.only) <= set(cell)]):
        parser.error(f"no such cell: the names are {sorted({name for cell in CELLS for name in cell})}")
    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as pool:
        for cell, (holds, text) in zip(chosen, pool.map(run, chosen), strict=True):
            print(f"{'ok' if holds else 'FAILED':<7}{cell[0]:<12}{cell[1]:<25}{text}", flush=True)
            good.append(holds)
    print(f"{sum(good)} of {len(good)} cells hold, after {(time.perf_counter() - began) / 60:.1f} minutes.")
    return 0 if all(good) else 1


if __name__ == "__main__":
    sys.exit(main())
