"""Follows each filter's channel through forward passes, to learn which must be removed together."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from ..layers import CONVOLUTIONS, TRANSPOSED, Weight, is_conv1d
from ._batches import run
from ._layers import owners

OUTPUT = "the model's output"
_PRODUCTS = {"linear", "addmm", *(f"conv{kind}{dims}d" for kind in ("", "_transpose") for dims in "123")}
_SCALES = {"batch_norm", "instance_norm", "prelu"}
_SCALE_LAYERS = (nn.modules.batchnorm._NormBase, nn.PReLU)
# Entry by entry, besides what PyTorch tags as pointwise.
_ENTRYWISE = {"contiguous", "detach", "float", "hardswish", "logsigmoid", "rsub", "to", "truediv", "type_as"}
_MOVES = {"amax", "flatten", "getitem", "mean", "movedim", "permute", "reshape", "squeeze", "transpose"}
_MOVES |= {"unflatten", "unsqueeze", "view"}
_QUERIES = {"empty_like", "new_empty", "new_full", "new_ones", "new_zeros", "ones_like", "zeros_like"}


@dataclass(frozen=True)
class _Label:
    """The channel at each position along one dimension of a tensor."""

    dim: int
    channels: list[int]


def is_depthwise(layer: nn.Module) -> bool:
    """Tell a convolution each of whose filters reads one channel, and so goes when that channel goes."""
    return isinstance(layer, CONVOLUTIONS) and 1 < layer.groups == layer.in_channels


class Channels(TorchFunctionMode):
    """The channels of a model, as numbers. Those that are added or multiplied together have one `root`.

    Attributes:
        inputs: The channels that each linear layer or convolution reads.
        outputs: Those that it writes. A depthwise convolution writes those that it reads.
        scales: Those of each norm layer and PReLU.
        fixed: The roots that must stay, each with what it reaches.
    """

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self._model = model
        self.inputs: dict[nn.Module, list[int]] = {}
        self.outputs: dict[nn.Module, list[int]] = {}
        self.scales: dict[nn.Module, list[int]] = {}
        self.fixed: dict[int, str] = {}
        self._parents: list[int] = []
        self._labels: dict[Tensor, _Label] = {}
        self._read: dict[Tensor, str] = {}  # tensors that went into something other than their own layer
        self._holders = {buffer: [each] for each in model.modules() for buffer in each.buffers(recurse=False)}
        self._holders |= owners(model)
        self._used: set[Tensor] = set()  # the parameters that went into anything
        self._by_width: dict[int, set[tuple[int, ...]]] = {}

    def follow(self, example: Any) -> None:
        """Add what one forward pass shows, in the model's present mode."""
        with torch.no_grad(), self:
            output = run(self._model, example)
        for tensor in tensors_in(output):
            self._stop(tensor, OUTPUT)
        for tensor, name in self._read.items():
            for layer in self._holders.get(tensor, ()):
                for table in (self.inputs, self.outputs, self.scales):
                    self.fix(table.get(layer, []), f"a layer whose weights go into {name}")
        for label in self._labels.values():
            self._by_width.setdefault(len(label.channels), set()).add(tuple(label.channels))
        self._labels, self._read = (
            {},
            {tensor: name for tensor, name in self._read.items() if tensor in self._holders},
        )

    def idle(self, weights: list[Weight]) -> list[Weight]:
        """Return those of the weights that no pass has used."""
        return [each for each in weights if each.param not in self._used and not each.computed]

    def protect_inputs(self, idle: list[Weight]) -> None:
        """Keep whatever is as wide as the input of a layer that never ran, as another call may run it."""
        written: set[tuple[str, int]] = set()
        for each in idle:
            groups, outputs, inputs, _ = each.matrices(each.param.detach().to("meta")).shape
            count, block = 1 if each.stacked else groups, each.path.rpartition(".")[0]
            if (block, count * inputs) not in written:  # or else it reads an idle layer of its own block
                for channels in self._by_width.get(count * inputs, ()):
                    self.fix(list(channels), f"{each.path}, perhaps, which these batches never run")
            if block and self._used.isdisjoint(self._model.get_submodule(block).parameters()):
                written.add((block, count * outputs))

    def root(self, channel: int) -> int:
        while (parent := self._parents[channel]) != channel:
            self._parents[channel] = channel = self._parents[parent]
        return channel

    def fix(self, channels: list[int], reason: str) -> None:
        for root in map(self.root, channels):
            if root not in self.fixed or reason == OUTPUT:
                self.fixed[root] = reason

    def _new(self, count: int) -> list[int]:
        channels = list(range(len(self._parents), len(self._parents) + count))
        self._parents += channels
        return channels

    def _join(self, first: list[int], second: list[int]) -> None:
        for pair in zip(first, second, strict=True):
            kept, merged = map(self.root, pair)
            self._parents[merged] = kept
            if merged in self.fixed:
                self.fix([kept], self.fixed.pop(merged))

    def _stop(self, tensor: Tensor, reason: str) -> None:
        if label := self._labels.get(tensor):
            self.fix(label.channels, reason)
        self._read[tensor] = reason

    def _along(self, tensor: Tensor, dim: int, name: str) -> list[int]:
        """Return the channels along a dimension. Where none are known, they are new ones that must stay."""
        label = self._labels.get(tensor)
        if label and label.dim == dim % tensor.ndim:
            return label.channels
        self._stop(tensor, name)
        self.fix(channels := self._new(tensor.shape[dim]), f"{name} with a tensor whose width is fixed")
        return channels

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        output = func(*args, **kwargs)
        name, given = getattr(func, "__name__", "").strip("_"), tensors_in((args, kwargs))
        if name in _QUERIES or not (tensors_in(output) or name in ("setitem", "item", "numpy", "tolist")):
            return output
        self._used.update(tensor for tensor in given if tensor in self._holders)
        label = None
        if isinstance(output, Tensor) and args and output.numel():
            if name in _PRODUCTS:
                label = self._product(name, given, output)
            elif name in _SCALES:
                label = self._scale(name, given)
            elif not any(tensor in self._labels for tensor in given):
                pass
            elif name in ("cat", "concat", "concatenate"):
                label = self._concatenate(given, output)
            elif name in _MOVES and args[0] in self._labels:
                label = self._move(lambda marks: func(marks, *args[1:], **kwargs), args[0])
            elif "pool" in name or name in ("interpolate", "pad"):
                label = self._labels.get(given[0])
                label = label if label and label.dim == 1 and len(label.channels) == output.shape[1] else None
            elif _is_entrywise(name):
                label = self._combine(name, given, output)
        if label:
            self._labels[output] = label
        else:
            for tensor in given:
                self._stop(tensor, name)
        return output

    def _layer(self, tensors: list[Tensor]) -> Any:
        """Return the one module that holds all these tensors, if there is one."""
        holders = [self._holders.get(tensor, []) for tensor in tensors]
        return holders[0][0] if holders and all(each == holders[0][:1] != [] for each in holders) else None

    def _product(self, name: str, given: list[Tensor], output: Tensor) -> _Label | None:
        x = given[name == "addmm"]
        layer = self._layer([tensor for tensor in given if tensor is not x])
        if name.startswith("conv") and isinstance(layer, TRANSPOSED if "transpose" in name else CONVOLUTIONS):
            dim = x.ndim - len(layer.kernel_size) - 1
        elif is_conv1d(layer) if name == "addmm" else name == "linear" and isinstance(layer, nn.Linear):
            dim = x.ndim - 1
        else:
            return None
        read = self._along(x, dim, name)
        self._join(self.inputs.setdefault(layer, read), read)
        if is_depthwise(layer):
            self.outputs[layer] = [each for each in read for _ in range(layer.out_channels // len(read))]
        elif layer not in self.outputs:
            self.outputs[layer] = self._new(output.shape[dim])
        return _Label(dim, self.outputs[layer])

    def _scale(self, name: str, given: list[Tensor]) -> _Label | None:
        x, *state = given
        if x.ndim < 2 or (name == "prelu" and state[0].numel() == 1):
            return self._labels.get(x)
        if not isinstance(layer := self._layer(state), _SCALE_LAYERS):
            return None
        channels = self._along(x, 1, name)
        self._join(self.scales.setdefault(layer, channels), channels)
        return _Label(1, channels)

    def _combine(self, name: str, given: list[Tensor], output: Tensor) -> _Label | None:
        first = next(tensor for tensor in given if tensor in self._labels)
        dim, channels = self._labels[first].dim - first.ndim, self._labels[first].channels
        if output.ndim < -dim or output.shape[dim] != len(channels):
            return None
        for tensor in given:
            if tensor.ndim >= -dim and tensor.shape[dim] == len(channels):
                self._join(channels, self._along(tensor, dim, name))
            else:  # the same for every channel
                self._stop(tensor, name)
        return _Label(output.ndim + dim, channels)

    def _concatenate(self, given: list[Tensor], output: Tensor) -> _Label | None:
        dim = next(self._labels[tensor].dim for tensor in given if tensor in self._labels)
        if all(tensor.shape[dim] == output.shape[dim] for tensor in given):
            return self._combine("cat", given, output)
        return _Label(dim, [channel for tensor in given for channel in self._along(tensor, dim, "cat")])

    def _move(self, operation: Callable[[Tensor], Tensor], x: Tensor) -> _Label | None:
        """Apply the operation to the channels' positions, and see if they still lie along one dimension."""
        label = self._labels[x]
        positions = torch.arange(len(label.channels), dtype=torch.float32, device=x.device)
        marks = operation(positions.view(-1, *[1] * (x.ndim - label.dim - 1)).expand(x.shape).contiguous())
        for dim in range(marks.ndim):
            lines = marks.round().movedim(dim, -1).reshape(-1, marks.shape[dim])
            if (lines == lines[0]).all() and lines[0].unique().equal(positions):
                return _Label(dim, [label.channels[int(each)] for each in lines[0].tolist()])
        return None


def _is_entrywise(name: str) -> bool:
    for each in (name, name[1:] if name[:1] in ("i", "r") else name):  # `__iadd__` and `__rmul__`
        packet = getattr(torch.ops.aten, each, None) if each else None
        overloads = [getattr(packet, kind) for kind in packet.overloads()] if packet else []
        if each in _ENTRYWISE or "dropout" in each or any(torch.Tag.pointwise in op.tags for op in overloads):
            return True
    return False


def tensors_in(nest: Any) -> list[Tensor]:
    """Return the tensors in tuples, lists, dicts and Hugging Face's outputs."""
    return [leaf for leaf in tree_leaves(nest) if isinstance(leaf, Tensor)]
