"""Runs a model on the caller's batches, to re-estimate batch norm statistics after a cut."""

from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ._layers import evaluating

BatchNorm = nn.modules.batchnorm._BatchNorm
Batches = Iterable[Any]


def arguments(batch: Any, device: torch.device) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """Return a model's arguments for a tensor, an (inputs, labels) pair or a mapping of keywords."""

    def move(value: Any) -> Any:
        return value.to(device) if isinstance(value, Tensor) else value

    if isinstance(batch, (tuple, list)) and batch:
        batch = batch[0]
    if isinstance(batch, Mapping):
        return (), {key: move(value) for key, value in batch.items()}
    if not isinstance(batch, Tensor):
        raise ValueError(f"a batch is a tensor, an (inputs, labels) pair or a mapping, got {batch!r:.80}")
    return (move(batch),), {}


def run(model: nn.Module, batch: Any) -> Any:
    """Return the model's output for one batch."""
    args, keywords = arguments(batch, next(model.parameters()).device)
    return model(*args, **keywords)


def check_batches(batches: Batches | None) -> None:
    """Refuse a single batch, whose rows or keys would be taken for batches."""
    if isinstance(batches, (Tensor, Mapping, str)) or not isinstance(batches, Iterable | None):
        raise ValueError(f"batches must be a list or loader of batches, got a {type(batches).__name__}")


@torch.no_grad()
def reestimate_batch_norm(model: nn.Module, batches: Batches) -> None:
    """Replace the running statistics by averages over the batches. On an error the old ones stay.

    Unlike `torch.optim.swa_utils.update_bn`, this keeps dropout off, weights batches by their size, and
    leaves alone a layer that the batches never reach.
    """
    norms = [each for each in model.modules() if isinstance(each, BatchNorm) and each.track_running_stats]
    momenta, seen = [norm.momentum for norm in norms], dict.fromkeys(norms, 0)
    saved = {buffer: buffer.clone() for norm in norms for buffer in norm.buffers()}

    def weigh(norm: BatchNorm, inputs: tuple[Tensor, ...]) -> None:
        if inputs[0].numel() == inputs[0].shape[1]:
            name = next(name for name, each in model.named_modules() if each is norm)
            raise ValueError(f"{name} gets one value for each channel from a batch: pass larger batches")
        seen[norm] += len(inputs[0])
        norm.momentum = len(inputs[0]) / max(seen[norm], 1)

    hooks = [norm.register_forward_pre_hook(weigh) for norm in norms]
    try:
        with evaluating(model):
            for norm in norms:
                norm.training = True
            count = 0
            for batch in batches:
                run(model, batch)
                count += 1
                if not norms:  # one batch has shown that the model runs
                    break
        if not count:
            raise ValueError("batches is empty")
        if not all(buffer.isfinite().all() for buffer in saved):
            raise ValueError("batches gave batch norm statistics that are not finite")
    except BaseException:
        for buffer, value in saved.items():
            buffer.copy_(value)
        raise
    finally:
        for norm, momentum, hook in zip(norms, momenta, hooks, strict=True):
            norm.momentum = momentum
            hook.remove()
