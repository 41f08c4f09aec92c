"""The example and the study of four bits, on a Llama of one small block."""

import json
import runpy
import sys
from pathlib import Path

import pytest

import torch_fw as fw

ROOT = Path(__file__).parents[1]
pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("frameworks")]


@pytest.fixture
def transformers(tmp_path, monkeypatch):
    """Work in a folder that holds a model and a text."""
    transformers = pytest.importorskip("transformers")
    monkeypatch.chdir(tmp_path)
    sizes = {"hidden_size": 32, "intermediate_size": 64, "num_hidden_layers": 1, "num_attention_heads": 2}
    config = transformers.LlamaConfig(vocab_size=384, tie_word_embeddings=True, **sizes)
    transformers.LlamaForCausalLM(config).save_pretrained("tiny")
    tokenizer = transformers.ByT5Tokenizer()
    monkeypatch.setattr(transformers.AutoTokenizer, "from_pretrained", lambda name: tokenizer)
    Path("shakespeare.txt").write_text("To be, or not to be. " * 300, encoding="utf-8")
    return transformers


def test_the_example_saves_a_model_on_the_grid_with_the_tokenizers_own_files(transformers, monkeypatch):
    Path("tiny/tokenizer.model").write_bytes(b"pieces")
    monkeypatch.setattr(
        sys, "argv", ["four_bits.py", "shakespeare.txt", "--model", "tiny", "--passages", "8"]
    )
    runpy.run_path(str(ROOT / "examples" / "four_bits.py"))
    assert Path("four-bits/tokenizer.model").read_bytes() == b"pieces"
    saved = transformers.AutoModelForCausalLM.from_pretrained("four-bits")
    assert [fw.Integers(4, 32).contains(each) for each in saved.parameters() if each.ndim > 1] == [True] * 8
    with pytest.raises(SystemExit):  # it would overwrite the model
        runpy.run_path(str(ROOT / "examples" / "four_bits.py"))


@pytest.mark.usefixtures("transformers")
def test_the_study_without_training_scores_by_the_divergence(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks" / "payoffs")
    study = runpy.run_path(str(ROOT / "benchmarks" / "payoffs" / "at_once.py"))
    words = ["--model", "tiny", "--data", ".", "--passages", "8", "--ledger", "runs.json"]
    study["main"](["project:3", "rounding:3", *words])
    ours, plain = (each["divergence"] for each in json.loads(Path("runs.json").read_text()).values())
    assert 0 < ours < plain
