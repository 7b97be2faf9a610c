"""A model is traced at every call. Traces of the same computation share one graph, and so its compiled code."""

import threading
import weakref
from collections.abc import Mapping

from ssmppl._src.core.errors import ModelError
from ssmppl._src.core.scopes import afresh, depend_on
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.language.graph.identity import identify
from ssmppl._src.language.graph.ir import Shape
from ssmppl._src.language.graph.trace import trace
from ssmppl._src.language.syntax.model import Model

_LOCK = threading.Lock()
_GRAPHS: weakref.WeakValueDictionary[str, Graph] = weakref.WeakValueDictionary()
"""A graph stays for as long as a result or JAX's cache of compiled code holds it."""


def graph_of(model: Model, columns: Mapping[str, Shape], unobserved: bool = False) -> Graph:
    """The model's graph. With `unobserved`, for a call that only simulates, the model need not observe anything."""
    if not isinstance(model, Model):
        raise ModelError(f"Expected a model, not {type(model).__name__}. Decorate its function with @ssm.model.")
    with afresh():
        graph = trace(model, columns, unobserved)
    key, untraced = identify(graph)
    depend_on(untraced)
    with _LOCK:
        return _GRAPHS.setdefault(key, graph)
