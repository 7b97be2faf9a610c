"""A pytest plugin with which a long run can be made in parts: `--record FILE` leaves out what has passed already.

A pass counts only for the code and the library versions that it was made with.
"""

import collections
import hashlib
import json
import sys
import time
from importlib import metadata
from pathlib import Path

import pytest

SOURCES = ("ssmppl", "tests", "examples", "benchmarks", "docs")


def pytest_addoption(parser):
    parser.addoption("--record", type=Path, help="note each result in this file, and run only what has not passed")
    parser.addoption("--minutes", type=float, default=float("inf"), help="with --record, start no case after this long")
    parser.addoption("--keep", action="store_true", help="with --record, also leave out what passed on earlier code")


def pytest_configure(config):
    if config.getoption("record"):
        config.pluginmanager.register(Record(config))


def state_of(root):
    files = [file for name in SOURCES for file in (root / name).rglob("*") if "__pycache__" not in file.parts]
    total = hashlib.sha256(repr([sys.version, *map(metadata.version, ("jax", "numpy", "numpyro"))]).encode())
    for file in sorted([*files, root / "README.md", root / "pyproject.toml"]):
        if file.is_file():
            total.update(file.relative_to(root).as_posix().encode() + file.read_bytes())
    return total.hexdigest()[:12]


class Record:
    def __init__(self, config):
        self.path, self.state, self.keep = config.getoption("record"), state_of(config.rootpath), config.option.keep
        self.deadline = time.monotonic() + 60 * config.getoption("minutes")
        self.writes = not hasattr(config, "workerinput")
        self.running = collections.defaultdict(list)

    def results(self):
        """The latest for each case. A line that a kill cut short is passed over."""
        lines = self.path.read_text().splitlines() if self.path.exists() else []
        found = [json.loads(line) for line in lines if line.endswith("}")]
        return {own["case"]: own for own in found if self.keep or own["state"] == self.state}

    def pytest_collection_modifyitems(self, items):
        done = {case for case, own in self.results().items() if own["outcome"] != "failed"}
        for item in items:
            if item.nodeid in done:
                item.add_marker(pytest.mark.skip(reason="recorded"))

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtest_setup(self, item):
        if time.monotonic() > self.deadline and not item.get_closest_marker("skip"):
            pytest.skip("out of time")

    def pytest_runtest_logreport(self, report):
        self.running[report.nodeid].append(report)
        if not self.writes or (report.when in ("setup", "call") and not report.failed):
            return
        phases = self.running[report.nodeid]
        if not any(skipped_as(own, "recorded") or skipped_as(own, "out of time") for own in phases):
            outcome = next(kind for kind in ("failed", "skipped", "passed") if any(p.outcome == kind for p in phases))
            seconds = round(sum(own.duration for own in phases), 1)
            line = json.dumps({"case": report.nodeid, "outcome": outcome, "seconds": seconds, "state": self.state})
            with self.path.open("a") as file:
                file.write(f"\n{line}")

    def left(self):
        return sum(skipped_as(phases[0], "out of time") for phases in self.running.values())

    def pytest_sessionfinish(self, session):
        if self.writes and self.left() and not session.exitstatus:
            session.exitstatus = pytest.ExitCode.INTERRUPTED

    def pytest_terminal_summary(self, terminalreporter):
        results = [own for case, own in self.results().items() if case in self.running]
        counts = collections.Counter(own["outcome"] for own in results)
        earlier = sum(own["state"] != self.state for own in results)
        terminalreporter.write_line(
            f"In all parts: {counts['passed']} passed, {counts['failed']} failed, {counts['skipped']} skipped, in "
            f"{sum(own['seconds'] for own in results) / 60:.1f} worker minutes. {earlier} ran on earlier code, "
            f"and {self.left()} are left for the next part."
        )


def skipped_as(report, reason):
    return report.skipped and isinstance(report.longrepr, tuple) and report.longrepr[2] == f"Skipped: {reason}"
