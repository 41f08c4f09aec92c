"""What our optimizers share: the one `step`, and the contract with PyTorch."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..constraints.adapter import as_stacked
from ..constraints.precision import full_precision
from . import _fast, _state_dict
from ._keywords import check_keywords, warn_of_near_misses
from ._step.average import average
from ._step.buckets import Bucket
from ._step.check import Checker
from ._step.inner_loop import Subproblem
from ._step.load import Tensors, load, store
from ._step.move import Record, move
from ._step.plan import plan
from ._step.scratch import Scratch
from ._step.settings import Settings, Task
from .options import FORMAT, REQUIRED, Group, check_group, check_option, constraint_of, parameter_name, plain


@dataclass
class _Memory:
    """What is neither saved nor copied, because it can be rebuilt."""

    scratch: Scratch = field(default_factory=Scratch)
    checker: Checker = field(default_factory=Checker)
    records: list[Record] = field(default_factory=list)
    oracle_calls: int = 0


class FrankWolfeOptimizer(torch.optim.Optimizer):
    """The base of our optimizers. A subclass reads its options, and has an update rule."""

    #: The ranks that divide the costly oracles. Copies and state dicts leave it out.
    process_group: Any = None
    _fw_rules: Any = None  # what `constrain` has put on it
    _optional = _state_dict.OPTIONAL
    _steps_by_its_sets = False  # so that a parameter cannot do without one
    _squares: str | None = None  # the name in the state of the squared gradients

    def __init__(self, params: Any, process_group: Any, torch_options: Group, **defaults: Any) -> None:
        check_keywords(type(self).__name__, torch_options, defaults)
        for name, value in defaults.items():
            check_option(name, value)
        if process_group is not None and not isinstance(process_group, torch.distributed.ProcessGroup):
            raise ValueError(
                f"process_group must be a ProcessGroup of this rank or None, got {process_group!r}"
            )
        self.process_group = process_group
        if defaults["constraint"] == REQUIRED:
            del defaults["constraint"]
        else:
            defaults["constraint"] = constraint_of(defaults)
        super().__init__(params, {**plain(defaults), "format": FORMAT})

    def _settings(self, group: Group) -> Settings:
        """Read the group's options. Schedulers change them, so this happens at each step."""
        raise NotImplementedError

    def _update(self, problem: Subproblem) -> Record | None:
        """Move `problem.x` within its set."""
        raise NotImplementedError

    @torch._disable_dynamo
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step. `closure`, if given, computes the gradients and returns the loss."""
        with torch.enable_grad():
            loss = None if closure is None else closure()
        memory, scratch = self._memory, self._memory.scratch
        records: list[Record] = []
        with torch.no_grad(), full_precision():
            moving = memory.checker.check(self, scratch)
            tasks = _fast.step_on_gpu(moving, scratch, records)
            rest = [_fast.step_in_place(task, scratch, records) for task in tasks]
            for bucket in plan(rest, self.process_group, scratch):
                with scratch:
                    tensors = load(bucket, scratch)
                    if not _fast.step_loaded(bucket, tensors, scratch, records):
                        m, h = average(bucket, tensors, scratch)
                        problem = Subproblem(bucket, tensors.x, m, h, scratch)
                        problem.multiples = self._multiples_for(bucket, tensors)
                        records += move(self._update, _fast.quickened(problem))
                    store(bucket, tensors)
            memory.checker.remember()
        if moving:
            memory.records = records
            memory.oracle_calls += sum(record.oracle_calls for record in records)
        return loss

    def _groups(self) -> list[Group]:
        """Return the groups as a step sees them."""
        return self._own_groups() if self._fw_rules is None else self._fw_rules.overridden(self)

    def _own_groups(self) -> list[Group]:
        return self.param_groups

    def _multiples_for(self, bucket: Bucket, tensors: Tensors) -> Tensor | None:
        return None

    def _prepare(self, new: set[int]) -> bool:
        _state_dict.drop_strays(self)
        return False

    @cached_property
    def _memory(self) -> _Memory:
        return _Memory()

    @property
    def oracle_calls(self) -> int:
        """The oracle calls made since this object was built, one for each tensor and inner step."""
        return self._memory.oracle_calls + sum(map(int, self._memory.scratch.calls.values()))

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
            warn_of_near_misses(group, self.defaults, self._memory.checker.warned)
            if group["fused"] and (constraint := constraint_of(group)) is not None:
                _fast.require_kernel(Task(self._settings(group), as_stacked(constraint), group["params"], []))
        except Exception:
            self.param_groups.pop()
            raise
        group.update({name: plain(group[name]) for name in self.defaults}, constraint=constraint_of(group))
        for name in self._optional:
            if name not in param_group and not group.get(name):
                group.pop(name, None)
        if isinstance(group["lr"], Tensor):
            group["lr"] = group["lr"].clone()  # schedulers fill it in place, once for each group
        if "param_names" in group:
            group["param_names"] = [parameter_name(group, index, i) for i in range(len(group["params"]))]

    def state_dict(self) -> dict[str, Any]:
        """Return the state, with each set as a string, fit for `torch.load(weights_only=True)`."""
        _state_dict.drop_strays(self)
        _state_dict.allocate_centers(self)
        with self.register_state_dict_post_hook(_state_dict.encode, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load state, options and sets, or raise `ValueError` and leave the optimizer as it was."""
        loader = _state_dict.Loader()
        with (
            self.register_load_state_dict_pre_hook(loader.decode),
            self.register_load_state_dict_post_hook(loader.install, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(
            {**state, "param_groups": list(map(_state_dict.ParamGroup, state["param_groups"]))}
        )
        self._memory.checker = Checker()
