"""What the Triton kernels can step. Triton is loaded on demand."""

import functools
from typing import Any

import torch
from torch import Tensor

from .._ranks.layout import Ranks
from .._step.settings import Task
from .._step.warning import warn

_failures: list[str] = []  # after one, we stop trying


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
    _warn_once(failure())
    return None


def failure() -> str | None:
    return _failures[0] if _failures else None


@functools.cache
def _warn_once(cause: str | None) -> None:
    warn(f"fused=True takes the batched path, as {cause or 'another rank cannot build the kernels'}")


@functools.cache
def _compiles(kind: tuple[Any, ...]) -> bool:
    if not _failures:
        try:
            from .triton_step import Kind

            Kind(*kind).compile()
        except Exception as error:  # a missing Triton, driver or C compiler each raise their own
            _failures.append(f"Triton's kernels cannot be built ({error!r:.300})")
    device, _, _, ranks, *_ = kind
    if ranks is None:
        return not _failures
    # Shards on different paths would wait for different exchanges.
    return not ranks.total([torch.full((1,), float(len(_failures)), device=device)])[0]
