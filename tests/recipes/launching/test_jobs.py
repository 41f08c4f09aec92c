import json
import os
import shlex
import signal
import subprocess
from pathlib import Path
from types import SimpleNamespace

import pytest
import submitit
import torch

from tests.recipes.helpers import summary
from tests.recipes.processes import run_here
from torch_fw.cli import main
from torch_fw.recipes.launching import job, local
from torch_fw.recipes.launching.sweep import expand
from torch_fw.recipes.training.train import Interrupted

SPY = """
import json, os, pathlib, torch

def build(classes):
    if "SUBMITIT_EXECUTOR" in os.environ:
        keys = "CUDA_VISIBLE_DEVICES", "OMP_NUM_THREADS", "WORLD_SIZE"
        pathlib.Path(__file__).with_name("seen.json").write_text(json.dumps([os.getenv(key) for key in keys]))
    return torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(64, classes))
"""


@pytest.mark.slow
def test_a_local_sweep_reports_each_run_and_gives_it_the_users_model_a_gpu_and_no_rank(
    capsys, tmp_path, monkeypatch
):
    (tmp_path / "spy.py").write_text(SPY)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "GPU-8932f937,5")
    monkeypatch.setenv("WORLD_SIZE", "8")
    options = ["--model", f"{tmp_path / 'spy.py'}:build", "--out", str(tmp_path / "runs")]
    options += ["--gpus", "1", "--cpus", "1", "--parallel", "2"]
    assert main(["submit", "digits", "epochs=1", "device=cpu,abacus", *options]) == 1
    output, accuracy = capsys.readouterr(), summary(tmp_path / "runs" / "device=cpu")["test_accuracy"]
    assert f"device=cpu: test accuracy {accuracy:.2%}" in output.out
    assert "1 of 2 runs failed" in output.err
    assert json.loads((tmp_path / "seen.json").read_text()) == ["GPU-8932f937", "1", None]


