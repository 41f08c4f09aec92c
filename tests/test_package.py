"""Imports point one way and use public names, and the base install stays light."""

import ast
import graphlib
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "torch_fw"
UTILITIES = {"cache", "native", "recipe_files", "text_files"}
LIBRARY = {"constraints", "optim", "deploy", "solvers", "problems"}
ALLOWED = {
    "constraints": set(),
    "layers": set(),
    "optim": {"constraints", "layers", *UTILITIES},
    "deploy": {"constraints", "layers"},
    "integrations": {"optim"},
    "solvers": {"constraints"},
    "problems": {"constraints", "solvers", *UTILITIES},
    "recipes": {"constraints", "layers", "optim", "deploy", *UTILITIES},
    "check": {"constraints", "optim", "__version__"},
    "cli": {*LIBRARY, "recipes", "recipe_files", "check", "__version__"},
    "__init__": LIBRARY,
    "__main__": {"cli"},
    **dict.fromkeys(UTILITIES, UTILITIES),
}


def imports(source, module):
    """Return the names of ours that a module, such as ("optim", "_base"), imports, for types too."""
    package, imported = ".".join(["torch_fw", *module[:-1]]), set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            origin = resolve_name("." * node.level + (node.module or ""), package)
            imported |= {f"{origin}.{alias.name}" for alias in node.names}
        elif isinstance(node, ast.Import):
            imported |= {alias.name for alias in node.names}
    return [name.split(".")[1:] for name in imported if name.startswith("torch_fw.")]


def breaches(source, module):
    return sorted(
        ".".join(path)
        for path in imports(source, module)
        if path[0] != module[0]
        and (path[0] not in ALLOWED[module[0]] or any(part.startswith("_") for part in path[1:]))
    )


def test_imports_point_one_way_and_use_public_names():
    paths = list(PACKAGE.rglob("*.py"))
    found = {
        str(path): breaches(path.read_text(encoding="utf-8"), path.relative_to(PACKAGE).with_suffix("").parts)
        for path in paths
    }
    assert len(paths) > 50
    assert {path: names for path, names in found.items() if names} == {}


def test_optim_has_no_cycle_among_its_files_or_its_folders():
    paths = {path.relative_to(PACKAGE).with_suffix("").parts: path for path in PACKAGE.glob("optim/**/*.py")}
    files, folders = {}, {}
    for module, path in paths.items():
        for name in map(tuple, imports(path.read_text(encoding="utf-8"), module)):
            candidates = (name, (*name, "__init__"), name[:-1], (*name[:-1], "__init__"))
            if used := next((each for each in candidates if each in paths), None):
                files.setdefault(module, set()).add(used)
                folders.setdefault(module[1], set()).update({used[1]} - {module[1]})
    assert len(list(graphlib.TopologicalSorter(files).static_order())) > 30
    assert list(graphlib.TopologicalSorter(folders).static_order())[-1] == "__init__"
    on_batches = {name for name, used in folders.items() if "_fast" in used}
    assert on_batches <= {"_base", "_check", "_constrain", "_spectral"}


@pytest.mark.parametrize(
    "line",
    [
        "from ..solvers import minimize",
        "from ..constraints._box import Box",
        "from ..constraints.stacked import _show",
        "import torch_fw.recipes",
    ],
)
def test_a_breach_is_noticed(line):
    assert breaches(line, ("optim", "_base"))


def test_importing_loads_neither_scipy_nor_the_recipes():
    code = "import sys, torch_fw.cli; print(*sys.modules)"
    loaded = set(
        subprocess.run(
            [sys.executable, "-c", code], capture_output=True, text=True, check=True
        ).stdout.split()
    )
    assert "torch_fw.solvers" in loaded
    assert not loaded & {
        "scipy",
        "transformers",
        "lightning",
        "torch_fw.recipes",
        "omegaconf",
        "rich",
        "matplotlib",
        "sklearn",
        "torchvision",
    }
