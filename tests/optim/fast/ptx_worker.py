"""Compiles the kernels as a first step does, for a GPU that is not there, and writes out their PTX."""

import sys
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import torch
import triton
from triton.backends.compiler import GPUTarget

from torch_fw.optim._fast import triton_kernels, triton_step

#: The card, the dtype, and whether the step projects. Other dtypes differ only in how they load and round.
CASES = [(card, "float32", projects) for card in (80, 90) for projects in (False, True)]
CASES += [(90, "bfloat16", False), (80, "float16", True), (90, "float64", True)]


def only_compile(run, name, *arguments, grid, warmup, **options):
    compiled = run(*arguments, grid=grid, warmup=True, **options)
    which = arguments[1] if name == "sweep" else ""
    Path(sys.argv[1], f"{name}{which}-{dtype}-{card}.ptx").write_text(compiled.asm["ptx"])


if __name__ == "__main__":
    for kernel in (triton_kernels.sweep, triton_kernels.decide, triton_kernels.inner_loop):
        kernel.run = partial(only_compile, kernel.run, kernel.__name__)
    driver = SimpleNamespace(get_current_stream=lambda device: 0, get_current_device=lambda: card)
    driver.get_current_target = lambda: GPUTarget("cuda", card, 32)
    triton.runtime.driver.set_active(driver)
    for card, dtype, projects in CASES:  # noqa: B007 (the functions above read them)
        triton_step.Kind(torch.device("cpu"), *[getattr(torch, dtype)] * 2, None, projects, False).compile()
