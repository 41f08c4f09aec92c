"""The code in the README and the docs runs, and their commands and configs are accepted."""

import re
import runpy
import shlex
from pathlib import Path

import pytest

from torch_fw import cli
from torch_fw.recipes.config import flatten, load_config
from torch_fw.recipes.launching.sweep import expand

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("page.py").write_text("\n".join(blocks(page, "python")), encoding="utf-8")
    assert "fw" in runpy.run_path("page.py")


def test_the_commands_are_accepted(monkeypatch):
    """Most would train for hours, so they stop once their configs are checked."""
    monkeypatch.setattr(cli, "_train", lambda recipe, overrides, out: load_config(recipe, overrides) and 0)
    monkeypatch.setattr(
        cli, "_submit", lambda recipe, overrides, **_: expand(recipe, overrides, Path()) and 0
    )
    for name in ("_compare", "_qap"):
        monkeypatch.setattr(cli, name, lambda **_: 0)
    lines = [line for page in PAGES for block in blocks(page, "bash") for line in block.splitlines()]
    commands = [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("torch-fw ")]
    assert len(commands) > 5
    assert [command for command in commands if cli.main(command) != 0] == []


def test_the_recipe_page_has_a_valid_config_and_names_every_key(tmp_path):
    page = ROOT / "docs" / "recipes.md"
    (tmp_path / "recipe.yaml").write_text(*blocks(page, "yaml"))
    keys, text = flatten(load_config(tmp_path / "recipe.yaml")), page.read_text(encoding="utf-8")
    assert [key for key in keys if not re.search(rf"`(\w+\.)?{key.split('.')[-1]}`", text)] == []
