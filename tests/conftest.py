import os
import re
import uuid

import jax
import pytest

from ssmppl._src.core.lapack import guard_batches
from ssmppl._src.core.scopes import our_call


def pytest_configure(config):
    """The tests mostly wait for XLA. The workers keep the cores busy, so splitting its work among threads only costs.

    On JAX 0.10 the quick tests also use a cheaper code generator. The slow ones run the code that users get.
    """
    flags = "--xla_cpu_parallel_codegen_split_count=1"
    if config.option.markexpr == "not slow" and jax.__version__.startswith("0.10."):
        flags += " --xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1"
    os.environ.setdefault("XLA_FLAGS", flags)
    os.environ["SSMPPL_PROGRESS"] = "off"  # what a test prints must not depend on how long it takes


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if (quick := item.get_closest_marker("slow_but")) and not re.search(quick.args[0], item.callspec.id):
            item.add_marker("slow")


@pytest.fixture(autouse=True, scope="session")
def _own_compilation_cache(tmp_path_factory):
    """One for the run, which its workers and child processes share, unless SSMPPL_CACHE names one to keep."""
    base = tmp_path_factory.getbasetemp()
    own = (base.parent if base.name.startswith("popen") else base) / "compiled"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SSMPPL_CACHE", os.environ.get("SSMPPL_CACHE") or str(own))
        yield


@pytest.fixture(autouse=True)
def _own_programs(request):
    """A test that patches the library, or that watches it compile, must not share programs on disk with any other."""
    with pytest.MonkeyPatch.context() as patch:
        if "monkeypatch" in request.fixturenames or "compile" in request.node.name:
            patch.setenv("SSMPPL_TEST", uuid.uuid4().hex)  # every variable with this prefix is part of their key
        yield


@pytest.fixture
def x64():
    """For tests of the inner layers, which follow JAX's precision. The public calls set their own."""
    guard_batches()
    with jax.enable_x64(True), our_call():
        yield


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    yield
    jax.clear_caches()
