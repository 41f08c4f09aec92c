import csv
import errno
import json
import math
import os
import shutil
import signal
import time
from contextlib import closing
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.optim.helpers import assert_identical
from tests.recipes.processes import started, statuses, torchrun, wait_until
from torch_fw.cli import main
from torch_fw.recipes.config import load_config
from torch_fw.recipes.config.schema import OPTIMIZERS
from torch_fw.recipes.training.loop import Loop
from torch_fw.recipes.training.plots import draw_curves
from torch_fw.recipes.training.run_folder import RunFolder

pytestmark = pytest.mark.usefixtures("no_figure")
SMALL = ["schedule=constant", "data.subset=300", "batch_size=64", "model.hidden=[16]", "model.dropout=0"]
SMALL += ["optimizer.name=dcfw", "optimizer.lr=0.1"]
RANDOM = ["model.dropout=0.1", "data.augment=true"]


def train(out, *overrides):
    return main(["train", "digits", "--out", str(out), *SMALL, *overrides])


def weights(out):
    return torch.load(out / "checkpoint.pt", weights_only=True)["model"]


def metrics(out):
    with open(out / "metrics.csv") as file:
        return [
            {key: float(value) for key, value in row.items() if key != "seconds"}
            for row in csv.DictReader(file)
        ]


def at_step(monkeypatch, number, action):
    step = Loop.step

    def stepping(loop):
        if loop.progress.step == number:
            action(loop)
        step(loop)

    monkeypatch.setattr(Loop, "step", stepping)


def test_the_demo_reaches_97_percent_and_fills_its_run_folder(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("torch_fw.recipes.training.run_folder.draw_curves", draw_curves)
    assert main(["train", "digits", "--out", str(tmp_path)]) == 0
    summary, output = json.loads((tmp_path / "summary.json").read_text()), capsys.readouterr().out
    assert summary["test_accuracy"] >= 0.97
    assert output.splitlines()[-3:] == [
        f"Test accuracy: {summary['test_accuracy']:.2%}",
        "Largest constraint violation: 0",
        f"Plot: {tmp_path / 'curves.png'}",
    ]
    assert "\x1b" not in output
    assert (tmp_path / "curves.png").read_bytes().startswith(b"\x89PNG")
    logged = [event.value for event in EventAccumulator(str(tmp_path)).Reload().Scalars("train_loss")]
    assert logged == pytest.approx([row["train_loss"] for row in metrics(tmp_path)])
    assert load_config(tmp_path / "config.yaml") == load_config("digits")


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_every_optimizer_learns_and_only_baselines_leave_the_set(name, tmp_path):
    options = [
        f"optimizer.name={name}",
        "optimizer.lr=null",
        "optimizer.constraint=LinfBall(0.25)",
        "epochs=4",
    ]
    assert train(tmp_path, *options, *["optimizer.lr=0.1"] * (name == "adamw"), "data.validation=0.1") == 0
    first, *_, last = metrics(tmp_path)
    assert last["train_loss"] < first["train_loss"]
    assert (last["max_violation"] > 0) == (last["oracle_calls"] == 0) == (name in ("sgd", "adamw", "muon"))
    assert last["gap"] > 0 if last["oracle_calls"] else "gap" not in last


def test_the_cnn_learns_class_folders_in_bfloat16_and_channels_last(images, tmp_path):
    options = [
        "precision=bfloat16",
        "channels_last=true",
        "model.channels=[4, 4]",
        "data.image_size=8",
        "batch_size=8",
    ]
    assert (
        main(
            [
                "train",
                "cifar10_cnn",
                f"data.root={images}",
                "--out",
                str(tmp_path),
                "epochs=6",
                *options,
                "optimizer.lr=0.01",
            ]
        )
        == 0
    )
    assert metrics(tmp_path)[-1]["test_accuracy"] == 1


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1, signal.SIGINT])
def test_a_signal_checkpoints_in_mid_epoch_and_the_run_resumes_exactly(number, tmp_path, monkeypatch):
    options = [*RANDOM, "epochs=3", "schedule=cosine"]
    assert train(tmp_path / "whole", *options) == 0
    at_step(monkeypatch, 6, lambda loop: signal.raise_signal(number))
    assert train(tmp_path / "broken", *options) == 128 + number
    assert train(tmp_path / "broken", *options) == 0
    assert_identical(weights(tmp_path / "broken"), weights(tmp_path / "whole"))
    assert metrics(tmp_path / "broken") == [pytest.approx(row) for row in metrics(tmp_path / "whole")]


def test_epochs_may_be_raised_where_the_schedule_permits_and_nothing_else_changed(tmp_path, refused):
    for out, epochs in (("whole", 3), ("longer", 2), ("longer", 3), ("longer", 3)):
        assert train(tmp_path / out, f"epochs={epochs}") == 0
    assert metrics(tmp_path / "longer") == metrics(tmp_path / "whole")
    line = refused("train", "digits", "--out", tmp_path / "longer", *SMALL, "epochs=2", "seed=1")
    assert "epochs (3 there, 2 now), seed (0 there, 1 now)" in line
    assert train(tmp_path / "cosine", "epochs=1", "schedule=cosine") == 0
    assert "epochs" in refused(
        "train", "digits", "--out", tmp_path / "cosine", *SMALL, "epochs=2", "schedule=cosine"
    )


