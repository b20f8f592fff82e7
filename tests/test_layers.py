"""Imports run one way, and no module reads what another keeps private."""

import ast
import graphlib
import subprocess
import sys
from collections import namedtuple
from pathlib import Path

import torchfvi

ROOT = Path(torchfvi.__file__).parent
LAYERS = """
    errors memory extras files pacing threads model tracing approximation bellman compiled solvers
    storage solution exporting simulation accuracy gradients monitor rounds solving explaining
    calibration
    rl cli __main__
""".split()  # noqa: SIM905
MODULES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
}


def imported(node):
    """The modules that a file imports, inside functions and for its annotations too."""
    if isinstance(node, ast.ImportFrom):
        for alias in node.names:
            inner = f"{node.module}.{alias.name}"
            yield inner if inner in MODULES else node.module
    elif isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    else:
        for child in ast.iter_child_nodes(node):
            yield from imported(child)


TREES = {name: ast.parse(path.read_text()) for name, path in MODULES.items()}
IMPORTS = {name: set(imported(tree)) for name, tree in TREES.items()}


def layer(module):
    """The package itself stands just below the command line, which uses it as any program does."""
    return LAYERS.index(module.split(".")[1]) if "." in module else LAYERS.index("rl")


def test_no_folder_imports_a_later_one():
    for module, used in IMPORTS.items():
        assert [name for name in used & MODULES.keys() if layer(name) > layer(module)] == [], module


def test_the_core_knows_nothing_of_what_watches_it():
    for module, used in IMPORTS.items():
        packages = {name.partition(".")[0] for name in used}
        assert "torchfvi_envs" not in packages, module
        if layer(module) <= LAYERS.index("solvers"):
            assert not packages & {"gymnasium", "tensorboard", "tqdm", "click"}, module


def test_no_module_imports_itself_by_way_of_others():
    graph = {module: used & MODULES.keys() for module, used in IMPORTS.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def private_names(tree):
    """Those that a module defines, and those that it reads of anything but `self`."""
    defined, read = set(), set()
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            defined.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
        elif isinstance(node, ast.ImportFrom):
            read |= {alias.name for alias in node.names}
        elif isinstance(node, ast.Attribute):
            if ast.unparse(node.value) not in ("self", "cls", "super()"):
                read.add(node.attr)
            elif isinstance(node.ctx, ast.Store):
                defined.add(node.attr)
    return [{n for n in names if n[0] == "_" and n[-1] != "_"} for names in (defined, read)]


def test_no_module_reads_the_private_names_of_another():
    found = {module: private_names(tree) for module, tree in TREES.items()}
    ours = set().union(*(defined for defined, _ in found.values()))
    ours -= set(dir(namedtuple("Any", [])))
    for module, (defined, read) in found.items():
        assert (read & ours) - defined == set(), module


def test_only_one_place_counts_frames_for_a_warning():
    counting = [name for name, path in MODULES.items() if "stacklevel" in path.read_text()]
    assert counting == ["torchfvi.errors"]


def test_importing_loads_nothing_heavy():
    heavy = "scipy.ndimage scipy.stats scipy.optimize scipy.spatial tensorboard matplotlib numba"
    heavy += " pandas ray stable_baselines3 onnx torch._dynamo sympy PIL click"
    code = f"import sys, torchfvi; print(*(set({heavy!r}.split()) & sys.modules.keys()))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == []
