import jax
import pytest


@pytest.fixture
def x64():
    """For tests of the inner layers, which follow JAX's precision. The public calls set their own."""
    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    yield
    jax.clear_caches()
