"""What the Triton kernels can step. Triton is loaded on demand."""

import functools
from typing import Any

import torch
from torch import Tensor

from .._callers import warn
from .._ranks.layout import Ranks, is_distributed
from .._step.settings import Task

failures: list[str] = []  # after one, we stop trying


def by_default(param: Tensor) -> bool:
    """The kernels have not been timed between ranks, nor on other makers' cards."""
    if not param.is_cuda or torch.version.hip or is_distributed(param):
        return False
    return torch.cuda.get_device_capability(param.device)[0] >= 8


def takes(task: Task, param: Tensor) -> bool:
    boxed = task.constraint is None or task.constraint.limits is not None
    return boxed and (param.is_cuda or param.is_cpu) and not task.settings.joint


def kind_of(task: Task, param: Any) -> tuple[Any, ...]:
    """Return the fields of `Kind`."""
    projects = task.constraint is None or task.settings.method == "projection"
    return param.device, param.dtype, param.grad.dtype, Ranks.of(param), projects, task.settings.capturable


def launch(kind: list[Any], tasks: list[Task], members: list[tuple[int, int]], *shared: Any) -> Any:
    """Return the launch for these places of the tasks, or None if Triton does not work here."""
    if _compiles(tuple(kind)):
        from .triton_step import Kind, Launch

        return Launch(Kind(*kind), tasks, members, *shared)
    if any(tasks[index].settings.fused or tasks[index].settings.capturable for index, _ in members):
        _warn_once(failures[0] if failures else "another rank cannot build the kernels")
    return None


@functools.cache
def _warn_once(cause: str) -> None:
    warn(f"fused=True takes the batched path, as {cause}")


@functools.cache
def _compiles(kind: tuple[Any, ...]) -> bool:
    if not failures:
        try:
            from .triton_step import Kind

            Kind(*kind).compile()
        except Exception as error:  # a missing Triton, driver or C compiler each raise their own
            failures.append(f"Triton's kernels cannot be built ({error!r:.300})")
    device, _, _, ranks, *_ = kind
    if ranks is None:
        return not failures
    # Shards on different paths would wait for different exchanges.
    return not ranks.total([torch.full((1,), float(len(failures)), device=device)])[0]
