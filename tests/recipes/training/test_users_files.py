"""A run overwrites no file of the user's, and does not read runs as data."""

import os
from pathlib import Path

import pytest
import submitit

from tests.recipes.helpers import TEXT, TINY_CNN, TINY_GPT, summary
from tests.recipes.processes import run_here

pytestmark = pytest.mark.usefixtures("no_figure")


@pytest.mark.parametrize("name", ["metrics.csv", "summary.json", "curves.png", "config.yaml"])
def test_a_folder_that_is_no_run_keeps_its_files(name, refused, tmp_path):
    (tmp_path / name).write_text(mine := "epochs: 1  # mine\n")
    recipe = tmp_path / name if name == "config.yaml" else "digits"
    assert f"would overwrite its {name}; choose another --out" in refused("train", recipe, "--out", tmp_path)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {name: mine}


def test_comments_in_a_runs_config_outlast_a_resume(says, tmp_path):
    says("train", "digits", "epochs=1", "schedule=constant", "--out", tmp_path)
    config = tmp_path / "config.yaml"
    config.write_text(edited := config.read_text().replace("epochs: 1", "epochs: 2  # longer"))
    says("train", config, "--out", tmp_path)
    assert (config.read_text(), summary(tmp_path)["epoch"]) == (edited, 2)


@pytest.mark.parametrize("out", ["runs/first", "."])
@pytest.mark.parametrize("data", ["text", "images"])
def test_runs_and_sweeps_among_the_data_are_not_data(data, out, says, images, tmp_path, monkeypatch):
    monkeypatch.setattr(submitit.LocalExecutor, "submit", run_here)
    monkeypatch.chdir(images / "train" if data == "images" else os.makedirs(tmp_path / "t") or tmp_path / "t")
    words = ["images", *TINY_CNN] if data == "images" else ["text_gpt", *TINY_GPT]
    words += ["data.root=.", "schedule=constant"]
    Path("text.txt").write_text(TEXT, encoding="utf-8")
    says("train", *words, "epochs=1", "--out", out)
    says("submit", *words, "epochs=1")
    assert "Resuming" in (said := says("train", *words, "epochs=2", "--out", out))
    assert "left out" not in said
