"""The device, and the other processes when `torchrun` or Slurm started several."""

import os
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor, nn

from ..storage import digest

T = TypeVar("T")

#: How long a rank waits for another's files. A rank that dies closes its socket, which is noticed at once.
_PATIENCE = timedelta(days=7)


def _world_size() -> int:
    return int(os.environ.get("WORLD_SIZE", 1))


def _own_gpu(device: torch.device) -> torch.device:
    count, ranks_here = torch.cuda.device_count(), int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    if count == 0 or (count == 1 and "SLURM_LOCALID" in os.environ and not under_torchrun()):
        return torch.device("cuda", device.index or 0)  # Slurm may show each task only its own GPU
    if ranks_here > count:
        raise ValueError(
            f"{ranks_here} ranks on this node need a GPU each, but {count} are visible; "
            "start fewer, or set device=cpu"
        )
    if device.index is not None and ranks_here > 1:
        raise ValueError(f"device={device} would put {ranks_here} ranks on one GPU; use device=cuda")
    return torch.device(
        "cuda", int(os.environ.get("LOCAL_RANK", 0)) if device.index is None else device.index
    )


def under_torchrun() -> bool:
    return "TORCHELASTIC_RUN_ID" in os.environ


def choose_device(name: str) -> torch.device:
    if name == "auto":
        mps = torch.backends.mps.is_available() and _world_size() == 1
        name = "cuda" if torch.cuda.is_available() else "mps" if mps else "cpu"
    if name.startswith("mps") and _world_size() > 1:
        raise ValueError(
            f"device={name} cannot be shared by {_world_size()} ranks; start one, or set device=cpu"
        )
    try:
        device = torch.device(name)
        if device.type == "cuda":
            device = _own_gpu(device)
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
    #: A gloo group for waiting on files, which can take longer than the ten minutes that NCCL allows.
    patient: Any = None

    @property
    def group(self) -> Any:
        """The ranks that hold the same weights and gradients, or None for a single process."""
        return dist.group.WORLD if self.size > 1 else None

    def total(self, values: Tensor) -> Tensor:
        values = values.clone()
        if self.size > 1:
            dist.all_reduce(values)
        return values

    def together(self, work: Callable[[], T]) -> T:
        """Run `work` on every rank. All wait for the slowest, and fail if one fails."""
        failure: Exception | None = None
        try:
            result = work()
        except (OSError, ValueError) as error:
            failure = error
        failed = torch.tensor([0 if failure is None else self.rank + 1])
        if self.size > 1:
            dist.all_reduce(failed, dist.ReduceOp.MAX, group=self.patient)
        if failed:
            raise failure or ValueError(f"rank {int(failed) - 1} has stopped, and says why")
        return result

    def on_writer(self, work: Callable[[], object]) -> None:
        """Run `work` on the one rank that writes. The others wait, and fail if it fails."""
        self.together(work if self.rank == 0 else lambda: None)

    def writer_first(self, work: Callable[[], T]) -> T:
        """Run `work` everywhere, but on the writer first, so that the others find its cache."""
        results: list[T] = []
        self.on_writer(lambda: results.append(work()))
        return self.together(lambda: results[0] if results else work())

    def wrap(self, model: nn.Module, unused: bool = False) -> Any:
        """Wrap the model in DDP. With `unused`, some parameters may get no gradient."""
        if self.size == 1:
            return model
        # DDP regroups its buckets after one step, which with three ranks changes the order of additions
        # and so a resumed run's bits. Looking for unused parameters turns that off.
        return nn.parallel.DistributedDataParallel(model, find_unused_parameters=unused or self.size > 2)

    def require_own_device(self, identity: object) -> None:
        """Refuse ranks that name the same device, whatever each one's index for it is."""
        mine = torch.tensor([int(digest(socket.gethostname(), identity)[:15], 16)])
        everyone = [torch.empty_like(mine) for _ in range(self.size)]
        dist.all_gather(everyone, mine, group=self.patient)
        if (count := len(torch.cat(everyone).unique())) < self.size:
            raise ValueError(f"{self.size} ranks need a GPU each, but have {count} between them")

    def share_buffers(self, model: nn.Module) -> None:
        for buffer in model.buffers() if self.size > 1 else ():
            dist.broadcast(buffer, 0)


@contextmanager
def join(device_name: str) -> Iterator[Ranks]:
    device = choose_device(device_name)
    if _world_size() == 1:
        yield Ranks(device)
        return
    # With NCCL alone, the few numbers that the ranks agree on in each step would wait for the device.
    dist.init_process_group("cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo")
    try:
        patient = dist.new_group(backend="gloo", timeout=_PATIENCE)
        ranks = Ranks(device, dist.get_rank(), dist.get_world_size(), patient)
        if device.type == "cuda":
            ranks.require_own_device(str(torch.cuda.get_device_properties(device).uuid))
        yield ranks
    finally:
        dist.destroy_process_group()
