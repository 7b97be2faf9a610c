import subprocess
import sys

HEAVY = ("arviz_stats", "matplotlib", "optax", "scipy.optimize", "scipy.stats", "xarray")


def test_heavy_libraries_are_imported_only_when_they_are_used():
    program = f"import sys, ssmppl; print(*(name for name in {HEAVY} if name in sys.modules))"
    assert not subprocess.check_output([sys.executable, "-c", program], text=True).split()
