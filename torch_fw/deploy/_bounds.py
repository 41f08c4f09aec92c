"""For each operation, a Lipschitz bound on its result from those on its arguments."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from ._convolution_norm import Axis, convolution_norm, matrix_norm
from ._joint import Unbounded, bound_of, identity, made_by
from ._trace import Step, Value

# The steepest slope of each activation, rounded up. For softmax it is the norm of the Jacobian.
_SLOPES = {"gelu": 1.13, "hardsigmoid": 1 / 6, "hardswish": 1.5, "mish": 1.09, "sigmoid": 0.25, "silu": 1.1}
_SLOPES |= {"softmax": 0.5}
_SLOPES |= dict.fromkeys(("abs", "clone", "cos", "hardtanh", "log_sigmoid_forward", "neg", "relu"), 1.0)
_SLOPES |= dict.fromkeys(("sin", "softshrink", "sort", "tanh", "to_copy"), 1.0)
# Affine in their first argument, with no negative coefficient.
_AVERAGES = ["constant_pad_nd", "flip", "index", "index_select", "mean", "pad", "repeat", "roll", "sum"]
_AVERAGES += ["channel_shuffle", "pixel_shuffle", "pixel_unshuffle", "gather", "im2col"]
_AVERAGES += [f"upsample_{kind}" for kind in ("linear1d", "bilinear2d", "trilinear3d")]
_AVERAGES += [
    f"{kind}{dims}d"
    for kind in ("avg_pool", "adaptive_avg_pool", "reflection_pad", "replication_pad", "upsample_nearest")
    for dims in "123"
]


def _spread(x: Any, step: Step) -> float:
    """Return the bound on an argument after it is broadcast to the result's shape."""
    return bound_of(x) and bound_of(x) * math.sqrt(step.outputs[0].sample.numel() / x.sample.numel())


def _constant(x: Any) -> Tensor:
    if isinstance(x, Value):
        raise Unbounded("it takes a weight or factor that depends on the input, as attention and gates do")
    tensor = torch.as_tensor(x, dtype=None if isinstance(x, Tensor) else torch.float64)
    if tensor.is_complex() or not tensor.to_dense().isfinite().all():
        raise Unbounded("it has weights that are not finite real numbers")
    return tensor.to_dense().cpu().double()


def _peak(x: Any) -> float:
    return float(_constant(x).abs().max())


def _slope(step: Step) -> float:
    given, name = step.arguments, step.name
    if name == "softplus":  # it turns into the identity at the threshold, with a jump of about e^−threshold
        if given["threshold"] < 20:
            raise Unbounded(f"softplus jumps at its threshold of {given['threshold']}")
        return 1.0
    if name in ("elu", "celu"):
        if given["alpha"] < 0 or given.get("input_scale", 1) < 0:
            raise Unbounded(f"{name} with a negative argument")
        return abs(given.get("scale", 1)) * max(
            1, given["alpha"] * given["input_scale"] if name == "elu" else 1
        )
    if name in ("leaky_relu", "prelu_kernel"):
        return max(1.0, _peak(given["negative_slope" if name == "leaky_relu" else "weight"]))
    return _SLOPES[name]


def _activation(step: Step) -> float:
    return _slope(step) * _spread(step.arguments["self"], step)


def _extremum(step: Step) -> float:
    """A maximum, minimum or clamp moves no further than the argument that moves most."""
    shape, values = step.outputs[0].sample.shape, step.arguments.values()
    return bound_of(*(Value(x.sample.expand(shape), x.memory) for x in values if isinstance(x, Value)))


def _selection(step: Step) -> float:
    """An order statistic, or a log-sum-exp, moves no further than the entry that moves most."""
    return bound_of(step.arguments["self"])


def _norm(step: Step) -> float:
    x, order = step.arguments["self"], step.arguments["ord"]
    if not order >= 1:
        raise Unbounded(f"the order of its norm, {order}, is below 1")
    entries = x.sample.numel() / step.outputs[0].sample.numel()
    return bound_of(x) * entries ** max(1 / order - 0.5, 0)


