"""A proven Lipschitz bound, and the certificates that follow from it."""

import math
from collections.abc import Sequence
from numbers import Integral

import torch
from torch import Tensor, nn

from ..constraints.numerics import working_dtype
from ._bounds import RULES, convolution, padding_of
from ._joint import Unbounded, bound_of, write
from ._layers import check_model
from ._trace import Memory, Step, Trace, Value, trace

# Far above the rounding of the float64 norms, and above that of a float32 Jacobian to compare with.
_MARGIN = 1 + 1e-5


def lipschitz_bound(model: nn.Module, input_shape: Sequence[int]) -> float:
    """Return an L with ‖model(a) − model(b)‖₂ ≤ L·‖a − b‖₂ for all examples a and b of this shape.

    The bound follows the operations that the model runs on a batch of one example, in its present mode,
    so it covers hooks, parametrisations, in-place operations and a module's own `forward`. It holds in
    exact arithmetic. The model is not changed.

    Args:
        model: A module that takes one tensor and returns one or more.
        input_shape: The shape of one example, with no batch dimension.

    Raises:
        ValueError: For a layer that has no bound, by its name: attention, layer norm, a product of two
            activations, a branch on the input's values, or dropout and batch norm in training mode.

    Examples:
        >>> model = torch.nn.Sequential(torch.nn.Linear(4, 4), torch.nn.ReLU()).eval()
        >>> weight = torch.nn.init.orthogonal_(model[0].weight, gain=2)
        >>> round(fw.lipschitz_bound(model, (4,)), 3)
        2.0
    """
    check_model(model)
    if not isinstance(input_shape, Sequence) or not all(
        isinstance(size, Integral) and not isinstance(size, bool) and size > 0 for size in input_shape
    ):
        raise ValueError(f"input_shape must be a sequence of positive integers, got {input_shape!r}")
    state = [each for each in (*model.parameters(), *model.buffers()) if each.is_floating_point()]
    with torch.inference_mode(False), torch.no_grad():
        sample = (state[0] if state else torch.zeros(())).new_zeros((1, *input_shape))
        recorded = trace(model, sample, RULES.__contains__)
        with torch.device("cpu"):
            return _follow(recorded) * _MARGIN


def _follow(recorded: Trace) -> float:
    recorded.input.memory.bound = 1.0
    paddings: dict[Memory, tuple[Value, tuple[float, list[Tensor]] | None]] = {}
    for step in recorded.steps:
        try:
            x = step.arguments.get("input")
            padded, padding = paddings.get(x.memory, (None, None)) if isinstance(x, Value) else (None, None)
            bound = convolution(step, padding) if step.name == "convolution" and x is padded else _apply(step)
            if not math.isfinite(bound):
                raise Unbounded("the bound overflows")
            write(step, bound)
        except Unbounded as error:
            raise ValueError(f"cannot bound {step.layer}: {error}") from None
        result, *extras = step.outputs
        paddings.pop(result.memory, None)
        if step.name in ("pad", "constant_pad_nd"):
            paddings[result.memory] = (result, padding_of(step))
        for extra in extras:  # indices and workspaces
            extra.memory.bound = math.inf
    try:
        return bound_of(*recorded.outputs)
    except Unbounded as error:
        raise ValueError(f"cannot bound the model's output: {error}") from None


def _apply(step: Step) -> float:
    if not step.outputs[0].sample.is_floating_point():
        raise Unbounded(f"{step.name} gives {step.outputs[0].sample.dtype} values")
    return RULES[step.name](step) if step.outputs[0].sample.numel() else 0.0


def certified_radius(logits: Tensor, bound: float) -> Tensor:
    """Return, for each example, the ℓ2 size below which no change of the input can alter the prediction.

    It is the lead of the largest logit over the next, divided by √2·bound (Tsuzuku, Sato and Sugiyama,
    2018). An example with a logit that is not finite gets 0.

    A 1-D tensor is read as one example with many classes. For a binary model with one logit for each
    example, the radius is `logits.abs() / bound`.

    Args:
        logits: The model's outputs, with two or more classes along the last dimension.
        bound: What `lipschitz_bound` gives for the model.

    Examples:
        >>> fw.certified_radius(torch.tensor([[3.0, 1.0, 0.0]]), bound=1.0)
        tensor([1.4142])
    """
    if not isinstance(logits, Tensor) or not logits.is_floating_point():
        raise ValueError(
            f"logits must be a float tensor, got {getattr(logits, 'dtype', type(logits).__name__)}"
        )
    if logits.ndim == 0 or logits.shape[-1] < 2:
        raise ValueError(
            f"logits need two or more classes in the last dimension, got {tuple(logits.shape)}; "
            "with one logit for each example, the radius is logits.abs() / bound"
        )
    if isinstance(bound, (bool, str)) or not hasattr(bound, "__float__") or not float(bound) >= 0:
        raise ValueError(f"bound must be a number that is at least 0, got {bound!r}")
    first, second = logits.to(working_dtype(logits.dtype)).topk(2).values.unbind(-1)
    lead = first - second
    radius = lead / (math.sqrt(2) * float(bound))
    return torch.where(logits.isfinite().all(-1) & lead.isfinite() & (lead > 0), radius, 0)
