"""Shields our arithmetic from the global settings that trade accuracy for speed."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch


@contextmanager
def full_precision() -> Iterator[None]:
    """Turn off autocast and TF32 or bfloat16 inside float32 products, and put the flags back afterwards."""
    backends: list[Any] = []
    if hasattr(torch.backends, "fp32_precision"):  # since torch 2.9, each back end has a flag of its own
        backends = [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined]
    flags = [backend.fp32_precision for backend in backends]
    with torch._C._DisableAutocast():
        if set(flags or [torch.get_float32_matmul_precision()]) <= {"none", "ieee", "highest"}:
            yield
            return
        for backend in backends:
            backend.fp32_precision = "ieee"  # the common flag cannot be read while they contradict it
        common = torch.get_float32_matmul_precision()
        torch.set_float32_matmul_precision("highest")
        try:
            yield
        finally:
            torch.set_float32_matmul_precision(common)
            for backend, flag in zip(backends, flags, strict=True):
                backend.fp32_precision = "none"  # if that gives the old value, it was inherited
                if backend.fp32_precision != flag:
                    backend.fp32_precision = flag
