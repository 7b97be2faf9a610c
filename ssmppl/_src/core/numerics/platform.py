"""Which devices a call uses, and whether its code is tuned for a CPU. Either form is correct on any device."""

from typing import Any

import jax


def local_devices() -> list[Any]:
    """The devices of this process. The user's `jax.default_device` narrows them to one device, or to one platform."""
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen) if chosen is None or isinstance(chosen, str) else [chosen]


def on_cpu() -> bool:
    return (local_devices()[0].platform if jax.default_device.value else jax.default_backend()) == "cpu"
