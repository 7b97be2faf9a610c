import os
import subprocess
import sys

import jax
import pytest

from ssmppl import caching

PROGRAM = """
import jax, ssmppl as ssm
from tests.support import linear
hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append(event.endswith("cache_hits")))
before = dict(jax.config.values)
found = ssm.filter(linear.model, linear.data(), linear.PARAMS).log_likelihood
assert dict(jax.config.values) == before
print(any(hits), found)
"""


@pytest.mark.slow
def test_a_second_process_reuses_compiled_code_and_no_setting_is_left_changed(tmp_path):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    environment["SSMPPL_CACHE"] = str(tmp_path)
    first, second = (subprocess.check_output([sys.executable, "-c", PROGRAM], env=environment).split() for _ in "12")
    assert (first[0], second[0]) == (b"False", b"True") and first[1] == second[1]


def test_it_stays_off_when_told_to_or_when_the_folder_cannot_be_made(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    for setting in ("off", str(tmp_path / "file" / "below")):
        monkeypatch.setenv("SSMPPL_CACHE", setting)
        before = dict(jax.config.values)
        with caching.compilation_cached():
            assert caching.folder() is None and dict(jax.config.values) == before
