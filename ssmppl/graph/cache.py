"""A model is traced at every call. Traces that compute the same share one graph, and so its compiled code."""

import threading
import weakref
from collections.abc import Mapping

from ssmppl.errors import ModelError
from ssmppl.graph.identity import identify
from ssmppl.graph.ir import Graph, Shape
from ssmppl.graph.trace import trace
from ssmppl.language.model import Model
from ssmppl.scopes import afresh, depend_on

_LOCK = threading.Lock()
_GRAPHS: weakref.WeakValueDictionary[str, Graph] = weakref.WeakValueDictionary()
"""A graph stays for as long as a result or JAX's cache of compiled code holds it."""


def graph_of(model: Model, columns: Mapping[str, Shape], unobserved: bool = False) -> Graph:
    """With `unobserved`, for a call that only simulates, the model need not observe anything."""
    if not isinstance(model, Model):
        raise ModelError(f"Expected a model, not {type(model).__name__}. Decorate its function with @ssm.model.")
    with afresh():
        graph = trace(model, columns, unobserved)
    key, untraced = identify(graph)
    depend_on(untraced)
    with _LOCK:
        return _GRAPHS.setdefault(key, graph)
