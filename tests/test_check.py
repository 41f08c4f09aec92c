"""`torch-fw check` passes on a sound machine, and names what is wrong on another."""

import os
import subprocess
import sys

import pytest
import torch

import torch_fw as fw
from torch_fw import check, cli
from torch_fw.constraints import _polar

pytestmark = pytest.mark.slow


def test_it_passes_on_two_ranks(tmp_path):
    """A third of the rows will do, since the test of `make gpu` has them all."""
    (script := tmp_path / "some.py").write_text(
        "from torch_fw import check, cli\n"
        "check._PATHS = check._PATHS[::3]\n"
        "raise SystemExit(cli.main(['check', '--device=cpu']))\n"
    )
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--local-addr=127.0.0.1"]
    command += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", script]
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    run = subprocess.run(command, capture_output=True, text=True, env=os.environ | loopback, timeout=400)
    assert run.returncode == 0, run.stdout + run.stderr
    assert run.stdout.count("All checks passed") == 1
    assert all(word in run.stdout for word in ("ranks: 2", "replicas", "shards", "TF32"))
    assert "skipped" not in run.stdout


@pytest.mark.filterwarnings("ignore:.*lies outside")
@pytest.mark.parametrize("text", check._PROJECTED)
def test_a_devices_rounding_alone_cannot_fail_it(text):
    trial = check._Trial(check.constrained_adam, fw.parse_constraint(text), False, torch.device("cpu"))
    trial.float64()
    trial.start = [x * (1 + 1e-15 * torch.randn_like(x)) for x in trial.start]
    assert float(trial.float64()) < 1e-6


def test_it_names_a_fast_path_that_is_wrong(monkeypatch, capsys):
    monkeypatch.setattr(check, "_PATHS", check._PATHS[:1])
    monkeypatch.setattr("torch_fw.optim._fast.feasibility.trim", lambda _, x: torch._foreach_mul_(x, 1.5))
    assert cli.main(["check", "--device", "cpu"]) == 1
    printed = capsys.readouterr().out
    assert "DCFW, float32: AssertionError('off by" in printed
    assert "AdamFW, TF32: AssertionError('the weights left the set')" in printed


@pytest.mark.parametrize("broken", [False, True])
def test_it_holds_the_ways_of_a_gpu_to_a_reference(broken, monkeypatch, capsys):
    def in_order(small, x, sound=_polar.in_order):
        return sound(small, x.zero_() if broken and x.dtype == torch.bfloat16 else x)

    monkeypatch.setenv("TORCH_FW_FUSED", "triton")
    monkeypatch.setattr(_polar, "bfloat16_is_quick", lambda device: True)
    monkeypatch.setattr(_polar, "_BFLOAT16_SIDE", 1)
    monkeypatch.setattr(_polar, "in_order", in_order)
    chosen = ("Blocks",) if broken else ("Blocks", "Box", "Orthogonal", "NonNegative", "Integers")
    paths = [
        (text, kinds, fused) for text, kinds, fused in check._PATHS if text.startswith(chosen) and not fused
    ]
    monkeypatch.setattr(check, "_PATHS", paths)
    assert cli.main(["check", "--device", "cpu"]) == broken, capsys.readouterr().out
    assert not broken or "SpectralFW, float32: AssertionError('off by" in capsys.readouterr().out


@pytest.mark.usefixtures("kernels")
def test_it_covers_the_triton_kernels(monkeypatch, capsys):
    monkeypatch.setattr(check, "_PATHS", [("Box(-0.1, 0.2)", [check.AdamFW], True)])
    monkeypatch.setattr(check, "_SHAPES", [(12, 8)])
    assert cli.main(["check"]) == 0
    monkeypatch.setattr("torch_fw.optim._fast.triton_step.Kind.launch", lambda *given: None)
    assert cli.main(["check"]) == 1
    assert "fused, AdamFW, float32: AssertionError('off by" in capsys.readouterr().out


def test_an_unknown_device_is_refused(capsys):
    assert cli.main(["check", "--device", "abacus"]) == 2
    assert "got 'abacus'" in capsys.readouterr().err
