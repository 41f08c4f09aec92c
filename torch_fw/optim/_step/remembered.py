"""What a projection remembers beyond the weights: singular vectors, and a multiplier.

Both have the parameter's shape, so they are sharded and stored like any other state. Both start as zeros.
"""

from typing import Any

import torch
from torch import Tensor

from ...constraints.adapter import as_stacked
from .settings import State

ENTRIES = BASIS, NORMAL = "singular_basis", "normal_part"
#: A basis serves for so many steps, and a multiplier follows the gradient over about so many.
_RENEWAL, _MEMORY = 10, 3


def is_due(step: int) -> bool:
    return step % _RENEWAL == 1


def project(constraint: Any, z: Tensor, x: Tensor, state: State) -> Tensor:
    """Return `constraint.project_from(z, x)`, in the basis that the state holds, if it holds one."""
    if BASIS not in state:
        return constraint.project_from(z, x)
    if is_due(state["step"]):
        state[BASIS] = as_stacked(constraint).basis_stack(z[None], x[None])[0]
    return as_stacked(constraint).project_in_basis(z[None], x[None], state[BASIS][None])[0]


def penalty_for(size: Tensor, length: Tensor, given: Tensor, pushing: Tensor, dtype: torch.dtype) -> Tensor:
    """Return the ρ of a method of multipliers, with which the multiplier n changes by a third of g + n.

    The arguments are the norms of the weights, the step, g + n and n, and the weights' stored dtype.
    """
    length = _MEMORY * length
    # Were ρ·n much shorter, z − P(z) would be rounding alone. Were it longer, the search would start afar.
    shortest = size * max(torch.finfo(size.dtype).eps ** 0.5, 4 * torch.finfo(dtype).eps)
    rho = (length / given).fmin((length + size / 2) / pushing).fmax(shortest / (pushing + given))
    return rho.nan_to_num_(0.0, 0.0)
