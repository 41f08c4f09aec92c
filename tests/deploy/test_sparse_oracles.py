"""The quick routes of the sparse oracles give the answers of a plain sort."""

import pytest
import torch

import torch_fw as fw


@pytest.mark.parametrize("k", [63, 64, 999, 1000])
def test_k_support(k):
    direction = torch.randn(20, 50)
    kept = direction * (direction.abs() >= direction.abs().flatten().sort().values[-k])
    torch.testing.assert_close(fw.KSupportBall(3, k).lmo(direction), -3 * kept / kept.norm())


@pytest.mark.parametrize(("n", "m"), [(1, 1), (1, 4), (2, 4), (5, 8)])
def test_n_of_m_gives_ties_to_the_earlier(n, m):
    layer = torch.nn.Conv1d(16, 5, 3).requires_grad_(False)
    direction = layer.weight.random_(-2, 3).clone()
    fw.prune(layer, pattern=f"{n}:{m}")
    torch.testing.assert_close(
        fw.NMSupportBall(3, n, m).lmo(direction), -3 * layer.weight / layer.weight.norm()
    )
