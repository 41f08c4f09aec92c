"""Tries a model out, in both of its modes, so that a cut can be checked in each."""

import pickle
import random
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..layers import read_weights
from ._batches import BatchNorm, run
from ._layers import evaluating

MODES = {False: "evaluation", True: "training"}
# These treat channels alike in both modes. In training they would refuse one example, or add noise.
_ALWAYS_EVALUATING = (BatchNorm, nn.modules.dropout._DropoutNd)


@contextmanager
def trying(model: nn.Module, training: bool) -> Iterator[None]:
    """Run a scratch model in one mode, without gradients or warnings, and give all random numbers back."""
    python, numpy, cpu, devices = (
        random.getstate(),
        np.random.get_state(),
        torch.get_rng_state(),
        _rngs(model),
    )
    try:
        with evaluating(model), torch.no_grad(), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for module in model.modules():
                module.training = training and not isinstance(module, _ALWAYS_EVALUATING)
            yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)
        torch.set_rng_state(cpu)
        for device, state in devices.items():
            torch.get_device_module(device).set_rng_state(state, device)


def _rngs(model: nn.Module) -> dict[torch.device, Tensor]:
    devices = {param.device for param in model.parameters() if param.device.type != "cpu"}
    return {device: torch.get_device_module(device).get_rng_state(device) for device in devices}


def random_state(model: nn.Module) -> tuple[Any, ...]:
    """Return what stays equal as long as the model draws no random number."""
    states = [state.tolist() for state in (torch.get_rng_state(), *_rngs(model).values())]
    return random.getstate(), pickle.dumps(np.random.get_state()), states


def failure(model: nn.Module, example: Any, training: bool) -> Exception | None:
    """Return what a scratch model raises on the example, if anything."""
    try:
        with trying(model, training):
            run(model, example)
    except Exception as error:  # a model's own checks raise anything
        return error
    return None


def described(error: BaseException) -> str:
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0][:200]}"


def guess_input(model: nn.Module) -> Tensor:
    """Return a batch that suits the first layer and that a scratch model accepts."""
    error = None
    for example in _likely_inputs(model):
        if (error := failure(model, example, training=False)) is None:
            return example
    raise ValueError(f"cannot guess an input for {type(model).__name__}: pass batches=[inputs]") from error


def _likely_inputs(model: nn.Module) -> Iterator[Tensor]:
    first = next((each for each in read_weights(model) if each.kind != "vector" and not each.guessed), None)
    if first is None:
        return
    like, generator = first.param.detach(), torch.Generator().manual_seed(0)
    if first.kind == "table":
        yield torch.randint(len(like), (2, 4), generator=generator, device="cpu").to(like.device)
        return
    groups, _, inputs, _ = first.matrices(like.to("meta")).shape
    dims = len(getattr(first.layer, "kernel_size", ()))
    for size in (32, 28, 8, 64, 224, 256, 299, 384)[: 4 if dims == 3 else None if dims else 1]:
        yield torch.randn(2, groups * inputs, *[size] * dims, generator=generator, device="cpu").to(like)
