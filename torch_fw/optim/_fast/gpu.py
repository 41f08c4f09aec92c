"""`fused=True` on a GPU: picks the parameters that the Triton kernels can step. It loads Triton on demand."""

import functools
from collections import defaultdict
from typing import Any

import torch
from torch import Tensor

from ...constraints.numerics import tuned_for_cpu, working_dtype
from .._ranks.layout import PLAIN, Ranks, local
from .._step.capture import refusal
from .._step.move import Record
from .._step.scratch import Scratch
from .._step.settings import Settings, State, Task, capturing
from .._step.warning import warn

_failures: list[str] = []  # after one, we stop trying


def step_on_gpu(tasks: list[Task], scratch: Scratch, records: list[Record]) -> list[Task]:
    """Step what the kernels can take, and return tasks for the rest."""
    launches: dict[tuple[Any, ...], list[tuple[Any, ...]]] = defaultdict(list)
    rest = [_sort(task, launches) if _takes(task) else task for task in tasks]
    for kind in [kind for kind in launches if not _compiles(kind)]:
        rest += [
            task._replace(params=[param], states=[state]) for task, param, state, _ in launches.pop(kind)
        ]
    if capturing() and (left := [param for task in rest for param in task.params if param.numel()]):
        cause = _failures[0] if _failures else "only Triton's kernels can be, and they need it on a GPU"
        raise refusal(f"a parameter of shape {tuple(left[0].shape)} on {left[0].device}", cause)
    for kind, members in launches.items():
        from .triton_step import Kind, Member, step

        with scratch:
            records += step(Kind(*kind), [Member(*member) for member in members], scratch)
    return rest


def _takes(task: Task) -> bool:
    settings, boxed = task.settings, task.constraint is None or task.constraint.vertex_form == "box"
    return (
        (settings.fused or settings.capturable) and boxed and not (task.repair or settings.method == "paced")
    )


def _sort(task: Task, launches: dict[tuple[Any, ...], list[tuple[Any, ...]]]) -> Task:
    """Put each parameter with those that it shares a launch with, and return the task for the others."""
    rest, settings = task._replace(params=[], states=[]), task.settings
    projects = task.constraint is None or settings.method == "projection"
    for param, state in zip(task.params, task.states, strict=True):
        x, grad = local(param), param.grad
        on_gpu = x.is_cuda or (x.is_cpu and not tuned_for_cpu(x.device))
        if on_gpu and grad is not None and param.numel() and (addresses := _addresses(x, state, settings)):
            kind = x.device, x.dtype, grad.dtype, Ranks.of(param), projects, settings.capturable
            launches[kind].append((task, param, state, addresses))
        else:
            rest.params.append(param)
            rest.states.append(state)
    return rest


def _addresses(x: Tensor, state: State, settings: Settings) -> list[int]:
    """Return those of the state, or none unless a kernel can safely use it as it is."""
    dtype, averaging = working_dtype(x.dtype), settings.averaging
    names = [averaging.average, averaging.squares, "center" if settings.centered else None]
    names += ["residual" if settings.centered or dtype != x.dtype else None]
    names += ["tolerance" if settings.inner_tol == "adaptive" else None]
    if type(x) not in PLAIN or state["step"].device.type != (x.device.type if settings.capturable else "cpu"):
        return []
    addresses = []
    for name in names:
        if name is None:
            addresses.append(0)
            continue
        own, size = local(state[name]), 1 if name == "tolerance" else x.numel()
        if (own.device, own.dtype, own.numel()) != (x.device, dtype, size) or not own.is_contiguous():
            return []
        addresses.append(own.data_ptr())
    return addresses


@functools.cache
def _compiles(kind: tuple[Any, ...]) -> bool:
    if not _failures:
        try:
            from .triton_step import Kind

            Kind(*kind).compile()
        except Exception as error:  # a missing Triton, driver or C compiler each raise their own
            _failures.append(f"Triton's kernels cannot be built ({error!r:.300})")
            warn(f"fused=True takes the plain path, as {_failures[0]}")
    device, _, _, ranks, *_ = kind
    if ranks is None:
        return not _failures
    # Shards on different paths would wait for different exchanges.
    return not ranks.total([torch.full((1,), float(len(_failures)), device=device)])[0]
