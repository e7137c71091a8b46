"""The imports of the source follow the order of docs/architecture.md."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import torch_istiefel as ist

ROOT = Path(ist.__file__).parent
ORDER = ["_torch", "_pickling", "_linalg", "_geometry", "_weights", "_descent", "_optim", "_eigen", "_legacy"]


def imported_by(path):
    """The package's own modules that a file imports, even if only for annotations."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            source = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for module in [source / alias.name for alias in node.names] if source.is_dir() else [source]:
                yield module.relative_to(ROOT).parts


def test_imports_form_no_circle_and_point_to_lower_packages():
    files = [path for path in ROOT.rglob("*.py") if path.stem != "__init__"]
    graph = {path.relative_to(ROOT).with_suffix("").parts: set(imported_by(path)) for path in files}
    assert set(TopologicalSorter(graph).static_order()) == set(graph)  # It raises on a circle.
    assert all(ORDER.index(used[0]) <= ORDER.index(user[0]) for user in graph for used in graph[user])
