"""Suits a run to the machine that it starts on: the keys that its recipe leaves open, and the allocator."""

import ctypes
import platform
from contextlib import suppress
from importlib.util import find_spec
from typing import Any

import torch

from ... import optim
from ...constraints.numerics import bfloat16_is_quick
from ..config.schema import BASELINES, Config
from .ranks import Ranks

_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4  # from glibc's malloc.h


def choices(config: Config, ranks: Ranks) -> dict[str, Any]:
    """Return a value for each key that can be left open. Only a CPU and CUDA have been timed."""
    on_cpu = ranks.device.type == "cpu"
    timed = on_cpu or (ranks.device.type == "cuda" and bfloat16_is_quick(ranks.device))
    may_fuse = timed and config.optimizer.fused is None and config.optimizer.name not in BASELINES
    tuned = timed and config.model.name == "cnn"  # another model may `view` what is no longer contiguous
    able = [tuned and bfloat16_is_quick(ranks.device), may_fuse and _has_kernel(on_cpu)]
    # Replicas that rounded differently would drift apart.
    bfloat16, fused = (ranks.total(torch.tensor(able, device=ranks.device).int()) == ranks.size).tolist()
    from_hub = config.model.name == "transfer" and config.model.weights is None
    return {
        "precision": "bfloat16" if bfloat16 else "float32",
        "channels_last": tuned,
        "optimizer.fused": fused,
        "model.backbone": "efficientnet_b0.ra_in1k" if from_hub else "efficientnet_b0",
    }


def _has_kernel(on_cpu: bool) -> bool:
    with suppress(RuntimeError):  # there is no compiler
        if on_cpu:
            optim.DCFW([torch.zeros(1, device="cpu")], constraint="LinfBall(1)", fused=True)
        return on_cpu or find_spec("triton") is not None
    return False


def keep_freed_memory() -> None:
    """Have glibc reuse large blocks. It would unmap each activation, and fault its pages in again."""
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_MAX, 0)
        libc.mallopt(_M_TRIM_THRESHOLD, 2**31 - 1)
