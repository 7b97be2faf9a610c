"""The version of ssmppl, which the build reads from here, and those of the libraries that decide its results."""

from importlib import metadata

VERSION = "0.2.0"


def versions() -> dict[str, str]:
    return {"ssmppl": VERSION} | {name: metadata.version(name) for name in ("jax", "jaxlib", "numpyro", "numpy")}
