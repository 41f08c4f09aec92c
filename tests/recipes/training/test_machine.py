"""The keys that a recipe leaves open are chosen when a run starts, and stay as they were chosen."""

import platform
import subprocess
import sys
from types import SimpleNamespace

import pytest
import timm
import torch
import torchvision

from tests.recipes.helpers import TINY_CNN, checkpoint
from torch_fw import native
from torch_fw.optim._fast import kernel
from torch_fw.recipes import load_model
from torch_fw.recipes.config import load_config
from torch_fw.recipes.training import machine

pytestmark = pytest.mark.usefixtures("no_figure")
PLAIN = ["precision=float32", "channels_last=false", "optimizer.fused=false"]


@pytest.fixture
def train(says, images, tmp_path, monkeypatch):
    """Run the paper's CNN recipe on a CPU that is quick at bfloat16, and return the keys that it stored."""
    monkeypatch.setattr(machine, "bfloat16_is_quick", lambda device: True)

    def run(name, *words):
        words = [f"data.root={images}", "device=cpu", "epochs=1", *TINY_CNN, *words]
        says("train", "cifar10_cnn", *words, "--out", tmp_path / name)
        config = load_config(tmp_path / name / "config.yaml")
        return config.precision, config.channels_last, config.optimizer.fused

    return run


def test_a_new_run_takes_what_the_machine_is_quick_at(train, monkeypatch, tmp_path):
    assert train("quick") == ("bfloat16", True, True)
    monkeypatch.setattr(machine, "bfloat16_is_quick", lambda device: False)
    monkeypatch.setenv("CXX", "no-such-compiler")
    monkeypatch.setattr(native, "cache_folder", lambda: tmp_path)
    monkeypatch.setattr(kernel, "_function", kernel._function.__wrapped__)
    assert train("modest") == ("float32", True, False)


@pytest.mark.parametrize(("kind", "tuned"), [("cuda", True), ("mps", False)])
def test_of_the_gpus_only_cuda_is_tuned(kind, tuned, monkeypatch):
    monkeypatch.setattr(machine, "bfloat16_is_quick", lambda device: True)
    monkeypatch.setattr(machine, "find_spec", lambda name: name == "triton" or None)
    monkeypatch.setattr(torch, "tensor", lambda values, device: torch.as_tensor(values))
    ranks = SimpleNamespace(device=torch.device(kind), size=1, total=lambda values: values)
    chosen = machine.choices(load_config("cifar10_cnn"), ranks)
    assert [chosen["precision"] == "bfloat16", chosen["channels_last"], chosen["optimizer.fused"]] == [
        tuned
    ] * 3


def test_a_run_that_was_started_plainly_resumes_plainly(train, tmp_path):
    train("whole", *PLAIN, "epochs=2")
    train("resumed", *PLAIN)
    assert train("resumed", "epochs=2") == ("float32", False, False)
    torch.testing.assert_close(
        *(checkpoint(tmp_path / name)["model"] for name in ("whole", "resumed")), rtol=0, atol=0
    )


def test_a_users_model_keeps_its_layout_and_precision(train, own_model):
    assert train("own", "--model", own_model) == ("float32", False, True)


def test_a_new_transfer_takes_the_hubs_weights_and_a_stored_one_its_own(says, images, tmp_path, monkeypatch):
    asked, create = [], timm.create_model

    def small(source):
        asked.append(source)
        torch.manual_seed(0)
        return create("test_resnet", num_classes=0)

    monkeypatch.setattr(timm, "create_model", lambda name, **_: small(name))
    monkeypatch.setattr(torchvision.models, "efficientnet_b0", lambda weights: small(weights))
    command = ["train", "cifar10_efficientnet", f"data.root={images}", "model.image_size=32", "epochs=1"]
    assert "model.backbone=efficientnet_b0.ra_in1k" in says(*command, "--out", tmp_path / "new")
    says(*command, "model.backbone=efficientnet_b0", "--out", tmp_path / "old")
    says(*command, "epochs=2", "--out", tmp_path / "old")
    load_model(tmp_path / "old")
    assert asked == ["efficientnet_b0.ra_in1k", *["IMAGENET1K_V1"] * 3]


@pytest.mark.slow
@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc's allocator is set")
def test_a_large_block_is_not_faulted_in_again():
    code = """
import resource
from torch_fw.recipes.training.machine import keep_freed_memory

def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(20):
        b"x" * 40_000_000
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

plain = faults()
keep_freed_memory()
assert faults() < plain / 5
"""
    subprocess.run([sys.executable, "-c", code], check=True)
