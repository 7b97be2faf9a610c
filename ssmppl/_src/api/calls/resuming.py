"""The checkpoint of a fit, and the settings that identify the fit to which a checkpoint belongs."""

import contextlib
import os
import re
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from ssmppl._src.core.checkpoint import MODEL, VERSIONS, Checkpoint
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.core.version import versions
from ssmppl._src.language.graph.digest import digest, graph_digest
from ssmppl._src.plan.problem import Problem


def run_settings(methods: list[Any], counts: list[int], values: list[Any], stream: Stream) -> dict[str, Any]:
    """The settings that must be the same in a checkpoint and in the call that resumes from it."""
    return {
        "method": [re.sub(" at 0x[0-9a-f]+", "", repr(method)) for method in methods],
        "number of chains or draws": counts,
        "fixed values or start": values,
        "seed": np.asarray(stream.seed),
    }


@contextlib.contextmanager
def checkpointed(
    path: str | os.PathLike[str] | None, problem: Problem, settings: dict[str, Any]
) -> Iterator[Checkpoint]:
    """Open a fit's checkpoint. `settings` holds whatever else determines the draws, keyed by its name in messages."""
    identity = {}
    if path is not None:
        identity = {
            VERSIONS: digest(versions()),
            "precision": problem.dtype,
            MODEL: graph_digest(problem.graph),
            "model's parameters": digest([(name, site.shape) for name, site in problem.graph.params.items()]),
            "data": digest(*jax.tree.leaves(problem.rows)),
        } | {what: digest(str(jax.tree.structure(x)), *jax.tree.leaves(x)) for what, x in settings.items()}
    checkpoint = Checkpoint(path, identity)
    try:
        yield checkpoint
    finally:
        checkpoint.flush()
