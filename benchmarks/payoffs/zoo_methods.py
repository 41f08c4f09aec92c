"""The three optimizers of the zoo. The rivals do not decay gains and biases."""

import ast
import functools
import time
import zlib
from pathlib import Path

import torch
from harness import Training

import torch_fw as fw
from torch_fw.recipes.training.muon import MuonWithAdamW, bfloat16_is_quick

CASTS = (torch.Tensor.bfloat16, torch.Tensor.clone)


def _quicker_cast(task):
    """Time Muon's step in bfloat16 and in float32. Even with instructions for it, the first may be slower."""
    if not bfloat16_is_quick(torch.device("cpu")):
        return torch.Tensor.clone
    with torch.random.fork_rng(devices=[]):
        model = task.model()
        for param in model.parameters():
            param.grad = torch.randn_like(param)
    optimizer, seconds = MuonWithAdamW(model, _groups(model), bfloat16=True), {cast: [] for cast in CASTS}
    for cast in 4 * CASTS:
        torch.Tensor.bfloat16, start = cast, time.process_time()
        optimizer.step()
        seconds[cast].append(time.process_time() - start)
    return min(CASTS, key=lambda cast: min(seconds[cast]))


def against_muon(kind, options):
    """Return the task, with Muon's steps as its measure of time on one core."""
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    task = kind(options.data, options.out, ledger=options.ledger)
    task.reference, task.reference_method = functools.partial(muon, task), muon
    task.keeps_weights, task.clip_norm = False, 1.0
    task.untimed_steps = 4  # a large model's first few are slow, until the heap has stopped growing
    task.quicker_cast = functools.cache(functools.partial(_quicker_cast, task))
    return task


def _groups(model):
    named = [each for each in model.named_parameters() if each[1].requires_grad]
    groups = [
        {"params": [each for each in named if each[1].ndim > 1]},
        {"params": [each for each in named if each[1].ndim < 2], "weight_decay": 0.0},
    ]
    return [group for group in groups if group["params"]]


def muon(task, lr=0.02, adamw_lr=0.01, decay=0.02):
    """Muon has no option for its dtype. Answering its one cast here costs less than the recipes' way."""
    torch.Tensor.bfloat16 = task.quicker_cast()
    model = task.model()
    optimizer = MuonWithAdamW(model, _groups(model), lr, adamw_lr=adamw_lr, weight_decay=decay, bfloat16=True)
    return Training(model, [optimizer])


def adamw(task, lr, decay, beta=0.95):
    model = task.model()
    return Training(
        model, [torch.optim.AdamW(_groups(model), lr, (0.9, beta), weight_decay=decay, fused=True)]
    )


def tuned_adamw(task, **setting):
    """The search's winner is timed and run once more, so another machine need not repeat the search."""
    return adamw(task, **setting)


def spectral_fw(task, **options):
    model = task.model()
    return Training(model, [fw.SpectralFW(model, **options)])


def checksum(root, patterns):
    """Return a name for the code of these files, which their comments and docstrings do not change."""
    trees = [ast.parse(path.read_bytes()) for each in patterns for path in sorted(root.glob(each))]
    for node in (node for tree in trees for node in ast.walk(tree)):
        if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
            node.value.value = None
    return f"{zlib.crc32(''.join(map(ast.unparse, trees)).encode()):08x}"


#: A run is recorded under this, so after a change to the step it reads as not run.
spectral_fw.code = checksum(
    Path(fw.__file__).parent,
    [
        "layers/*.py",
        "constraints/_polar.py",
        "optim/_spectral/*.py",
        "optim/_fast/move.py",
    ],
)
