"""What our optimizers share: the one `step`, and the contract with PyTorch."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from . import _kernel as kernel
from . import _state_dict
from ._average import average
from ._buckets import plan
from ._check import Checker
from ._inner_loop import Subproblem
from ._load import load, store
from ._move import Record, move
from ._scratch import Scratch
from ._settings import Settings
from .options import FORMAT, REQUIRED, Group, check_group, check_option, constraint_of, parameter_name


@dataclass
class _Memory:
    """What is neither saved nor copied, because it can be rebuilt."""

    scratch: Scratch = field(default_factory=Scratch)
    checker: Checker = field(default_factory=Checker)
    records: list[Record] = field(default_factory=list)
    oracle_calls: int = 0


class FrankWolfeOptimizer(torch.optim.Optimizer):
    """The base of our optimizers. A subclass reads its options, and has an update rule."""

    def __init__(self, params: Any, **defaults: Any) -> None:
        for name, value in defaults.items():
            check_option(name, value)
        if defaults["constraint"] == REQUIRED:
            del defaults["constraint"]
        else:
            defaults["constraint"] = constraint_of(defaults)
        super().__init__(params, {**defaults, "format": FORMAT})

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
        with torch.no_grad(), torch._C._DisableAutocast():
            tasks = memory.checker.check(self, scratch)
            for bucket in plan([kernel.step_in_place(task, scratch, records) for task in tasks]):
                with scratch:
                    tensors = load(bucket, scratch)
                    if not kernel.step_loaded(bucket, tensors, scratch, records):
                        m, h = average(bucket, tensors, scratch)
                        records += move(self._update, Subproblem(bucket, tensors.x, m, h, scratch))
                    store(bucket, tensors)
            memory.checker.remember()
        if tasks:
            memory.records = records
            memory.oracle_calls += sum(record.oracle_calls for record in records)
        return loss

    @cached_property
    def _memory(self) -> _Memory:
        return _Memory()

    @property
    def oracle_calls(self) -> int:
        """The oracle calls made since this object was built, one for each tensor and inner step."""
        return self._memory.oracle_calls

    def add_param_group(self, param_group: Group) -> None:
        """Add a group, or raise `ValueError` and leave the optimizer as it was."""
        group = dict(param_group) if isinstance(param_group, dict) else param_group
        if self.param_groups and "param_names" in self.param_groups[0]:
            group.setdefault("param_names", [])  # PyTorch wants names in all groups or none
        super().add_param_group(group)
        index = len(self.param_groups) - 1
        try:
            check_group(group, index, self.defaults)
            if group["fused"]:
                kernel.require(group["params"])
        except Exception:
            self.param_groups.pop()
            raise
        group["constraint"] = constraint_of(group)
        if isinstance(group["lr"], Tensor):
            group["lr"] = group["lr"].clone()  # schedulers fill it in place
        if "param_names" in group:
            group["param_names"] = [parameter_name(group, index, i) for i in range(len(group["params"]))]

    def state_dict(self) -> dict[str, Any]:
        """Return the state, with each set as a string, fit for `torch.load(weights_only=True)`."""
        saved = super().state_dict()
        return {**saved, "param_groups": [_state_dict.encode(group) for group in saved["param_groups"]]}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load state, options and sets, or raise `ValueError` and leave the optimizer as it was."""
        saved = _state_dict.decode(state_dict, self)
        # PyTorch deep-copies the groups, which a user's set may not survive.
        super().load_state_dict(
            {**saved, "param_groups": [{**g, "constraint": None} for g in saved["param_groups"]]}
        )
        for group, source in zip(self.param_groups, saved["param_groups"], strict=True):
            group["constraint"] = source["constraint"]
            for param, key in zip(group["params"], source["params"], strict=True):
                _state_dict.restore(self.state.get(param, {}), saved["state"].get(key, {}), param)
        self._memory.checker = Checker()
