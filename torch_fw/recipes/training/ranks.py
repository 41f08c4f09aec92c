"""The device, and the other processes when `torchrun` or Slurm started several."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor, nn

T = TypeVar("T")


def choose_device(name: str) -> torch.device:
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else "cpu"
    try:
        device = torch.device(name)
        if device.type == "cuda" and device.index is None:
            # Slurm may show each task only its own GPU.
            device = torch.device(
                "cuda", int(os.environ.get("LOCAL_RANK", 0)) % max(1, torch.cuda.device_count())
            )
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"device={name} cannot be used: {str(error).splitlines()[0]}") from None
    if device.type == "cuda":
        torch.cuda.set_device(device)
    return device


@dataclass(frozen=True)
class Ranks:
    device: torch.device
    rank: int = 0
    size: int = 1

    def total(self, values: Tensor) -> Tensor:
        values = values.clone()
        if self.size > 1:
            dist.all_reduce(values)
        return values

    def on_writer(self, work: Callable[[], object]) -> None:
        """Run `work` on the one rank that writes. The others wait, and fail if it fails."""
        failure: Exception | None = None
        try:
            if self.rank == 0:
                work()
        except (OSError, ValueError) as error:
            failure = error
        if self.total(torch.tensor(float(failure is not None), device=self.device)):
            raise failure or ValueError("rank 0 has stopped, and says why")

    def writer_first(self, work: Callable[[], T]) -> T:
        """Run `work` everywhere, but on the writer first, so that the others find its cache."""
        results: list[T] = []
        self.on_writer(lambda: results.append(work()))
        return results[0] if results else work()

    def wrap(self, model: nn.Module) -> Any:
        if self.size == 1:
            return model
        # DDP regroups its buckets after one step, which with three ranks changes the order of additions
        # and so a resumed run's bits. Looking for unused parameters turns that off.
        return nn.parallel.DistributedDataParallel(model, find_unused_parameters=self.size > 2)

    def share_buffers(self, model: nn.Module) -> None:
        for buffer in model.buffers() if self.size > 1 else ():
            dist.broadcast(buffer, 0)


@contextmanager
def join(device_name: str) -> Iterator[Ranks]:
    device = choose_device(device_name)
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield Ranks(device)
        return
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        yield Ranks(device, dist.get_rank(), dist.get_world_size())
    finally:
        dist.destroy_process_group()
