"""A model whose rules take every path of `constrain`, and the plain loop that other loops are held to."""

import torch
from torch import nn

import torch_fw as fw

RULES = {
    "0.weight": fw.UnitNorm(dim=0),
    "2.weight": fw.Orthogonal(),
    "2.bias": fw.Simplex(),
    "4.weight": {"constraint": fw.LinfBall(0.03), "centered": True},
    "4.bias": {"constraint": fw.L1Ball(1), "relative": 0.9},
    "6.weight": fw.L2Ball(0.3),
    "*.bias": fw.NonNegative(),
}
#: These hold from the third step, so a run is saved while it has hidden weights.
LATER = {
    "8.weight": fw.Sparse(0.5),
    "10.weight": fw.Sparse("2:4"),
    "12.weight": fw.LowRank(2),
    "14.weight": fw.UnitNorm(dim=0),
    "16.weight": fw.Quantized(3),
}
#: These are too large to be pulled, and go by the metric of their gradients at the second step.
FITTED = {"18.weight": fw.Sparse(0.5), "20.weight": fw.Sparse("2:4") & fw.Integers(4, 4)}
#: Ours keeps the weights in the convex sets itself.
OPTIMIZERS = {"AdamW": (torch.optim.AdamW, {}), "AdamFW": (fw.AdamFW, {"constraint": None})}
LR, STEPS = 0.02, 4


class Network(nn.Sequential):
    """Seven rows shard unevenly, and a layer of one row leaves other ranks empty."""

    def __init__(self):
        torch.manual_seed(0)
        sizes = [(5, 7), (7, 7), (7, 3), (3, 1), (1, 8), (8, 7), (7, 7), (7, 7), (7, 1), (1, 8), (8, 7)]
        super().__init__(*(each for size in sizes for each in (nn.Linear(*size).double(), nn.Tanh())))
        for name in LATER:
            self.get_parameter(name).data.mul_(0.1)  # beside these, the steps are long

    def forward(self, x):
        return {"loss": (super().forward(x) - x[:, :1]).square().mean()}


def batch(step):
    return torch.randn(12, 5, dtype=torch.float64, generator=torch.Generator().manual_seed(step))


def constrained(name, model, build=lambda kind, params, **options: kind(params, **options)):
    kind, options = OPTIMIZERS[name]
    optimizer = build(kind, list(model.parameters()), lr=LR, **options)
    fw.constrain(optimizer, model, RULES)
    fw.constrain(optimizer, model, LATER, within=3)
    fw.constrain(optimizer, model, FITTED, within=2)
    return optimizer


def weights(model):
    return [getattr(p, "full_tensor", p.detach)().detach().clone() for p in model.parameters()]


def train(model, optimizer, steps=range(STEPS), rank=0, size=1):
    for step in steps:
        optimizer.zero_grad()
        model(batch(step)[rank::size])["loss"].backward()
        optimizer.step()
    return weights(model)


def assert_as_in_a_plain_loop(name, actual, atol=1e-9):
    expected = train(model := Network(), constrained(name, model))
    torch.testing.assert_close(actual, expected, atol=atol, rtol=0)
    assert RULES["2.weight"].contains(actual[2])
    assert actual[1].min() == 0
    assert all(map(lambda each, weight: each.contains(weight), (LATER | FITTED).values(), actual[8::2]))
