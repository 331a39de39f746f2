"""Imports point one way, as docs/architecture.md draws them."""

import ast
from importlib.util import resolve_name

from cases import ROOT

# Each may import only from those before it.
ORDER = [
    *("errors", "arguments", "randomness", "storage", "tables", "problem", "simulators", "diffusion", "sampling"),
    *("surrogates", "solving", "checks", "results", "loop", "ensemble", "posterior", "inversion", "many", "plots"),
    *("decisions", "board", "old_names", "__init__", "app.reading", "app.writing", "app.running", "app", "__main__"),
]


def place(module):
    parts = module.split(".")[1:]
    return next((name for name in (".".join(parts[:2]), ".".join(parts[:1])) if name in ORDER), None)


def imports(path, module):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), module.rpartition(".")[0])
            yield from (f"{source}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_one_way():
    backwards = []
    for path in (ROOT / "torch_eki").rglob("*.py"):
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        assert place(module), f"{module} has no place in the order"
        for name in imports(path, module):
            if name.split(".")[0] == "torch_eki" and ORDER.index(place(name) or "__init__") > ORDER.index(
                place(module)
            ):
                backwards.append(f"{module} imports {name}")
    assert backwards == []
