"""Imports point one way, in the order of the architecture page."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
TABLE = (ROOT / "docs" / "architecture.md").read_text().split("## Layers")[1].split("\n## ")[0]
ORDER = [name for cell in re.findall(r"^\| (`.*?) \|", TABLE, re.M) for name in re.findall(r"`(\w+)`", cell)]


def imported(source):
    """The layers that a module imports, also inside its functions. A public name comes from `__init__`."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "imports are absolute"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for top, layer, *_ in (f"{prefix}{alias.name}.".split(".") for alias in node.names):
                if top == "ssmppl":
                    yield layer if layer in ORDER else "__init__"


def test_every_form_of_import_is_seen():
    source = (
        "import ssmppl, numpy\nfrom ssmppl import fit, smc\ndef f():\n from ssmppl.plan.x import y\n import ssmppl.gp"
    )
    assert list(imported(source)) == ["__init__", "__init__", "smc", "plan", "gp"]


def test_no_module_imports_from_a_later_layer():
    layers = {path: path.relative_to(ROOT).parts[1].removesuffix(".py") for path in (ROOT / "ssmppl").rglob("*.py")}
    assert sorted(ORDER) == sorted(set(layers.values()))
    wrong = [
        f"{path.relative_to(ROOT)} imports {other}"
        for path, layer in layers.items()
        for other in imported(path.read_text())
        if ORDER.index(other) > ORDER.index(layer)
    ]
    assert not wrong
