"""`make gpu` works in a checkout that is not installed, with nothing but torch, NumPy, SciPy and pytest."""

import os
import shutil
import subprocess
import sys
import time
from importlib import metadata
from pathlib import Path

import pytest
import torch
from packaging.requirements import Requirement

from benchmarks import gpu, networks
from torch_fw.recipes.models import paper_cnn

ROOT = Path(__file__).parents[1]


def with_what_they_need(*names):
    for package in map(metadata.distribution, names):
        yield package
        needs = map(Requirement, package.requires or [])
        yield from with_what_they_need(
            *(each.name for each in needs if not each.marker or each.marker.evaluate())
        )


@pytest.mark.slow
def test_it_runs_small_on_a_bare_cpu_and_says_so(tmp_path):
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", tmp_path / "bare"], check=True)
    (site,) = (tmp_path / "bare").glob("lib/*/site-packages")
    for package in with_what_they_need("torch", "numpy", "scipy", "pytest"):
        for top in {file.parts[0] for file in package.files if not file.parts[0].endswith((".pth", ".."))}:
            if not (site / top).exists():
                (site / top).symlink_to(package.locate_file(top))
    for folder in ("torch_fw", "tests", "benchmarks"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    for file in ("Makefile", "pyproject.toml"):
        shutil.copy(ROOT / file, tmp_path)
    command = ["make", "gpu", f"PYTHON={tmp_path / 'bare/bin/python'}", "ARGS=--device cpu"]
    clean = {name: value for name, value in os.environ.items() if not name.startswith(("PYTEST", "PYTHON"))}
    run = subprocess.run(command, cwd=tmp_path, env=clean, capture_output=True, encoding="utf-8")
    assert run.returncode == 0, run.stdout + run.stderr
    table = (tmp_path / "build/gpu/table.md").read_text("utf-8")
    rows = ["**No GPU:**", "A step of Muon | CNN", "`torch-fw check` | passed", "Tests of `constrain`"]
    assert all(row in table for row in [*rows, "Tests of sets", "Tests of optimizers"])


@pytest.mark.slow
def test_a_job_that_is_stopped_still_reports_what_failed(tmp_path):
    tests = "import time\ndef test_a(): pass\ndef test_b(): 1 / 0\n"
    tests += f"def test_c(): open({str(tmp_path / 'reached')!r}, 'w').close(); time.sleep(99)\n"
    (tmp_path / "test_it.py").write_text(tests)
    job = gpu.Job(tmp_path / "it.log", "-m", "pytest", tmp_path, f"--junitxml={tmp_path / 'it.xml'}")
    while job.process.poll() is None and not (tmp_path / "reached").exists():
        time.sleep(0.1)
    job.wait(0)
    job.end(time.monotonic() + 60)
    assert "stopped at the time limit" in job.verdict
    assert list(gpu.rows_of_tests([tmp_path / "it.xml"])) == [
        "| Tests of others | 1 passed, 1 failed, 0 skipped |",
        "| **FAILED** test_b | ZeroDivisionError: division by zero |",
    ]


def test_the_networks_have_the_sizes_of_the_real_ones():
    with torch.device("meta"):
        transformers = pytest.importorskip("transformers")
        real = paper_cnn(10), pytest.importorskip("torchvision").models.resnet50()
        real += (transformers.GPT2LMHeadModel(transformers.GPT2Config()),)
    for name, model in zip(networks.NETWORKS, real, strict=True):
        ours, theirs = (
            [param.numel() for param in each.parameters()] for each in (networks.build(name, "meta"), model)
        )
        assert ours == theirs
