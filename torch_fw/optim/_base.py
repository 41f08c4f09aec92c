"""The base class of our optimizers, and of yours."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..constraints import Constraint
from ..constraints.numerics import full_precision
from . import _state_dict
from ._check import Checker
from ._fast import kernel, paths
from ._joint import room_left
from ._keywords import named_options, warn_of_near_misses
from ._step.settings import Settings, State, Task
from .options import FORMAT, REQUIRED, Group, check_group, check_option, constraint_of, names_of, plain


def average(state: State, name: str, value: Tensor, beta: float) -> Tensor:
    """Add `value` to the running average `state[name]`, and return that without its bias, as in Adam."""
    if beta == 0 and name not in state:
        return value
    state[name] = beta * state.get(name, 0) + (1 - beta) * value
    return state[name] / (1 - beta ** state["step"])


class FrankWolfeOptimizer(torch.optim.Optimizer):
    """An optimizer that keeps weights in sets. A subclass writes `update`.

    A step checks the weights and repairs those that lie outside, applies weight decay, calls `update`, and
    undoes any rounding that has carried its answer out of the set.

    Args:
        params: Parameters, named parameters or groups. Every option can be set for each group.
        lr: The learning rate.
        constraint: A set, its string form, or None to leave the weights free.
        maximize: Ascend instead.
        foreach: False calls `update` for each parameter, and True steps many at once.
        fused: True takes a kernel on a box, which needs a C++ compiler on a CPU, and Triton on a GPU.
            While both options are None, a step takes the quickest way that the device has.
        infeasible: `"repair"` moves weights that start outside into the set, with a warning. `"raise"`
            refuses them.
        centered: Centre the set on the weights as they are at the first step with lr > 0.
        weight_decay: Decoupled, as in AdamW: each step first shrinks the weights by lr times this.
        capturable: Let a step on a box be captured in a CUDA graph. It implies `fused` on a GPU.
        process_group: Ranks that hold the same weights and gradients, as under DDP, and are to divide the
            matrix oracles among them.
        **defaults: A subclass's own options, which `update` finds in its group.

    Examples:
        >>> class Classic(fw.FrankWolfeOptimizer):
        ...     def update(self, x, grad, constraint, group, state):
        ...         return x + group["lr"] * (constraint.lmo(grad) - x)
        >>> x = torch.nn.Parameter(torch.zeros(2))
        >>> x.grad = torch.tensor([1.0, -3.0])
        >>> Classic([x], lr=0.5, constraint=fw.LinfBall(1)).step()
        >>> x.tolist()
        [-0.5, 0.5]
    """

    process_group: Any = None  # copies and state dicts leave it out
    _fw_rules: Any = None  # what `constrain` has put on it
    _quickened: Any = None  # the `update` that `_quick_settings` describes
    _optional = frozenset(_state_dict.OPTIONAL)
    _needs_a_set = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls._quickened = cls.update if "_quick_settings" in vars(cls) else cls._quickened

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor,
        *,
        constraint: Constraint | str | None = REQUIRED,
        maximize: bool = False,
        foreach: bool | None = None,
        fused: bool | None = None,
        infeasible: str = "repair",
        centered: bool = False,
        weight_decay: float = 0.0,
        capturable: bool = False,
        process_group: Any = None,
        **defaults: Any,
    ) -> None:
        warn_of_near_misses(defaults, named_options(self), self._checker.warned)
        defaults = dict(
            lr=lr, constraint=constraint, **defaults, maximize=maximize, foreach=foreach, fused=fused,
            infeasible=infeasible, centered=centered, weight_decay=weight_decay, capturable=capturable,
        )  # fmt: skip
        for name, value in {**defaults, "process_group": process_group}.items():
            check_option(name, value)
        self.process_group = process_group
        if constraint == REQUIRED:
            del defaults["constraint"]
        else:
            defaults["constraint"] = constraint_of(defaults)
        super().__init__(params, {**plain(defaults), "format": FORMAT})

    def update(self, x: Tensor, grad: Tensor, constraint: Any, group: Group, state: State) -> Tensor:
        """Return the new weights, which lie in the set.

        Args:
            x: One whole parameter, in float32 or float64, less its centre. It lies in the set.
            grad: Its gradient, negated under `maximize`. Both are copies.
            constraint: Its set, or None if it is free.
            group: Its options. `group["lr"]` is a positive number.
            state: What you keep for it: floating-point tensors and numbers, all made in the first call.
                `state["step"]` counts the calls from 1.
        """
        raise NotImplementedError(f"{type(self).__name__} must define update()")

    @torch._disable_dynamo
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step. `closure`, if given, computes the gradients and returns the loss."""
        with torch.enable_grad():
            loss = None if closure is None else closure()
        with torch.no_grad(), full_precision():
            tasks = self._checker.check(self)
            self._begin(self._checker.changed)
            self._checker.repair(self.process_group)
            self._paths.step(tasks, self._checker.is_new, self.update, self.process_group)
            self._checker.remember()
        return loss

    @property
    def oracle_calls(self) -> int:
        """The oracle calls made since this object was built, one for each tensor and inner step."""
        return self._paths.oracle_calls

    def add_param_group(self, param_group: Group) -> None:
        """Add a group, or raise `ValueError` and leave the optimizer as it was."""
        if not isinstance(param_group, Mapping):
            raise TypeError(f"a group must be a dict, got {type(param_group).__name__}")
        group = _state_dict.ParamGroup(param_group)
        if self.param_groups and "param_names" in self.param_groups[0]:
            group.setdefault("param_names", [])  # PyTorch wants names in all groups or none
        super().add_param_group(group)
        index = len(self.param_groups) - 1
        try:
            check_group(group, index, self.defaults)
            warn_of_near_misses(group, self.defaults, self._checker.warned)
            if group["fused"] and constraint_of(group) is not None:
                kernel.require_kernel(Task.of(group, self._settings(group)))
        except Exception:
            self.param_groups.pop()
            raise
        group.update({name: plain(group[name]) for name in self.defaults}, constraint=constraint_of(group))
        for name in self._optional - param_group.keys():
            if name == "foreach" or not group.get(name):
                group.pop(name, None)
        if isinstance(group["lr"], Tensor):
            group["lr"] = group["lr"].clone()  # schedulers fill it in place, once for each group
        if "param_names" in group:
            group["param_names"] = [*map(names_of(group, index).get, group["params"])]

    def state_dict(self) -> dict[str, Any]:
        """Return the state, with each set as a string, fit for `torch.load(weights_only=True)`."""
        _state_dict.drop_strays(self)
        _state_dict.allocate_centers(self)
        with self.register_state_dict_post_hook(_state_dict.encode, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load state, options and sets, or raise `ValueError` and leave the optimizer as it was."""
        loader = _state_dict.Loader()
        decoding = self.register_load_state_dict_pre_hook(loader.decode)
        with decoding, self.register_load_state_dict_post_hook(loader.install, prepend=True):
            super().load_state_dict(state_dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        groups = list(map(_state_dict.ParamGroup, state["param_groups"]))
        super().__setstate__({**state, "param_groups": groups})
        self._checker = Checker()

    # Neither of these two is saved or copied.
    _checker = cached_property(lambda self: Checker())
    _paths = cached_property(lambda self: paths.Paths())

    def _settings(self, group: Group) -> Settings:
        """Read the group's options. Schedulers change them, so this happens at each step."""
        foreach = group.get("foreach", self.defaults.get("foreach"))
        return paths.with_path(self._quick_settings(group), foreach, overridden=self._overrides_update)

    @property
    def _overrides_update(self) -> bool:
        return bool(self.update != self._quickened)

    def _quick_settings(self, group: Group) -> Settings:
        """Describe `update` to the quick paths."""
        return Settings.of(group)

    def _groups(self) -> list[Group]:
        """Return the groups as a step sees them."""
        groups = self._own_groups() if self._fw_rules is None else self._fw_rules.keeper.overridden(self)
        return [g | {"constraint": room_left(g, self.state)} if g.get("joint") else g for g in groups]

    def _own_groups(self) -> list[Group]:
        return self.param_groups

    def _under_a_rule(self, group: Group, native: bool) -> Group:
        """Return what changes in a group when `constrain` gives it a set, which we keep if it is `native`."""
        return {} if native else {"constraint": None}

    def _prepare(self, new: set[int]) -> bool:
        """Get ready for the parameters of these ids, and tell whether that may have changed a set."""
        _state_dict.drop_strays(self)
        return paths.settle_default(self)

    def _begin(self, new: set[int]) -> None:
        """Act once the checks have passed, and before any weight moves."""

    def _role_and_step(self, param: Tensor, group: Group, state: State) -> tuple[str | None, float | None]:
        """Return those two columns of `report`."""
        return None, None
