"""What the fixtures of the releases were made from. It is computed, so they need hold only results."""

from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import nn

import torch_fw as fw

FIXTURES = Path(__file__).parents[1] / "fixtures"
TEXT = "The café’s fox naps.\nA dog digs, déjà vu!\n" * 20
TOKENS = torch.arange(8)[None]


def network():
    """A layer for each role, with fused attention rows and a gain too large for the usual set."""
    torch.manual_seed(0)
    layers = {
        "embed": nn.Embedding(11, 8),
        "conv": nn.Conv1d(8, 8, 3),
        "attention": nn.MultiheadAttention(8, 2),
        "norm": nn.LayerNorm(8),
        "up": nn.Linear(8, 16),
        "down": nn.Linear(16, 8),
        "head": nn.Linear(8, 5),
    }
    nn.init.constant_(layers["norm"].weight, 14)
    return nn.ModuleDict(layers)


#: Ways to build an optimizer on `network()`.
SPECTRAL = {
    "module": lambda model: fw.SpectralFW(model),
    "options": lambda model: fw.SpectralFW(
        model, 0.05, radius=2, momentum=0.8, nesterov=False, weight_decay=0.1, maximize=True
    ),
    "rules": lambda model: fw.SpectralFW(model, rules={"up.weight": fw.LinfBall(0.5)}, centered=True),
    "groups": lambda model: fw.SpectralFW(
        [
            {"params": list(model.parameters())[:7]},
            {"params": list(model.parameters())[7:], "lr": 0.01, "radius": 12},
        ]
    ),
}


class Uneven(nn.Module):
    """Its head comes first, and its experts hold two maps each."""

    def __init__(self, frozen=()):
        super().__init__()
        torch.manual_seed(0)
        self.predict, self.first, self.experts = nn.Linear(8, 8), nn.Linear(8, 8), nn.Module()
        self.experts.gate_up_proj = nn.Parameter(torch.randn(2, 8, 8))
        self.experts.down_proj = nn.Parameter(torch.randn(2, 8, 4))
        self.norm, self.second = nn.LayerNorm(8), nn.Linear(8, 8)
        for name in frozen:
            self.get_submodule(name).requires_grad_(False)

    def forward(self, x):
        return self.predict(self.second(self.norm(self.first(x))))


#: The frozen layers of `Uneven`, and the rules of its optimizer.
UNEVEN = {
    "plain": ((), ()),
    "frozen": (("first", "experts", "norm", "second"), [fw.Rule("predict.*", fw.LinfBall(0.5), lr=0.1)]),
}


def uneven(name):
    model = Uneven(UNEVEN[name][0])
    optimizer = fw.SpectralFW(model, rules=UNEVEN[name][1])
    return model, optimizer, torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: 1 / (1 + step))


PICKLED = {
    "SpectralFW": SPECTRAL["module"],
    "DCFW": lambda model: fw.DCFW(
        [
            {"params": model["up"].parameters(), "constraint": fw.L2Ball(3)},
            {"params": model["down"].parameters(), "centered": True},
        ],
        constraint=fw.LinfBall(0.5),
        inner_tol="adaptive",
    ),
}


#: Each optimizer as it is built by default, but for one option that adds to its state.
DEFAULTS = {
    "StochasticFW": {"nesterov": True},
    "DCFW": {"inner_tol": "adaptive"},
    "AdamFW": {"centered": True},
    "AdagradFW": {"weight_decay": 0.1},
}


def in_a_box(name, model, **options):
    return getattr(fw, name)(
        model.parameters(), 0.01, constraint=fw.LinfBall(0.5), **DEFAULTS[name], **options
    )


def in_a_nuclear_ball(name, model):
    if name == "AdamW":
        fw.constrain(
            optimizer := torch.optim.AdamW(model.parameters(), 0.01), model.weight, fw.NuclearBall(16)
        )
        return optimizer
    return getattr(fw, name)([model.weight], 0.01, constraint=fw.NuclearBall(16))


def advance(optimizer, model, start, stop, scheduler=None):
    """Step on gradients that depend on neither the weights nor the order of the groups."""
    for step in range(start, stop):
        for index, param in enumerate(model.parameters()):
            values = np.random.RandomState([step, index]).standard_normal(param.shape)
            param.grad = torch.from_numpy(values).to(param)
        optimizer.step()
        if scheduler is not None:
            scheduler.step()
    model.zero_grad()
    return {name: value.clone() for name, value in model.state_dict().items()}


def write_transfer_inputs():
    """Write photos/ and weights.pt into the working directory, and return the paths of the photos."""
    import timm

    random = np.random.RandomState(0)
    paths = [
        Path("photos", "train" if index < 12 else "test", "abc"[index % 3], f"{index}.png")
        for index in range(15)
    ]
    for index, path in enumerate(paths):
        path.parent.mkdir(parents=True, exist_ok=True)
        pixels = random.randint(0, 156, (40, 56, 3)) + 100 * (np.arange(3) == index % 3)
        Image.fromarray(pixels.astype(np.uint8)).save(path)
    weights = timm.create_model("test_resnet").state_dict()
    for _, value in sorted(weights.items()):
        if value.ndim > 1:
            value.copy_(torch.from_numpy(random.standard_normal(value.shape)) / value[0].numel() ** 0.5)
    weights |= {
        key: torch.ones_like(value)
        for key, value in weights.items()
        if key.endswith("weight") and value.ndim == 1
    }
    torch.save(weights, "weights.pt")
    return paths


#: One rule for each thing that `constrain` remembers.
RULES = [
    fw.Rule("up.weight", fw.L2Ball(0.05), centered=True),
    fw.Rule("up.bias", fw.L1Ball(1), relative=0.9),
    fw.Rule("head.weight", fw.Orthogonal()),
]
STRUCTURES = {"down.weight": fw.Sparse(0.6), "conv.weight": fw.Quantized(3), "head.bias": fw.NonNegative()}
CONSTRAINED = {
    "AdamW": lambda model: torch.optim.AdamW(model.parameters(), 0.01),
    "SGD": lambda model: torch.optim.SGD(model.parameters(), 0.01),
    "DCFW": lambda model: fw.DCFW(model.parameters(), 0.01, constraint=None, subproblem="frank_wolfe"),
}


def small_network():
    model = network()
    return nn.ModuleDict({name: model[name] for name in ("conv", "up", "down", "head")})


def constrain(optimizer, model):
    fw.constrain(optimizer, model, RULES)
    fw.constrain(optimizer, model, STRUCTURES, within=8)
    return optimizer


def two_optimizers(model, zeros=0.6):
    """They share a joint rule, and those weights are past their step `within` when they are stored."""
    both = [
        torch.optim.AdamW([*model["up"].parameters(), *model["head"].parameters()], 0.05),
        torch.optim.SGD([*model["conv"].parameters(), *model["down"].parameters()], 0.05, 0.9),
    ]
    fw.constrain(both, model, fw.Rule("[ud]*.weight", fw.Sparse(zeros), joint=True), within=3)
    fw.constrain(both, model, fw.Rule("*.bias", fw.LinfBall(0.1), centered=True))
    return both


def advance_both(both, model, start, stop):
    for step in range(start, stop):
        weights = [advance(each, model, step, step + 1) for each in both]
    return weights[-1]
