"""The baseline: `torch.optim.Muon` on hidden matrices and flattened filters, and AdamW on the rest."""

from collections.abc import Callable, Iterable
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ...constraints.numerics import bfloat16_is_quick

_LAYERS = (nn.Linear, nn.modules.conv._ConvNd, nn.MultiheadAttention, nn.RNNBase)


def hidden_matrices(model: nn.Module) -> set[Tensor]:
    """Return the weights that Muon is meant for: not embeddings, vectors or the last layer."""
    layers = [module for module in model.modules() if isinstance(module, _LAYERS)]
    return {param for layer in layers[:-1] for param in layer.parameters(recurse=False) if param.ndim >= 2}


class _InFloat32(TorchFunctionMode):
    """Muon has no option for its precision, so this answers its one cast with a float32 copy."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.bfloat16:
            return args[0].to(torch.float32, copy=True)
        return func(*args, **(kwargs or {}))


class MuonWithAdamW(torch.optim.Optimizer):
    """PyTorch's two optimizers behind one `step` and one state dict.

    Args:
        model: Tells which parameters are hidden matrices.
        groups: Groups of (name, parameter) pairs. The default is all of the model's.
        lr: Muon's rate.
        adamw_lr: The rate of the rest.
        bfloat16: Whether Muon's products are in bfloat16. The default is where the device has instructions.
    """

    def __init__(
        self,
        model: nn.Module,
        groups: Iterable[dict[str, Any]] | None = None,
        lr: float = 0.02,
        *,
        adamw_lr: float = 0.01,
        momentum: float = 0.9,
        nesterov: bool = True,
        weight_decay: float = 0.03,
        betas: tuple[float, float] = (0.9, 0.95),
        eps: float = 1e-8,
        bfloat16: bool | None = None,
    ) -> None:
        if not hasattr(torch.optim, "Muon"):
            raise ValueError(f"optimizer.name=muon needs torch 2.9 or newer, got {torch.__version__}")
        hidden, parted = hidden_matrices(model), []
        for group in groups or [{"params": list(model.named_parameters())}]:
            for muon, rate in ((True, lr), (False, adamw_lr)):
                if members := [each for each in group["params"] if (each[1] in hidden) == muon]:
                    parted.append({"lr": rate, **group, "params": members, "muon": muon})
        defaults = {
            "lr": lr,
            "adamw_lr": adamw_lr,
            "momentum": momentum,
            "nesterov": nesterov,
            "weight_decay": weight_decay,
            "betas": betas,
            "eps": eps,
        }
        super().__init__(sorted(parted, key=lambda group: not group["muon"]), defaults)
        self.bfloat16 = bfloat16_is_quick(next(model.parameters()).device) if bfloat16 is None else bfloat16
        self._muon = torch.optim.Muon([{"params": []}], momentum=momentum, nesterov=nesterov)
        self._adamw = torch.optim.AdamW([{"params": []}], betas=betas, eps=eps)

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            params = [param for param in group["params"] if param.grad is not None]
            if not group["muon"]:
                self._step_with(self._adamw, group, params, params)
                continue
            matrices = [param.detach().flatten(1) for param in params]
            for param, matrix in zip(params, matrices, strict=True):
                matrix.grad = param.grad.flatten(1)
            with nullcontext() if self.bfloat16 else _InFloat32():
                self._step_with(self._muon, group, params, matrices)
            for param, matrix in zip(params, matrices, strict=True):
                if matrix.data_ptr() != param.data_ptr():  # flattening has copied a channels_last filter
                    param.copy_(matrix.view(param.shape))
        return loss

    def _step_with(
        self, inner: Any, group: dict[str, Any], params: list[Tensor], moved: list[Tensor]
    ) -> None:
        inner.param_groups[0].update(params=moved, lr=group["lr"], weight_decay=group["weight_decay"])
        inner.state = {each: self.state[param] for each, param in zip(moved, params, strict=True)}
        inner.step()
        inner.param_groups[0]["params"] = []  # or `constrain` would take it for their optimizer
