"""The README's example, from a package installed outside the checkout."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent


@pytest.mark.slow
def test_the_readme_runs_from_a_wheel_and_from_git(tmp_path):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}

    def run(*command):
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)

    run(sys.executable, "-m", "venv", "fresh")
    python = tmp_path / "fresh" / "bin" / "python"
    run(python, "-m", "pip", "wheel", "-q", "--no-deps", ROOT)
    (tmp_path / "example.py").write_text(re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S)[1])
    for source in (next(tmp_path.glob("*.whl")), f"git+{ROOT.as_uri()}"):
        run(python, "-m", "pip", "install", "-q", "--no-compile", source)
        assert str(tmp_path) in run(python, "-c", "import ssmppl; print(ssmppl.__file__)")
        assert re.search(r"^phi +0\.9", run(python, "example.py"), re.M)
        run(python, "-m", "pip", "uninstall", "-q", "-y", "ssmppl")
