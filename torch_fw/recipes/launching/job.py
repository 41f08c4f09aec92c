"""What each process of a submitted run does."""

import os
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import submitit

from ..training.display import headline
from ..training.train import Interrupted, train
from .sweep import Planned

MOST_REQUEUES = 100  # after a time limit; submitit does not count pre-emptions
_SETTINGS = ("SLURM_CONF", "SLURM_CLUSTERS", "SBATCH_", "SUBMITIT_PREEMPT_SIGNAL")


@dataclass
class Job(submitit.helpers.Checkpointable):
    """Trains one run. A requeued job is the same call again, which resumes from the run folder."""

    #: The user's own model, as FILE.py:FUNCTION or MODULE:FUNCTION.
    model: str | None = None
    #: A local job's CUDA_VISIBLE_DEVICES, which submitit has overwritten. None leaves it unset.
    gpus: str | None = None

    def __call__(self, run: Planned) -> str | None:
        """Return the run's result in words, or None if a local run has stopped and should go on."""
        job = submitit.JobEnvironment()
        self._set_environment(job)
        model = self.model if run.config.model.name == "custom" else None
        try:
            return " ".join(headline(train(run.config, run.out, model)))
        except Interrupted as stop:
            print(stop, file=sys.stderr, flush=True)
        if job.cluster == "local":
            return None  # submitit's local executor would give up after six attempts
        # The checkpoint is written and submitit's handler is back in place, to requeue and exit.
        if job.global_rank == 0 and not _already_ending(job):
            signal.raise_signal(getattr(signal, f"SIG{job.USR_SIG}"))
        # If another rank failed now, Slurm could end the job before rank 0 has requeued it.
        sys.exit(1 if job.global_rank == 0 else 0)

    def _set_environment(self, job: submitit.JobEnvironment) -> None:
        if job.num_tasks > 1:
            submitit.helpers.TorchDistributedEnvironment().export(
                set_cuda_visible_devices=False, overwrite=True
            )
        if job.cluster == "local":
            os.environ["MASTER_ADDR"] = "127.0.0.1"  # a laptop's own name may not resolve
            os.environ.pop("CUDA_VISIBLE_DEVICES", None)
            if self.gpus is not None:
                os.environ["CUDA_VISIBLE_DEVICES"] = self.gpus


def _already_ending(job: submitit.JobEnvironment) -> bool:
    """Tell whether Slurm is ending the job: it requeues a pre-empted one itself, and not a cancelled one."""
    command = ["squeue", "--noheader", "--states=all", "--format=%T", "--jobs", job.job_id]
    state = subprocess.run(command, capture_output=True, text=True).stdout
    return state.startswith(("CANCELLED", "COMPLETING"))


@contextmanager
def own_environment(**values: object) -> Iterator[None]:
    """Hide the job and the rank that we may be running in from those we start. The user's settings stay."""
    kept = {key: value for key, value in os.environ.items() if key.startswith(_SETTINGS)}
    with submitit.helpers.clean_env(), submitit.helpers.environment_variables(**kept, **values):
        yield
