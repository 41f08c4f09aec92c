"""Every example of a set runs, and its answer is checked by other means."""

import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import matplotlib
import numpy as np
import pytest
import torch

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(EXAMPLES / "sets")
    monkeypatch.setattr(sys, "argv", ["example", "--quick"])
    return lambda name: SimpleNamespace(**runpy.run_path(str(EXAMPLES / f"{name}.py")))


def test_pruning(run):
    example = run("sets/pruning")
    assert min(example.by_weight[name][0.9] for name in ("k-sparse", "k-support")) > 90
    assert example.by_filter["group k-support"][0.7] > example.by_filter["AdamW"][0.7]


def test_low_rank(run):
    example = run("sets/low_rank")
    assert example.results["nuclear"][5] > 80
    assert np.linalg.norm(example.models["nuclear"][0][0].weight.numpy(), "nuc") <= 40.001


def test_lipschitz(run):
    example = run("sets/lipschitz")
    model, (a, b) = example.models["spectral balls"][0], torch.rand(2, 500, 64)
    assert (
        ((model(a) - model(b)).norm(dim=1) / (a - b).norm(dim=1)).max()
        <= example.bounds["spectral balls"]
        <= 1.5**3 * 1.0001
    )
    assert example.results["spectral balls"][0.3] > example.results["AdamW"][0.3]


def test_fine_tuning(run):
    example = run("sets/fine_tuning")
    assert example.moves["ℓ2 ball"] <= 0.5001 < example.moves["AdamW"]
    assert example.results["ℓ2 ball"][0.6] > example.results["pretrained"][0.6] + 10


def test_own_set(run):
    example = run("sets/own_set")
    assert example.models["PositiveBall"][0][4].weight.min() >= -1e-6
    assert example.results["PositiveBall"] > 0.9
