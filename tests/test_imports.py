"""No module imports itself by way of others, not even late or for annotations alone."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import unevolve


def imported(path):
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.ImportFrom):
            yield from (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_there_is_no_import_circle():
    top = Path(unevolve.__file__).parent
    modules = {
        ".".join(path.relative_to(top.parent).with_suffix("").parts).removesuffix(".__init__"): path
        for path in top.rglob("*.py")
    }
    del modules["unevolve"]  # it has the version, and hands out the API on first use
    graph = {name: (set(imported(path)) & modules.keys()) - {name} for name, path in modules.items()}
    assert "unevolve.config.load" in graph["unevolve.config"]
    TopologicalSorter(graph).prepare()  # its CycleError names the modules