def _norm_pool(step: Step) -> float:
    given, dims = step.arguments, int(step.name[-2])
    if given["norm_type"] != 2 or given["ceil_mode"]:
        raise Unbounded(f"{step.name} is bounded only for norm_type=2 and ceil_mode=False")
    sizes, strides = (
        _each(torch.tensor(each).flatten().tolist(), dims)
        for each in (given["kernel_size"], given["stride"] or given["kernel_size"])
    )
    windows = math.prod(math.ceil(size / stride) for size, stride in zip(sizes, strides, strict=True))
    return bound_of(given["input"]) * math.sqrt(windows)


def _sum(step: Step) -> float:
    scaled, plain = ("self", "other") if step.name == "rsub" else ("other", "self")
    x, alpha = step.arguments[plain], _peak(step.arguments.get("alpha", 1))
    centres = step.name == "sub" and step.arguments["alpha"] == 1 and isinstance(x, Value)
    if centres and made_by(step.arguments[scaled], "mean") == identity(x):
        return bound_of(x)  # taking the mean away is a projection
    return _spread(step.arguments[plain], step) + alpha * _spread(step.arguments[scaled], step)


def _product(step: Step) -> float:
    x, factor = step.arguments["self"], step.arguments["other"]
    if step.arguments.get("rounding_mode"):
        raise Unbounded("a rounded quotient jumps")
    if step.name == "div":
        return _spread(x, step) * _peak(1 / _constant(factor))
    x, factor = (x, factor) if isinstance(x, Value) else (factor, x)
    return _spread(x, step) * _peak(factor)


def _matrix_product(step: Step) -> float:
    given = step.arguments
    left, right = (
        given["mat1" if step.name == "addmm" else "self"],
        given["vec" if step.name == "mv" else "mat2"],
    )
    x, matrix = (left, right) if isinstance(left, Value) else (right, left)
    bound = bound_of(x) * matrix_norm(torch.atleast_2d(_constant(matrix))) * _peak(given.get("alpha", 1))
    return bound + _peak(given["beta"]) * _spread(given["self"], step) if step.name == "addmm" else bound


def _batch_norm(step: Step) -> float:
    given = step.arguments
    eps = given["eps" if "eps" in given else "epsilon"]
    gain, *_ = (
        _constant(1 if given[key] is None else given[key]) for key in ("weight", "bias", "running_mean")
    )
    return bound_of(given["input"]) * _peak(gain / (_constant(given["running_var"]) + eps).sqrt())


def _average(step: Step) -> float:
    """Schur's test: ‖A‖² is at most the largest row sum times the largest column sum."""
    (key, x), *rest = step.arguments.items()
    if not isinstance(x, Value):
        raise Unbounded(f"{step.name} with positions that depend on the input")
    fixed = tree_map_only(Value, _constant, dict(rest))
    fixed = tree_map_only(Tensor, Tensor.cpu, fixed) | {each: 0.0 for each in ("value",) if fixed.get(each)}
    ones = torch.ones(x.sample.shape, dtype=torch.float64, requires_grad=True)
    with torch.enable_grad():
        rows = step.call(
            **{key: ones}, **fixed | {each: torch.float64 for each in ("dtype",) if each in fixed}
        )
        (columns,) = torch.autograd.grad(rows.sum(), ones)
    return bound_of(x) * math.sqrt(_peak(rows.detach()) * _peak(columns))


