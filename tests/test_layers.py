"""Imports run one way."""

import ast
import graphlib
from pathlib import Path

import torchfvi

ROOT = Path(torchfvi.__file__).parent
CORE = ["errors", "extras", "files", "model", "approximation", "bellman", "solvers"]
MODULES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
}


def imported(node):
    """The modules that a file imports when it runs, inside functions too."""
    if isinstance(node, ast.ImportFrom):
        for alias in node.names:
            inner = f"{node.module}.{alias.name}"
            yield inner if inner in MODULES else node.module
    elif isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from imported(child)


IMPORTS = {name: set(imported(ast.parse(path.read_text()))) for name, path in MODULES.items()}


def layer(module):
    package = [*module.split("."), ""][1]
    return CORE.index(package) if package in CORE else len(CORE)


def test_the_core_imports_nothing_above_it():
    for module, used in IMPORTS.items():
        assert [name for name in used & MODULES.keys() if layer(name) > layer(module)] == [], module


def test_the_core_knows_nothing_of_what_watches_it():
    for module, used in IMPORTS.items():
        packages = {name.partition(".")[0] for name in used}
        assert "torchfvi_envs" not in packages, module
        if layer(module) < len(CORE):
            assert not packages & {"gymnasium", "tensorboard", "tqdm", "click"}, module


def test_no_module_imports_itself_by_way_of_others():
    graph = {module: used & MODULES.keys() for module, used in IMPORTS.items()}
    # `Solution.save` and `Solution.plot` hand the solution on to these.
    graph["torchfvi.solution.solution"] -= {"torchfvi.storage.records", "torchfvi.solution.figures"}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)
