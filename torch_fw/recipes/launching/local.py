"""Runs a sweep on this machine, and waits for it."""

import os
import time
import warnings
from collections import Counter
from itertools import takewhile
from pathlib import Path
from typing import Any

import submitit
import torch

from .job import MOST_REQUEUES, Job, own_environment
from .resources import Resources
from .sweep import Planned


def gpus_of_slots(slots: int, each: int) -> list[str | None]:
    """Return CUDA_VISIBLE_DEVICES for each of the runs at a time: a share of the GPUs that we were given."""
    given = os.environ.get("CUDA_VISIBLE_DEVICES")
    if not each:
        return [given] * slots
    listed = map(str, range(torch.cuda.device_count())) if given is None else given.split(",")
    # CUDA reads the list up to its first invalid entry, and -1 is the usual way to say "no more".
    gpus = list(takewhile(lambda name: name and not name.startswith("-"), map(str.strip, listed)))
    if not gpus:
        warnings.warn(f"no GPU is visible, so --gpus {each} starts that many ranks on the CPU", stacklevel=2)
        return [given] * slots
    if len(gpus) < slots * each:
        raise ValueError(
            f"--parallel {slots} with --gpus {each} needs {slots * each} GPUs, "
            f"but only {','.join(gpus)} are visible"
        )
    return [",".join(gpus[slot * each : (slot + 1) * each]) for slot in range(slots)]


def run_locally(runs: list[Planned], resources: Resources, logs: Path, model: str | None) -> int:
    """Return how many runs failed."""
    slots, tasks = min(resources.parallel or 1, len(runs)), max(1, resources.gpus)
    jobs = [Job(model, gpus) for gpus in gpus_of_slots(slots, resources.gpus)]
    executor = submitit.LocalExecutor(logs, max_num_timeout=MOST_REQUEUES)
    executor.update_parameters(timeout_min=resources.minutes, tasks_per_node=tasks)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    threads = resources.cpus or max(1, cores // (slots * tasks))
    waiting, running, stops, failed = list(runs), dict[int, tuple[Planned, Any]](), Counter[Path](), 0
    try:
        while waiting or running:
            for slot in range(slots):
                if slot in running and running[slot][1].done():
                    run, job = running.pop(slot)
                    succeeded, result = _outcome(job)
                    if succeeded and result is None and stops[run.out] < MOST_REQUEUES:
                        stops[run.out] += 1
                        waiting.insert(0, run)
                    else:
                        failed += result is None
                        print(f"{run.out}: {result or f'failed; see {job.task(0).paths.stderr}'}", flush=True)
                if slot not in running and waiting:
                    with own_environment(OMP_NUM_THREADS=threads):
                        running[slot] = waiting[0], executor.submit(jobs[slot], waiting.pop(0))
            time.sleep(0.2)
    finally:
        for _, job in running.values():
            job.cancel(check=False)
    return failed


def _outcome(job: Any) -> tuple[bool, str | None]:
    try:
        return True, job.results()[0]
    except (submitit.core.utils.FailedJobError, submitit.core.utils.UncompletedJobError):
        return False, None
