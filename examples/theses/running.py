"""One experiment, in a process of its own."""

import contextlib
import importlib
import io
import time
import traceback
from pathlib import Path

from examples.theses.report import Report


def run(thesis, name):
    """One experiment's output, number of checks, failed checks and processor seconds."""
    module, report = importlib.import_module(f"examples.theses.{thesis}.{name}"), Report(Path("out", thesis))
    with contextlib.redirect_stdout(io.StringIO()) as output:
        print(f"\n{thesis}, {name}: {module.__doc__.splitlines()[0]}\n{'ours':>84} {'published or exact':>20}")
        began = time.perf_counter()
        try:
            module.run(report)
        except Exception:
            print(traceback.format_exc())
            report.check("ran to its end", "no", "", False, "")
        print(f"  {time.perf_counter() - began:.0f} s, with {time.process_time():.0f} s of processor time")
    failures = [f"{thesis}, {name}: {what}" for what in report.failures]
    return output.getvalue(), report.checks, failures, time.process_time()
