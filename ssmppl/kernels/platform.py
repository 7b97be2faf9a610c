"""Which kind of device the code is shaped for. Either form is correct on any device."""

import jax


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"
