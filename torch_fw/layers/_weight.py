"""One parameter of one layer, and the matrices that it holds."""

import math
from dataclasses import dataclass, field
from typing import Any, Literal

from torch import Tensor, nn

Kind = Literal["linear", "convolution", "transposed", "recurrent", "experts", "table", "vector", "other"]


def shape_of(param: Tensor) -> tuple[int, ...]:
    """Return the shape. A lazy parameter has none yet, and passes for a scalar."""
    return () if nn.parameter.is_lazy(param) else tuple(param.shape)


@dataclass(frozen=True, eq=False)
class Weight:
    """How one layer uses one parameter.

    Attributes:
        name: As the layer uses it, such as `fc.weight`, even if a parametrisation stores it under another.
        param: The parameter that is stored.
        kind: `"linear"` covers attention and Hugging Face's `Conv1D`, `"transposed"` is a transposed
            convolution and `"table"` an embedding. Biases and gains of any shape are `"vector"`.
        layer: The module that uses it, if that is known.
        output_dim: The dimension of the outputs. For a table, that of its rows.
        input_dim: The dimension of the inputs. Any further ones are a kernel's taps.
        stacked: Whether the first dimension counts matrices, as it does for experts.
        groups: A convolution's groups, which lie along the first dimension.
        parts: The maps that lie side by side along `output_dim`, such as queries, keys and values or the
            gates of an LSTM: their count, or their sizes.
        repeats: How often that run of parts recurs. GPT-NeoX has one run for each head.
        guessed: Whether the two dimensions are only assumed, from a name or from `nn.Linear`'s order.
        computed: Whether a parametrisation or a hook computes what the layer uses from `param`.
    """

    name: str
    param: Tensor = field(repr=False)
    kind: Kind
    layer: Any = field(default=None, repr=False)
    output_dim: int = 0
    input_dim: int = 1
    stacked: bool = False
    groups: int = 1
    parts: int | tuple[int, ...] = 1
    repeats: int = 1
    guessed: bool = False
    computed: bool = False

    @property
    def path(self) -> str:
        """The name of the layer in the model."""
        return self.name.rpartition(".")[0]

    @property
    def attribute(self) -> str:
        """The name of the weight in the layer."""
        return self.name.rpartition(".")[2]

    def matrices(self, tensor: Tensor) -> Tensor:
        """See a tensor of the weight's shape as (experts or groups, outputs, inputs, taps).

        The result is a view if the tensor is contiguous. A vector has no matrices.
        """
        if tensor.ndim < 2 or self.kind == "vector":
            raise ValueError(f"{self.name} is no matrix: it is a {self.kind} of shape {tuple(tensor.shape)}")
        stack = tensor if self.stacked else tensor.unflatten(0, (self.groups, len(tensor) // self.groups))
        stack = stack.reshape(*stack.shape[:3], math.prod(stack.shape[3:]))
        return stack.transpose(1, 2) if self.input_dim < self.output_dim else stack

    def from_matrices(self, matrices: Tensor) -> Tensor:
        """Undo `matrices`. The numbers of groups, outputs and inputs may have changed."""
        stack = matrices.transpose(1, 2) if self.input_dim < self.output_dim else matrices
        stack = stack.reshape(*stack.shape[:3], *self.param.shape[2 + self.stacked :])
        return stack if self.stacked else stack.flatten(0, 1)
