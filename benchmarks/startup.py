"""The wait for a first result, with an empty compilation cache and then in a second process."""

import os
import subprocess
import sys
import tempfile

from benchmarks.environments import ROOT
from benchmarks.report import table

PROGRAM = """
import time, warnings
began = time.perf_counter()
import ssmppl as ssm
from benchmarks import cases
from benchmarks.contenders.ours import latent_level, _level_params
case = cases.volatility()
model, data, params = latent_level("volatility"), {{"y": case["y"]}}, _level_params(case)
imported = time.perf_counter()
{call}
print(imported - began, time.perf_counter() - imported)
"""
CALLS = {
    "`filter`, bootstrap": "ssm.filter(model, data, params, ssm.filters.Bootstrap())",
    "`fit`, all defaults": "ssm.fit(model, data)",
}


def main():
    rows = []
    for name, call in CALLS.items():
        with tempfile.TemporaryDirectory() as folder:
            command, environment = (
                [sys.executable, "-c", PROGRAM.format(call=call)],
                os.environ | {"SSMPPL_CACHE": folder},
            )
            first, second = (subprocess.check_output(command, cwd=ROOT, env=environment).split() for _ in range(2))
        rows.append([name, *(f"{float(figure):.1f}" for figure in (second[0], first[1], second[1]))])
    print(table(["Volatility model", "Imports (s)", "First process (s)", "Second process (s)"], rows))


if __name__ == "__main__":
    main()
