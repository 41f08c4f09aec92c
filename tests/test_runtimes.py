"""What the four-bit script saves passes unchanged through the commands of its page."""

import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import torch_fw as fw

ROOT = Path(__file__).parents[1]
pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("frameworks")]
SIZES = {"hidden_size": 128, "num_hidden_layers": 1, "num_attention_heads": 2, "max_position_embeddings": 256}
LLAMA = SIZES | {"intermediate_size": 128, "num_key_value_heads": 2, "rope_theta": 500.0}
MODELS = {
    "tied": ("Llama", LLAMA | {"tie_word_embeddings": True}),
    "untied": ("Llama", LLAMA | {"tie_word_embeddings": False}),
    "GPT-2": ("GPT2", SIZES | {"n_ctx": 256}),
    "experts": ("Mixtral", LLAMA | {"num_local_experts": 4}),
}


def script(path, *words, monkeypatch):
    monkeypatch.setattr(sys, "argv", [path, *words])
    runpy.run_path(str(ROOT / path))


@pytest.fixture
def rounded(tmp_path, monkeypatch):
    """Return a function that takes a tiny model with a real tokenizer through the script."""
    transformers, hub = pytest.importorskip("transformers"), pytest.importorskip("huggingface_hub")
    monkeypatch.chdir(tmp_path)

    def run(name, *words):
        family, sizes = MODELS[name]
        source = "openai-community/gpt2" if family == "GPT2" else "HuggingFaceTB/SmolLM2-135M"
        try:
            hub.snapshot_download(
                source, allow_patterns=["*token*.json", "vocab.*", "merges.txt"], local_dir="tiny"
            )
        except OSError as error:
            pytest.skip(f"the tokenizer of {source} cannot be downloaded: {error}")
        ends = {"bos_token_id": 0, "eos_token_id": 0, "vocab_size": 50257 if family == "GPT2" else 49152}
        config = getattr(transformers, f"{family}Config")(**sizes, **ends)
        transformers.AutoModelForCausalLM.from_config(config).save_pretrained("tiny")
        Path("input.txt").write_text("To be, or not to be. " * 100, encoding="utf-8")
        words = ["input.txt", "--model", "tiny", "--context", "16", "--passages", "4", *words]
        script("examples/four_bits.py", *words, monkeypatch=monkeypatch)
        return transformers.AutoModelForCausalLM.from_pretrained("four-bits")

    return run


@pytest.mark.skipif(
    not (shutil.which("convert_hf_to_gguf.py") and shutil.which("llama-quantize")),
    reason="llama.cpp's convert_hf_to_gguf.py and llama-quantize are not on the path",
)
@pytest.mark.parametrize("name", MODELS)
def test_the_commands_for_llama_cpp_change_no_weight(name, rounded):
    """$CONVERTER_PYTHONPATH may name a folder with the versions that llama.cpp pins."""
    gguf, model = pytest.importorskip("gguf"), rounded(name)
    page = (ROOT / "docs" / "four_bits.md").read_text(encoding="utf-8")
    shutil.copy(shutil.which("convert_hf_to_gguf.py"), ".")
    environment = os.environ | {"PYTHONPATH": os.environ.get("CONVERTER_PYTHONPATH", "")}
    for line in re.findall(r"^(?:python convert_hf|llama-quantize).*", page, re.MULTILINE):
        subprocess.run(
            [sys.executable if each == "python" else each for each in shlex.split(line)],
            check=True,
            env=environment,
        )
    reader = gguf.GGUFReader("model-q4.gguf")
    found = [gguf.dequantize(each.data, each.tensor_type).ravel() for each in reader.tensors]
    ours = torch.cat([each.detach().flatten() for each in model.parameters()]).numpy()
    assert np.array_equal(np.sort(np.concatenate(found)), np.sort(ours))  # it transposes and permutes them
    in_four_bits = sum(each.n_elements for each in reader.tensors if each.tensor_type.name == "Q4_0")
    assert in_four_bits > len(ours) - 40_000  # all but the positions, the router and the vectors
    assert name == "GPT-2" or reader.fields["llama.rope.freq_base"].contents() == 500


@pytest.mark.parametrize("group_size", ["32", "128"])
def test_transformers_loads_our_weights_from_compressed_tensors(group_size, rounded, monkeypatch):
    pytest.importorskip("compressed_tensors")
    model, words = (
        rounded("untied", "--group-size", group_size),
        ["four-bits", "packed", "--group-size", group_size],
    )
    script("examples/frameworks/to_compressed_tensors.py", *words, monkeypatch=monkeypatch)
    stored = pytest.importorskip("safetensors.torch").load_file("packed/model.safetensors")
    assert sum(name.endswith("weight_packed") for name in stored) == 7
    loaded, tokens = type(model).from_pretrained("packed"), torch.arange(9)[None]
    assert torch.equal(loaded(tokens).logits, model(tokens).logits)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_onnx_runtime_runs_our_int8_weights(tmp_path):
    onnx, *_ = map(pytest.importorskip, ("onnx", "onnxruntime", "timm"))
    int8 = runpy.run_path(str(ROOT / "benchmarks" / "int8.py"))
    model = nn.Sequential(nn.Conv2d(3, 8, 3), nn.ReLU(), nn.Flatten(), nn.Linear(32, 5)).eval()
    fw.project(model, {"*.weight": fw.Integers(8, None)})
    int8["to_int8"](model, [(images := torch.randn(64, 3, 4, 4), None)], path := tmp_path / "ours.onnx")
    int8["put_ours"](model, path)
    stored = {each.name: onnx.numpy_helper.to_array(each) for each in onnx.load(path).graph.initializer}
    for at in (0, 3):
        weight = stored[f"{at}.weight_quantized"].T * stored[f"{at}.weight_scale"]
        assert np.array_equal(weight.T, model[at].weight.detach().numpy())
    expected = model(images).detach()
    assert (int8["session_of"](path)(images) - expected).norm() < 0.1 * expected.norm()
