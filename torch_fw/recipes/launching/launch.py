"""Runs a sweep through submitit, on this machine or as a Slurm array."""

from __future__ import annotations

import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import time
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import submitit

from ..training.display import headline
from ..training.run_folder import RunFolder
from ..training.train import Interrupted, train
from .sweep import Planned

_MOST_REQUEUES = 100  # after a time limit; submitit does not count pre-emptions


@dataclass(frozen=True)
class Resources:
    slurm: bool = False
    parallel: int | None = None
    nodes: int = 1
    gpus: int = 0
    cpus: int | None = None
    memory: int | None = None
    minutes: int = 1440
    partition: str | None = None
    account: str | None = None

    def sbatch_options(self) -> dict[str, Any]:
        for name in ("partition", "account"):
            if not re.fullmatch(r"[\w.,@-]*", value := getattr(self, name) or ""):
                raise ValueError(f"--{name} takes letters, digits and . , @ _ -, got {value!r}")
        options = {
            "job_name": "torch-fw",
            "time": self.minutes,
            "nodes": self.nodes,
            "ntasks_per_node": max(1, self.gpus),
            "gpus_per_node": self.gpus or None,
            "cpus_per_task": self.cpus,
            "mem": self.memory and f"{self.memory}G",
            "partition": self.partition,
            "account": self.account,
            "array_parallelism": self.parallel,
            "additional_parameters": {"requeue": True},
        }
        return {name: value for name, value in options.items() if value is not None}


class _Job(submitit.helpers.Checkpointable):
    """Trains one run. A requeued job is the same call again, which resumes from the run folder."""

    def __call__(self, run: Planned) -> str:
        job = submitit.JobEnvironment()
        if job.num_tasks > 1:
            submitit.helpers.TorchDistributedEnvironment().export(
                set_cuda_visible_devices=False, overwrite=True
            )
        try:
            return " ".join(headline(train(run.config, run.out)))
        except Interrupted as stop:
            # The checkpoint is written and submitit's handler is back in place, to requeue and exit.
            if not _already_ending(job):
                signal.raise_signal(getattr(signal, f"SIG{job.USR_SIG}"))
            sys.exit(str(stop))


def _already_ending(job: submitit.JobEnvironment) -> bool:
    """Tell whether Slurm is ending the job: it requeues a pre-empted one itself, and not a cancelled one."""
    if job.cluster != "slurm":
        return False
    command = ["squeue", "--noheader", "--states=all", "--format=%T", "--jobs", job.job_id]
    state = subprocess.run(command, capture_output=True, text=True).stdout
    return state.startswith(("CANCELLED", "COMPLETING"))


def submit(runs: list[Planned], resources: Resources, dry_run: bool) -> int:
    """Start the runs, and return how many failed. Local runs are waited for, and Slurm's are not."""
    logs = runs[0].out.parent.absolute() / "logs"
    options = resources.sbatch_options()
    if dry_run:
        print(*(f"# {run.out}" for run in runs), sep="\n", file=sys.stderr)
        print(_script(logs, len(runs), options))
        return 0
    if resources.slurm and not shutil.which("sbatch"):
        raise ValueError("--slurm needs sbatch, which is not on the PATH")
    if not resources.slurm and resources.nodes > 1:
        raise ValueError(f"--nodes {resources.nodes} needs --slurm")
    for run in runs:
        if run.out.exists():
            with closing(RunFolder(run.out)) as folder:
                folder.claim(run.config)  # better refused now than after hours in the queue
    if not resources.slurm:
        return _run_locally(runs, resources, logs)
    executor = submitit.SlurmExecutor(logs, max_num_timeout=_MOST_REQUEUES)
    executor.update_parameters(**options)
    try:
        jobs = executor.map_array(_Job(), runs)
    except submitit.core.utils.FailedJobError as error:
        raise ValueError(f"Slurm refused the job: {error}") from None
    for job, run in zip(jobs, runs, strict=True):
        print(f"job {job.job_id}: {run.out}")
    print(f"Logs: {logs}")
    return 0


def _script(logs: Path, count: int, options: dict[str, Any]) -> str:
    # submitit has no public dry run, and its executor cannot be built where Slurm is not installed.
    from submitit.slurm.slurm import _make_sbatch_string

    command = shlex.join([sys.executable, "-u", "-m", "submitit.core._submit", str(logs)])
    return _make_sbatch_string(command, logs, map_count=count if count > 1 else None, **options)


def _run_locally(runs: list[Planned], resources: Resources, logs: Path) -> int:
    executor, parallel = submitit.LocalExecutor(logs, max_num_timeout=_MOST_REQUEUES), resources.parallel or 1
    tasks = max(1, resources.gpus)
    executor.update_parameters(timeout_min=resources.minutes, tasks_per_node=tasks)
    threads = resources.cpus or max(1, (os.cpu_count() or 1) // (parallel * tasks))
    waiting, running, failed = list(runs), dict[int, tuple[Planned, Any]](), 0
    try:
        while waiting or running:
            for slot in range(parallel):
                if slot in running and running[slot][1].done():
                    failed += not _report(*running.pop(slot))
                if slot not in running and waiting:
                    gpus = range(slot * resources.gpus, (slot + 1) * resources.gpus)
                    executor.update_parameters(gpus_per_node=resources.gpus, visible_gpus=list(gpus))
                    with submitit.helpers.environment_variables(OMP_NUM_THREADS=threads):
                        running[slot] = waiting[0], executor.submit(_Job(), waiting.pop(0))
            time.sleep(0.2)
    finally:
        for _, job in running.values():
            job.cancel(check=False)
    return failed


def _report(run: Planned, job: Any) -> bool:
    try:
        print(f"{run.out}: {job.results()[0]}", flush=True)
    except (submitit.core.utils.FailedJobError, submitit.core.utils.UncompletedJobError):
        print(f"{run.out}: failed; see {job.task(0).paths.stderr}", flush=True)
        return False
    return True
