"""What each run of a sweep may use."""

from __future__ import annotations

import re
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
            # From 22.05, some versions of srun do not inherit this from sbatch.
            "srun_args": self.cpus and [f"--cpus-per-task={self.cpus}"],
            "additional_parameters": {"requeue": True},
        }
        return {name: value for name, value in options.items() if value is not None}
