"""What each run of a sweep may use."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any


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
    sbatch: Sequence[str] = ()
    setup: Sequence[str] = ()

    def sbatch_options(self) -> dict[str, Any]:
        for name in ("partition", "account"):
            if not re.fullmatch(r"[\w.,@-]*", value := getattr(self, name) or ""):
                raise ValueError(f"--{name} takes letters, digits and . , @ _ -, got {value!r}")
        given = dict(map(_sbatch_option, self.sbatch))
        cpus = given.get("cpus_per_task", self.cpus)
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
            # From 22.05, some versions of srun do not inherit this from sbatch.
            "srun_args": cpus and [f"--cpus-per-task={cpus}"],
            "setup": list(self.setup) or None,
            # These take the place of any above that have the same name.
            "additional_parameters": given if "no_requeue" in given else {"requeue": True} | given,
        }
        return {name: value for name, value in options.items() if value is not None}


def _sbatch_option(text: str) -> tuple[str, str | bool]:
    """Return an option's name as submitit spells it, and its value, which submitit quotes."""
    found = re.fullmatch(r"(?:--)?([a-z][a-z0-9_-]+)(?:=([^\x00-\x1f\x7f]*))?", text)
    if found is None:
        raise ValueError(
            f"--sbatch takes one long option on one line, as qos=high or exclusive, got {text!r}"
        )
    name, value = found.groups()
    if name in ("array", "wrap"):
        raise ValueError(f"--sbatch cannot take {name}: submit makes the jobs, and --parallel limits them")
    return name.replace("-", "_"), True if value is None else value
