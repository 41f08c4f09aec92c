"""The optimizers whose steps are timed and counted. Each is a function of a model."""

import torch

import torch_fw as fw

BOX = fw.LinfBall(10)


class Muon:
    """PyTorch's, on matrices and flattened filters, with fused AdamW for tables, vectors and the head."""

    def __init__(self, model):
        matrices, others = [], []
        for layer in model:
            for param in layer.parameters():
                if param.ndim < 2 or isinstance(layer, torch.nn.Embedding) or layer is model[-1]:
                    others.append(param)
                else:
                    matrices.append(param.detach().flatten(1))
                    matrices[-1].grad = param.grad.flatten(1)
        self.parts = torch.optim.Muon(matrices), torch.optim.AdamW(others, fused=True)

    def step(self):
        for part in self.parts:
            part.step()


def adamw(model):
    return torch.optim.AdamW(model.parameters(), fused=True)


def constrained(rules):
    def make(model):
        fw.constrain(optimizer := adamw(model), model, rules)
        return optimizer

    return make


def in_the_box(kind, **options):
    return lambda model: kind(model.parameters(), 1e-3, constraint=BOX, **options)


def is_matrix(name, param):
    return param.ndim > 1


CONTENDERS = {
    "AdamW, fused": adamw,
    "Muon": Muon,
    "AdamW, fused, in a box": constrained({"*": BOX}),
    "AdamW, fused, with unit rows": constrained({is_matrix: fw.UnitNorm(1)}),
    "StochasticFW, batched": in_the_box(fw.StochasticFW, foreach=True),
    "StochasticFW, fused": in_the_box(fw.StochasticFW, fused=True),
    # With no tolerance, all four inner steps run.
    "DCFW, batched": in_the_box(fw.DCFW, inner_tol=0, foreach=True),
    "DCFW, fused": in_the_box(fw.DCFW, inner_tol=0, fused=True),
    "AdamFW, batched": in_the_box(fw.AdamFW, inner_tol=0, foreach=True),
    "AdamFW, fused": in_the_box(fw.AdamFW, inner_tol=0, fused=True),
    "AdamFW, projecting, fused": in_the_box(fw.AdamFW, subproblem="projection", fused=True),
    "SpectralFW": fw.SpectralFW,
}
