"""`make verify` can be run in parts."""

import os
import subprocess
import sys
from pathlib import Path

CASES = """
import pathlib, pytest

@pytest.mark.parametrize("name", "abc")
def test_case(name):
    with open("ran", "a") as file:
        file.write(name)
    assert name != "b" or pathlib.Path("mended").exists()
"""


def test_a_part_runs_only_what_has_not_passed_on_this_code(tmp_path):
    (tmp_path / "tests").mkdir()
    (cases := tmp_path / "tests" / "test_cases.py").write_text(CASES)
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parent)}
    environment["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"

    def part(*options):
        (tmp_path / "ran").write_text("")
        command = [sys.executable, "-m", "pytest", "-p", "resume", "--record=record", "--rootdir=.", *options]
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
        return (tmp_path / "ran").read_text(), done.returncode, done.stdout

    assert part("--minutes=0")[:2] == ("", 2)
    assert part()[:2] == ("abc", 1)
    (tmp_path / "mended").touch()
    ran, status, printed = part()
    assert (ran, status) == ("b", 0) and "3 passed, 0 failed" in printed
    cases.write_text(CASES + "\n")
    assert "3 ran on earlier code" in part("--keep")[2]
    assert part()[:2] == ("abc", 0)
