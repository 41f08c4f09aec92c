"""Storing weights that are centred or in half precision."""

import pytest
import torch

import torch_fw as fw


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("centered", [False, True])
def test_rounded_weights_stay_in_the_box_and_carry_what_they_lose(dtype, centered):
    weight = torch.nn.Parameter(torch.empty(300, 130, dtype=dtype).uniform_(-0.09, 0.09))
    start = weight.detach().double() * centered
    optimizer = fw.StochasticFW([weight], constraint=fw.LinfBall(0.1), rescale=None, centered=centered)
    for lr in (0.3, 0.3, 1):
        optimizer.param_groups[0]["lr"], weight.grad = lr, torch.randn_like(weight)
        optimizer.step()
    assert (weight - start).abs().max() <= 0.1 + 1e-8
    vertex, state = -0.1 * optimizer.state[weight]["momentum_buffer"].sign(), optimizer.state[weight]
    torch.testing.assert_close((weight - start + state.get("residual", 0)).float(), vertex, rtol=0, atol=1e-7)
