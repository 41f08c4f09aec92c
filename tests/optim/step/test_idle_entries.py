"""An entry that has never had a gradient never grows."""

import pytest
import torch
from torch import nn

import torch_fw as fw
from tests.optim.helpers import every_optimizer, plain_and_fused
from tests.sets import CASES, FIXED_SUMS
from torch_fw.optim.choices import choices

pytestmark = pytest.mark.usefixtures("device")
MORE = {
    "off_center": fw.Shifted(fw.PerSlice(fw.L2Ball(1), dim=1), 0.4),
    "negative_box": fw.PerSlice(fw.Box(-3, 0.5)),
    "mixed": fw.Product([fw.Box(0, 2), fw.Shifted(fw.L2Ball(1), 0.2)], [6, 6]),
    "rough": fw.SpectralBall(1, steps=5),
}


def assert_never_grows(optimizer, x, idle, constraint):
    """In a matrix ball, a projection turns the first row and the last column while it shortens them."""
    by_lines = choices(constraint).costly and "subproblem" in optimizer.defaults
    start = x.detach().clone()
    for _ in range(12):
        before, x.grad = x.detach().abs(), torch.randn_like(x).masked_fill(idle, 0)
        optimizer.step()
        if by_lines:
            for dim in (0, 1):
                assert (x.norm(dim=dim) <= before.norm(dim=dim) * (1 + 1e-6))[idle.all(dim)].all()
        else:
            assert (x.abs() <= before)[idle].all()
        assert constraint.contains(x)
    assert not torch.equal(x, start)


@every_optimizer
@pytest.mark.parametrize("name", [*(name for name in CASES if name not in FIXED_SUMS), *MORE])
@pytest.mark.parametrize("lr", [0.02, 1])
def test_in_every_set_that_allows_it(kind, name, lr):
    constraint, shape = (MORE[name], (3, 4)) if name in MORE else (CASES[name].set, CASES[name].shapes[0])
    x = nn.Parameter(constraint.repair(torch.randn(shape)))
    idle = torch.zeros(shape, dtype=torch.bool)
    idle[0] = idle[..., -1] = True
    assert_never_grows(kind([x], lr=lr, constraint=constraint), x, idle, constraint)


@every_optimizer
@pytest.mark.parametrize("name", ["nuclear", "spectral", "schatten", "spectral_k", "l2", "l1"])
def test_a_row_of_zeros_stays_exactly_zero(kind, name):
    idle = (torch.arange(7) % 3 == 0)[:, None].expand(7, 9)
    x = nn.Parameter(CASES[name].set.repair(torch.randn(7, 9).masked_fill(idle, 0)))
    assert_never_grows(kind([x], constraint=CASES[name].set), x, idle, CASES[name].set)


@every_optimizer
@plain_and_fused
@pytest.mark.parametrize("box", [fw.Box(0, 100), fw.LinfBall(100)])
def test_the_padding_row_and_the_unused_rows_of_an_embedding(kind, fused, box):
    table = nn.Embedding(5, 3, padding_idx=0)
    start = table.weight.detach().abs_().clone()
    optimizer = kind(table.parameters(), constraint=box, fused=fused)
    for _ in range(10):
        optimizer.zero_grad()
        table(torch.tensor([0, 1, 2])).square().sum().backward()
        optimizer.step()
    assert not table.weight[0].any()
    assert (table.weight[3:].abs() <= start[3:]).all()


@pytest.mark.parametrize("kind", [fw.StochasticFW, fw.DCFW, fw.AdamFW])
@pytest.mark.parametrize(
    ("fast", "plain", "fused"),
    [
        (fw.L2Ball(3), fw.LpBall(3, 2), False),
        (fw.L1Ball(9), fw.LpBall(9, 1), False),
        *(
            (box, fw.PerSlice(box), fused)
            for box in (fw.Box(-1, 2), fw.LinfBall(1))
            for fused in (False, True)
        ),
    ],
)
def test_each_short_cut_treats_them_as_the_plain_path_does(kind, fast, plain, fused):
    params = [
        nn.Parameter(fast.repair(torch.linspace(-0.5, 0.5, 30, dtype=torch.float64))[None].clone())
        for _ in "ab"
    ]
    groups = [{"params": params[:1], "constraint": fast}, {"params": params[1:], "constraint": plain}]
    optimizer = kind(groups, lr=0.1, fused=fused)
    for _ in range(8):
        params[0].grad = params[1].grad = torch.randn_like(params[0]) * (torch.arange(30) % 4 > 0)
        optimizer.step()
    torch.testing.assert_close(params[0], params[1])
