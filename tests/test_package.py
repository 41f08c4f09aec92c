"""Imports point one way, and the base install stays light."""

import ast
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
UTILITIES = {"cache", "native", "text_files"}
ALLOWED = {
    "constraints": set(),
    "optim": {"constraints", *UTILITIES},
    "solvers": {"constraints"},
    "problems": {"constraints", "solvers", *UTILITIES},
    "recipes": {"constraints", "optim", *UTILITIES},
}


@pytest.mark.parametrize("part", ALLOWED)
def test_imports_point_one_way(part):
    imported = set()
    for path in (ROOT / "torch_fw" / part).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                module = resolve_name("." * node.level + (node.module or ""), f"torch_fw.{part}")
                imported |= {f"{module}.{alias.name}" for alias in node.names}
            elif isinstance(node, ast.Import):
                imported |= {alias.name for alias in node.names}
    ours = {name.split(".")[1] for name in imported if name.startswith("torch_fw.")}
    assert part in ours
    assert ours <= ALLOWED[part] | {part}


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
        "torch_fw.recipes",
        "omegaconf",
        "rich",
        "matplotlib",
        "sklearn",
        "torchvision",
    }
