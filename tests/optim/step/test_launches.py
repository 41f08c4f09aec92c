"""A step launches few kernels. They are counted on meta tensors, by the rules of the benchmark."""

import pytest
import torch

import torch_fw as fw
from benchmarks import launches
from benchmarks.contenders import CONTENDERS
from benchmarks.networks import build
from tests.optim.helpers import parameter, run


@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("AdamW, fused, in a box", 4),
        ("StochasticFW, batched", 30),
        ("DCFW, batched", 85),
        ("AdamFW, batched", 100),
        ("SpectralFW", 880),
    ],
)
def test_launches_on_resnet_50(name, most):
    assert most / 2 < launches.count_steps(CONTENDERS[name], build("ResNet-50", "meta"))[0][0] <= most


def test_the_count_knows_when_a_list_is_taken_tensor_by_tensor():
    weights = [torch.empty(3, 4, 2, 2, device="meta") for _ in range(5)]
    others = {
        1: weights,
        5: [*weights[1:], weights[0].to(memory_format=torch.channels_last)],
    }
    for expected, each in [
        *others.items(),
        (5, [x.sum() for x in weights]),
        (5, [x.half() for x in weights]),
    ]:
        with launches.Count() as count:
            torch._foreach_mul_(weights, each)
        assert count.launches == expected


def test_half_precision_adds_no_launch_for_each_tensor():
    model = build("ResNet-50", "meta").bfloat16()
    assert launches.count_steps(CONTENDERS["DCFW, batched"], model)[0][0] <= 110


def test_matrices_take_turns_to_be_measured(monkeypatch):
    measured, test = [], fw.SpectralBall.usage_stack
    monkeypatch.setattr(fw.SpectralBall, "usage_stack", lambda *each: measured.append(step) or test(*each))
    optimizer = fw.StochasticFW([parameter(2, n) for n in (2, 3, 4)], constraint=fw.SpectralBall(1))
    for step in range(128):
        run(optimizer, 1, step)
    assert len(measured) == len(set(measured)) == 3
