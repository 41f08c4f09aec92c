"""The three optimizers of the zoo. The rivals do not decay gains and biases."""

import functools

import torch
from harness import Training

import torch_fw as fw
from torch_fw.recipes.training.muon import MuonWithAdamW, bfloat16_is_quick


def give_muon_the_quicker_dtype():
    """Muon has no option for it. Answering its one cast here costs it less than the recipes' way does."""
    if not bfloat16_is_quick(torch.device("cpu")):
        torch.Tensor.bfloat16 = torch.Tensor.clone


def against_muon(kind, options):
    """Return the task, with Muon's steps as its measure of time on one core."""
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    give_muon_the_quicker_dtype()
    task = kind(options.data, options.out, ledger=options.ledger)
    task.reference, task.reference_method = functools.partial(muon, task), muon
    task.keeps_weights, task.clip_norm = False, 1.0
    return task


def _groups(model):
    named = [each for each in model.named_parameters() if each[1].requires_grad]
    groups = [
        {"params": [each for each in named if each[1].ndim > 1]},
        {"params": [each for each in named if each[1].ndim < 2], "weight_decay": 0.0},
    ]
    return [group for group in groups if group["params"]]


def muon(task, lr=0.02, adamw_lr=0.01, decay=0.02):
    model = task.model()
    optimizer = MuonWithAdamW(model, _groups(model), lr, adamw_lr=adamw_lr, weight_decay=decay, bfloat16=True)
    return Training(model, [optimizer])


def adamw(task, lr, decay, beta=0.95):
    model = task.model()
    return Training(
        model, [torch.optim.AdamW(_groups(model), lr, (0.9, beta), weight_decay=decay, fused=True)]
    )


def spectral_fw(task, **options):
    model = task.model()
    return Training(model, [fw.SpectralFW(model, **options)])