@pytest.mark.parametrize(
    ("given", "each", "expected"),
    [(None, 0, [None, None]), ("3,5", 0, ["3,5", "3,5"]), ("3, 5", 1, ["3", "5"]), (None, 2, ["0,1", "2,3"])],
)
def test_runs_at_a_time_share_out_the_gpus_that_were_given(given, each, expected, monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setattr(os, "environ", {"CUDA_VISIBLE_DEVICES": given} if given else {})
    assert local.gpus_of_slots(2, each) == expected


def test_gpus_that_were_not_given_are_never_taken(refused, tmp_path, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,-1,4")
    line = refused("submit", "digits", "seed=0,1", "--gpus", 1, "--parallel", 2, "--out", tmp_path)
    assert "needs 2 GPUs, but only 3 are visible" in line


def stopped(*_):
    raise Interrupted(signal.SIGTERM, 7)


def test_a_local_run_outlasts_more_than_six_time_limits(says, tmp_path, monkeypatch):
    seen = []

    def train(*_):
        seen.append(os.environ.get("CUDA_VISIBLE_DEVICES"))
        return stopped() if len(seen) < 9 else {"test_accuracy": 0.5}

    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(job, "train", train)
    monkeypatch.setattr(submitit.LocalExecutor, "submit", run_here)
    assert "test accuracy 50.00%" in says("submit", "digits", "--out", tmp_path)
    assert seen == [None] * 9


@pytest.mark.parametrize(
    ("rank", "state", "status", "requeues"),
    [(0, "RUNNING", 1, 1), (0, "CANCELLED", 1, 0), (3, "RUNNING", 0, 0)],
)
def test_on_slurm_rank_0_requeues_and_the_others_end_well(rank, state, status, requeues, monkeypatch):
    slurm = {
        "JOB_ID": "7",
        "NTASKS": "4",
        "JOB_NUM_NODES": "2",
        "JOB_NODELIST": "gpu[3-4]",
        "PROCID": str(rank),
        "LOCALID": str(rank % 2),
    }
    environment = {f"SLURM_{key}": value for key, value in slurm.items()}
    monkeypatch.setattr(
        os, "environ", environment | {"SUBMITIT_EXECUTOR": "slurm", "CUDA_VISIBLE_DEVICES": "2,3"}
    )
    monkeypatch.setattr(job, "train", stopped)
    monkeypatch.setattr(job.subprocess, "run", lambda *_, **__: SimpleNamespace(stdout=state))
    monkeypatch.setattr(signal, "raise_signal", (raised := []).append)
    with pytest.raises(SystemExit) as end:
        job.Job()(*expand("digits", [], Path()))
    assert (end.value.code, raised) == (status, [signal.SIGUSR2] * requeues)
    keys = "RANK", "WORLD_SIZE", "LOCAL_RANK", "MASTER_ADDR", "CUDA_VISIBLE_DEVICES"
    assert [os.environ[key] for key in keys] == [str(rank), "4", str(rank % 2), "gpu3", "2,3"]


def test_sbatch_gets_the_users_settings_and_not_those_of_the_job_that_submits(says, tmp_path, monkeypatch):
    for name in ("sbatch", "srun"):
        (tmp_path / name).write_text('#!/bin/sh\nenv > "$0.env"\necho Submitted batch job 42\n')
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    for key in ("SLURM_CONF", "SBATCH_QOS", "SLURM_CPUS_PER_TASK"):
        monkeypatch.setenv(key, "1")
    assert "job 42_1: " in says("submit", "digits", "seed=0,1", "--slurm", "--out", tmp_path / "runs")
    seen = set((tmp_path / "sbatch.env").read_text().splitlines())
    assert seen & {"SLURM_CONF=1", "SBATCH_QOS=1", "SLURM_CPUS_PER_TASK=1"} == {
        "SLURM_CONF=1",
        "SBATCH_QOS=1",
    }


def test_a_queued_job_has_the_users_options_and_runs_their_lines_first(says, tmp_path, monkeypatch):
    scripts = {"sbatch": 'cp "$1" "$0.job"\necho Submitted batch job 42', "srun": 'echo "$LOADED"'}
    for name, body in scripts.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    options = ["qos=high", "--gpus-per-node=a100:2", "exclusive", "no-requeue", "comment=a b; $(c) 50%"]
    words = [f"--sbatch={option}" for option in options]
    words += ["--setup", "export LOADED=cuda", "--setup", 'LOADED="$LOADED 12"']
    says("submit", "digits", "--slurm", "--gpus", 2, *words, "--out", tmp_path / "runs")
    lines = (tmp_path / "sbatch.job").read_text().splitlines()
    flags = [shlex.split(line.removeprefix("#SBATCH")) for line in lines if line.startswith("#SBATCH")]
    assert all([f"--{option.removeprefix('--')}"] in flags for option in options)
    assert ["--gpus-per-node=2"] not in flags
    assert ["--requeue"] not in flags
    assert subprocess.check_output(["bash", tmp_path / "sbatch.job"], text=True) == "cuda 12\n"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--dry-run", "--sbatch", "qos high"], "as qos=high or exclusive, got 'qos high'"),
        (["--dry-run", "--sbatch=-q"], "one long option"),
        (["--dry-run", "--sbatch", "qos=high\nmem=1"], "on one line"),
        (["--dry-run", "--sbatch", "array=0-9"], "--parallel limits them"),
        (["--setup", "module load cuda"], "need --slurm"),
        (["--sbatch", "qos=high"], "need --slurm"),
    ],
)
def test_an_option_that_cannot_reach_slurm_is_refused(words, message, refused, tmp_path):
    assert message in refused("submit", "digits", *words, "--out", tmp_path)


@pytest.mark.parametrize("words", [("--cpus", 6), ("--cpus", 2, "--sbatch", "cpus-per-task=6")])
def test_srun_is_told_the_cpus_again(says, words):
    (line,) = [
        line for line in says("submit", "digits", "--dry-run", *words).splitlines() if line.startswith("srun")
    ]
    assert "--cpus-per-task=6" in line.split()


@pytest.mark.parametrize("out", ["a\nb", "a\rb", "50%j", "a\\b"])
def test_a_folder_that_would_break_the_job_script_is_refused(out, refused):
    assert "--out cannot hold" in refused("submit", "digits", "--slurm", "--dry-run", "--out", out)


def test_a_long_sweep_reports_as_it_is_checked(says, monkeypatch):
    monkeypatch.setattr("torch_fw.recipes.launching.sweep._RUNS_BETWEEN_REPORTS", 2)
    assert "Checked 2 of 3 runs" in says("submit", "digits", "seed=0,1,2", "--dry-run")
