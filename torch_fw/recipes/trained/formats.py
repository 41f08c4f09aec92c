"""A model as the bytes of a file that is read without torch_fw."""

import io
import json
from typing import Any

import safetensors.torch
import torch
from torch import Tensor, nn

SUFFIXES = (".pt2", ".safetensors")


def as_safetensors(model: nn.Module, about: dict[str, Any]) -> bytes:
    """Return the state dict. The format has no shared memory, so a tied weight is stored under each name."""
    tensors = {
        key: value.clone(memory_format=torch.contiguous_format) for key, value in model.state_dict().items()
    }
    return safetensors.torch.save(tensors, {key: json.dumps(value) for key, value in about.items()})


def as_program(model: nn.Module, example: Tensor, about: dict[str, Any]) -> bytes:
    """Return a `torch.export` archive for any batch size and, for tokens, any length up to the example's."""
    shapes, trials = {0: torch.export.Dim.AUTO}, [example[:1], example[[0] * 3]]
    if not example.is_floating_point():
        shapes[1] = torch.export.Dim.AUTO
    file = io.BytesIO()
    try:
        # The archive keeps its example, which must not be one of the user's.
        program = torch.export.export(model, (torch.zeros_like(example[[0, 0]]),), dynamic_shapes=(shapes,))
        with torch.no_grad():
            for trial in trials:
                torch.testing.assert_close(program.module()(trial), model(trial), rtol=1e-3, atol=1e-3)
        torch.export.save(program, file, extra_files={"about.json": json.dumps(about)})
    except Exception as error:  # torch.export's failures share no base class
        reason = str(error).strip().partition("\n")[0]
        raise ValueError(
            f"torch.export cannot capture the model for every batch size ({type(error).__name__}: {reason}); "
            "a .safetensors file holds its weights alone"
        ) from error
    return file.getvalue()
