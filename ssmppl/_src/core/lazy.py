"""Importing modules when they are first used, so that a program waits only for what it needs."""

import ast
import importlib
import sys
from typing import TYPE_CHECKING, Any

from ssmppl._src.core.moved import serve_old_paths
from ssmppl._src.core.scopes import COLLECTION_PAUSED

__all__ = ["defer_imports", "is_instance", "pd"]


class _Deferred:
    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # tools that inspect a module's globals ask for such names
            raise AttributeError(name)
        value = vars(self)[name] = getattr(importlib.import_module(self._module), name)
        return value


if TYPE_CHECKING:
    import pandas as pd
else:
    pd = _Deferred("pandas")


def is_instance(value: Any, library: str, *kinds: str) -> bool:
    """`isinstance` for these classes of a library, without importing it: whoever has such a value has done that."""
    module = sys.modules.get(library)
    return isinstance(value, tuple(getattr(module, kind, ()) for kind in kinds))


def defer_imports(name: str) -> bool:
    """For a public module that says `if not defer_imports(__name__):` above a block of imports.

    Each name in that block is then imported when it is first asked for, while type checkers see ordinary imports. The
    block is read from the module's source. Where there is none, this returns False and the block runs.
    """
    module: Any = sys.modules[name]
    serve_old_paths(name)
    if not (source := getattr(module.__loader__, "get_source", lambda _: None)(name)):
        return False
    (block,) = (node.body for node in ast.parse(source).body if isinstance(node, ast.If))
    homes = {alias.name: str(node.module) for node in block if isinstance(node, ast.ImportFrom) for alias in node.names}
    otherwise = module.__getattr__

    def get(attribute: str) -> Any:
        if attribute not in homes:
            return otherwise(attribute)
        if homes[attribute] == name:
            return importlib.import_module(f"{name}.{attribute}")
        with COLLECTION_PAUSED:
            value = vars(module)[attribute] = getattr(importlib.import_module(homes[attribute]), attribute)
        return value

    module.__getattr__, module.__dir__ = get, lambda: sorted({*vars(module), *homes})
    return True
