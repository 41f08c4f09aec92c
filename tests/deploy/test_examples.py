"""The example of a set, and the studies' harness."""

import importlib
import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

import torch_fw as fw

ROOT = Path(__file__).parents[2]


def test_own_set():
    example = runpy.run_path(str(ROOT / "examples" / "sets" / "own_set.py"))
    assert example["model"][2].weight.min() >= -1e-6
    assert example["accuracy"] > 0.9


@pytest.fixture
def study(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks" / "payoffs")
    return importlib.import_module


def test_a_study_resumes_without_training_again(study, tmp_path, monkeypatch):
    (tmp_path / "shakespeare.txt").write_text("To be, or not to be. " * 600)
    monkeypatch.setattr(study("harness"), "affordable_steps", lambda *_: 12)
    task = study("text").Text(tmp_path, tmp_path)

    def pruned(task, model, share):
        fw.prune(model, share)
        return task.quality(model, "test")

    def measure(share):
        return study("harness").Run(task, study("methods").adamw, {"lr": 0.01}, 0).measure(pruned, share)

    first = measure(0.5)
    monkeypatch.setattr(study("harness"), "train", None)
    assert measure(0.5) == first > measure(0.999)


def test_a_later_seed_takes_the_first_ones_steps_on_a_quicker_machine(study, tmp_path, monkeypatch):
    (tmp_path / "shakespeare.txt").write_text("To be, or not to be. " * 600)
    harness, steps = study("harness"), []
    for speed, (lr, seed) in enumerate([(0.01, 0), (0.01, 1), (0.02, 0)], 2):
        monkeypatch.setattr(harness, "affordable_steps", lambda *_, speed=speed: speed)
        task = study("text").Text(tmp_path, tmp_path / str(speed), ledger=tmp_path / "ledger.json")
        (run := harness.Run(task, study("methods").adamw, {"lr": lr}, seed)).model()
        steps.append(run.measures["steps"])
    assert steps == [2, 2, 4]


def test_the_study_of_structures_resumes_from_its_ledger_alone(study, tmp_path, monkeypatch, capsys):
    (tmp_path / "shakespeare.txt").write_text("To be, or not to be. " * 600)
    structures, text = study("structures"), study("text").Text
    monkeypatch.setattr(study("harness"), "affordable_steps", lambda *_: 6)
    monkeypatch.setattr(text, "held_out", 16)
    monkeypatch.setattr(text, "long_steps", 2200, raising=False)
    monkeypatch.setattr(structures.STUDIES["two_four"], "task", text)
    monkeypatch.setattr(torch, "set_flush_denormal", lambda _: None)
    words = ["two_four", "--data", str(tmp_path), "--ledger", str(tmp_path / "ledger.json"), "--out"]
    structures.main([*words, str(tmp_path / "first")])
    table = capsys.readouterr().out.partition("| Study |")[2]
    assert table.count("not run") == 4 == table.count("| 6 |")
    train = study("harness").train
    monkeypatch.setattr(study("harness"), "train", None)
    structures.main([*words, str(tmp_path / "second")])
    assert capsys.readouterr().out == f"| Study |{table}"
    monkeypatch.setattr(study("harness"), "train", train)
    structures.main([*words, str(tmp_path / "second"), "--long", "2"])
    assert capsys.readouterr().out.partition("| Study |")[2].count("not run") == 2  # ours and the best rival
    with pytest.raises(RuntimeError, match="lacks the structure"):
        structures.scores(task := text(tmp_path, tmp_path), task.model(), "Sparse('2:4')")


@pytest.mark.skipif(not hasattr(torch.optim, "Muon"), reason="this torch has no Muon")
@pytest.mark.parametrize("costs", [(1, 2), (2, 1)])
def test_muon_gets_the_dtype_that_the_clock_favours_and_the_same_seed(study, tmp_path, monkeypatch, costs):
    methods, spent = study("zoo_methods"), []
    casts = tuple(lambda tensor, cost=cost: spent.append(cost) or tensor.clone() for cost in costs)
    monkeypatch.setattr(torch.Tensor, "bfloat16", torch.Tensor.bfloat16)  # puts it back afterwards
    monkeypatch.setattr(methods, "CASTS", casts)
    monkeypatch.setattr(methods, "bfloat16_is_quick", lambda _: True)
    monkeypatch.setattr(methods, "time", SimpleNamespace(process_time=lambda: sum(spent)))
    state = torch.get_rng_state()
    assert methods._quicker_cast(study("zoo_tasks").Physics(tmp_path, tmp_path)) is casts[costs.index(1)]
    assert torch.equal(torch.get_rng_state(), state)


def test_the_attack_breaks_a_linear_model_just_beyond_its_true_margin(study):
    model = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(12, 10, bias=False)).requires_grad_(False)
    model[1].weight.copy_(torch.eye(10, 12))
    images = torch.randn(40, 3, 2, 2)
    top = model(images).topk(2)
    margins, broken = -top.values.diff()[:, 0] / 2**0.5, study("certificates")._broken
    assert [broken(model, images, top.indices[:, 0], factor * margins) for factor in (0.99, 1.01)] == [0, 40]
