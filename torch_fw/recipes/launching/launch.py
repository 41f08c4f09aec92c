"""Runs a sweep through submitit, on this machine or as a Slurm array."""

import re
import shlex
import shutil
import sys
from contextlib import closing
from pathlib import Path
from typing import Any

import submitit

from ..config.keys import without_effect
from ..models.custom import find_function
from ..storage import LOGS_MARK
from ..training.run_folder import RunFolder
from ..training.train import check_start
from .job import MOST_REQUEUES, Job, own_environment
from .local import run_locally
from .resources import Resources
from .sweep import Planned


def submit(runs: list[Planned], resources: Resources, dry_run: bool, model: str | None = None) -> int:
    """Start the runs, and return how many failed. Local runs are waited for, and Slurm's are not."""
    logs = runs[0].out.parent.absolute() / "logs"
    options = resources.sbatch_options()
    _check_folder(logs, script=resources.slurm or dry_run)
    # A sweep may set the user's model against ours.
    customs = [run for run in runs if run.config.model.name == "custom"]
    for run in runs:
        check_start(
            run.config,
            RunFolder(run.out),
            model if run.config.model.name == "custom" or not customs else None,
        )
    if model is not None:
        find_function(model)
    for note in dict.fromkeys(note for run in runs for note in without_effect(run.config)):
        print(note, file=sys.stderr)
    if dry_run:
        print(*(f"# {run.out}" for run in runs), sep="\n", file=sys.stderr)
        print(_script(logs, len(runs), options))
        return 0
    if resources.slurm and not shutil.which("sbatch"):
        raise ValueError("--slurm needs sbatch, which is not on the PATH")
    if not resources.slurm and resources.nodes > 1:
        raise ValueError(f"--nodes {resources.nodes} needs --slurm")
    if not resources.slurm and (resources.sbatch or resources.setup):
        raise ValueError("--sbatch and --setup need --slurm")
    for run in runs:
        if run.out.exists():
            with closing(RunFolder(run.out)) as folder:
                folder.claim(run.config)  # better refused now than after hours in the queue
    logs.mkdir(parents=True, exist_ok=True)
    (logs / LOGS_MARK).touch()
    if not resources.slurm:
        return run_locally(runs, resources, logs, model)
    executor = submitit.SlurmExecutor(logs, max_num_timeout=MOST_REQUEUES)
    executor.update_parameters(**options)
    try:
        with own_environment():
            jobs = executor.map_array(Job(model), runs)
    except submitit.core.utils.FailedJobError as error:
        raise ValueError(f"Slurm refused the job: {error}") from None
    for job, run in zip(jobs, runs, strict=True):
        print(f"job {job.job_id}: {run.out}")
    print(f"Logs: {logs}")
    return 0


def _check_folder(logs: Path, script: bool) -> None:
    """Refuse what would end a line of the job script, or be read as a pattern by Slurm or submitit."""
    if found := re.search(r"[\x00-\x1f\x7f%\\]" if script else r"%[jtAa]", str(logs)):
        raise ValueError(f"--out cannot hold {found[0]!r} in a job's path, got {str(logs.parent)!r}")


def _script(logs: Path, count: int, options: dict[str, Any]) -> str:
    # submitit has no public dry run, and its executor cannot be built where Slurm is not installed.
    from submitit.slurm.slurm import _make_sbatch_string

    command = shlex.join([sys.executable, "-u", "-m", "submitit.core._submit", str(logs)])
    return _make_sbatch_string(command, logs, map_count=count if count > 1 else None, **options)