@pytest.mark.parametrize("step", [5, 9])
def test_a_non_finite_loss_keeps_the_last_good_checkpoint(step, tmp_path, monkeypatch, capsys):
    train(tmp_path / "good", "epochs=1")
    at_step(monkeypatch, step, lambda loop: loop.model.head.bias.data.fill_(torch.nan))
    assert train(tmp_path / "bad", "epochs=3") == 1
    assert "the training loss became nan" in capsys.readouterr().err
    assert_identical(weights(tmp_path / "bad"), weights(tmp_path / "good"))


def test_a_full_disk_or_a_kill_in_mid_write_leaves_the_checkpoint_whole(tmp_path, monkeypatch, refused):
    train(tmp_path, "epochs=1")
    before, sync = (tmp_path / "checkpoint.pt").read_bytes(), os.fsync

    def full(descriptor):
        if os.fstat(descriptor).st_size > 5000:
            raise OSError(errno.ENOSPC, "No space left on device")
        sync(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        assert "No space left on device" in refused("train", "digits", "--out", tmp_path, *SMALL, "epochs=2")
    assert (tmp_path / "checkpoint.pt").read_bytes() == before
    (tmp_path / ".checkpoint.pt.killed.partial").write_bytes(before[:999])
    assert train(tmp_path, "epochs=2") == 0
    assert not list(tmp_path.glob(".*.partial"))


def test_a_folder_in_use_or_a_checkpoint_that_cannot_be_read_is_refused(tmp_path, refused):
    train(tmp_path, "epochs=1")
    command = ("train", "digits", "--out", tmp_path, *SMALL, "epochs=1")
    with closing(RunFolder(tmp_path)) as folder:
        folder.claim(load_config(tmp_path / "config.yaml"))
        assert "another process is using" in refused(*command)
    torch.save({"format": 2}, tmp_path / "checkpoint.pt")
    assert "has format 2" in refused(*command)
    (tmp_path / "checkpoint.pt").write_bytes(b"half a file")
    assert "is damaged" in refused(*command)


def test_a_run_folder_of_format_1_still_resumes(tmp_path):
    """The fixture is a run after one epoch. Never rewrite it."""
    shutil.copytree(Path(__file__).parents[2] / "fixtures" / "run_format_1", tmp_path / "old")
    for out in ("old", "new"):
        assert (
            main(["train", str(tmp_path / "old" / "config.yaml"), "--out", str(tmp_path / out), "epochs=2"])
            == 0
        )
    old, new = (metrics(tmp_path / out) for out in ("old", "new"))
    gaps = [row.pop("gap") for row in (*old, *new)]
    assert list(map(math.isnan, gaps)) == [True, False, False, False]  # that release did not log it
    assert old == [pytest.approx(row, rel=0.01) for row in new]
    assert main(["compare", str(tmp_path / "old"), "--out", str(tmp_path / "old.png")]) == 0


def train_but_never_end(out, *overrides):
    at_step(pytest.MonkeyPatch(), 8 * 5 - 1, lambda loop: time.sleep(300))
    train(out, *overrides)


@pytest.mark.slow
def test_a_killed_process_resumes_to_the_same_weights(tmp_path):
    options = [*RANDOM, "epochs=8"]
    with started(train_but_never_end, tmp_path / "killed", *options, count=1, as_ranks=False) as (process,):
        wait_until((tmp_path / "killed" / "checkpoint.pt").exists, process)
    assert process.exitcode == -signal.SIGKILL
    assert not (tmp_path / "killed" / "summary.json").exists()
    assert train(tmp_path / "killed", *options) == train(tmp_path / "whole", *options) == 0
    assert_identical(weights(tmp_path / "killed"), weights(tmp_path / "whole"))


@pytest.mark.slow
def test_torchrun_matches_one_process_with_one_writer(tmp_path):
    # The ranks get 32 and 31 examples.
    options = ["epochs=2", "batch_size=63", "optimizer.subproblem=projection", "device=cpu"]
    (script := tmp_path / "rank.py").write_text("from torch_fw.cli import main\nassert main() == 0")
    words = ["--start-method=fork", "--run-path", script, "train", "digits", "--out", tmp_path / "two"]
    ends = statuses(torchrun, log := tmp_path / "log", *words, *SMALL, *options, count=1, as_ranks=False)
    assert (ends, log.read_text().count("Test accuracy")) == ([0], 1), log.read_text()
    train(tmp_path / "one", *options)
    torch.testing.assert_close(weights(tmp_path / "two"), weights(tmp_path / "one"))
    assert metrics(tmp_path / "two") == [pytest.approx(row, rel=1e-5) for row in metrics(tmp_path / "one")]
