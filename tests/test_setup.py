"""The tested versions fit what the package asks for, and the recipes reach every kind of install."""

import configparser
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("platform", ["linux", "darwin", "win32"])
@pytest.mark.parametrize("python", ["3.10.0", "3.11.7", "3.14.0"])
def test_each_requirement_has_one_tested_version(python, platform):
    """If this fails after a change to setup.cfg, run `make pins UPGRADE=`."""
    (setup := configparser.ConfigParser()).read(ROOT / "setup.cfg")
    wanted = f"{setup['options']['install_requires']}{setup['options.extras_require']['dev']}".split()
    lines = (ROOT / ".ci" / "constraints.txt").read_text("utf-8").splitlines()
    machine = {"python_full_version": python, "sys_platform": platform}
    pins = [Requirement(line) for line in lines if not line.startswith("#")]
    pins = [pin for pin in pins if not pin.marker or pin.marker.evaluate(machine)]
    assert len(wanted) > 30
    for requirement in map(Requirement, wanted):
        (pin,) = [pin for pin in pins if pin.name == canonicalize_name(requirement.name)]
        assert str(pin.specifier).removeprefix("==") in requirement.specifier, requirement


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["checkout", "wheel"])
def test_the_recipes_are_found_from_any_folder(kind, tmp_path):
    home = tmp_path.resolve() / "50% done"
    for folder in ("torch_fw", "configs"):
        shutil.copytree(ROOT / folder, home / folder)
    recipes = home / "configs"
    if kind == "wheel":
        for file in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
            shutil.copy(ROOT / file, home)
        # This builds an sdist, and the wheel from that.
        subprocess.run(
            [sys.executable, "-m", "build", "--no-isolation", home], check=True, capture_output=True
        )
        (wheel,) = home.glob("dist/*.whl")
        shutil.unpack_archive(wheel, home := tmp_path.resolve() / "site", "zip")
        recipes = home / "torch_fw" / "configs"
    code = "from torch_fw.cli import main; main(['keys', 'digits']); main(['train', '--help'])"
    environment = os.environ | {"PYTHONPATH": str(home)}
    said = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=environment, text=True)
    assert "model.hidden=[256, 128]" in said
    assert said.endswith(f"are in {recipes}\n")
    assert {path.name for path in recipes.iterdir()} == {path.name for path in ROOT.glob("configs/*.yaml")}