def _each(given: list[int], dims: int) -> list[int]:
    return list(given) * (dims // len(given))


def _max_pool(step: Step) -> float:
    """An input that lies in c windows can move c outputs."""
    given, dims = step.arguments, 3 if "3d" in step.name else 2
    x, windows = given["self"], 1
    for dim in range(-dims, 0):
        size, count = x.sample.shape[dim], step.outputs[0].sample.shape[dim]
        if "adaptive" in step.name:
            read = [
                i
                for each in range(count)
                for i in range(each * size // count, -(-(each + 1) * size // count))
            ]
        else:
            keys = ("kernel_size", "stride" if given["stride"] else "kernel_size", "padding", "dilation")
            taps, stride, padding, dilation = (_each(given[key], dims)[dim] for key in keys)
            read = [each * stride + tap * dilation - padding for each in range(count) for tap in range(taps)]
        windows *= int(torch.tensor([i for i in read if 0 <= i < size] or [0]).bincount().max())
    return bound_of(x) * math.sqrt(windows)


def _copy(step: Step) -> float:
    return _spread(step.arguments["src"], step)


def _join(step: Step) -> float:
    return bound_of(*step.arguments["tensors"])


def convolution(step: Step, padding: tuple[float, list[Tensor]] | None = None) -> float:
    """`padding` has the bound on what the input was padded from, and the sources along each dimension."""
    given = step.arguments
    kernel = _constant(given["weight"]).unflatten(0, (given["groups"], -1))
    _constant(0 if given["bias"] is None else given["bias"])
    if not isinstance(x := given["input"], Value):
        return 0.0
    sizes, counts = x.sample.shape[2:], step.outputs[0].sample.shape[2:]
    if given["transposed"]:  # the adjoint of a convolution from its output to its input
        sizes, counts, padding = counts, sizes, None
    bound, sources = padding or (bound_of(x), [torch.arange(size) for size in sizes])
    axes = []
    for dim, count in enumerate(counts):
        stride, zeros, dilation = (
            _each(given[key], len(counts))[dim] for key in ("stride", "padding", "dilation")
        )
        padded = torch.nn.functional.pad(sources[dim], (zeros, zeros), value=-1)
        axes.append(Axis(padded, count, kernel.shape[3 + dim], stride, dilation))
    return bound * convolution_norm(kernel, axes)


def padding_of(step: Step) -> tuple[float, list[Tensor]] | None:
    """Describe a padding of spatial dimensions, so that a convolution can be bounded together with it."""
    x, widths = next(iter(step.arguments.values())), list(step.arguments["pad"])
    sizes, mode = x.sample.shape[2:], step.arguments.get("mode", "constant")
    if len(widths) > 2 * len(sizes) or min(widths, default=0) < 0:
        return None
    widths += [0] * (2 * len(sizes) - len(widths))
    sources = []
    for dim, size in enumerate(reversed(sizes)):
        counted = torch.arange(1, size + 1, dtype=torch.float64)[None, None]
        sources.append(torch.nn.functional.pad(counted, widths[2 * dim : 2 * dim + 2], mode)[0, 0].long() - 1)
    return bound_of(x), sources[::-1]


RULES: dict[str, Callable[[Step], float]] = {
    **dict.fromkeys((*_SLOPES, "celu", "elu", "leaky_relu", "prelu_kernel", "softplus"), _activation),
    **dict.fromkeys(_AVERAGES, _average),
    **dict.fromkeys(("clamp", "clamp_max", "clamp_min", "maximum", "minimum"), _extremum),
    **dict.fromkeys(("add", "rsub", "sub"), _sum),
    **dict.fromkeys(("div", "mul"), _product),
    **dict.fromkeys(("addmm", "bmm", "mm", "mv"), _matrix_product),
    **dict.fromkeys(("cudnn_batch_norm", "miopen_batch_norm", "native_batch_norm"), _batch_norm),
    **dict.fromkeys(("adaptive_max_pool2d", "adaptive_max_pool3d"), _max_pool),
    **dict.fromkeys(("max_pool2d", "max_pool2d_with_indices", "max_pool3d_with_indices"), _max_pool),
    **dict.fromkeys(("amax", "amin", "kthvalue", "logsumexp", "max", "median", "min", "topk"), _selection),
    **dict.fromkeys(("lp_pool1d", "lp_pool2d", "lp_pool3d"), _norm_pool),
    **dict.fromkeys(("empty_like", "new_empty"), lambda step: 0.0),
    **dict.fromkeys(("new_ones", "new_zeros", "ones_like", "zeros_like"), lambda step: 0.0),
    "native_batch_norm_legit_no_training": _batch_norm,
    "linalg_vector_norm": _norm,
    "cat": _join,
    "stack": _join,
    "convolution": convolution,
    "copy": _copy,
}
