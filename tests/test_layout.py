"""The map in CONTRIBUTING.md is true: imports point down it, and private names of torch and Pyro have one file."""

import ast
import re
from pathlib import Path

import torch_smc2

PACKAGE = Path(torch_smc2.__file__).parent
SOURCES = {path.relative_to(PACKAGE): ast.parse(path.read_text()) for path in sorted(PACKAGE.rglob("*.py"))}
GUIDE = (PACKAGE.parent / "CONTRIBUTING.md").read_text()
ROWS = re.findall(r"^\| ((?:`[\w./]+`,? )+)\|", GUIDE, re.MULTILINE)
LEVELS = {name: level for level, row in enumerate(ROWS) for name in re.findall(r"`(\w+)(?:/|\.py)`", row)}


def imports(tree):
    """The dotted name of all that a module imports, also within functions and for type checking."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def room(path):
    return Path(path.parts[0]).stem


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name != "_"


def test_the_map_lists_every_package_and_module():
    assert LEVELS.keys() == {room(path) for path in SOURCES} - {"__init__"}
    assert [path for path in SOURCES if len(path.parts) > 2 and f"`{path.parent.name}/`" not in GUIDE] == []


def test_the_files_that_the_guide_names_exist():
    named = re.findall(r"`(\w+/[\w/]+\.py)`", GUIDE)
    assert [name for name in named if not (PACKAGE / name).exists() and not (PACKAGE.parent / name).exists()] == []


def test_imports_point_down_the_map():
    upward = [
        f"{path}: {name}"
        for path, tree in SOURCES.items()
        for name in imports(tree)
        if name.startswith("torch_smc2.") and LEVELS.get(name.split(".")[1], -1) < LEVELS.get(room(path), -1)
    ]
    assert upward == []


def test_nothing_above_the_engines_knows_which_it_has():
    assert [
        f"{path}: {name}"
        for path, tree in SOURCES.items()
        for name in imports(tree)
        if name.startswith(("torch_smc2.engines.fused", "torch_smc2.engines.tensor")) and room(path) != "engines"
    ] == []


def test_private_names_of_other_libraries_are_in_one_file():
    """An attribute is taken to be another library's if this one defines nothing of its name."""
    nodes = {path: list(ast.walk(tree)) for path, tree in SOURCES.items() if room(path) != "_compat"}
    ours = {"_replace", "_asdict", "_fields", "_make"}  # of every named tuple
    for node in (node for walked in nodes.values() for node in walked):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            ours.add(node.name)
        elif isinstance(node, ast.Name | ast.Attribute) and isinstance(node.ctx, ast.Store):
            ours.add(node.id if isinstance(node, ast.Name) else node.attr)

    foreign = [
        f"{path}: {node.attr}"
        for path, walked in nodes.items()
        for node in walked
        if isinstance(node, ast.Attribute) and is_private(node.attr) and node.attr not in ours
    ]
    foreign += [
        f"{path}: {name}"
        for path in nodes
        for name in imports(SOURCES[path])
        if not name.startswith("torch_smc2.") and any(map(is_private, name.split(".")))
    ]
    assert foreign == []
