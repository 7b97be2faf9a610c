import jax
import pytest


@pytest.fixture(autouse=True, scope="session")
def _own_compilation_cache(tmp_path_factory):
    """One for the run, which its workers and child processes share."""
    base = tmp_path_factory.getbasetemp()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SSMPPL_CACHE", str((base.parent if base.name.startswith("popen") else base) / "compiled"))
        yield


@pytest.fixture
def x64():
    """For tests of the inner layers, which follow JAX's precision. The public calls set their own."""
    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    yield
    jax.clear_caches()
