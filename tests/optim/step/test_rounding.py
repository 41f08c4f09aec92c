"""Storing weights that are centred or in half precision."""

import pytest
import torch

import torch_fw as fw


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("centered", [False, True])
def test_rounding_in_blocks_gives_the_same_weights(monkeypatch, dtype, centered):
    def train():
        torch.manual_seed(0)
        weight = torch.nn.Parameter(torch.empty(300, 130, dtype=dtype).uniform_(-0.09, 0.09))
        start = weight.detach().double() * centered
        optimizer = fw.StochasticFW([weight], 1, constraint=fw.LinfBall(0.1), rescale=None, centered=centered)
        for lr in (0.3, 0.3, 1):
            optimizer.param_groups[0]["lr"], weight.grad = lr, torch.randn_like(weight)
            optimizer.step()
        assert (weight - start).abs().max() <= 0.1 + 1e-8
        return weight, optimizer.state[weight].get("residual")

    whole = train()
    monkeypatch.setattr("torch_fw.optim._fast.load._BLOCK", 1000)
    torch.testing.assert_close(train(), whole, rtol=0, atol=0)
