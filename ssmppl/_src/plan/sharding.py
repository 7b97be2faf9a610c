"""Whether a fit spreads its chains or its units over the devices."""

import contextlib
from collections.abc import Iterator

import jax
from jax.sharding import Mesh

from ssmppl._src.core.errors import MethodError
from ssmppl._src.core.parallel import parallel_mode
from ssmppl._src.plan.panel import unit_mesh
from ssmppl._src.plan.problem import Problem


@contextlib.contextmanager
def sharded(problem: Problem, chains: int, shard: str | None) -> Iterator[Mesh | None]:
    """Distribute a fit over every device of every process. Yields the mesh if it is the units that are distributed."""
    if shard not in (None, "chains", "units") or (shard == "units" and not problem.units):
        raise MethodError(f"shard must be 'chains', or 'units' for a panel, not {shard!r}.")
    free = shard is None and jax.default_device.value is None
    by_unit = shard == "units" or (free and chains < jax.device_count() <= (problem.units or 0))
    with parallel_mode("mesh" if by_unit else "hosts"):
        yield unit_mesh() if by_unit else None
