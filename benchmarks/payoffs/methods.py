"""The optimizers that several studies share."""

import torch
from harness import Training


def adamw_for(params, lr, decay=0.0):
    return torch.optim.AdamW(params, lr, betas=(0.9, 0.99), weight_decay=decay, fused=True)


def others(model, taken):
    taken = set(taken)
    return [param for param in model.parameters() if param not in taken and param.requires_grad]


def adamw(task, lr, decay=0.1, model=None):
    model = model or task.model()
    weights = list(task.weights(model).values())
    rest = [adamw_for(params, lr)] if (params := others(model, weights)) else []
    return Training(model, [adamw_for(weights, lr, decay), *rest])


DENSE = {"adamw": adamw}
