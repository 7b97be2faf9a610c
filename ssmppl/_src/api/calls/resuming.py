"""The checkpoint of a fit, and what tells one fit from another."""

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
    """What a checkpoint must share with the call that takes it up."""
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
    """`settings` is whatever else decides the draws, by the words for it."""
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
