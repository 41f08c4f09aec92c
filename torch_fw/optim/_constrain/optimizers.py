"""What `constrain` needs to know of an optimizer, and of what wraps it."""

from typing import Any, NamedTuple

import torch

from ...constraints.stacked import StackedSet
from .._adaptive import AdagradFW, AdamFW
from .._base import FrankWolfeOptimizer
from .._callers import stepping_objects
from .._dcfw import DCFW
from .._ranks.layout import has_values, whole
from .._stochastic import StochasticFW
from ..choices import choices
from ..options import Group


def _of_torch(names: str) -> tuple[type, ...]:
    return tuple(getattr(torch.optim, name) for name in names.split() if hasattr(torch.optim, name))


#: Those that step along the gradient, and those that also rescale it entry by entry.
_EUCLIDEAN = (*_of_torch("SGD ASGD"), DCFW, StochasticFW)
_DIAGONAL = (
    *(*_EUCLIDEAN, AdamFW, AdagradFW),
    *_of_torch("Adam AdamW Adamax NAdam RAdam SparseAdam Adagrad Adadelta Adafactor RMSprop Rprop"),
)
#: Those that add their weight decay to the gradient, unless a group says otherwise.
_COUPLED = _of_torch("SGD Adam Adamax NAdam RAdam Adagrad Adadelta RMSprop")
_BY_ROWS = _of_torch("SGD SparseAdam Adagrad")
#: Those that are known to stand still while lr is 0.
_STILL = _of_torch("SGD Adam AdamW Adamax NAdam RAdam SparseAdam Adagrad Adadelta Adafactor RMSprop Muon")
#: Their wrappers only pass a step on, or send its result to other ranks, so the rule must hold before then.
_FRAMEWORKS = ("accelerate.", "lightning", "pytorch_lightning.", "torch.distributed.", "fairscale.")
_MASTER_COPIES = ("master_weights", "master_byte_width", "fp32_params")


class Reader(NamedTuple):
    """An optimizer that reads gradients, with the wrappers that may write weights after it."""

    optimizer: Any
    wrappers: list[Any]
    group_of: dict[int, Group]  # the group of each parameter, by its id
    zero: Any = None  # the ZeroRedundancyOptimizer around it, whose other ranks step the rest


def readers_of(given: Any, around: tuple[Any, ...] = ()) -> list[Reader]:
    """Return the optimizers within a list, a wrapper or a container, or else the one that is given."""
    if isinstance(given, (list, tuple)):
        return [reader for each in given for reader in readers_of(each, around)]
    inside = [each for each in _inside(given) if all(each is not outer for outer in (*around, given))]
    if not (inside or isinstance(given, torch.optim.Optimizer)):
        raise TypeError(f"expected a torch.optim.Optimizer, or a list of them, got {type(given).__name__}")
    readers = readers_of(inside, (*around, given))
    group_of = {id(param): group for group in getattr(given, "param_groups", ()) for param in group["params"]}
    if len(readers) == 1 and _of_a_framework(given):  # ZeRO gives each rank's optimizer only a part
        zero = given if hasattr(given, "consolidate_state_dict") else readers[0].zero
        return [readers[0]._replace(group_of=group_of | readers[0].group_of, zero=zero)]
    own = {key: group for key, group in group_of.items() if all(key not in each.group_of for each in readers)}
    wrappers = [each for each in around if not _of_a_framework(each)]
    return readers + [Reader(given, wrappers, own)] * bool(own or not readers)


def _inside(wrapper: Any) -> list[Any]:
    held = getattr(wrapper, "__dict__", {}).values()
    lists = (x.values() if type(x) is dict else x if type(x) in (list, tuple) else [x] for x in held)
    return list({id(each): each for several in lists for each in several if _steps(each)}.values())


def _steps(value: Any) -> bool:
    return callable(getattr(type(value), "step", None)) and hasattr(value, "param_groups")


def _of_a_framework(wrapper: Any) -> bool:
    return any(kind.__module__.startswith(_FRAMEWORKS) for kind in type(wrapper).__mro__)


