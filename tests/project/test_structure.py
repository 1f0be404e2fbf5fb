"""Rules about the source that `lint-imports` does not check."""

import ast
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pymc_spate as ps

ROOT = Path(ps.__file__).parent


def imports_by_module():
    """Return the package's modules that each one imports, also for typing or within a function."""
    paths = {}
    for path in ROOT.rglob("*.py"):
        parts = path.relative_to(ROOT.parent).with_suffix("").parts
        paths[".".join(parts).removesuffix(".__init__")] = path
    graph = {}
    for module, path in paths.items():
        package = module if path.stem == "__init__" else module.rpartition(".")[0]
        graph[module] = set()
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                source = resolve_name("." * node.level + (node.module or ""), package)
                names = (f"{source}.{alias.name}" for alias in node.names)
                graph[module] |= {name if name in paths else source for name in names}
    return graph


def test_no_files_import_each_other():
    graph = imports_by_module()
    assert "pymc_spate._model.options" in graph["pymc_spate._api"]
    assert len([*TopologicalSorter(graph).static_order()]) == len(graph)  # a cycle would raise
