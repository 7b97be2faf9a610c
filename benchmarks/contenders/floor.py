"""The floor: `floor.c`, built for this processor."""

import ctypes
import os
import subprocess
import tempfile
from pathlib import Path

from benchmarks import laws


def bootstrap(job):
    with tempfile.TemporaryDirectory() as folder:
        library, flags = Path(folder, "floor.so"), ["-O3", "-march=native", "-ffast-math", "-shared", "-fPIC"]
        source = Path(__file__).with_suffix(".c")
        subprocess.run([os.environ.get("CC", "cc"), *flags, source, "-o", library, "-lm"], check=True)
        function = ctypes.CDLL(library).log_likelihood
    function.restype = ctypes.c_double
    function.argtypes = [ctypes.c_void_p, *[ctypes.c_int] * 3, *[ctypes.c_double] * 3, ctypes.c_uint64]
    rows, model = laws.rows(job), (job["model"] == "counts", job["mu"], job["phi"], job["sigma"])
    return lambda seed: function(rows.ctypes.data, len(rows), job["particles"], *model, seed)