def calling_wrappers(optimizer: Any) -> list[Any]:
    """Return the wrappers whose call has led to this step. They may be younger than the rules."""
    readers = readers_of([each for each in stepping_objects() if _steps(each) and _inside(each)])
    return [wrapper for reader in readers if reader.optimizer is optimizer for wrapper in reader.wrappers]


def refuse_if_unfit(optimizer: Any, wraps: bool = False) -> None:
    """Raise `ValueError` for an optimizer that reads the gradients, or one that `wraps` it."""
    adamw = "use AdamW with a schedule"
    if isinstance(optimizer, torch.optim.LBFGS):
        cause = "it moves many times in a step, and searches outside the set; use fw.minimize"
    elif hasattr(optimizer, "eval") and hasattr(optimizer, "train"):
        cause = f"it swaps in other weights for evaluation; {adamw}, and fw.project an average of weights"
    elif any(getattr(optimizer, name, None) for name in _MASTER_COPIES):
        cause = "it steps a master copy that no rule reaches; keep float32 weights, and use torch.autocast"
    elif getattr(optimizer, "_overlap_with_ddp", False):
        cause = "with overlap_with_ddp=True it steps in the backward pass; leave that option out"
    elif any(kind.__name__ in ("TRAC", "DAdaptLion") for kind in type(optimizer).__mro__):
        cause = f"it sizes its steps by how far the weights have gone, which a projection falsifies; {adamw}"
    elif wraps:
        return
    elif hasattr(optimizer, "first_step") or hasattr(optimizer, "fused_backward"):
        cause = f"it moves the weights outside step(); {adamw}, alone or inside SAM"
    elif not getattr(type(optimizer).step, "hooked", False):
        cause = "its step() runs no hooks, so have it call torch.optim.Optimizer.__init__"
    elif any(group.get("differentiable") for group in optimizer.param_groups):
        cause = "differentiable=True cannot see through a projection; leave that option out"
    else:
        return
    raise ValueError(f"constrain cannot serve {type(optimizer).__name__}: {cause}")


def correction_for(optimizer: Any, constraint: StackedSet, apart: bool) -> str | None:
    """Tell how to find the normal part of a gradient, or None if projecting alone ends at the optimum.

    The tensors of a joint rule are `apart` if they lie in several groups, which may step at other rates.
    """
    if choices(constraint).pull or (constraint.entrywise and isinstance(optimizer, _DIAGONAL)):
        return None
    if apart:
        return "averaged"
    if constraint.smooth:
        return "exact"
    return None if isinstance(optimizer, _EUCLIDEAN) else "averaged"


def reading_of(optimizer: Any, index: int) -> tuple[bool, float]:
    """Return whether a group ascends, and the multiple of the weights that is added to its gradients."""
    group = optimizer.param_groups[index]
    decoupled = group.get("decoupled_weight_decay") or isinstance(optimizer, torch.optim.AdamW)
    coupled = isinstance(optimizer, _COUPLED) and not decoupled
    return bool(group.get("maximize")), float(group.get("weight_decay", 0)) if coupled else 0.0


def moves_by_rows(optimizer: Any, index: int) -> bool:
    """Tell whether a group is known to move only the rows that a sparse gradient has."""
    group = optimizer.param_groups[index]
    return type(optimizer) in _BY_ROWS and not (group.get("momentum") or group.get("weight_decay"))


def has_a_rate(group: Group) -> bool:
    """Tell whether lr is other than 0. One that lives on a GPU is not waited for."""
    lr = group.get("lr")
    return lr is None or not getattr(lr, "is_cpu", True) or bool(lr)


def only_allocates(optimizer: Any) -> bool:
    """Tell the step with which a distributed checkpoint fills the state from the first of a warm-up."""
    if optimizer.state or any(map(has_a_rate, optimizer.param_groups)):
        return False
    given = (param.grad for group in optimizer.param_groups for param in group["params"] if has_values(param))
    return not any(grad is not None and bool(whole(grad).to_dense().any()) for grad in given)


def stands_still(optimizer: Any) -> bool:
    """Tell whether no weight moves while lr is 0. Rprop, for one, goes on."""
    return type(optimizer) in _STILL or isinstance(optimizer, FrankWolfeOptimizer)
