"""Whole filters at zero. Their biases and batch norm go with them, or their channels would not be silent."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain, groupby, pairwise
from typing import Any

import torch
from torch import Tensor, nn

from ...constraints.stacked import Slack, StackedSet
from ...layers import Weight, is_layer


def norms_of(model: nn.Module, cut: set[Tensor], free: dict[Tensor, str]) -> dict[nn.Module, nn.Module]:
    """Pair each layer with the batch norm that is declared next, or a run of them with an equal run."""
    kind = nn.modules.batchnorm._NormBase
    for parent in (each for each in model.modules() if not isinstance(each, nn.Sequential)):
        lists = (each if isinstance(each, nn.ModuleList) else [each] for each in parent.children())
        own: list[Any] = [each for each in chain(*lists) if is_layer(each) or isinstance(each, kind)]
        if own and isinstance(own[0], kind) and own[0].weight in free and cut & {each.weight for each in own}:
            raise ValueError(
                f"{free[own[0].weight]} is declared before any layer, so it is not known whose filters go "
                "with it: declare each norm after the layer that feeds it, or if none does, give its "
                "parameters the rule None"
            )
    owners = [each for each in model.modules() if is_layer(each) or isinstance(each, kind)]
    found: dict[nn.Module, nn.Module] = {}
    for layers, norms in pairwise(list(run) for _, run in groupby(owners, is_layer)):
        found.update(zip(layers if len(layers) == len(norms) else layers[-1:], norms, strict=False))
    return found


def companions(weight: Weight, norm: Any) -> list[Tensor]:
    """Return the parameters that have an entry for each of the layer's outputs."""
    outputs = weight.matrices(weight.param.detach().to("meta")).shape[:2].numel()
    given = [weight.layer.bias, *(() if norm is None else (norm.weight, norm.bias))]
    return [each for each in given if isinstance(each, nn.Parameter) and each.shape == (outputs,)]


class Filters(StackedSet):
    """`sparse` on a weight and its companions, end to end. A convolution's groups stay equally wide."""

    convex = False
    sets = property(lambda self: [self.sparse])

    sparse: Any
    weight: Weight
    shapes: Sequence[torch.Size] = ()

    def over(self, shapes: Sequence[torch.Size]) -> StackedSet:
        return replace(self, shapes=shapes)

    def _parts(self, x: Tensor) -> list[Tensor]:
        """Return views as (groups, outputs, inputs, taps)."""
        parts = zip(x[0].split([shape.numel() for shape in self.shapes]), self.shapes, strict=True)
        as_vector = self.weight.groups, -1, 1, 1
        return [self.weight.matrices(y.view(shape)) if shape[1:] else y.view(as_vector) for y, shape in parts]

    def _norms(self, x: Tensor) -> Tensor:
        norms = torch.stack([part.square().sum((2, 3)) for part in self._parts(x)]).sum(0).sqrt_()
        return norms.T if norms.shape[1] == 1 else norms  # depthwise filters all compete

    def contains_stack(self, x: Tensor, slack: Slack) -> Tensor:
        return self.sparse.contains_stack(self._norms(x), slack).all()[None]

    def project_stack(self, x: Tensor) -> Tensor:
        kept = self.sparse.project_stack(self._norms(x)) != 0
        for part in self._parts(found := x.clone()):
            part *= kept.reshape(self.weight.groups, -1, 1, 1)
        return found

    def __repr__(self) -> str:
        return repr(self.sparse)
