"""Side-by-side timing for the benchmarks."""

import time

import torch


def seconds(work, device):
    wait = (lambda: None) if device.type == "cpu" else torch.accelerator.synchronize
    wait()
    start = time.perf_counter()
    work()
    wait()
    return time.perf_counter() - start


def least_times(works, device, rounds, repeats=2):
    """Interleave the works, and return the least time of each. A repeat finds the cache warm."""
    least = dict.fromkeys(works, float("inf"))
    for _ in range(rounds):
        for name, work in works.items():
            least[name] = min(least[name], *(seconds(work, device) for _ in range(repeats)))
    return least
